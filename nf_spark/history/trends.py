"""Everyone's recent demand: decayed counts of sales, kept as change points."""

from typing import NamedTuple

import numpy as np

from nf_spark.history.basis import HistoryBasis
from nf_spark.panel.past import PastPurchases
from nf_spark.panel.series import DAY_SPAN
from nf_spark.panel.shard import spans
from nf_spark.simd.lanes import inlined, kernel
from nf_spark.simd.search import end_of_at_most, searchable

# In days. The last is for ever.
HALF_LIVES = (5.0, 21.0, np.inf)
_DECAY = (0.5 ** (np.arange(1024)[:, None] / np.array(HALF_LIVES))).astype(np.float32)
# The pseudo-purchases by which a ratio of counts is shrunk. A category's recent ones have fewer, so that one that is
# out of season can fall to nearly nothing.
_PRIOR, _CATEGORY_PRIOR = 2.0, 0.5
TRENDS = "at 5 days", "at 21 days", "in the zone"


class WeighedSales(NamedTuple):
    """As `Sales`, numbered as in the basis, with `weights` [rows, 2] for the item and the category.

    The zone is -1 if the basis lacks it.
    """

    item: np.ndarray
    zone: np.ndarray
    day: np.ndarray
    weights: np.ndarray
    trips: np.ndarray

    @staticmethod
    def of(past: PastPurchases, basis: HistoryBasis, last_day: int = DAY_SPAN) -> "WeighedSales":
        assert past.sales is not None
        sales, zones = past.sales, basis.zone_index.get_indexer(past.zones)
        item = basis.item_index.get_indexer(past.item_ids)[sales.item]
        kept = np.flatnonzero((item >= 0) & (sales.day <= last_day))
        weights = np.empty((len(kept), 2), np.float32)
        for span in spans(len(kept), len(basis.lift)):
            rows = kept[span]
            found = basis.weigh(past.market, (sales.zone[rows], sales.day[rows], sales.item[rows]), item[rows])
            weights[span] = found[:, :2] * sales.purchases[rows, None]
        zone, day, trips = sales.trips[:, sales.trips[1] <= last_day]
        where = [values.astype(np.int32) for values in (item[kept], zones[sales.zone[kept]], sales.day[kept])]
        return WeighedSales._make([*where, weights, np.stack([zones[zone], day, trips])])

    def after(self, earlier: "WeighedSales") -> "WeighedSales":
        """The `earlier` sales up to the first day of these, and then these."""
        first = self.trips[1].min()
        rows = (np.concatenate([old[earlier.day < first], new]) for old, new in zip(earlier[:4], self, strict=False))
        return WeighedSales._make([*rows, np.hstack([earlier.trips[:, earlier.trips[1] < first], self.trips])])


