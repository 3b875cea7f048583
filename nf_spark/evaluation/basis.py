"""What all models of one evaluation are scored on: the compared items, and groups of items and households."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from nf_spark.distributed.shards import sum_over_shards
from nf_spark.estimators.estimator import Probabilities
from nf_spark.evaluation.sums import Sums
from nf_spark.panel.aisle import Aisle
from nf_spark.panel.calendar import SPLITS, TRAIN
from nf_spark.panel.read import Panel
from nf_spark.panel.shard import Shard, Trips

DECILES = 10


def deciles_of(counts: np.ndarray) -> np.ndarray:
    """The decile, from 0, of each value in a histogram. Equal values share that of their midrank."""
    return (DECILES * (np.cumsum(counts) - counts / 2) / counts.sum()).astype(int).clip(max=DECILES - 1)


def training_purchases_by_household(shard: Shard) -> np.ndarray:
    trips = shard.trips.in_split(TRAIN)
    return np.bincount(trips.household[trips.buyer], minlength=len(shard.households))


@dataclass(frozen=True, eq=False)
class Basis:
    """`compared` and the training `purchases` are [items]. `households` counts shoppers with 0, 1, 2... of them.

    `trip_moments` [splits] sums each household's number of trips to the power 1.5, from which a sample's cost follows.
    """

    panel: Panel
    compared: np.ndarray
    purchases: np.ndarray
    households: np.ndarray
    trip_moments: np.ndarray

    @classmethod
    def of(cls, panel: Panel, compared: np.ndarray) -> "Basis":
        sums = sum_over_shards(partial(_training_counts, panel), list(panel.shards))
        purchases, moments = sums.pop(("items",)), sums.pop(("trips",))
        return cls(panel, compared, purchases, np.bincount([count for (count,) in sums], list(sums.values())), moments)

    def popular(self, per_day: float) -> np.ndarray:
        """[items] By sales per day and zone over the whole panel, estimated from the training trips alone."""
        trips_per_day = self.panel.sizes["trips"] / len(self.panel.days)
        return self.purchases / self.panel.total("train_trips") * trips_per_day >= per_day

    @cached_property
    def _item_decile(self) -> np.ndarray:
        """[items] A compared item's decile of popularity, and otherwise -1."""
        _, value, counts = np.unique(self.purchases[self.compared], return_inverse=True, return_counts=True)
        decile = np.full(len(self.compared), -1)
        decile[self.compared] = deciles_of(counts)[value]
        return decile

    def household_deciles(self, shard: Shard) -> np.ndarray:
        """[households] By training purchases."""
        return deciles_of(self.households)[training_purchases_by_household(shard)]

    def within(self, categories: slice) -> "AisleBasis":
        aisle = Aisle.of(self.panel.catalogue, self.panel.market, categories)
        deciles = self._item_decile[aisle.items, None] == np.arange(DECILES)
        return AisleBasis(aisle, self.compared[aisle.items], deciles.astype(float))


@dataclass(frozen=True, eq=False)
class AisleBasis:
    """For an aisle's items: whether each is `compared`, and its one-hot decile, `item_deciles` [items, deciles]."""

    aisle: Aisle
    compared: np.ndarray
    item_deciles: np.ndarray

    @cached_property
    def _pooled_into(self) -> np.ndarray:
        """[items] The item itself if it is compared, and otherwise the last of its category that is not."""
        catalogue, items = self.aisle.catalogue, np.arange(len(self.compared))
        last = np.maximum.reduceat(np.where(self.compared, -1, items), catalogue.starts)
        return np.where(self.compared, items, last[catalogue.category_of])

    def pool_purchases(self, trips: Trips) -> Trips:
        """Pool a category's items that are not compared into one outcome."""
        return replace(trips, item=self._pooled_into[trips.item])

    def pool(self, found: Probabilities) -> Probabilities:
        """The same for predictions."""
        if self.compared.all():
            return found
        catalogue, item = self.aisle.catalogue, found.item * self.compared
        pools = np.unique(self._pooled_into[~self.compared])
        item[:, pools] = catalogue.by_category(found.item - item)[:, catalogue.category_of[pools]]
        return replace(found, item=item)


def _training_counts(panel: Panel, number: int) -> Sums:
    shard = panel.read_shards([number])
    shoppers = np.unique(shard.trips.household)
    values, counts = np.unique(training_purchases_by_household(shard)[shoppers], return_counts=True)
    sums = Sums({(value,): count for value, count in zip(values.tolist(), counts.tolist(), strict=True)})
    sums.add(("items",), np.bincount(shard.trips.in_split(TRAIN).item, minlength=len(panel.items)))
    trips = (np.bincount(shard.trips.household[shard.trips.split == split]) for split in range(len(SPLITS)))
    sums.add(("trips",), np.array([(counts**1.5).sum() for counts in trips]))
    return sums
