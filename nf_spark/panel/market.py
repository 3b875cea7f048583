"""What was on offer: the catalogue, and prices and availability as change points."""

from copy import copy
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from nf_spark.panel.calendar import day_numbers

# The name of the only zone of data that has none.
ONE_ZONE = "all"
# A key packs series and day as series * _DAY_SPAN + day. The day is offset by half, for dates before 1970.
_DAY_SPAN = 2**23
# A binary search for one cell takes about as long as a scan of this many rows.
_SEARCH_COST = 3


@dataclass(frozen=True, eq=False)
class Catalogue:
    """The item and category tables. Row numbers index every tensor, and a category's items are adjacent."""

    items: pd.DataFrame
    categories: pd.DataFrame

    @cached_property
    def category_of(self) -> np.ndarray:
        """[items] The category of each item."""
        return pd.Index(self.categories.category).get_indexer(self.items.category)

    @cached_property
    def widths(self) -> np.ndarray:
        """[categories] The number of items in each category."""
        return np.bincount(self.category_of)

    @cached_property
    def starts(self) -> np.ndarray:
        """[categories] The first item of each category."""
        return np.cumsum(self.widths) - self.widths

    @property
    def everything(self) -> slice:
        """All categories."""
        return slice(0, len(self.categories))

    def items_of(self, category: int) -> slice:
        return slice(int(self.starts[category]), int(self.starts[category] + self.widths[category]))

    def items_in(self, categories: slice) -> slice:
        return slice(int(self.starts[categories.start]), self.items_of(categories.stop - 1).stop)

    def within(self, categories: slice) -> "Catalogue":
        """These adjacent categories alone."""
        if categories == self.everything:
            return self
        return Catalogue(self.items.iloc[self.items_in(categories)], self.categories.iloc[categories])

    def runs(self, width: int) -> list[slice]:
        """Split the categories into slices of at most `width` items. A wider category is a slice of its own."""
        ends, cuts = self.starts + self.widths, [0]
        while cuts[-1] < len(ends):
            cuts.append(max(cuts[-1] + 1, int(np.searchsorted(ends, self.starts[cuts[-1]] + width, side="right"))))
        return [slice(start, stop) for start, stop in pairwise(cuts)]

    def by_category(self, values: np.ndarray) -> np.ndarray:
        """Sum [..., items] to [..., categories]."""
        return np.add.reduceat(values, self.starts, axis=-1)

    def any_in_category(self, flags: np.ndarray) -> np.ndarray:
        """Reduce [..., items] to [..., categories]."""
        return np.logical_or.reduceat(flags, self.starts, axis=-1)


def positions(values: pa.Array | pa.ChunkedArray, known: list[str] | pd.Series | pa.Array) -> np.ndarray:
    """The position of each text value among `known`, or -1."""
    found = pc.index_in(values, value_set=pa.array(known, pa.string()))
    return found.fill_null(-1).to_numpy().astype(np.int64)


def _positions_of_runs(values: pa.ChunkedArray, known: pd.Series) -> np.ndarray:
    """As `positions`, with one look-up for each run of equal values."""
    opens = np.append(len(values) > 0, pc.not_equal(values[1:], values[:-1]).to_numpy())[: len(values)]
    return positions(values.filter(opens), known).repeat(np.diff(np.flatnonzero(opens), append=len(values)))


