"""The simulated shop's true demand as an estimator, against which tests and benchmarks score a fit."""

from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit, logsumexp

from nf_spark.estimators.estimator import Estimator, Probabilities
from nf_spark.estimators.situation import Situation
from nf_spark.panel.market import Catalogue
from nf_spark.simulation.shop import FIRST_DAY
from nf_spark.storage import PathLike


class TrueDemand(Estimator):
    """Reads the truth/ folder that `simulate` writes. shop.py gives the equations."""

    has_price_term = True

    def __init__(self, path: PathLike) -> None:
        self.path = Path(path).resolve()
        self.manifest = {"id": "truth", "estimator": "truth", "panel": {"fingerprint": None}, "mlflow_run": None}
        self._households, self._items, self._categories = (
            pd.read_parquet(self.path / f"{name}.parquet") for name in ("households", "items", "categories")
        )
        self.catalogue = Catalogue(self._items[["item_id", "category"]], self._categories[["category"]])
        habits = self.path / "habits.parquet"
        self._habits = pd.read_parquet(habits) if habits.exists() else None

    def __reduce__(self) -> tuple[object, ...]:
        return TrueDemand, (self.path,)

    def probabilities(self, situation: Situation) -> Probabilities:
        households, items, categories = self._households, self._items, self._categories
        row = pd.Index(households.household_id).get_indexer(situation.household_id)
        since, price, available = situation.day - FIRST_DAY.astype(int), situation.price, situation.available
        appeal, level = self._own_utilities(row)
        level += np.outer(np.sin(2 * np.pi * since / 364), categories.season)
        level += np.outer(since % 7 >= 5, categories.weekend)
        buys, item = np.zeros(level.shape), np.zeros(price.shape)
        for category in np.flatnonzero(self.catalogue.any_in_category(available).any(0)).tolist():
            own = self.catalogue.items_of(category)
            sensitivity = np.outer(households.sensitivity.to_numpy()[row], items.sensitivity[own])
            utility = appeal[:, own] - sensitivity * np.log(price[:, own] / items.base_price.to_numpy()[own])
            value = logsumexp(utility := np.where(available[:, own], utility, -1e30), axis=1)
            gain = value - logsumexp(appeal[:, own], axis=1)
            buys[:, category] = expit(level[:, category] + categories.nesting[category] * gain)
            item[:, own] = np.exp(utility - value[:, None]) * buys[:, category, None]
        return Probabilities(buys, item)

    @cached_property
    def _attributes(self) -> np.ndarray:
        return np.stack(self._items.attributes)

    def _own_utilities(self, row: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The utilities that are constant over a household's trips: [trips, items] and [trips, categories]."""
        distinct, household = np.unique(row, return_inverse=True)
        households, categories = self._households.iloc[distinct], self._categories
        appeal = self._items.appeal.to_numpy() + np.stack(households.taste) @ self._attributes.T
        level = categories.base_rate.to_numpy() + np.stack(households.appetite) @ np.stack(categories.loading).T
        if self._habits is not None:
            habits = self._habits[self._habits.household_id.isin(households.household_id)]
            owner = pd.Index(households.household_id).get_indexer(habits.household_id)
            item = pd.Index(self._items.item_id).get_indexer(habits.item_id)
            appeal[owner, item] += habits.item_habit.to_numpy()
            level[owner, self.catalogue.category_of[item]] += habits.category_habit.to_numpy()
        return appeal[household], level[household]
