"""What all models of one evaluation are scored on: the compared items, and groups of items and households."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from nf_spark.distributed.shards import sum_over_shards
from nf_spark.estimator import Probabilities
from nf_spark.evaluation.sums import Sums
from nf_spark.panel.calendar import TRAIN
from nf_spark.panel.read import Panel
from nf_spark.panel.shard import Shard, Trips

DECILES = 10


def deciles_of(counts: np.ndarray) -> np.ndarray:
    """The decile, from 0, of each value in a histogram. Equal values share that of their middle rank."""
    return (DECILES * (np.cumsum(counts) - counts / 2) / counts.sum()).astype(int).clip(max=DECILES - 1)


def training_purchases_by_household(shard: Shard) -> np.ndarray:
    trips = shard.trips.in_split(TRAIN)
    return np.bincount(trips.household[trips.buyer], minlength=len(shard.households))


@dataclass(frozen=True, eq=False)
class Basis:
    """`compared` and the training `purchases` are [items]. `households` counts shoppers with 0, 1, 2... of them."""

    panel: Panel
    compared: np.ndarray
    purchases: np.ndarray
    households: np.ndarray

    @classmethod
    def of(cls, panel: Panel, compared: np.ndarray) -> "Basis":
        sums = sum_over_shards(partial(_training_counts, panel), list(panel.shards))
        purchases = sums.pop(("items",))
        return cls(panel, compared, purchases, np.bincount([count for (count,) in sums], list(sums.values())))

    def popular(self, per_day: float) -> np.ndarray:
        """[items] By sales per day and zone over the whole panel, estimated from the training trips alone."""
        trips_per_day = self.panel.sizes["trips"] / len(self.panel.days)
        return self.purchases / self.panel.total("train_trips") * trips_per_day >= per_day

    @cached_property
    def item_deciles(self) -> np.ndarray:
        """[items, deciles] 1 for a compared item's decile of popularity."""
        _, value, counts = np.unique(self.purchases[self.compared], return_inverse=True, return_counts=True)
        members = np.zeros((len(self.compared), DECILES))
        members[self.compared, deciles_of(counts)[value]] = 1
        return members

    def household_deciles(self, shard: Shard) -> np.ndarray:
        """[households] By training purchases."""
        return deciles_of(self.households)[training_purchases_by_household(shard)]

    @cached_property
    def _stand_in(self) -> np.ndarray:
        """[items] The item itself if it is compared, and otherwise the last of its category that is not."""
        catalogue, items = self.panel.catalogue, np.arange(len(self.compared))
        last = np.maximum.reduceat(np.where(self.compared, -1, items), catalogue.starts)
        return np.where(self.compared, items, last[catalogue.category_of])

    def pool(self, trips: Trips, found: Probabilities) -> tuple[Trips, Probabilities]:
        """Make one outcome of a category's items that are not compared, in the purchases and the predictions."""
        if self.compared.all():
            return trips, found
        catalogue, item = self.panel.catalogue, found.item * self.compared
        stand_ins = np.unique(self._stand_in[~self.compared])
        item[:, stand_ins] = catalogue.by_category(found.item - item)[:, catalogue.category_of[stand_ins]]
        return replace(trips, item=self._stand_in[trips.item]), replace(found, item=item)


def _training_counts(panel: Panel, number: int) -> Sums:
    shard = panel.read_shards([number])
    shoppers = np.unique(shard.trips.household)
    values, counts = np.unique(training_purchases_by_household(shard)[shoppers], return_counts=True)
    sums = Sums({(value,): count for value, count in zip(values.tolist(), counts.tolist(), strict=True)})
    sums.add(("items",), np.bincount(shard.trips.in_split(TRAIN).item, minlength=len(panel.items)))
    return sums