class _StepFunction:
    """A value per item and zone that holds until its next row, and is `initial` before the first."""

    def __init__(
        self, table: pa.Table, value: str, initial: float | bool, item_ids: pd.Series, zones: list[str]
    ) -> None:
        self._zone_step = len(item_ids) if "zone" in table.column_names else 0
        zone = positions(table["zone"], zones) if self._zone_step else 0
        keys = self._key(zone, day_numbers(table["date"]), _positions_of_runs(table["item_id"], item_ids))
        del zone
        order = np.argsort(keys, kind="stable")
        # A sentinel precedes every real key, so that each search finds a row.
        self._keys = np.concatenate([[np.iinfo(np.int64).min], keys[order]])
        del keys
        self._values = np.concatenate([[initial], table[value].to_numpy()[order]]).astype(type(initial), copy=False)
        self._initial = initial

    def _key(self, zone: np.ndarray | int, day: np.ndarray, item: np.ndarray) -> np.ndarray:
        return (zone * self._zone_step + item) * _DAY_SPAN + (day + _DAY_SPAN // 2)

    def _rows(self, zone: int, items: slice) -> slice:
        first = zone * self._zone_step
        return slice(
            *np.searchsorted(self._keys, [(first + items.start) * _DAY_SPAN, (first + items.stop) * _DAY_SPAN])
        )

    def in_zone(self, zone: int, items: int) -> np.ndarray:
        """The zone's keys, as they would be if it were the first."""
        return self._keys[self._rows(zone, slice(0, items))] - zone * self._zone_step * _DAY_SPAN

    def within(self, items: slice) -> "_StepFunction":
        part, step = copy(self), self._zone_step
        part._zone_step = items.stop - items.start if step else 0
        zones = range(max(int(self._keys[-1]), 0) // _DAY_SPAN // step + 1 if step else 1)
        keys, values = [self._keys[:1]], [self._values[:1]]
        for zone in zones:
            rows = self._rows(zone, items)
            keys.append(self._keys[rows] - (zone * (step - part._zone_step) + items.start) * _DAY_SPAN)
            values.append(self._values[rows])
        part._keys, part._values = np.concatenate(keys), np.concatenate(values)
        return part

    def means(self, items: int) -> np.ndarray:
        """[items] The unweighted mean of each item's rows, or NaN."""
        item = self._keys[1:] // _DAY_SPAN % items
        count = np.bincount(item, minlength=items)
        return np.bincount(item, self._values[1:], items) / np.where(count > 0, count, np.nan)

    def on_shelves(self, zone: np.ndarray, day: np.ndarray, items: int) -> np.ndarray:
        """[shelves, items] As `at`, by forward-filling, unless the rows far outnumber the cells."""
        found, zone = np.empty((len(day), items), self._values.dtype), zone if self._zone_step else 0 * zone
        for one in np.unique(zone).tolist():
            rows, (days, place) = self._rows(one, slice(0, items)), np.unique(day[zone == one], return_inverse=True)
            if rows.stop - rows.start > _SEARCH_COST * len(days) * items:
                found[zone == one] = self.at(np.array(one), days[:, None], np.arange(items))[place]
                continue
            item, since = np.divmod(self.in_zone(one, items), _DAY_SPAN)
            latest = np.zeros((len(days) + 1, items), np.intp)
            cells = np.searchsorted(days + _DAY_SPAN // 2, since) * items + item
            np.maximum.at(latest.ravel(), cells, np.arange(rows.start, rows.stop))
            for before, now in pairwise(latest[:-1]):
                np.maximum(before, now, out=now)
            found[zone == one] = self._values[latest[place]]
        return found

    def at(self, zone: np.ndarray, day: np.ndarray, item: np.ndarray) -> np.ndarray:
        keys = self._key(zone, day, item)
        row = np.searchsorted(self._keys, keys, side="right") - 1
        return np.where(self._keys[row] // _DAY_SPAN == keys // _DAY_SPAN, self._values[row], self._initial)

    def change_points(self) -> tuple[int, np.ndarray, np.ndarray, np.ndarray]:
        """The zone step; and each row's series, zone * step + item, its day and its value, in that order."""
        day = (self._keys[1:] % _DAY_SPAN).astype(np.int32) - _DAY_SPAN // 2
        return self._zone_step, self._keys[1:] // _DAY_SPAN, day, self._values[1:]

    def since(self, zone: np.ndarray, day: np.ndarray, item: np.ndarray) -> np.ndarray:
        """The day of the row in force. It is undefined where there is none."""
        row = np.searchsorted(self._keys, self._key(zone, day, item), side="right") - 1
        return self._keys[row] % _DAY_SPAN - _DAY_SPAN // 2

    def changes_after(self, zone: np.ndarray, day: np.ndarray, item: np.ndarray) -> np.ndarray:
        ends = self._key(zone, day, item), self._key(zone, np.full_like(day, _DAY_SPAN // 2 - 1), item)
        now, last = (np.searchsorted(self._keys, keys, side="right") for keys in ends)
        return last > now


class Market:
    """Looks up an item's price and availability by zone and day."""

    def __init__(self, prices: pa.Table, availability: pa.Table, item_ids: pd.Series, zones: list[str]) -> None:
        self._items, self._zones = np.arange(len(item_ids)), np.array(zones or [""], object)
        self._prices = _StepFunction(prices, "price", np.nan, item_ids, zones)
        self._stock = _StepFunction(availability, "available", True, item_ids, zones) if len(availability) else None

    def at(self, zone: np.ndarray, day: np.ndarray, item: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Price and availability, with the arguments broadcast. Before its first price, an item is off sale."""
        price = self._prices.at(zone, day, item)
        priced = ~np.isnan(price)
        return price, priced if self._stock is None else priced & self._stock.at(zone, day, item)

    def zone_names(self, zone: np.ndarray) -> np.ndarray:
        return self._zones[zone]

    def within(self, items: slice) -> "Market":
        """These adjacent items alone, numbered from 0."""
        if items == slice(0, len(self._items)):
            return self
        part = copy(self)
        part._items, part._prices = np.arange(items.stop - items.start), self._prices.within(items)
        part._stock = None if self._stock is None else self._stock.within(items)
        return part

    def listed_prices(self) -> np.ndarray:
        """[items] The unweighted mean of each item's rows in the price list."""
        return self._prices.means(len(self._items))

    def spells(self, zone: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The item, first day, day after the last, and price of each interval on offer at one price in the zone."""
        series = [self._prices] if self._stock is None else [self._prices, self._stock]
        keys = np.sort(np.concatenate([one.in_zone(zone, len(self._items)) for one in series]), kind="stable")
        item, first = keys // _DAY_SPAN, keys % _DAY_SPAN - _DAY_SPAN // 2
        end = np.where(np.diff(item, append=-1) == 0, np.roll(first, -1), _DAY_SPAN // 2)
        price, available = self.at(np.array(zone), first, item)
        return item[available], first[available], end[available], price[available]

    def change_points(self, stock: bool) -> tuple[int, np.ndarray, np.ndarray, np.ndarray]:
        """Those of availability if `stock`, and otherwise of prices. See `_StepFunction.change_points`."""
        series = self._stock if stock else self._prices
        return (0, np.zeros(0, int), np.zeros(0, np.int32), np.zeros(0)) if series is None else series.change_points()

    def withdrawn(self, zone: np.ndarray, day: np.ndarray, item: np.ndarray) -> np.ndarray:
        """Whether the item is off sale after having been on offer, and so is not waiting for its launch."""
        if self._stock is None:
            return np.zeros(np.broadcast(zone, day, item).shape, bool)
        last_price = self._prices.at(zone, self._stock.since(zone, day, item) - 1, item)
        return ~self._stock.at(zone, day, item) & ~np.isnan(last_price)

    def stock_changes_after(self, zone: np.ndarray, day: np.ndarray, item: np.ndarray) -> np.ndarray:
        if self._stock is None:
            return np.zeros(np.broadcast(zone, day, item).shape, bool)
        return self._stock.changes_after(zone, day, item)

    def shelves(self, zone: np.ndarray, day: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Price and availability [shelves, items] for the distinct zone-days, and the shelf [trips] of each trip."""
        _, first, shelf = np.unique(zone * _DAY_SPAN + day, return_index=True, return_inverse=True)
        shelves = zone[first], day[first], len(self._items)
        price = self._prices.on_shelves(*shelves)
        priced = ~np.isnan(price)
        return price, priced if self._stock is None else priced & self._stock.on_shelves(*shelves), shelf
