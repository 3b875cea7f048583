"""The item stage's batches."""

from functools import cache, cached_property

import numpy as np

from nf_spark.estimators.offer import offer_of
from nf_spark.history.recall import TripColumns
from nf_spark.model.choice_rows import ChoiceRows
from nf_spark.model.item_stage import LEAST_OFFERED, ItemStage
from nf_spark.model.stage import History
from nf_spark.panel.shard import Trips
from nf_spark.simd.lanes import kernel, zeros
from nf_spark.training.sampling.batches import Batch, Sampler, empty_x
from nf_spark.training.sampling.groups import Cells, Groups, RunId, SortedOccasions, cells_of, groups_of
from nf_spark.training.sampling.offers import OfferLookup, Offers, offers_of, x_at
from nf_spark.training.sampling.shoppers import Shoppers
from nf_spark.training.sampling.strata import Strata


class ItemSampler(Sampler):
    stage: ItemStage

    def __init__(self, stage: ItemStage, shoppers: Shoppers, purchases: np.ndarray, sampled: int | None) -> None:
        self.widths, reference = stage.design.catalogue.widths, stage.design.reference
        super().__init__(stage, shoppers, purchases, sampled)
        self.offers, self._by_zone = offers_of(stage, shoppers.market), reference.item_offered.astype(np.float32)
        self._anywhere = (reference.zone_share @ reference.item_offered).clip(LEAST_OFFERED)

    def groups(self, trips: Trips, history: History) -> Groups:
        category = self.stage.design.catalogue.category_of[trips.item]
        # Purchases are already in order of household. By category, the kernels find an item's row in the cache.
        order = np.argsort(category, kind="stable")
        trip, one_each = trips.buyer[order], np.ones(len(order), int)
        occasions = SortedOccasions(
            trips.household[trip], category[order], trips.zone[trip], trips.day[trip], one_each, trips.item[order]
        )
        return groups_of(occasions, history, self.widths, by_trips=False)

    @cached_property
    def _lookup(self) -> OfferLookup:
        return OfferLookup(self.stage, self.shoppers.market)

    def rows_at(self, trips: TripColumns, groups: Groups, trip: np.ndarray, option: np.ndarray) -> ChoiceRows:
        formula, cells = self.stage.formula, (groups.zone[trip], groups.day[trip], option)
        price = cache(lambda: self._lookup.price(*cells))
        offer = cache(
            lambda: offer_of(formula.design, formula.promotions, option, price(), *self._lookup.offer(*cells))
        )
        return ChoiceRows(formula, trips, trip, option, price, offer)

    def unpriced(self, groups: Groups, strata: Strata, key: int) -> Batch:
        cells = cells_of(groups, strata, self._by_zone, key)
        span = self.stage.design.catalogue.items_in(slice(groups.family[0], groups.family[-1] + 1))
        batch = Batch(groups, cells, span, chosen_weight=zeros(len(groups.day)) + 1)
        # An item may have been bought away from the household's usual zone.
        away = batch.stored[cells.offered[batch.stored] == 0]
        cells.offered[away] = self._anywhere[cells.option[away]]
        return batch

    def _batch(self, groups: Groups, strata: Strata, key: int, run: RunId) -> Batch:
        batch = self.unpriced(groups, strata, key)
        batch.x = empty_x(groups, batch.cells)
        _fill_prices(groups, batch.cells, self.offers, batch.x)
        if strata is self.training and not strata.exact:
            _correct(groups, batch.cells, strata, np.bincount(groups.bought), batch.x, batch.chosen_weight)
        return batch


@kernel
def _fill_prices(groups: Groups, cells: Cells, offers: Offers, x: np.ndarray) -> None:
    at = 0
    for g in range(len(groups.family)):
        for purchase in range(groups.edges[g], groups.edges[g + 1]):
            zone, day = groups.zone[purchase], groups.day[purchase]
            for place in range(cells.size[g]):
                x[at + place] = x_at(offers, zone, day, cells.option[cells.start[g] + place])
            at += cells.start[g + 1] - cells.start[g]


@kernel
def _correct(
    groups: Groups, cells: Cells, strata: Strata, times: np.ndarray, x: np.ndarray, weight: np.ndarray
) -> None:
    """McFadden's correction. An item bought only this once is in the set because it was chosen, so it takes the place
    and the weight of its stratum's draw. The softmax is then the true chance of the choice, given the set.
    """
    at = 0
    for g in range(len(groups.family)):
        for purchase in range(groups.edges[g], groups.edges[g + 1]):
            stratum = strata.of[groups.known[groups.bought[purchase]]]
            size = strata.edges[stratum + 1] - strata.edges[stratum]
            if size > 1 and times[groups.bought[purchase]] == 1:
                x[at + stratum - strata.first[groups.family[g]]], weight[purchase] = np.nan, size
            at += cells.start[g + 1] - cells.start[g]
