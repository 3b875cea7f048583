"""A category's sales over the weeks ahead, once its shelves have stood for long."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from nf_spark.decisions.intervals import safe_divide
from nf_spark.decisions.outlook.category import CategoryOutlook, summed, thinned
from nf_spark.decisions.outlook.level import Stockpiling
from nf_spark.decisions.outlook.money import for_rivals
from nf_spark.decisions.outlook.tuning import Tuned
from nf_spark.decisions.study import add_by_household
from nf_spark.estimators.demand import Demand, WeightedTrips
from nf_spark.estimators.situation import Shelves

MEASURES = ("units", "revenue", "profit")
# A decision is evaluated on about this many pairs of a trip and an item, or on this many trips if that is more.
_CELLS, _LEAST_TRIPS = 4e6, 400


def trips_for(items: int) -> float:
    """The size of the sample, for a decision about so many items."""
    return max(_CELLS / items, _LEAST_TRIPS)


class Calibration(NamedTuple):
    """All that a later pass needs: the sample's `rows` among the usual trips, their `weight` in trips over all weeks,
    `Tuned.tilt` and `Tuned.scale`, and the `regular` [zones] units.
    """

    rows: np.ndarray
    weight: np.ndarray
    tilt: np.ndarray
    scale: np.ndarray
    regular: np.ndarray
    stockpiling: Stockpiling

    @staticmethod
    def of(view: CategoryOutlook, trips: float) -> "Calibration":
        rows, weight = thinned(view.usual.weight, view.usual_units.sum(1), trips)
        demand, sample = _sample(view, rows, weight)
        tuned, weight = Tuned.of(view, demand, sample), weight * view.traffic.sum()
        regular = np.bincount(sample.shelf, weight * (tuned.units @ tuned.scale), len(sample.shelves))
        return Calibration(rows, weight, tuned.tilt, tuned.scale, regular, view.stockpiling)


def _sample(view: CategoryOutlook, rows: np.ndarray, weight: np.ndarray) -> tuple[Demand, WeightedTrips]:
    """With a demand among its households alone."""
    trips = view.usual.select(rows)
    households, row = np.unique(trips.row, return_inverse=True)
    return view.demands(view.number, households), replace(trips, row=row, weight=weight)


@dataclass(frozen=True, eq=False)
class Steady:
    """Shelves are [zones, items], and measures are units, revenue and profit. `cost` is [items]."""

    demand: Demand
    trips: WeightedTrips
    calibration: Calibration
    cost: np.ndarray

    @staticmethod
    def of(view: CategoryOutlook, calibration: Calibration, cost: np.ndarray) -> "Steady":
        demand, trips = _sample(view, calibration.rows, calibration.weight)
        cost = for_rivals(cost, np.fmax.reduce(trips.shelves.price))
        return Steady(demand.tilted(calibration.tilt), trips, calibration, cost)

    @property
    def regular(self) -> Shelves:
        return self.trips.shelves

    def worth(self, shelves: Shelves) -> np.ndarray:
        """[measures, zones, items] Of one of the model's units."""
        each = np.stack([np.ones(shelves.price.shape), shelves.price, shelves.price - self.cost])
        return np.nan_to_num(each) * self.calibration.scale

    def _lasting(self, units: np.ndarray) -> np.ndarray:
        """The factor of stockpiling, where the category sells these `units` [zones, n] on its first days."""
        return self.calibration.stockpiling.lasting(safe_divide(units, self.calibration.regular[:, None]))

    def totals(self, shelves: Shelves) -> np.ndarray:
        """[measures, zones, items]"""
        totals = self.worth(shelves) * summed(self.demand, self.trips.facing(shelves), self.trips.shelf, len(shelves))
        return totals * self._lasting(totals[0].sum(1, keepdims=True))

    def moves(self, shelves: Shelves, others: Sequence[Shelves]) -> tuple[np.ndarray, np.ndarray]:
        """The `totals`, and the changes [others, measures + 1, zones, items] in the category's, if one item in one zone
        takes its offer from one of the `others`. The last measure is the item's own units.
        """
        worth, trips = self.worth(shelves), self.trips.facing(shelves)
        units, moved = np.zeros(shelves.price.shape), np.zeros((len(others), len(shelves), 4, shelves.width))
        for span in trips.spans():
            block = trips.select(span)
            found, moves = self.demand.one_at_a_time(block, worth)
            add_by_household(units, block.shelf, found * block.weight[:, None])
            for total, (items, own, rivals) in zip(moved, map(moves, others), strict=True):
                part = np.zeros((len(shelves), 4, len(items)))
                add_by_household(part, block.shelf, np.stack([*rivals, own], 1) * block.weight[:, None, None])
                total[..., items] += part
        totals, changes = worth * units, moved.transpose(0, 2, 1, 3)
        whole = totals.sum(2, keepdims=True)
        factor = self._lasting(whole[0])
        for change, after in zip(changes, others, strict=True):
            own = self.worth(after) * (units + change[3])
            then = whole + change[:3] + own - totals
            lasting = self._lasting(then[0])
            change[:3], change[3] = then * lasting - whole * factor, own[0] * lasting - totals[0] * factor
        return totals * factor, changes

    def _draws(self, count: int) -> Iterator["Steady"]:
        return (replace(self, demand=demand) for demand in self.demand.draws(count))

    def move_draws(self, after: Shelves, errors: np.ndarray) -> np.ndarray:
        """[draws, measures + 1, zones, items] As `moves` from the regular shelves. `errors` is from `error_draws`."""
        totals, draws = self.totals(self.regular), []
        # What the new price earns on today's units does not depend on the model.
        certain = totals[0] * np.nan_to_num(after.price - self.regular.price) * np.array([0, 1, 1, 0])[:, None, None]
        for drawn, error in zip(self._draws(len(errors)), errors, strict=True):
            found, (change,) = drawn.moves(self.regular, [after])
            draws.append(certain + error * (change * safe_divide(totals[0], found[0]) - certain))
        return np.array(draws)

    def change_draws(self, after: Shelves, errors: np.ndarray) -> np.ndarray:
        """[draws, measures, zones, items] From the regular shelves to others. `errors` is from `error_draws`."""
        before, draws = self.totals(self.regular), []
        each = safe_divide(self.worth(after), self.calibration.scale)
        for drawn, error in zip(self._draws(len(errors)), errors, strict=True):
            old, new = (drawn.totals(shelves)[0] for shelves in (self.regular, after))
            draws.append(each * before[0] * (1 + error * safe_divide(new - old, old)) - before)
        return np.array(draws)
