"""A fitted Nested Factorization model, read from its folder."""

from collections.abc import Callable
from functools import partial

import numpy as np
import torch

from nf_spark.demand import Demand
from nf_spark.estimator import Probabilities
from nf_spark.model.category_stage import CategoryStage
from nf_spark.model.demand import category_demand
from nf_spark.model.folder import StoredEstimator
from nf_spark.model.item_stage import ItemStage
from nf_spark.model.stage import Tastes
from nf_spark.model.store import fill_stage, read_households
from nf_spark.storage import PathLike


class ItemChoice(StoredEstimator):
    """The item stage alone, as a search stores it. It predicts as if every trip bought in every category."""

    def __init__(self, path: PathLike) -> None:
        super().__init__(path)
        self.item_stage = ItemStage(self.design, torch.device("cpu"), torch.float64)
        fill_stage(self.item_stage, self.tensors)

    def probabilities(
        self, household_id: np.ndarray, day: np.ndarray, price: np.ndarray, available: np.ndarray
    ) -> Probabilities:
        items = self.item_stage
        ids, household = np.unique(household_id, return_inverse=True)
        tastes = items.tastes(read_households(items, self.households.take(ids)))
        share, _ = items.choose(
            tastes, items.index(household), items.price_term(price, available), items.penalty(available)
        )
        return Probabilities(self.catalogue.any_in_category(available).astype(float), share.numpy() * available)


class NestedFactorization(ItemChoice):
    """P(item) = P(buy in its category) * P(item | category). Predictions are in double precision."""

    has_price_term = True

    def __init__(self, path: PathLike) -> None:
        super().__init__(path)
        self.category_stage = CategoryStage(self.design, torch.device("cpu"), torch.float64)
        fill_stage(self.category_stage, self.tensors)

    def demands(self, household_id: np.ndarray) -> Callable[[int], Demand]:
        return partial(category_demand, self.design, self.tensors, self.households.take(household_id).combine_chunks())

    def tastes(self, household_id: np.ndarray) -> tuple[Tastes, Tastes]:
        """These households' tastes for items, and for categories."""
        rows = self.households.take(household_id)
        first, second = (stage.tastes(read_households(stage, rows)) for stage in (self.item_stage, self.category_stage))
        return first, second

    def probabilities(
        self, household_id: np.ndarray, day: np.ndarray, price: np.ndarray, available: np.ndarray
    ) -> Probabilities:
        items, categories = self.item_stage, self.category_stage
        ids, household = np.unique(household_id, return_inverse=True)
        for_items, for_categories = self.tastes(ids)
        rows = items.index(household)
        share, value = items.choose(for_items, rows, items.price_term(price, available), items.penalty(available))
        value -= categories.baseline_value(items, for_items)[rows]
        occasions = categories.occasions(household, day, value, self.catalogue.any_in_category(available))
        buys = categories.probability(for_categories, occasions)
        return Probabilities(buys.numpy(), share.mul_(items.by_item(buys)).numpy())
