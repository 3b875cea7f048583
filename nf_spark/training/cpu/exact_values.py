"""Inclusive values as `CategoryStage.batch` gives them, for cells that cover every category."""

import threading

import numpy as np

from nf_spark.model.item_stage import ItemStage, appeal
from nf_spark.model.stage import Households
from nf_spark.panel.market import Market
from nf_spark.panel.shard import spans
from nf_spark.simd.functions import at_least, exp, log
from nf_spark.simd.lanes import WIDTH, if_less, if_nan, kernel, load, padded, store, zeros
from nf_spark.training.cpu.engine import empty_x
from nf_spark.training.sampling.groups import Cells, Groups, Run


class ExactValues:
    """`households` are the item stage's, by block. Sums are taken around the reference, where they are 1."""

    def __init__(self, items: ItemStage, households: list[Households], market: Market) -> None:
        self._items, self._households, self._market = items, households, market
        self._lock, self._block = threading.Lock(), -1

    def _tastes(self, block: int) -> tuple[np.ndarray, np.ndarray]:
        """Utilities at the reference and sensitivities [2, households, items], and the values' level there."""
        items = self._items
        with self._lock:
            if block != self._block:
                tastes = items.tastes(self._households[block])
                value, both = items.reference_value(tastes), zeros(2, len(tastes.level), padded(items.options))
                utility = appeal(tastes) - tastes.slope * items.reference_price_term - items.by_item(value)
                both[:, :, : items.options] = utility.numpy(), tastes.slope.numpy()
                self._block, self._kept = block, (both, value.numpy() * (not items.design.settings.category.centre))
            return self._kept

    def __call__(self, groups: Groups, cells: Cells, run: Run) -> np.ndarray:
        items, (tastes, level), x = self._items, self._tastes(run.block), empty_x(groups, cells)
        household, by_trip = groups.household.repeat(np.diff(groups.edges)), x.reshape(len(groups.day), -1)
        edges, width = np.append(items.design.catalogue.starts, items.options), tastes.shape[2]
        shelves, rank = np.unique(groups.zone.astype(np.int64) * 2**32 + groups.day, return_inverse=True)
        for span in spans(len(shelves), width):
            trips = np.flatnonzero((rank >= span.start) & (rank < span.stop))
            when = (values[trips].astype(np.int64) for values in (groups.zone, groups.day))
            price, available, shelf = self._market.shelves(*when)
            moved, found = zeros(len(price), width), zeros(len(trips), by_trip.shape[1])
            term = items.price_term(price, available) - items.reference_price_term
            moved[:, : items.options] = np.where(available, term.numpy(), np.nan)
            _log_sums(*tastes, moved, household[trips], shelf, edges, zeros(width), found)
            by_trip[trips] = found
        by_trip[:, : level.shape[1]] += level[household]
        return x


@kernel
def _log_sums(
    utility: np.ndarray,
    sensitivity: np.ndarray,
    moved: np.ndarray,
    household: np.ndarray,
    shelf: np.ndarray,
    edges: np.ndarray,
    weights: np.ndarray,
    out: np.ndarray,
) -> None:
    """`edges` cut the items into categories, and `weights` is scratch."""
    width = len(weights)
    for trip in range(len(shelf)):
        for place in range(0, width, WIDTH):
            own, price = household[trip] * width + place, load(moved, shelf[trip] * width + place)
            store(weights, place, if_nan(price, 0.0, exp(load(utility, own) - load(sensitivity, own) * price)))
        for category in range(len(edges) - 1):
            total = np.float32(0)
            for item in range(np.uint64(edges[category]), np.uint64(edges[category + 1])):
                total += weights[item]
            out[trip, category] = total
    for at in range(0, out.size, WIDTH):
        sums = load(out, at)
        store(out, at, if_less(0.0, sums, log(at_least(sums, 1e-37)), np.nan))
