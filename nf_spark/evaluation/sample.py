"""Which trips are scored on which categories: all on all, or a weighted sample where that would take too long.

The catalogue is cut into aisles, and the unit of the sample is one household in one aisle and split. It is scored
exactly, and weighted by 1 / its inclusion probability, so every sum is estimated without bias (Horvitz-Thompson).
Households are drawn independently (Poisson sampling), so errors clustered by household include the sampling error.

A unit's inclusion probability is proportional to what it adds to the scores, over the square root of its cost:

    probability ~ (purchases + expected purchases) / sqrt(trips * items)
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import sparse

from nf_spark.evaluation.basis import Basis
from nf_spark.panel.calendar import STORED_SPLITS, TRAIN
from nf_spark.panel.read import Panel
from nf_spark.panel.shard import Shard, Trips, ranges
from nf_spark.settings.schema import EvaluateSettings

# Trips times items: the most that are all scored, and how many a sample has.
_MAX_CELLS = 5e9
_SAMPLE_CELLS = 1e9
# Weeks in a zone times items. Scoring everything keeps sums for each, for the aggregate scores.
_MAX_ITEM_WEEKS = 2**25
# On a panel that is split by time: the most item-weeks with aggregate scores, and the most cells of each earlier split.
_STORE_ITEM_WEEKS = 2**22
_STORE_EARLIER_CELLS = 1e8
# An aisle has at most 1 / this of the items, unless one category has more.
_AISLES = 400
# The share of the sample that goes to the splits before the chosen one.
_EARLIER_SPLITS = 0.3
# Expected purchases are a household's own rate, shrunk by this many pseudo-trips at the population's.
_PSEUDO_TRIPS = 20
# The population's rate is mixed with this share of a uniform one, so that an aisle with few sales is not missed.
_UNIFORM_SHARE = 0.1


@dataclass(frozen=True, eq=False)
class SampledTrips:
    """A split's `trips` with their `weight` [trips]. They hold one aisle's purchases, and number its items from 0."""

    split: str
    trips: Trips
    weight: np.ndarray


def cells(panel: Panel, splits: list[str]) -> int:
    return len(panel.items) * sum(panel.total(f"{split}_trips") for split in splits)


def share_to_score(panel: Panel, splits: list[str], settings: EvaluateSettings) -> float | None:
    """The largest share of all trips times items that the sample may have, or None to score everything."""
    if settings.sample != "auto":
        return settings.sample if settings.sample < 1 else None
    if cells(panel, splits) <= _MAX_CELLS and (
        panel.split_by_time or _item_weeks(panel, splits[-1]) <= _MAX_ITEM_WEEKS
    ):
        return None
    return min(1.0, _SAMPLE_CELLS / cells(panel, splits))


def _item_weeks(panel: Panel, split: str) -> int:
    days = panel.days[(panel.days[split] > 0) & (panel.calendar.place_in_week(panel.days.day) <= 1)]
    return len(days[["zone"]].assign(week=panel.calendar.week_start(days.day)).drop_duplicates()) * len(panel.items)


@dataclass(frozen=True)
class Census:
    """Scoring all of the chosen split. A split in `shares` is scored on that share of the households alone, and without
    `aggregates` no sums are kept by item and week.
    """

    shares: dict[str, float]
    aggregates: bool

    @classmethod
    def of(cls, panel: Panel, splits: list[str], settings: EvaluateSettings) -> "Census":
        """A store panel's long tail and many zones make its training scores and its aggregates the main cost."""
        if settings.sample != "auto" or not panel.split_by_time:
            return cls({}, aggregates=True)
        shares = {split: _STORE_EARLIER_CELLS / cells(panel, [split]) for split in splits[:-1]}
        aggregates = _item_weeks(panel, splits[-1]) <= _STORE_ITEM_WEEKS
        return cls({split: share for split, share in shares.items() if share < 1}, aggregates)

    def draws(self, panel: Panel, shard: Shard, splits: list[str]) -> Iterator[tuple[slice, list[SampledTrips]]]:
        uniform, draws = pd.util.hash_array(shard.households.household_id.to_numpy()) / 2.0**64, []
        for split in splits:
            trips, share = shard.trips.in_split(STORED_SPLITS.index(split)), self.shares.get(split, 1)
            trips = trips.take(uniform[trips.household] <= share)
            draws.append(SampledTrips(split, trips, np.full(len(trips), 1 / share)))
        yield panel.catalogue.everything, draws


