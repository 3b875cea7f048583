"""How much of each category was on offer, as change points."""

import numpy as np
import pandas as pd

from nf_spark.panel.aisle import sweep
from nf_spark.panel.read import Panel

# A key packs series and day as series * _DAY_SPAN + days since the panel's first.
_DAY_SPAN = 2**23


class CategoryOffers:
    """The sum of `values` [items] over a category's items on offer, for the zones and days in the table `days`."""

    def __init__(self, panel: Panel, days: pd.DataFrame, values: np.ndarray) -> None:
        self._zones, self._first_day = len(panel.zones), int(panel.days.day.min())
        by_zone = {zone: np.sort(rows.day.to_numpy()) for zone, rows in days.groupby("zone")}
        keys, sums = [np.zeros(0, np.int64)], [np.zeros(0)]
        for aisle in sweep(panel.catalogue, panel.market):
            for zone, dates in by_zone.items():
                spells = aisle.spells(zone, dates)
                # The count is exact, while rounding errors can keep a running sum from returning to zero.
                total = np.where(spells.by_category() > 0, spells.by_category(values[aisle.items]), 0)
                # They can also move it when only prices change.
                category, place = np.nonzero(np.diff(total.round(12), axis=1, prepend=-1))
                keys.append(self._key(zone, dates[place], aisle.categories.start + category))
                sums.append(total[category, place])
        order = np.argsort(joined := np.concatenate(keys))
        self._keys, self._sums = joined[order], np.concatenate(sums)[order]

    def _key(self, zone: np.ndarray | int, day: np.ndarray, category: np.ndarray) -> np.ndarray:
        return (category * self._zones + zone) * _DAY_SPAN + (day - self._first_day)

    def at(self, zone: np.ndarray, day: np.ndarray, category: np.ndarray) -> np.ndarray:
        """The sum in force. The arguments are broadcast."""
        return self._sums[np.searchsorted(self._keys, self._key(zone, day, category), side="right") - 1]
