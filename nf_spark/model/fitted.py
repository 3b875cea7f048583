"""A fitted Nested Factorization model, read from its folder."""

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np

from nf_spark.estimators.demand import Demand
from nf_spark.estimators.estimator import Predictor, Probabilities
from nf_spark.estimators.folder import StoredEstimator
from nf_spark.estimators.situation import Situation
from nf_spark.model.category_stage import CategoryStage
from nf_spark.model.demand import category_demand
from nf_spark.model.item_stage import ItemStage
from nf_spark.model.restriction import stage_within
from nf_spark.model.stage import Tastes
from nf_spark.model.store import read_households


class ItemChoice(StoredEstimator):
    """The item stage alone, as a search stores it. It predicts as if every trip bought in every category."""

    @cached_property
    def item_stage(self) -> ItemStage:
        return stage_within(ItemStage, self.design, self.tensors, self.catalogue.everything)

    def probabilities(self, situation: Situation) -> Probabilities:
        items, price, available = self.item_stage, situation.price, situation.available
        ids, household = np.unique(situation.household_id, return_inverse=True)
        tastes = items.tastes(read_households(items, self.households.take(ids)))
        share, _ = items.choose(
            tastes, items.index(household), items.price_term(price, available), items.penalty(available)
        )
        return Probabilities(self.catalogue.any_in_category(available).astype(float), share.numpy() * available)


class NestedFactorization(ItemChoice):
    """P(item) = P(buy in its category) * P(item | category). Predictions are in double precision.

    The stages for the whole catalogue are built only if they are asked for.
    """

    has_price_term = True

    @cached_property
    def category_stage(self) -> CategoryStage:
        return stage_within(CategoryStage, self.design, self.tensors, self.catalogue.everything)

    def demands(self, household_id: np.ndarray) -> Callable[[int], Demand]:
        return partial(category_demand, self.design, self.tensors, self.households.take(household_id).combine_chunks())

    def tastes(self, household_id: np.ndarray) -> tuple[Tastes, Tastes]:
        """These households' tastes for items, and for categories."""
        return self._tastes(self.item_stage, self.category_stage, self.catalogue.everything, household_id)

    def _tastes(
        self, items: ItemStage, categories: CategoryStage, own: slice, ids: np.ndarray
    ) -> tuple[Tastes, Tastes]:
        rows = self.households.take(ids)
        first = items.tastes(read_households(items, rows, self.catalogue.items_in(own)))
        return first, categories.tastes(read_households(categories, rows, own))

    def probabilities(self, situation: Situation) -> Probabilities:
        stages = self.item_stage, self.category_stage
        return self._predict(*stages, self.catalogue.everything, situation)

    def predictor(self, categories: slice) -> Predictor:
        source = self.design, self.tensors, categories
        return partial(
            self._predict, stage_within(ItemStage, *source), stage_within(CategoryStage, *source), categories
        )

    def _predict(self, items: ItemStage, categories: CategoryStage, own: slice, situation: Situation) -> Probabilities:
        """The two stages hold the categories `own`."""
        day, price, available = situation.day, situation.price, situation.available
        ids, household = np.unique(situation.household_id, return_inverse=True)
        for_items, for_categories = self._tastes(items, categories, own, ids)
        rows = items.index(household)
        share, value = items.choose(for_items, rows, items.price_term(price, available), items.penalty(available))
        value -= categories.baseline_value(items, for_items)[rows]
        occasions = categories.occasions(household, day, value, items.design.catalogue.any_in_category(available))
        buys = categories.probability(for_categories, occasions)
        return Probabilities(buys.numpy(), share.mul_(items.by_item(buys)).numpy())
