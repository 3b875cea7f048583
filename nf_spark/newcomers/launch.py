"""What the estimators share in adding new items: the larger catalogue, and how popular each new item should be."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.special import expit

from nf_spark.estimators.design import Design
from nf_spark.estimators.folder import StoredEstimator
from nf_spark.estimators.population import candidates
from nf_spark.estimators.situation import Situation
from nf_spark.newcomers.regression import Regression
from nf_spark.panel.market import Catalogue
from nf_spark.panel.shard import spans


def fitted_items(model: StoredEstimator) -> np.ndarray:
    """[items] Those that some training trip could buy. Nothing is learned from the others."""
    return model.design.reference.item_offered.sum(0) > 0


@dataclass(frozen=True, eq=False)
class Launch:
    """`new` holds the new items' rows of the item table, and their `price`, in order of category and id."""

    model: StoredEstimator
    new: pd.DataFrame

    @cached_property
    def category(self) -> np.ndarray:
        """[new]"""
        return pd.Index(self.model.catalogue.categories.category).get_indexer(self.new.category)

    @cached_property
    def _order(self) -> np.ndarray:
        ids = np.concatenate([self.model.items.item_id, self.new.item_id])
        return np.lexsort((ids, np.append(self.model.catalogue.category_of, self.category)))

    @cached_property
    def old_places(self) -> np.ndarray:
        """[old] The items' numbers in the larger catalogue."""
        return np.argsort(self._order)[: len(self.model.items)]

    @cached_property
    def new_places(self) -> np.ndarray:
        return np.argsort(self._order)[len(self.model.items) :]

    def merged(self, old: np.ndarray, new: np.ndarray | float) -> np.ndarray:
        """[items, ...] From the values [old, ...], and those that broadcast to [new, ...]."""
        added = np.broadcast_to(new, (len(self.new), *old.shape[1:])).astype(old.dtype)
        return np.concatenate([old, added])[self._order]

    @cached_property
    def design(self) -> Design:
        """Where a category's offer weights its items by their shares, a new item has the share that is expected."""
        design = self._design_without_shares
        if not len(shares := self.model.design.reference.item_share):
            return design
        odds = self.popularity[0]
        return replace(design, reference=replace(design.reference, item_share=self.merged(shares, odds / (1 + odds))))

    @cached_property
    def _design_without_shares(self) -> Design:
        """No training trip could buy a new item. So it has no exposure, and no part in the reference assortment."""
        design, price = self.model.design, self.new.price.to_numpy()
        items = pd.concat([self.model.items, self.new.drop(columns="price").dropna(axis=1, how="all")])
        reference = replace(
            design.reference,
            price=self.merged(design.reference.price, price),
            log_price=self.merged(design.reference.log_price, np.log(price)),
            item_offered=self.merged(design.reference.item_offered.T, 0.0).T,
        )
        catalogue = Catalogue(items.iloc[self._order].reset_index(drop=True), design.catalogue.categories)
        return replace(design, catalogue=catalogue, reference=reference)

    @cached_property
    def _regression(self) -> Regression:
        """Uses only the columns that are given for the new items, so that its held-out errors apply to them."""
        design = self._design_without_shares
        items = design.catalogue.items
        given = items.columns[items.iloc[self.new_places].notna().any()]
        return Regression.of(items[given], design.reference.log_price, self.merged(fitted_items(self.model), False))

    def prior(self, terms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From terms [old, k], the new items' means [new, k] and the variance [k] about them."""
        mean, variance = self._regression.predict(terms[fitted_items(self.model)].astype(float))
        return mean[self.new_places], variance

    @cached_property
    def sample(self) -> tuple[np.ndarray, np.ndarray]:
        """The ids of some households, and their trips."""
        ids, trips = self.model.households.ids.to_numpy(), self.model.households.trips()
        rows = np.sort(candidates(ids, trips))
        return ids[rows], trips[rows]

    @cached_property
    def demand(self) -> tuple[np.ndarray, np.ndarray]:
        """The sample's purchases [households, new] in each new item's category, and all of them by item [old].

        They are predicted at usual prices, with every fitted item on offer.
        """
        model, (ids, trips), reference = self.model, self.sample, self.model.design.reference
        by_household, by_item = np.empty((len(ids), len(self.new))), np.zeros(len(model.items))
        for rows in spans(len(ids), len(model.items)):
            situation = Situation.on_one_shelf(ids[rows], reference.weeks[-1], reference.price, fitted_items(model))
            found = model.probabilities(situation)
            by_household[rows] = trips[rows, None] * found.category[:, self.category]
            by_item += trips[rows] @ found.item
        return by_household, by_item

    @cached_property
    def popularity(self) -> tuple[np.ndarray, float]:
        """Each new item's expected sales [new] over those of its category's fitted items, and the variance of the log.

        The regression is in logs. Dividing by its own fitted values, and not by sales, makes the result a mean: an
        item of which nothing else is known joins n others with odds of 1 / n.
        """
        fitted = self._regression.fitted
        mean, variance = self._regression.predict(np.log(self.demand[1].clip(1e-12))[fitted_items(self.model), None])
        sales = np.exp(mean[:, 0])
        rivals = self._design_without_shares.catalogue.by_category(sales * fitted)
        return sales[self.new_places] / rivals[self.category], variance[0]


def intercepts_for(odds: np.ndarray, log_odds: np.ndarray, purchases: np.ndarray) -> np.ndarray:
    """[new] By bisection, the intercept that gives each item these `odds` against the rest of its category.

    `log_odds` is its utility less their inclusive value, and `purchases` are the category's, both [households, new].
    """
    low, high = np.log(odds) - log_odds.max(0), np.log(odds) - log_odds.min(0)
    wanted = purchases.sum(0) * odds / (1 + odds)
    for _ in range(30):
        middle = (low + high) / 2
        short = (purchases * expit(log_odds + middle)).sum(0) < wanted
        low, high = np.where(short, middle, low), np.where(short, high, middle)
    return (low + high) / 2