class DecayedCounts(NamedTuple):
    """`edges` cuts the rows by series. A row has the `sums` [rows, half-lives] at the end of its `day`."""

    edges: np.ndarray
    day: np.ndarray
    sums: np.ndarray

    @staticmethod
    def of(series: np.ndarray, count: int, day: np.ndarray, weight: np.ndarray) -> "DecayedCounts":
        kept = series >= 0
        keys, row = np.unique(series[kept].astype(np.int64) * DAY_SPAN + day[kept] + DAY_SPAN // 2, return_inverse=True)
        sums = np.bincount(row, weight[kept]).astype(np.float32)[:, None].repeat(len(HALF_LIVES), 1)
        edges, days = np.searchsorted(keys, np.arange(count + 1) * DAY_SPAN), keys % DAY_SPAN - DAY_SPAN // 2
        _accumulate(found := DecayedCounts(edges, searchable(days), sums), _DECAY)
        return found


class Trends(NamedTuple):
    """Counts by item, by category for the items' shares, by category for its rate, and of trips. `in_zones` has the
    same by series * `zones` + zone, and `zones` is 0 if there is only one. Nothing is known from the day `until`.
    """

    overall: tuple[DecayedCounts, ...]
    in_zones: tuple[DecayedCounts, ...]
    zones: int
    until: int
    decay: np.ndarray

    @staticmethod
    def of(sales: WeighedSales, basis: HistoryBasis) -> "Trends":
        category, (zone, day, trips) = basis.category[sales.item], sales.trips
        zones = len(basis.zones) if len(basis.zones) > 1 else 0
        counted = (
            (sales.item, len(basis.item_ids), sales.zone, sales.day, sales.weights[:, 0]),
            (category, len(basis.categories), sales.zone, sales.day, sales.weights[:, 0]),
            (category, len(basis.categories), sales.zone, sales.day, sales.weights[:, 1]),
            (0 * zone, 1, zone, day, trips),
        )
        overall = tuple(DecayedCounts.of(series, count, when, weight) for series, count, _, when, weight in counted)
        in_zones = tuple(
            DecayedCounts.of(
                np.where(where < 0, -1, series.astype(np.int64) * zones + where), count * zones, when, weight
            )
            for series, count, where, when, weight in (counted if zones else ())
        )
        return Trends(overall, in_zones or overall, zones, int(day.max()) + 1, _DECAY)


@kernel
def _accumulate(counts: DecayedCounts, decay: np.ndarray) -> None:
    for series in range(len(counts.edges) - 1):
        for row in range(counts.edges[series] + 1, counts.edges[series + 1]):
            gap = min(counts.day[row] - counts.day[row - 1], len(decay) - 1)
            for life in range(decay.shape[1]):
                counts.sums[row, life] += counts.sums[row - 1, life] * decay[gap, life]


@inlined
def _before(counts: DecayedCounts, series: int, day: int, decay: np.ndarray) -> tuple[np.float32, ...]:
    """The decayed counts of earlier days."""
    start = counts.edges[series]
    row = end_of_at_most(counts.day, start, counts.edges[series + 1], day - 1) - 1
    if row < start:
        return np.float32(0), np.float32(0), np.float32(0)
    gap = min(day - counts.day[row], len(decay) - 1)
    return counts.sums[row, 0] * decay[gap, 0], counts.sums[row, 1] * decay[gap, 1], counts.sums[row, 2]


@kernel
def trend_ratios(
    trends: Trends,
    first: int,
    parent: np.ndarray,
    usual: np.ndarray,
    day: np.ndarray,
    zone: np.ndarray,
    trip: np.ndarray,
    option: np.ndarray,
    out: np.ndarray,
) -> None:
    """`out` [3, rows] gets an option's count against what its long-run rate leads one to expect, shrunk to 1.

    The counts are those at `first` in `trends`. The rate is per count of the option's `parent` [options] in the next:
    an item's category, or all trips. That rate is of earlier days too, and starts at the `usual` one [options].
    """
    own, parents, decay = trends.overall[first], trends.overall[first + 1], trends.decay
    own_here, parents_here = trends.in_zones[first], trends.in_zones[first + 1]
    recent_prior = _CATEGORY_PRIOR if first else _PRIOR
    seen, short, long, ever, here = -1, np.float32(0), np.float32(0), np.float32(0), np.float32(0)
    for row in range(len(trip)):
        j, where, when = option[row], zone[trip[row]] if trends.zones else -1, min(day[trip[row]], trends.until)
        if j < 0:
            continue
        if seen != trip[row] * len(parent) + parent[j]:
            seen = trip[row] * len(parent) + parent[j]
            short, long, ever = _before(parents, parent[j], when, decay)
            here = _before(parents_here, parent[j] * trends.zones + where, when, decay)[2] if where >= 0 else here
        sold = _before(own, j, when, decay)
        rate = (sold[2] + _PRIOR) / (ever + _PRIOR / usual[j])
        out[0, row] = (sold[0] + recent_prior) / (short * rate + recent_prior)
        out[1, row] = (sold[1] + recent_prior) / (long * rate + recent_prior)
        if where >= 0:
            out[2, row] = (_before(own_here, j * trends.zones + where, when, decay)[2] + _PRIOR) / (
                here * rate + _PRIOR
            )
