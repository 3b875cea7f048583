"""What was on offer: the catalogue, and prices and availability as change points."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from nf_spark.panel.calendar import day_numbers

# Room for any date, before 1970 too, beside the series number in one integer.
_DAY_SPAN = 2**23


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

    def items_of(self, category: int) -> slice:
        return slice(int(self.starts[category]), int(self.starts[category] + self.widths[category]))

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


class _Series:
    """A value per item and zone that holds until its next row, and is `initial` before the first."""

    def __init__(
        self, table: pa.Table, value: str, initial: float | bool, item_ids: pd.Series, zones: list[str]
    ) -> None:
        self._zone_step = len(item_ids) if "zone" in table.column_names else 0
        zone = positions(table["zone"], zones) if self._zone_step else 0
        item = positions(table["item_id"], item_ids)
        keys = self._key(zone, day_numbers(table["date"]), item)
        order = np.argsort(keys)
        # The first entry stands before every real key, so that each search finds something.
        self._keys = np.concatenate([[np.iinfo(np.int64).min], keys[order]])
        self._values = np.concatenate([[initial], table[value].to_numpy()[order]]).astype(type(initial))
        self._initial = initial

    def _key(self, zone: np.ndarray | int, day: np.ndarray, item: np.ndarray) -> np.ndarray:
        return (zone * self._zone_step + item) * _DAY_SPAN + (day + _DAY_SPAN // 2)

    def at(self, zone: np.ndarray, day: np.ndarray, item: np.ndarray) -> np.ndarray:
        keys = self._key(zone, day, item)
        row = np.searchsorted(self._keys, keys, side="right") - 1
        return np.where(self._keys[row] // _DAY_SPAN == keys // _DAY_SPAN, self._values[row], self._initial)

    def since(self, zone: np.ndarray, day: np.ndarray, item: np.ndarray) -> np.ndarray:
        """The day of the row in force. It means nothing where there is none."""
        row = np.searchsorted(self._keys, self._key(zone, day, item), side="right") - 1
        return self._keys[row] % _DAY_SPAN - _DAY_SPAN // 2

    def changes_after(self, zone: np.ndarray, day: np.ndarray, item: np.ndarray) -> np.ndarray:
        ends = self._key(zone, day, item), self._key(zone, np.full_like(day, _DAY_SPAN // 2 - 1), item)
        now, last = (np.searchsorted(self._keys, keys, side="right") for keys in ends)
        return last > now


class Market:
    """Answers what an item cost, and whether it could be bought, in a zone on a day."""

    def __init__(self, prices: pa.Table, availability: pa.Table, item_ids: pd.Series, zones: list[str]) -> None:
        self._items = np.arange(len(item_ids))
        self._prices = _Series(prices, "price", np.nan, item_ids, zones)
        self._stock = _Series(availability, "available", True, item_ids, zones) if len(availability) else None

    def at(self, zone: np.ndarray, day: np.ndarray, item: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Price and availability, with the arguments broadcast. Before its first price, an item is off sale."""
        price = self._prices.at(zone, day, item)
        priced = ~np.isnan(price)
        return price, priced if self._stock is None else priced & self._stock.at(zone, day, item)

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
        return *self.at(zone[first, None], day[first, None], self._items), shelf
