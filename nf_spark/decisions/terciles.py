"""The paper's check: do households with a higher predicted elasticity respond more, on test trips?"""

from itertools import pairwise

import numpy as np
import pandas as pd

from nf_spark.decisions.study import HouseholdGroup
from nf_spark.estimators.demand import Demand, WeightedTrips
from nf_spark.panel.calendar import TEST

# The edges of the bins of price change. A price that stays is in the middle one.
_EDGES = np.array([-0.25, -0.1, -0.001, 0.001, 0.1, 0.25])
_BINS = [
    "cut over 25%",
    *(f"cut {-100 * high:.0f}-{-100 * low:.0f}%" for low, high in pairwise(_EDGES[:3])),
    "no change",
    *(f"rise {100 * low:.0f}-{100 * high:.0f}%" for low, high in pairwise(_EDGES[3:])),
    "rise over 25%",
]
_COLUMNS = [
    *("tercile", "bin", "price_change", "purchases_before", "purchases_after"),
    *("demand_change", "standard_error", "predicted_change"),
]


def tercile_sums(
    group: HouseholdGroup, category: int, trips: WeightedTrips, demand: Demand, elasticity: np.ndarray, used: np.ndarray
) -> np.ndarray:
    """[6, terciles, bins, 2] Trips, purchases, units, squared units, predicted units and price changes, before and
    after the change.

    For each `used` item, households are ranked by `elasticity` [households, items]. An item-week counts if the item is
    on offer on both days of the pair.
    """
    split, study, sums = group.shard.trips.split, group.study, np.zeros((6, 3 * len(_BINS) * 2))
    place, items = study.panel.calendar.place_in_week(trips.day), study.catalogue.items_of(category)
    rows, bought = np.flatnonzero((split == TEST) & (place < 2)), group.bought(category)
    tercile = elasticity.argsort(0, kind="stable").argsort(0) * 3 // len(elasticity)
    (zone, day), columns = group.shelves[0][:, :, None], np.arange(items.start, items.stop)
    eve = study.panel.calendar.week_start(day)
    (before, offered), (after, still_offered) = (study.market.at(zone, eve + n, columns) for n in (0, 1))
    counted, change = offered & still_offered & used, after / before - 1
    bins, held_out = np.digitize(change.round(6), _EDGES), trips.take(rows)
    for span in held_out.spans():
        block, trip = held_out.take(span), rows[span]
        shelf, units = trips.shelf[trip], bought[trip].toarray()
        cell = ((tercile[block.row] * len(_BINS) + bins[shelf]) * 2 + place[trip, None])[counted[shelf]]
        measures = counted[shelf], units > 0, units, units**2, demand.units(block), change[shelf]
        for total, values in zip(sums, measures, strict=True):
            total += np.bincount(cell, values[counted[shelf]], len(total))
    return sums.reshape(6, 3, len(_BINS), 2)


def tercile_table(sums: np.ndarray) -> pd.DataFrame:
    """The change in units per trip. Its standard error takes the two sums as compound Poisson."""
    rows = []
    for tercile, place in np.ndindex(3, len(_BINS)):
        trips, bought, units, squares, predicted, change = sums[:, tercile, place]
        if bought.all():
            actual, expected = ((one[1] / trips[1]) / (one[0] / trips[0]) for one in (units, predicted))
            found = actual - 1, actual * np.sqrt((squares / units**2).sum()), expected - 1
            rows.append((tercile + 1, _BINS[place], change.sum() / trips.sum(), *bought.astype(int), *found))
    return pd.DataFrame(rows, columns=_COLUMNS)
