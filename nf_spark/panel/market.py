"""What was on offer: the catalogue, and prices, availability and promotions as change points."""

from copy import copy
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import pyarrow as pa

from nf_spark.panel.promotions import Promotions, PromotionTables
from nf_spark.panel.series import DAY_SPAN, StepFunction
from nf_spark.panel.series import positions as positions

if TYPE_CHECKING:
    from nf_spark.panel.past import PastPurchases

# The name of the only zone of data that has none.
ONE_ZONE = "all"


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


class Market:
    """Looks up an item's price, availability and promotions by zone and day.

    `prices` may have a regular_price. `past` has the purchases that were made in this market, if those are known.
    """

    past: "PastPurchases | None" = None

    def __init__(
        self,
        prices: pa.Table,
        availability: pa.Table,
        item_ids: pd.Series,
        zones: list[str],
        promotions: PromotionTables | None = None,
    ) -> None:
        self._items, self._zones = np.arange(len(item_ids)), np.array(zones or [""], object)
        self._prices = StepFunction(prices, "price", np.nan, item_ids, zones)
        self._stock = StepFunction(availability, "available", True, item_ids, zones) if len(availability) else None
        self.cuts = None
        if "regular_price" in prices.column_names:
            depth = np.log(prices["regular_price"].to_numpy() / prices["price"].to_numpy()).clip(min=0)
            self.cuts = StepFunction(prices.append_column("depth", pa.array(depth)), "depth", 0.0, item_ids, zones)
        self.promotions = promotions and Promotions(promotions, item_ids, zones)

    def at(self, zone: np.ndarray, day: np.ndarray, item: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Price and availability, with the arguments broadcast. Before its first price, an item is off sale."""
        price = self._prices.at(zone, day, item)
        priced = ~np.isnan(price)
        return price, priced if self._stock is None else priced & self._stock.at(zone, day, item)

    def offer_at(
        self, zone: np.ndarray, day: np.ndarray, item: np.ndarray
    ) -> tuple[np.ndarray | None, dict[str, np.ndarray]]:
        """The depth of any temporary cut, and the promotion features, as `Shelves` has them. Arguments broadcast."""
        cut = self.cuts.at(zone, day, item) if self.cuts else None
        return cut, self.promotions.at(zone, day, item, cut) if self.promotions else {}

    def offer_on_shelves(self, zone: np.ndarray, day: np.ndarray) -> tuple[np.ndarray | None, dict[str, np.ndarray]]:
        """As `offer_at`, for all items on each of these [shelves]."""
        cut = self.cuts.on_shelves(zone, day, len(self._items)) if self.cuts else None
        return cut, self.promotions.on_shelves(zone, day, len(self._items), cut) if self.promotions else {}

    def zone_names(self, zone: np.ndarray | slice) -> np.ndarray:
        return self._zones[zone]

    def within(self, items: slice) -> "Market":
        """These adjacent items alone, numbered from 0."""
        if items == slice(0, len(self._items)):
            return self
        part = copy(self)
        part._items, part._prices = np.arange(items.stop - items.start), self._prices.within(items)
        part._stock = None if self._stock is None else self._stock.within(items)
        part.cuts = self.cuts and self.cuts.within(items)
        part.promotions = self.promotions and self.promotions.within(items)
        return part

    def listed_prices(self) -> np.ndarray:
        """[items] The unweighted mean of each item's rows in the price list."""
        return self._prices.means(len(self._items))

    def spells(self, zone: int, by_promotion: bool = False) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The item, first day, day after the last, and price of each interval on offer at one price in the zone.

        With `by_promotion`, an interval also ends where the item's promotion changes.
        """
        series = [self._prices] if self._stock is None else [self._prices, self._stock]
        changes = [one.in_zone(zone, len(self._items)) for one in series]
        if by_promotion and self.promotions:
            changes += self.promotions.changes_in(zone, len(self._items))
        keys = np.sort(np.concatenate(changes), kind="stable")
        item, first = keys // DAY_SPAN, keys % DAY_SPAN - DAY_SPAN // 2
        end = np.where(np.diff(item, append=-1) == 0, np.roll(first, -1), DAY_SPAN // 2)
        price, available = self.at(np.array(zone), first, item)
        return item[available], first[available], end[available], price[available]

    def change_points(self, stock: bool) -> tuple[int, np.ndarray, np.ndarray, np.ndarray]:
        """Those of availability if `stock`, and otherwise of prices. See `StepFunction.change_points`."""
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
        _, first, shelf = np.unique(zone * DAY_SPAN + day, return_index=True, return_inverse=True)
        shelves = zone[first], day[first], len(self._items)
        price = self._prices.on_shelves(*shelves)
        priced = ~np.isnan(price)
        return price, priced if self._stock is None else priced & self._stock.on_shelves(*shelves), shelf
