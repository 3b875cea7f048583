"""Who will come: the households of the last weeks, at the rate at which each came."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from nf_spark.decisions.study import Study
from nf_spark.estimators.demand import Standpoint, WeightedTrips
from nf_spark.estimators.estimator import Estimator
from nf_spark.estimators.situation import Shelves, Situation
from nf_spark.panel.shard import Shard

# In days, for a household's rate of trips.
_HALF_LIFE = 42
_RAKINGS = 3


def recent_shard(shard: Shard, model: Estimator, first: int, origin: int) -> Shard:
    """The trips from the day `first` to before `origin`, and those of their households that the model knows."""
    trips = shard.trips.take((shard.trips.day >= first) & (shard.trips.day < origin))
    present = np.unique(trips.household)
    known = model.knows(shard.households.household_id.to_numpy()[present])
    return Shard(shard.households, trips).take(present[known])


def _by_size(size: np.ndarray, wanted: int) -> tuple[np.ndarray, np.ndarray]:
    """The rows of a systematic sample with probability proportional to size, and those probabilities."""
    chance = np.ones(len(size))
    if wanted < len(size):
        # The largest are certain, and the rest share what is left.
        falling, left = np.sort(size)[::-1], wanted - np.arange(wanted)
        scale = left / falling[::-1].cumsum()[::-1][:wanted]
        chance = (size * scale[np.argmax(falling[:wanted] * scale <= 1)]).clip(max=1)
    order = np.random.default_rng(0).permutation(len(size))
    chosen = np.sort(order[np.diff(np.floor(chance[order].cumsum() + 0.5), prepend=0) > 0])
    return chosen, chance[chosen]


@dataclass(frozen=True, eq=False)
class Shoppers:
    """`visits` has the `row` of a household in the `shard`, a `zone`, a `day` and the `weight` of trips that it stands
    for. It is in order of day and zone.
    """

    study: Study
    shard: Shard
    origin: int
    visits: pd.DataFrame

    @staticmethod
    def themselves(study: Study, shard: Shard, origin: int) -> "Shoppers":
        trips = shard.trips
        visits = pd.DataFrame({"row": trips.household, "zone": trips.zone, "day": trips.day, "weight": 1.0})
        return Shoppers(study, shard, origin, visits.sort_values(["day", "zone"], ignore_index=True))

    @staticmethod
    def for_everyone(study: Study, shard: Shard, first: int, origin: int, wanted: int) -> "Shoppers":
        """About `wanted` of the shard's households, drawn in proportion to their trips and weighted to the panel's in
        each zone and period. Where they made none, a household is borrowed.

        The period is a day. In a sample that has too few visits for their weights to count, so it is all the weeks, and
        the weights are then raked to each week's trips too.
        """
        chosen, chance = _by_size(np.bincount(shard.trips.household), wanted)
        shard, (zone, day, trips), days = (
            shard.take(chosen),
            study.visited(),
            origin - first if (chance < 1).any() else 1,
        )
        shelves = pd.DataFrame({"zone": zone, "period": (day - first) // days, "busiest": day, "trips": trips})
        shelves = shelves[(day >= first) & (day < origin)].sort_values("trips", kind="stable")
        periods = shelves.groupby(["period", "zone"], as_index=False).agg({"busiest": "last", "trips": "sum"})
        own = Shoppers.themselves(study, shard, origin).visits
        own = own.assign(period=(own.day - first) // days, weight=1 / chance[own.row])
        visits = periods.merge(own, how="left")
        # From the same zone if it has any, and otherwise from anywhere.
        lacking, by_zone = visits.row.isna(), own.sort_values("zone", kind="stable")
        start, end = (np.searchsorted(by_zone.zone, visits.zone[lacking], side) for side in ("left", "right"))
        before = np.append(0, by_zone.weight.cumsum())
        low, high = before[np.where(end > start, [start, end], [[0], [len(own)]])]
        drawn = np.searchsorted(before, np.random.default_rng(0).uniform(low, high), "right") - 1
        visits.loc[lacking, "row"] = by_zone.row.to_numpy()[drawn]
        visits = visits.fillna({"day": visits.busiest, "weight": 1.0}).astype({"row": int, "day": day.dtype})
        week = (visits.day - first) // 7
        weekly = week.map(shelves.groupby((shelves.busiest - first) // 7).trips.sum())
        for _ in range(_RAKINGS):
            visits["weight"] *= weekly / visits.weight.groupby(week).transform("sum")
            visits["weight"] *= visits.trips / visits.groupby(["period", "zone"]).weight.transform("sum")
        visits = visits[["zone", "day", "row", "weight"]].sort_values(["day", "zone"], ignore_index=True)
        return Shoppers(study, shard, origin, visits)

    @cached_property
    def ids(self) -> np.ndarray:
        return self.shard.households.household_id.to_numpy()

    @cached_property
    def pair(self) -> np.ndarray:
        """[visits] Their rows in `pairs`."""
        return self.visits.groupby(["zone", "row"]).ngroup().to_numpy()

    @cached_property
    def pairs(self) -> pd.DataFrame:
        """Each `zone` and household `row`, its last `day`, and its `weight`: its share of the trips to come."""
        _, day, trips = self.study.visited()
        recent = (day >= self.visits.day.min()) & (day < self.origin)
        total = trips[recent] @ self._decay(day[recent])
        visits = self.visits.assign(weight=self.visits.weight * self._decay(self.visits.day) / total)
        return visits.groupby(["zone", "row"], as_index=False).agg(day=("day", "max"), weight=("weight", "sum"))

    def _decay(self, day: np.ndarray) -> np.ndarray:
        return 0.5 ** ((self.origin - day) / _HALF_LIFE)

    def trips(self, visits: pd.DataFrame, shelf: np.ndarray, shelves: Shelves) -> WeightedTrips:
        """These rows of `visits` or of `pairs`, each facing its `shelf`."""
        row, market = visits.row.to_numpy(), self.study.market
        where = visits.day.to_numpy(), market.zone_names(visits.zone.to_numpy())
        return WeightedTrips(self.ids[row], *where, shelf, shelves, row, visits.weight.to_numpy(), past=market.past)

    @cached_property
    def standpoint(self) -> Standpoint:
        trips, market = self.shard.trips, self.study.market
        usual = self.pairs.sort_values("weight").groupby("row").zone.last().to_numpy()
        nothing = np.zeros(len(trips), int), Shelves(np.ones((1, 1)), np.ones((1, 1), bool))
        made = Situation(
            self.ids[trips.household], trips.day, market.zone_names(trips.zone), *nothing, past=market.past
        )
        return Standpoint(self.ids, market.zone_names(usual), self.origin, WeightedTrips.of(made, trips.household))
