"""An aisle is a slice of adjacent categories. A large catalogue is processed one aisle at a time, to bound memory."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from nf_spark.panel.market import Catalogue, Market

# The most items in an aisle, unless one category has more.
WIDTH = 2**14


@dataclass(frozen=True, eq=False)
class Aisle:
    """`categories` and `items` are slices of the whole catalogue. `catalogue` and `market` number theirs from 0."""

    categories: slice
    items: slice
    catalogue: Catalogue
    market: Market

    @classmethod
    def of(cls, catalogue: Catalogue, market: Market, categories: slice) -> "Aisle":
        items = catalogue.items_in(categories)
        return cls(categories, items, catalogue.within(categories), market.within(items))

    def spells(self, zone: int, days: np.ndarray, by_promotion: bool = False) -> "Spells":
        """What was on offer in the zone on these `days`, which are in ascending order."""
        item, first, end, price = self.market.spells(zone, by_promotion)
        first, end = np.searchsorted(days, first), np.searchsorted(days, end)
        seen = first < end
        return Spells(self.catalogue, len(days), item[seen], first[seen], end[seen], price[seen])


def aisles(catalogue: Catalogue) -> list[slice]:
    """Split the categories into slices of at most `WIDTH` items. A wider category is a slice of its own."""
    return catalogue.runs(WIDTH)


def sweep(catalogue: Catalogue, market: Market) -> Iterator[Aisle]:
    return (Aisle.of(catalogue, market, categories) for categories in aisles(catalogue))


@dataclass(frozen=True, eq=False)
class Spells:
    """Each `item` [spells] is on offer at its `price` during [`first`, `end`), which index a list of `days` days."""

    catalogue: Catalogue
    days: int
    item: np.ndarray
    first: np.ndarray
    end: np.ndarray
    price: np.ndarray

    def by_category(self, values: np.ndarray | None = None) -> np.ndarray:
        """[categories, days] Sum `values` [items] over the items on offer, or count those."""
        return self.summed(None if values is None else values[self.item])

    def summed(self, weights: np.ndarray | None) -> np.ndarray:
        """[categories, days] Sum `weights` [spells] over the spells in force, or count those."""
        shape = len(self.catalogue.categories), self.days + 1
        row = self.catalogue.category_of[self.item] * shape[1]
        opened, closed = (np.bincount(row + day, weights, shape[0] * shape[1]) for day in (self.first, self.end))
        return (opened - closed).reshape(shape).cumsum(1)[:, :-1]
