"""What some trips face, as one object. A new input to a model, such as a promotion, becomes a field here."""

import hashlib
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from nf_spark.panel.market import Market


def distinct(numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`np.unique` with `return_inverse` for small non-negative integers, without its sort."""
    present = np.bincount(numbers) > 0
    return np.flatnonzero(present), (present.cumsum() - 1)[numbers]


@dataclass(frozen=True, eq=False)
class Shelves:
    """Every field is [shelves, items]. An item that is unavailable may have NaN for its price.

    Change shelves with `dataclasses.replace` or the methods here, which carry along any further field.
    """

    price: np.ndarray
    available: np.ndarray

    @staticmethod
    def in_market(market: Market, zone: np.ndarray, day: np.ndarray, items: slice) -> "Shelves":
        """These items, for each `zone` number and `day` [shelves]."""
        return Shelves(*market.at(zone[:, None], day[:, None], np.arange(items.start, items.stop)))

    def __len__(self) -> int:
        return len(self.price)

    @property
    def width(self) -> int:
        """The number of items."""
        return self.price.shape[1]

    def take(self, rows: np.ndarray | slice) -> Self:
        return replace(self, **{name: values[rows] for name, values in vars(self).items()})

    def within(self, items: slice) -> Self:
        return replace(self, **{name: values[:, items] for name, values in vars(self).items()})

    def padded(self, items: slice, width: int) -> Self:
        """The inverse of `within`: these become the columns `items` of `width`, and the rest are unavailable."""
        wide = {}
        for name, values in vars(self).items():
            wide[name] = np.full((len(self), width), np.nan if name == "price" else 0, values.dtype)
            wide[name][:, items] = values
        return replace(self, **wide)

    def digests(self) -> list[bytes]:
        """[shelves] A hash of each shelf over all fields, for cache keys. Prices count only where available."""
        fields = vars(self) | {"price": np.where(self.available, self.price, 0.0)}
        return [
            hashlib.sha256(b"".join(map(np.ndarray.tobytes, row))).digest()
            for row in zip(*fields.values(), strict=True)
        ]


@dataclass(frozen=True, eq=False)
class Situation:
    """`household_id`, `day`, `zone` and `shelf` are [trips]. Trips that face the same offer may share a shelf.

    `day` counts days since 1970, `zone` holds names, or "" where none is known, and `shelf` holds rows of `shelves`.
    """

    household_id: np.ndarray
    day: np.ndarray
    zone: np.ndarray
    shelf: np.ndarray
    shelves: Shelves

    @staticmethod
    def in_market(market: Market, household_id: np.ndarray, day: np.ndarray, zone: np.ndarray) -> "Situation":
        """At the market's prices and stock. Here `zone` holds the market's zone numbers."""
        price, available, shelf = market.shelves(zone, day)
        return Situation(household_id, day, market.zone_names(zone), shelf, Shelves(price, available))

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