class Sample:
    """A household's inclusion depends on its id, its trips and the seed, and not on shards, tasks or models.

    The splits `beside` the last one are sampled as densely as it is.
    """

    def __init__(self, basis: Basis, splits: list[str], share: float, seed: int, beside: Sequence[str] = ()) -> None:
        panel, catalogue = basis.panel, basis.panel.catalogue
        self.share, self.seed = share, seed
        self._aisles = catalogue.runs(len(panel.items) // _AISLES)
        self._edges = np.append(catalogue.starts[[aisle.start for aisle in self._aisles]], len(panel.items))
        widths, purchases = np.diff(self._edges), np.add.reduceat(basis.purchases, self._edges[:-1])
        even = purchases.sum() * widths / widths.sum()
        self._rate = ((1 - _UNIFORM_SHARE) * purchases + _UNIFORM_SHARE * even) / panel.total("train_trips")
        self._intensity = {}
        for split in splits:
            part = (
                _EARLIER_SPLITS / (len(splits) - 1) if split != splits[-1] else 1 - _EARLIER_SPLITS * (len(splits) > 1)
            )
            budget = part * share * cells(panel, splits)
            # Probability times trips times items, summed over all units. Purchases and expected ones count once each.
            cost = 2 * basis.trip_moments[STORED_SPLITS.index(split)] * self._rate @ np.sqrt(widths)
            self._intensity[split] = math.inf if budget >= cells(panel, [split]) else budget / cost
        self._intensity |= dict.fromkeys(beside, self._intensity[splits[-1]])

    def takes_all(self, split: str) -> bool:
        return math.isinf(self._intensity[split])

    def draws(self, shard: Shard) -> Iterator[tuple[slice, list[SampledTrips]]]:
        """Each aisle's categories, and what is scored on them."""
        hashes = pd.util.hash_array(shard.households.household_id.to_numpy())
        by_split = {split: _SplitTrips(shard, STORED_SPLITS.index(split), self._edges) for split in self._intensity}
        history = by_split.get(STORED_SPLITS[TRAIN]) or _SplitTrips(shard, TRAIN, self._edges)
        for number, categories in enumerate(self._aisles):
            items, draws = slice(*self._edges[number : number + 2]), []
            rate = (history.purchases(number) + _PSEUDO_TRIPS * self._rate[number]) / (history.counts + _PSEUDO_TRIPS)
            for split, own in by_split.items():
                size = (own.purchases(number) + own.counts * rate)[own.shoppers]
                chance = np.minimum(1, self._intensity[split] / math.sqrt(items.stop - items.start) * size / own.roots)
                chosen = self._uniform(hashes[own.shoppers], split, number) < chance
                if chosen.any():
                    households = own.shoppers[chosen]
                    draws.append(
                        SampledTrips(
                            split, own.take(households, items), 1 / chance[chosen].repeat(own.counts[households])
                        )
                    )
            if draws:
                yield categories, draws

    def _uniform(self, hashes: np.ndarray, split: str, aisle: int) -> np.ndarray:
        """Multiply-add hashing, with a random odd multiplier, gives new uniforms for each split and aisle."""
        random = np.random.default_rng([self.seed, STORED_SPLITS.index(split), aisle])
        multiplier, offset = random.integers(2**64, size=2, dtype=np.uint64)
        return (hashes * (multiplier | np.uint64(1)) + offset) / 2.0**64


class _SplitTrips:
    """A shard's trips in one split. `counts` is [households], and `roots` has its square root for the `shoppers`."""

    def __init__(self, shard: Shard, split: int, edges: np.ndarray) -> None:
        self._trips = trips = shard.trips.in_split(split)
        self.counts = np.bincount(trips.household, minlength=len(shard.households))
        self.shoppers, self._first = np.flatnonzero(self.counts), self.counts.cumsum() - self.counts
        self.roots = np.sqrt(self.counts[self.shoppers])
        places = np.searchsorted(edges, trips.item, side="right") - 1, trips.household[trips.buyer]
        self._bought = sparse.csr_array(
            (np.ones(len(trips.item), np.int32), places), (len(edges) - 1, len(self.counts))
        )

    def purchases(self, aisle: int) -> np.ndarray:
        """[households]"""
        return self._bought[aisle : aisle + 1].toarray()[0]

    def take(self, households: np.ndarray, items: slice) -> Trips:
        trips = self._trips.take(ranges(self._first[households], self.counts[households]))
        kept = (trips.item >= items.start) & (trips.item < items.stop)
        sizes = np.bincount(trips.buyer[kept], minlength=len(trips))
        return replace(trips, basket_size=sizes, item=trips.item[kept] - items.start, quantity=trips.units[kept])
