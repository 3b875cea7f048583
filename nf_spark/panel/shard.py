"""Some households and their trips, as arrays."""

from collections.abc import Iterator
from dataclasses import dataclass, field, fields, replace
from functools import cached_property

import numpy as np
import pandas as pd

from nf_spark.panel.calendar import TRAIN

# The most cells that a dense block of households or trips by items may have.
BLOCK_CELLS = 2**21


def spans(count: int, width: int) -> Iterator[slice]:
    """Split `count` rows of `width` cells into slices of at most `BLOCK_CELLS` cells, or of one row."""
    step = max(1, BLOCK_CELLS // width)
    return (slice(start, start + step) for start in range(0, count, step))


def ranges(starts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """The concatenation of arange(start, start + length) for each pair."""
    return np.repeat(starts - (np.cumsum(lengths) - lengths), lengths) + np.arange(lengths.sum())


@dataclass(frozen=True, eq=False)
class Trips:
    """Trips in order of household. `item` [purchases] lists what they bought, trip after trip, and may have several
    items of one category. `quantity` is [purchases] too, or empty if each is one unit. The rest is [trips].
    """

    household: np.ndarray
    day: np.ndarray
    zone: np.ndarray
    split: np.ndarray
    basket_size: np.ndarray
    item: np.ndarray
    quantity: np.ndarray = field(default_factory=lambda: np.zeros(0, np.float32))

    def __len__(self) -> int:
        return len(self.day)

    @cached_property
    def buyer(self) -> np.ndarray:
        """[purchases] The trip on which each purchase was made."""
        return np.repeat(np.arange(len(self)), self.basket_size)

    @property
    def units(self) -> np.ndarray:
        """[purchases]"""
        return self.quantity if len(self.quantity) else np.ones(len(self.item), np.float32)

    @cached_property
    def _basket_start(self) -> np.ndarray:
        return np.cumsum(self.basket_size) - self.basket_size

    def take(self, rows: np.ndarray | slice, household: np.ndarray | None = None) -> "Trips":
        """These trips, with their households renumbered if `household` is given."""
        sizes = self.basket_size[rows]
        bought = ranges(self._basket_start[rows], sizes)
        quantity = self.quantity[bought] if len(self.quantity) else self.quantity
        household = self.household[rows] if household is None else household
        return Trips(household, self.day[rows], self.zone[rows], self.split[rows], sizes, self.item[bought], quantity)

    def shelves(self) -> tuple[np.ndarray, np.ndarray]:
        """The distinct zones and days [2, shelves] in ascending order, and the shelf [trips] of each trip."""
        _, first, shelf = np.unique(self.zone * 2**32 + self.day, return_index=True, return_inverse=True)
        return np.stack([self.zone[first], self.day[first]]), shelf

    def in_split(self, split: int) -> "Trips":
        """Works on a shallow copy, so that long-lived trips do not keep the arrays that `take` caches."""
        return replace(self).take(self.split == split)


@dataclass(frozen=True, eq=False)
class Shard:
    """`households` has household_id and the features. `trips.household` holds its row numbers."""

    households: pd.DataFrame
    trips: Trips

    @staticmethod
    def joined(shards: list["Shard"]) -> "Shard":
        """Shards of one panel, one after the other."""
        firsts = np.cumsum([0, *(len(shard.households) for shard in shards[:-1])])
        parts = [replace(one.trips, household=one.trips.household + n) for one, n in zip(shards, firsts, strict=True)]
        trips = Trips(*(np.concatenate([getattr(part, one.name) for part in parts]) for one in fields(Trips)))
        return Shard(pd.concat([shard.households for shard in shards], ignore_index=True), trips)

    def ids_of(self, trips: Trips) -> np.ndarray:
        """[trips] The household id of each of these trips."""
        return self.households.household_id.to_numpy()[trips.household]

    def training_visits(self, zones: int) -> np.ndarray:
        """[households, zones] The number of training trips."""
        visits, trips = np.zeros((len(self.households), zones), int), self.trips.in_split(TRAIN)
        np.add.at(visits, (trips.household, trips.zone), 1)
        return visits

    def take(self, rows: np.ndarray) -> "Shard":
        first = np.searchsorted(self.trips.household, rows)
        counts = np.searchsorted(self.trips.household, rows, side="right") - first
        trips = self.trips.take(ranges(first, counts), household=np.repeat(np.arange(len(rows)), counts))
        return Shard(self.households.iloc[rows].reset_index(drop=True), trips)
