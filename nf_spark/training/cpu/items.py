"""The item stage on the fast path."""

from dataclasses import replace

import numpy as np

from nf_spark.model.item_stage import LEAST_OFFERED, ItemStage
from nf_spark.model.stage import History
from nf_spark.panel.market import Market
from nf_spark.panel.shard import Trips
from nf_spark.simd.lanes import kernel, zeros
from nf_spark.training.cpu.engine import Batch, Engine, Sums, empty_x, stored_cells
from nf_spark.training.cpu.links import SOFTPLUS
from nf_spark.training.cpu.softmax import log_likelihood
from nf_spark.training.sampling.groups import Cells, Groups, Occasions, Run, cells_of, groups_of
from nf_spark.training.sampling.offers import Offers, offers_of, price_term
from nf_spark.training.sampling.strata import Strata


class ItemEngine(Engine):
    """`Batch.x` holds price terms, and `Batch.extra` [purchases] the chosen item's weight in its softmax."""

    competing, bound = True, SOFTPLUS
    stage: ItemStage

    def __init__(self, stage: ItemStage, market: Market, purchases: np.ndarray, sampled: int | None) -> None:
        self.widths, reference = stage.design.catalogue.widths, stage.design.reference
        super().__init__(stage, purchases, sampled)
        self.offers, self._by_zone = offers_of(stage, market), reference.item_offered.astype(np.float32)
        self._anywhere = (reference.zone_share @ reference.item_offered).clip(LEAST_OFFERED)

    def groups(self, trips: Trips, history: History) -> Groups:
        category = self.stage.design.catalogue.category_of[trips.item]
        # Purchases are already in order of household. By category, the kernels find an item's row in the cache.
        order = np.argsort(category, kind="stable")
        trip, one_each = trips.buyer[order], np.ones(len(order), int)
        occasions = Occasions(
            trips.household[trip], category[order], trips.zone[trip], trips.day[trip], one_each, trips.item[order]
        )
        return groups_of(occasions, history, self.widths, by_trips=False)

    def slope_offsets(self) -> np.ndarray:
        """[categories] The mean of the part of the slope that is in no product."""
        parts = (self.others[name].parameters[0, :, 0] for name in self.others if name.startswith("slope"))
        return sum(parts, np.zeros(len(self.widths)))

    def unpriced(self, groups: Groups, strata: Strata, key: int) -> Batch:
        cells = cells_of(groups, strata, self._by_zone, key)
        stored, pair = stored_cells(groups, cells)
        # An item may have been bought away from the household's usual zone.
        away = stored[cells.offered[stored] == 0]
        cells.offered[away] = self._anywhere[cells.option[away]]
        return Batch(groups, cells, zeros(0), stored, pair, zeros(len(groups.day)) + 1)

    def batch(self, groups: Groups, strata: Strata, key: int, run: Run) -> Batch:
        batch = self.unpriced(groups, strata, key)
        batch = replace(batch, x=empty_x(groups, batch.cells))
        _fill_prices(groups, batch.cells, self.offers, batch.x)
        if strata is self.training and not strata.exact:
            _correct(groups, batch.cells, strata, np.bincount(groups.bought), batch.x, batch.extra)
        return batch

    def _likelihood(
        self, batch: Batch, level: np.ndarray, slope: np.ndarray, by: np.ndarray, sums: Sums | None
    ) -> float:
        return log_likelihood(batch.groups, batch.cells, batch.x, batch.extra, level, slope, by)

    def _predictive(self, batch: Batch, level: np.ndarray, variance: np.ndarray, slope: np.ndarray) -> float:
        return self._likelihood(batch, level + variance / 2, slope, zeros(2, len(level)), None)


@kernel
def _fill_prices(groups: Groups, cells: Cells, offers: Offers, x: np.ndarray) -> None:
    at = 0
    for g in range(len(groups.family)):
        for purchase in range(groups.edges[g], groups.edges[g + 1]):
            zone, day = groups.zone[purchase], groups.day[purchase]
            for place in range(cells.size[g]):
                x[at + place] = price_term(offers, zone, day, cells.option[cells.start[g] + place])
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
