"""What some trips face, as one object. A new input to a model becomes a field here."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from nf_spark.panel.market import Market
from nf_spark.panel.past import PastPurchases

# Depths of cut that differ by less are equal but for rounding.
SAME_CUT = 1e-9


def distinct(numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`np.unique` with `return_inverse` for small non-negative integers, without its sort."""
    present = np.bincount(numbers) > 0
    return np.flatnonzero(present), (present.cumsum() - 1)[numbers]


@dataclass(frozen=True, eq=False)
class Shelves:
    """Every array is [shelves, items]. An item that is unavailable may have NaN for its price.

    `cut` is the depth of a temporary cut, log(regular price / price), so a change of `price` alone moves the regular
    price with it. Without `cut` all prices are regular. A feature that `promotions` does not name is 0.

    Change shelves with `dataclasses.replace` or the methods here, which carry along any further field.
    """

    price: np.ndarray
    available: np.ndarray
    cut: np.ndarray | None = None
    promotions: dict[str, np.ndarray] = field(default_factory=dict)

    @staticmethod
    def in_market(market: Market, zone: np.ndarray, day: np.ndarray, items: slice) -> "Shelves":
        """These items, for each `zone` number and `day` [shelves]."""
        cells = zone[:, None], day[:, None], np.arange(items.start, items.stop)
        return Shelves(*market.at(*cells), *market.offer_at(*cells))

    def __len__(self) -> int:
        return len(self.price)

    @property
    def width(self) -> int:
        """The number of items."""
        return self.price.shape[1]

    def _each(self, change: Callable[[np.ndarray], np.ndarray]) -> Self:
        return replace(
            self,
            price=change(self.price),
            available=change(self.available),
            cut=None if self.cut is None else change(self.cut),
            promotions={name: change(values) for name, values in self.promotions.items()},
        )

    def take(self, rows: np.ndarray | slice) -> Self:
        return self._each(lambda values: values[rows])

    def within(self, items: slice) -> Self:
        return self._each(lambda values: values[:, items])

    def _paired(self, other: "Shelves") -> list[tuple[np.ndarray, np.ndarray]]:
        cuts = [] if self.cut is None or other.cut is None else [(self.cut, other.cut)]
        return cuts + [(values, other.promotions[name]) for name, values in self.promotions.items()]

    def differs(self, other: "Shelves") -> np.ndarray:
        """[shelves, items] Where a shopper would see a difference. Both must have the same fields."""
        moved = self.price != other.price
        for ours, theirs in self._paired(other):
            moved |= np.abs(ours - theirs) > SAME_CUT
        return (self.available != other.available) | (self.available & moved)

    def mixed(self, taken: np.ndarray, other: "Shelves") -> Self:
        """With the `other` shelves' offers where `taken`, which broadcasts. Both must have the same fields."""
        return replace(
            self,
            price=np.where(taken, other.price, self.price),
            available=np.where(taken, other.available, self.available),
            cut=None if self.cut is None or other.cut is None else np.where(taken, other.cut, self.cut),
            promotions={name: np.where(taken, other.promotions[name], own) for name, own in self.promotions.items()},
        )

    def regular(self) -> Self:
        """At regular prices, without any promotion."""
        price = (
            self.price
            if self.cut is None
            else np.where(self.cut > 0, (self.price * np.exp(self.cut)).round(6), self.price)
        )
        return replace(self._each(np.zeros_like), price=price, available=self.available)

    def padded(self, items: slice, width: int) -> Self:
        """The inverse of `within`: these become the columns `items` of `width`, and the rest are unavailable."""

        def widened(values: np.ndarray) -> np.ndarray:
            wide = np.full((len(self), width), np.nan if values is self.price else 0, values.dtype)
            wide[:, items] = values
            return wide

        return self._each(widened)

    def digests(self) -> list[bytes]:
        """[shelves] A hash of each shelf over all fields, for cache keys. Prices count only where available."""
        arrays = [np.where(self.available, self.price, 0.0), self.available, *self.promotions.values()]
        arrays += [] if self.cut is None else [self.cut]
        names = repr(list(self.promotions)).encode()
        return [
            hashlib.sha256(names + b"".join(map(np.ndarray.tobytes, row))).digest() for row in zip(*arrays, strict=True)
        ]


@dataclass(frozen=True, eq=False)
class Situation:
    """`household_id`, `day`, `zone` and `shelf` are [trips]. Trips that face the same offer may share a shelf.

    `day` counts days since 1970, `zone` holds names, or "" where none is known, and `shelf` holds rows of `shelves`.
    `past` has the purchases that a model may recall, beyond those that it was stored with.
    """

    household_id: np.ndarray
    day: np.ndarray
    zone: np.ndarray
    shelf: np.ndarray
    shelves: Shelves
    past: PastPurchases | None = field(default=None, kw_only=True)

    @staticmethod
    def in_market(market: Market, household_id: np.ndarray, day: np.ndarray, zone: np.ndarray) -> "Situation":
        """At the market's prices, stock and promotions. Here `zone` holds the market's zone numbers."""
        price, available, shelf = market.shelves(zone, day)
        example = np.empty(len(price), int)
        example[shelf] = np.arange(len(shelf))
        shelves = Shelves(price, available, *market.offer_on_shelves(zone[example], day[example]))
        return Situation(household_id, day, market.zone_names(zone), shelf, shelves, past=market.past)

    @staticmethod
    def on_one_shelf(household_id: np.ndarray, day: int, price: np.ndarray, available: np.ndarray) -> "Situation":
        """A trip for each household, in no particular zone. `price` and `available` are [items]."""
        first, shelves = np.zeros(len(household_id), int), Shelves(price[None], available[None])
        return Situation(household_id, first + day, np.full(len(first), "", object), first, shelves)

    def __len__(self) -> int:
        return len(self.day)

    @property
    def price(self) -> np.ndarray:
        """[trips, items]"""
        return self.shelves.price[self.shelf]

    @property
    def available(self) -> np.ndarray:
        """[trips, items]"""
        return self.shelves.available[self.shelf]

    def select(self, rows: np.ndarray | slice) -> Self:
        """These trips, with the shelves and their numbering unchanged."""
        by_trip: dict[str, Any] = {
            name: values[rows] for name, values in vars(self).items() if isinstance(values, np.ndarray)
        }
        return replace(self, **by_trip)

    def take(self, rows: np.ndarray | slice) -> Self:
        """These trips, with only the shelves that they face."""
        trips = self.select(rows)
        seen, shelf = distinct(trips.shelf)
        return replace(trips, shelf=shelf, shelves=self.shelves.take(seen))

    def contexts(self) -> tuple[np.ndarray, np.ndarray]:
        """Group the trips by day, zone and shelf. Returns each group's first trip, and each trip's group."""
        zone, names = pd.factorize(self.zone)
        keys = (self.shelf * len(names) + zone) * 2**32 + self.day
        _, first, group = np.unique(keys, return_index=True, return_inverse=True)
        return first, group

    def repeated_for(self, household_id: np.ndarray) -> Self:
        """Each trip as made by each of these households in turn, [trips * households]. The shelves are unchanged."""
        trips = self.select(np.arange(len(self)).repeat(len(household_id)))
        return replace(trips, household_id=np.tile(household_id, len(self)))

    def facing(self, shelves: Shelves) -> Self:
        """The same trips at other prices or stock."""
        return replace(self, shelves=shelves)
