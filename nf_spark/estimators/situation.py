"""What some trips face, as one object. A new input to a model, such as a promotion, becomes a field here."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from nf_spark.panel.market import Market


def distinct(numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The values of some row numbers, and the place of each among those: `np.unique` without its sort."""
    present = np.bincount(numbers) > 0
    return np.flatnonzero(present), (present.cumsum() - 1)[numbers]


@dataclass(frozen=True, eq=False)
class Shelves:
    """`price` and `available` are [shelves, items]. An item that is unavailable may have NaN for its price."""

    price: np.ndarray
    available: np.ndarray

    def take(self, rows: np.ndarray | slice) -> "Shelves":
        return Shelves(self.price[rows], self.available[rows])

    def within(self, items: slice) -> "Shelves":
        return Shelves(self.price[:, items], self.available[:, items])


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

    def take(self, rows: np.ndarray | slice) -> Self:
        """These trips, with only the shelves that they face."""
        seen, shelf = distinct(self.shelf[rows])
        by_trip = {name: values[rows] for name, values in vars(self).items() if isinstance(values, np.ndarray)}
        return replace(self, **by_trip | {"shelf": shelf, "shelves": self.shelves.take(seen)})

    def facing(self, shelves: Shelves) -> Self:
        """The same trips at other prices or stock."""
        return replace(self, shelves=shelves)
