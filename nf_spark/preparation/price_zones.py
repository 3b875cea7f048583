"""Finding price zones: the groups of stores that charge the same for an item on a day.

Spark draws a bounded sample of prices, and the driver clusters the stores by average linkage.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from scipy import sparse
from scipy.special import rel_entr

from nf_spark.panel.findings import Finding, record
from nf_spark.preparation.prices import kind_of_line

_SAMPLE_ROWS, _BLOCK_DAYS = 500_000, 56
# Only this many of the largest stores are compared. The others count as stores without evidence.
_MOST_STORES = 2000
# The whole log's disagreement counts as this many comparisons of each pair of stores.
_PRIOR_COMPARISONS = 10
# What is beyond chance: in standard errors, and as minus the log of a probability.
_STANDARD_ERRORS, _BEYOND_CHANCE = 3, 9
# Stores may disagree by the least of these, or by a share of how much prices differ over time. That share grows from
# the second to the third as stores get too thin to tell their own prices.
_LEAST_TOLERANCE, _DENSE, _THIN = 0.02, 0.05, 0.5
# An item whose lines agree less than this, both in a store and on a day, is priced by the piece, and says nothing.
_NOISY = 0.3
# Each store of several price zones gets a copy of its zone's prices. With more stores than this, a few that differ
# are not worth that, if they have less than this share of the lines, or if the stores agree on the whole.
MANY_STORES, _NEGLIGIBLE = 100, 0.1


class _Pairs(NamedTuple):
    """By group: its pairs of lines, and those of them that have one price."""

    total: pd.Series
    equal: pd.Series


def price_sample(sales: DataFrame) -> DataFrame:
    """The `buyers` at each price `level`, in steps of 1%, by `series`, `day` and `zone`, for a sample of series.

    A series is a kind of line of an item over eight weeks.
    """
    day = F.unix_date("date")
    series = F.xxhash64("item_id", kind_of_line(), F.floor(day / _BLOCK_DAYS)).alias("series")
    cells = sales.groupBy(series, day.alias("day"), "zone", F.round(100 * F.log("price")).cast("int").alias("level"))
    buyers = F.size(F.collect_set("household_id")) + F.count_if(F.col("household_id").isNull())
    return cells.agg(buyers.alias("buyers")).orderBy("series", "day", "zone", "level").limit(_SAMPLE_ROWS)


def group_stores(sample: pd.DataFrame, stores: list[str]) -> dict[str, str]:
    """The price zone of each of the `stores`, and of any other in the `price_sample`. It is named for its first."""
    names = sorted({*stores, *sample.zone})
    sample = _without_noisy_items(sample)
    # Items that only ever have one price, such as bags, would dilute the disagreement on the others.
    varied = sample[sample.groupby("series")["level"].transform("nunique") > 1]
    if varied.duplicated(["series", "day"]).sum() >= _PRIOR_COMPARISONS * len(names):
        sample = varied
    lines = sample.groupby("zone").buyers.sum().reindex(names, fill_value=0)
    compared = lines.sort_values(ascending=False, kind="stable").index[:_MOST_STORES]
    total, equal = _comparisons(sample[sample.zone.isin(compared)], compared)
    if not total.any():
        return {name: name for name in names}
    overall, limit = np.clip(1 - equal.sum() / total.sum(), 1e-6, 1 - 1e-6), _limit(sample)
    cluster = pd.Series(_linked(total, total - equal, overall, limit), compared).reindex(names)
    sizes = lines.groupby(cluster).sum()
    apart = 1 - sizes.max() / sizes.sum()
    if len(names) > MANY_STORES and (apart <= _NEGLIGIBLE or overall < limit):
        if apart > _NEGLIGIBLE:
            record(_pooled_despite_zones(cluster.index[cluster.notna() & (cluster != sizes.idxmax())], apart))
        return dict.fromkeys(names, names[0])
    cluster = cluster.fillna(sizes.idxmax()) if overall < limit else cluster
    first = pd.Series(names, names).groupby(cluster).transform("min")
    return {name: zone if isinstance(zone, str) else name for name, zone in zip(names, first, strict=True)}


def _pooled_despite_zones(stores: pd.Index, share: float) -> Finding:
    message = (
        f"The stores agree on most prices, and were pooled. Those with {share:.0%} of the lines agree less with the "
        "rest, and may be other price zones. To keep those apart, map a column of price zones as the zone."
    )
    return Finding("pooled_zones", "note", message, len(stores), "stores", stores[0], "transactions.columns.zone")


def _pairs(sample: pd.DataFrame, *within: str) -> _Pairs:
    def count(*keys: str) -> pd.Series:
        lines = sample.groupby(["series", *keys]).buyers.sum()
        return (lines * (lines - 1) / 2).groupby("series").sum()

    return _Pairs(count(*within), count(*within, "level"))


def _without_noisy_items(sample: pd.DataFrame) -> pd.DataFrame:
    store, day = _pairs(sample, "zone"), _pairs(sample, "day")
    noisy = (store.total >= 3) & (store.equal < _NOISY * store.total) & (day.equal < _NOISY * day.total)
    return sample[~sample.series.isin(noisy.index[noisy])]


def _limit(sample: pd.DataFrame) -> float:
    """The disagreement up to which stores are pooled: that within a store on a day, plus a tolerance."""

    def disagreement(*within: str) -> float:
        """Each series weighs as its lines do, unless it has fewer pairs than that."""
        total, equal = _pairs(sample, *within)
        weight = np.minimum(total, sample.groupby("series").buyers.sum())
        return float((weight * (1 - equal / total.clip(lower=1))).sum() / (weight.sum() + _PRIOR_COMPARISONS))

    noise, over_time = disagreement("zone", "day"), disagreement("zone")
    weekly = sample.groupby(["series", "zone", sample.day // 7]).buyers.sum()
    lone = (weekly == 1).sum() / weekly.sum()
    return noise + max(_LEAST_TOLERANCE, (over_time - noise) * (_DENSE + (_THIN - _DENSE) * lone))


def _comparisons(sample: pd.DataFrame, stores: pd.Index) -> tuple[np.ndarray, np.ndarray]:
    """[stores, stores] The items and days that both sold, and on how many of them a line of each had one price."""
    store = stores.get_indexer(sample.zone)
    share = (sample.buyers / sample.groupby(["series", "day", "zone"]).buyers.transform("sum")).to_numpy()

    def products(*keys: str) -> np.ndarray:
        cell = sample.groupby(list(keys)).ngroup().to_numpy()
        shares = sparse.csr_array((share, (store, cell)), (len(stores), len(sample) + 1))
        return (shares @ shares.T).toarray() * ~np.eye(len(stores), dtype=bool)

    return products("series", "day"), products("series", "day", "level")


def _linked(total: np.ndarray, differing: np.ndarray, overall: float, limit: float) -> np.ndarray:
    """[stores] Cluster numbers. The pair of clusters that disagrees least is merged, while that is under `limit`.

    Where stores agree `overall`, a cluster stays apart from the largest only if it is over the limit beyond chance.
    """

    def rates(rows: int | slice) -> np.ndarray:
        """Shrunk to the overall rate, unless a Chernoff bound says that they are below it beyond chance."""
        shrunk = (differing[rows] + _PRIOR_COMPARISONS * overall) / (total[rows] + _PRIOR_COMPARISONS)
        own = (differing[rows] / total[rows].clip(min=1e-9)).clip(0, 1)
        evidence = total[rows].clip(min=1e-9) * (rel_entr(own, overall) + rel_entr(1 - own, 1 - overall))
        return np.where(evidence > _BEYOND_CHANCE, np.minimum(own, shrunk), shrunk)

    total, differing, cluster = total.copy(), differing.copy(), np.arange(len(total))
    rate = np.where(np.eye(len(total), dtype=bool), np.inf, rates(slice(None)))
    while rate.flat[least := int(rate.argmin())] < limit:
        kept, merged = divmod(least, len(rate))
        cluster[cluster == merged] = kept
        for counts in (total, differing):
            counts[kept] = counts[:, kept] = counts[kept] + counts[merged]
        rate[merged] = rate[:, merged] = np.inf
        rate[kept] = rate[:, kept] = np.where(np.isinf(rate[kept]), np.inf, rates(kept))
    if overall < limit:
        largest = np.bincount(cluster).argmax()
        by_chance = _STANDARD_ERRORS * 0.5 / np.sqrt(total[largest] + _PRIOR_COMPARISONS)
        cluster[(rate[largest] < limit + by_chance)[cluster]] = largest
    return cluster
