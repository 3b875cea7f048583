"""Exact inclusive values, for cells that cover every category."""

import threading
from dataclasses import replace

import numpy as np

from nf_spark.estimators.situation import Situation
from nf_spark.model.item_stage import ItemStage
from nf_spark.model.stage import Households
from nf_spark.model.utility import log_mean_exp
from nf_spark.panel.shard import spans
from nf_spark.simd.functions import at_least, exp, log
from nf_spark.simd.lanes import WIDTH, filled, if_less, if_nan, kernel, load, padded, store, zeros
from nf_spark.training.sampling.batches import empty_x
from nf_spark.training.sampling.groups import Cells, Groups, RunId
from nf_spark.training.sampling.shoppers import Shoppers
from nf_spark.training.utility import utility


class ExactValues:
    """`households` are the item stage's, by block. Sums are relative to the reference's."""

    def __init__(self, items: ItemStage, households: list[Households], shoppers: Shoppers) -> None:
        self._items, self._households, self._shoppers = items, households, shoppers
        self._lock, self._block = threading.Lock(), -1

    def _tastes(self, block: int) -> tuple[np.ndarray, np.ndarray]:
        """Utilities at the reference and sensitivities [2, households, items], and the values' level there."""
        items = self._items
        with self._lock:
            if block != self._block:
                tastes = items.tastes(self._households[block])
                value, both = items.reference_value(tastes), zeros(2, len(tastes.level), padded(items.options))
                relative = items.reference_utilities(tastes) - items.by_item(value)
                both[:, :, : items.options] = relative.numpy(), tastes.slope.numpy()
                self._block, self._kept = block, (both, value.numpy() * (not items.design.settings.category.centre))
            return self._kept

    def __call__(self, groups: Groups, cells: Cells, run: RunId) -> np.ndarray:
        items, (tastes, level), x = self._items, self._tastes(run.block), empty_x(groups, cells)
        household, by_trip = groups.household.repeat(np.diff(groups.edges)), x.reshape(len(groups.day), -1)
        edges, width = np.append(items.design.catalogue.starts, items.options), tastes.shape[2]
        zone, day, shifted = groups.zone.astype(np.int64), groups.day.astype(np.int64), items.formula.covariate_terms
        # A dense block has a row for each shelf or, with a shift, for each trip.
        rank = np.arange(len(day)) if shifted else np.unique(zone * 2**32 + day, return_inverse=True)[1]
        for span in spans(rank.max() + 1, width):
            trips = np.flatnonzero((rank >= span.start) & (rank < span.stop))
            ids, past = self._shoppers.ids[run.block][household[trips]], self._shoppers.pasts[run.block]
            situation = replace(Situation.in_market(self._shoppers.market, ids, day[trips], zone[trips]), past=past)
            price, available = situation.shelves.price, situation.shelves.available
            moved, found = zeros(len(price), width), zeros(len(trips), by_trip.shape[1])
            moved[:, : items.options] = np.where(
                available, (items.x(price, available) - items.reference_x).numpy(), np.nan
            )
            shift = zeros(len(trips) if shifted else 0, width)
            by_trip[trips] = 0
            if own := items.trip_level(situation):
                shift[:, : items.options] = log_mean_exp(*own).numpy()
            if own and items.design.settings.category.centre:
                # The reference follows the trip's level, with items weighted by their time on offer.
                weighted, first = shift + np.pad(items.offered.log().numpy(), (0, width - items.options)), 0 * trips
                _log_sums(*tastes, zeros(1, width), weighted, household[trips], first, edges, zeros(width), found)
                by_trip[trips] = -found
                found.fill(0)
            if own := items.shift(situation):
                shift[:, : items.options] += log_mean_exp(*own).numpy()
            _log_sums(*tastes, moved, shift, household[trips], situation.shelf, edges, zeros(width), found)
            by_trip[trips] += found
        by_trip[:, : level.shape[1]] += level[household]
        return x


@kernel
def _log_sums(
    level: np.ndarray,
    slope: np.ndarray,
    moved: np.ndarray,
    shift: np.ndarray,
    household: np.ndarray,
    shelf: np.ndarray,
    edges: np.ndarray,
    weights: np.ndarray,
    out: np.ndarray,
) -> None:
    """`moved` is x less its reference, `edges` cut the items into categories, and `weights` is scratch."""
    width = len(weights)
    for trip in range(len(shelf)):
        for place in range(0, width, WIDTH):
            own, x = household[trip] * width + place, load(moved, shelf[trip] * width + place)
            shifted = load(shift, trip * width + place) if len(shift) else filled(0.0)
            store(weights, place, if_nan(x, 0.0, exp(utility(load(level, own), load(slope, own), x, shifted))))
        for category in range(len(edges) - 1):
            total = np.float32(0)
            for item in range(np.uint64(edges[category]), np.uint64(edges[category + 1])):
                total += weights[item]
            out[trip, category] = total
    for at in range(0, out.size, WIDTH):
        sums = load(out, at)
        store(out, at, if_less(0.0, sums, log(at_least(sums, 1e-37)), np.nan))
