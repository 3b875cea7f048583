"""Tuning a category's demand to its items' levels."""

from typing import NamedTuple

import numpy as np

from nf_spark.decisions.intervals import safe_divide
from nf_spark.decisions.outlook.category import CategoryOutlook, log_lift, units_of
from nf_spark.estimators.demand import Demand, WeightedTrips

_STEPS = 2


class Tuned(NamedTuple):
    """A `demand` whose `units` [trips, items] at regular shelves, times `scale` [items], give the items' levels.

    Most of a level goes into the item's utility, as its `tilt`, by Berry's contraction. A factor on units alone would
    let an item that the model overrates hand its rivals more sales than it has.
    """

    demand: Demand
    units: np.ndarray
    tilt: np.ndarray
    scale: np.ndarray

    @staticmethod
    def of(view: CategoryOutlook, demand: Demand, trips: WeightedTrips) -> "Tuned":
        """`trips` are the view's usual ones, or a weighted sample of them."""
        target, tilt, tilted = view.level * view.by_zone.sum(0), np.zeros(view.width), demand
        units, wanted = view.usual_units if trips is view.usual else units_of(demand, trips), target / view.unit
        for _ in range(_STEPS):
            found = trips.weight @ units
            tilt += log_lift(wanted * found.sum(), found * wanted.sum())
            if (tilted := demand.tilted(tilt)) is demand:
                break
            units = units_of(tilted, trips)
        # An item that is off sale has no level of its own, should a plan bring it back.
        found = trips.weight @ units
        return Tuned(tilted, units, tilt, np.where(found > 0, safe_divide(target, found), view.level))

    @staticmethod
    def scaled(view: CategoryOutlook) -> "Tuned":
        """Enough where no shelf changes."""
        return Tuned(view.demand, view.usual_units, np.zeros(view.width), view.level)
