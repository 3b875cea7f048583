"""The category stage's batches."""

from collections.abc import Callable
from functools import cache

import numpy as np

from nf_spark.errors import NFSparkError
from nf_spark.history.recall import TripColumns
from nf_spark.model.choice_rows import ChoiceRows
from nf_spark.model.stage import History, Stage
from nf_spark.panel.shard import Trips
from nf_spark.training.sampling.batches import Batch, Sampler
from nf_spark.training.sampling.category_offers import OfferIndex
from nf_spark.training.sampling.groups import Cells, Groups, RunId, SortedOccasions, cells_of, groups_of
from nf_spark.training.sampling.shoppers import Shoppers
from nf_spark.training.sampling.strata import Strata

# Gives `Batch.x` for some groups of a block.
InclusiveValues = Callable[[Groups, Cells, RunId], np.ndarray]


class CategorySampler(Sampler):
    def __init__(
        self,
        stage: Stage,
        shoppers: Shoppers,
        purchases: np.ndarray,
        sampled: int | None,
        values: InclusiveValues,
        offers: OfferIndex | None,
    ) -> None:
        """`offers` are needed if the design has the items' shares."""
        self._offers = offers
        self.widths, self.values = np.array([stage.options]), values
        super().__init__(stage, shoppers, purchases, sampled)
        self._by_zone = stage.design.reference.category_offered.astype(np.float32)

    def groups(self, trips: Trips, history: History) -> Groups:
        trips, family = self.stage.choices(trips), np.zeros(len(trips), int)
        occasions = SortedOccasions(trips.household, family, trips.zone, trips.day, trips.basket_size, trips.item)
        return groups_of(occasions, history, self.widths, by_trips=True)

    def rows_at(self, trips: TripColumns, groups: Groups, trip: np.ndarray, option: np.ndarray) -> ChoiceRows:
        def offer() -> np.ndarray:
            if self._offers is None:
                raise NFSparkError("A covariate may read a category's offer only with model.category.own_price.")
            return self._offers.at(groups.zone, groups.day, trip, option)

        return ChoiceRows(self.stage.formula, trips, trip, option, None, cache(offer))

    def _batch(self, groups: Groups, strata: Strata, key: int, run: RunId) -> Batch:
        cells, slot = cells_of(groups, strata, self._by_zone, key), self.stage.calendar.slot_of(groups.day)
        return Batch(groups, cells, slice(0, self.stage.options), self.values(groups, cells, run), slot=slot)
