"""A fitted Nested Factorization model, read from its folder."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np

from nf_spark.estimators.demand import Demand, Demands, Standpoint
from nf_spark.estimators.estimator import Predictor, Probabilities
from nf_spark.estimators.folder import StoredEstimator
from nf_spark.estimators.situation import Situation
from nf_spark.model.category_stage import CategoryStage
from nf_spark.model.demand import category_demand
from nf_spark.model.item_stage import ItemStage
from nf_spark.model.quantity_stage import QuantityStage
from nf_spark.model.restriction import stage_within
from nf_spark.model.settled import SettledDemands
from nf_spark.model.stage import Tastes
from nf_spark.model.store import read_households
from nf_spark.model.terms import TermNames, extra_terms
from nf_spark.model.utility import log_mean_exp
from nf_spark.storage import PathLike

# In the order in which they are fitted.
STAGES = (ItemStage, CategoryStage)


class ItemChoice(StoredEstimator):
    """The item stage alone, as a search stores it. It predicts as if every trip bought in every category."""

    def __init__(self, path: PathLike) -> None:
        super().__init__(path)
        extra_terms(self.design.extra_terms)
        stages = self.design.settings.item, self.design.settings.category
        self.has_history = self.design.recall is not None
        self.has_cut_term = any(stage.cuts for stage in stages)
        self.promotion_features = tuple(dict.fromkeys(name for stage in stages for name in stage.promotions))

    def __reduce__(self) -> tuple[Any, ...]:
        """Terms from outside the package travel along, and are declared before the model is opened."""
        reopen, arguments, *state = super().__reduce__()
        return _with_terms, (TermNames(self.design.extra_terms), reopen, arguments), *state

    @cached_property
    def item_stage(self) -> ItemStage:
        return stage_within(ItemStage, self.design, self.tensors, self.catalogue.everything)

    def probabilities(self, situation: Situation) -> Probabilities:
        items, available = self.item_stage, situation.available
        ids, household = np.unique(situation.household_id, return_inverse=True)
        tastes = items.tastes(read_households(items, self.households.take(ids))).take(items.index(household))
        share, _ = items.softmax(items.utilities(tastes.plus(items.trip_level(situation)), situation))
        return Probabilities(self.catalogue.any_in_category(available).astype(float), share.numpy() * available)


def _with_terms(_: TermNames, reopen: Callable[..., ItemChoice], arguments: tuple[object, ...]) -> ItemChoice:
    return reopen(*arguments)


class NestedFactorization(ItemChoice):
    """P(item) = P(buy in its category) * P(item | category). Predictions are in double precision.

    The stages for the whole catalogue are built only if they are asked for.
    """

    has_price_term = True

    def __init__(self, path: PathLike) -> None:
        super().__init__(path)
        self.has_quantities = bool(self.design.settings.quantities)
        # Only then is the inclusive value 0 at usual prices.
        self.has_category_odds = self.design.settings.category.centre

    @cached_property
    def category_stage(self) -> CategoryStage:
        return stage_within(CategoryStage, self.design, self.tensors, self.catalogue.everything)

    @cached_property
    def quantity_stage(self) -> QuantityStage | None:
        return self._quantities(self.catalogue.everything)

    def _quantities(self, categories: slice) -> QuantityStage | None:
        return QuantityStage(self.design, self.tensors, categories) if self.has_quantities else None

    def demands(self, household_id: np.ndarray) -> Callable[[int], Demand]:
        return partial(category_demand, self.design, self.tensors, self.households.take(household_id).combine_chunks())

    def settled_demands(self, standpoint: Standpoint) -> Demands:
        rows = self.households.take(standpoint.household_id).combine_chunks()
        return SettledDemands(self.design, self.tensors, rows, standpoint)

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
        stages = self.item_stage, self.category_stage, self.quantity_stage
        return self._predict(*stages, self.catalogue.everything, situation)

    def category_odds(self, trips: Situation) -> np.ndarray:
        stage, (ids, household) = self.category_stage, np.unique(trips.household_id, return_inverse=True)
        tastes = stage.tastes(read_households(stage, self.households.take(ids))).take(stage.index(household))
        tastes = tastes.plus(stage.trip_level(trips))
        level = log_mean_exp(tastes.level, tastes.variance)
        if stage.calendar.terms:
            slots, slot = map(stage.index, np.unique(stage.calendar.slot_of(trips.day), return_inverse=True))
            level += stage.calendar.effect(stage.shared.means, slots).index_select(0, slot)
        return level.clamp_(-60, 60).exp_().numpy()

    def predictor(self, categories: slice) -> Predictor:
        source = self.design, self.tensors, categories
        stages = stage_within(ItemStage, *source), stage_within(CategoryStage, *source), self._quantities(categories)
        return partial(self._predict, *stages, categories)

    def _predict(
        self,
        items: ItemStage,
        categories: CategoryStage,
        quantities: QuantityStage | None,
        own: slice,
        situation: Situation,
    ) -> Probabilities:
        """The stages hold the categories `own`."""
        ids, household = np.unique(situation.household_id, return_inverse=True)
        (for_items, for_categories), rows = self._tastes(items, categories, own, ids), items.index(household)
        by_trip = for_items.take(rows).plus(level := items.trip_level(situation))
        share, value = items.softmax(items.utilities(by_trip, situation))
        value -= (
            categories.baseline_value(items, by_trip) if level else categories.baseline_value(items, for_items)[rows]
        )
        for_categories = for_categories.take(rows).plus(categories.trip_level(situation))
        on_offer = items.design.catalogue.any_in_category(situation.shelves.available)[situation.shelf]
        buys = categories.probability(for_categories, value, categories.shift(situation), on_offer)
        size = None
        if quantities:
            size = quantities.size(quantities.habits(self.households.take(ids)).take(household), situation)
        return Probabilities(buys.numpy(), share.mul_(items.by_item(buys)).numpy(), size)
