"""From trips and the purchases before them to features. No purchase counts on its own day or on an earlier one."""

import threading
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from nf_spark.history.basis import HistoryBasis
from nf_spark.history.loyalty import Queries, loyalty
from nf_spark.history.records import Records
from nf_spark.history.timing import Stocking, timing
from nf_spark.history.trends import Trends, WeighedSales, trend_ratios
from nf_spark.panel.past import PastPurchases

# How many sets of households are cached for each source: a shard's, the population's, and one to spare.
_CACHED = 3


class TripColumns(NamedTuple):
    """Each array is [trips]. `zone` holds names, and `day` counts days since 1970. `past` is as a `Situation`'s."""

    household_id: np.ndarray
    day: np.ndarray
    zone: np.ndarray
    past: PastPurchases | None = None
    stocking: Stocking | None = None


class StoredHistory(NamedTuple):
    """What a model carries. `rows_of` gives those of some households that it has."""

    sales: WeighedSales
    rows_of: Callable[[np.ndarray], pa.Table]


class Recall:
    """A trip's history is what is `stored`, up to where its `past` takes over.

    In the methods, `trip` holds rows of `trips`, and `option` the basis's items or categories, or -1. Both broadcast to
    the rows' shape, and results are [features, *shape].
    """

    def __init__(self, basis: HistoryBasis, stored: StoredHistory | None = None) -> None:
        self.basis, self._stored, self._lock = basis, stored, threading.RLock()
        self._derived: dict[Any, Any] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Recall, (self.basis, self._stored)

    def _cache_of(self, past: PastPurchases | None) -> dict[str, Any]:
        """It is freed with `past`, which holds those of a few models at a time."""
        derived = self._derived if past is None else past.derived
        if self not in derived and len(derived) >= _CACHED:
            del derived[next(iter(derived))]
        return derived.setdefault(self, {})

    def _records(self, trips: TripColumns) -> tuple[Records, np.ndarray]:
        """Those of the trips' households, and each trip's row in them, or -1."""
        ids = pd.Index(trips.household_id, dtype=object)
        with self._lock:
            cached = self._cache_of(trips.past).setdefault("records", [])
            # Each index has the records' ids first, and then those that are known to have none.
            for asked, records in cached:
                if (row := asked.get_indexer(ids)).min(initial=0) >= 0:
                    return records, np.where(row < len(records.ids), row, -1)
            records = self._read(ids.unique().to_numpy(), trips.past)
            cached[:] = [(records.ids.append([ids, pd.Index([""])]).unique(), records), *cached[: _CACHED - 1]]
            return records, records.ids.get_indexer(ids)

    def preload(self, household_id: np.ndarray, past: PastPurchases | None) -> None:
        """Cache these households' records, ahead of many requests about a few of them."""
        self._records(TripColumns(household_id, np.zeros(0), np.zeros(0), past))

    def _read(self, ids: np.ndarray, past: PastPurchases | None) -> Records:
        if past is None:
            assert self._stored is not None
            return Records.stored(self._stored.rows_of(ids))
        records = Records.of(past.of(ids), past, self.basis)
        if self._stored is None:
            return records
        return records.after(Records.stored(self._stored.rows_of(records.ids.union(ids).to_numpy())))

    @cached_property
    def _stored_trends(self) -> Trends:
        assert self._stored is not None
        return Trends.of(self._stored.sales, self.basis)

    def _trends(self, past: PastPurchases | None) -> Trends:
        source = past and past.source_of_sales
        with self._lock:
            if source is None:
                return self._stored_trends
            if "trends" not in (cache := self._cache_of(source)):
                sales = WeighedSales.of(source, self.basis)
                cache["trends"] = Trends.of(sales.after(self._stored.sales) if self._stored else sales, self.basis)
            return cache["trends"]

    def of_households(self, of_items: bool, trips: TripColumns, trip: np.ndarray, option: np.ndarray) -> np.ndarray:
        """`LOYALTY` to items, or else the `TIMING` of categories."""
        (records, household), day, basis = self._records(trips), trips.day.astype(np.int64), self.basis
        shape, trip, option = _flat(trip, option)
        if (trip[1:] < trip[:-1]).any():
            order = np.argsort(trip, kind="stable")
            return self.of_households(of_items, trips, trip[order], option[order])[:, order.argsort()].reshape(
                -1, *shape
            )
        edges = np.searchsorted(trip, np.arange(len(day) + 1))
        queries = Queries(household, day, self._zones_of(trips), np.lexsort((day, household)), edges, option)
        if of_items:
            return loyalty(records.baskets, queries, basis.category, basis.share).reshape(-1, *shape)
        return timing(records.baskets, queries, basis, trips.stocking).reshape(-1, *shape)

    def of_everyone(self, of_items: bool, trips: TripColumns, trip: np.ndarray, option: np.ndarray) -> np.ndarray:
        """The `TRENDS` of items, or else of categories."""
        basis, (shape, trip, option) = self.basis, _flat(trip, option)
        where = trips.day.astype(np.int64), self._zones_of(trips), trip, option
        ratios = np.ones((3, len(trip)), np.float32)
        counts = (0, basis.category, basis.share) if of_items else (2, np.zeros(len(basis.rate), np.int64), basis.rate)
        trend_ratios(self._trends(trips.past), *counts, *where, ratios)
        return np.log(ratios, out=ratios).reshape(3, *shape)

    def _zones_of(self, trips: TripColumns) -> np.ndarray:
        """[trips] -1 for an unknown zone, and for the only one, which a caller need not name."""
        zones = self.basis.zone_index
        return zones.get_indexer(trips.zone) if len(zones) > 1 else np.full(len(trips.zone), -1)

    def deal_record(self, trips: TripColumns) -> np.ndarray:
        """[trips] See `Records.deal_record`."""
        records, household = self._records(trips)
        return records.deal_record(household, trips.day.astype(np.int64))


def _flat(trip: np.ndarray, option: np.ndarray) -> tuple[tuple[int, ...], np.ndarray, np.ndarray]:
    shape = np.broadcast_shapes(trip.shape, option.shape)
    trip, option = (np.broadcast_to(one, shape).astype(np.int64, order="C").ravel() for one in (trip, option))
    return shape, trip, option
