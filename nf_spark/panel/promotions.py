"""Looking up promotion features: numeric facts about an item, zone and day, which are all 0 without a promotion."""

from copy import copy
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from nf_spark.panel.calendar import day_numbers
from nf_spark.panel.series import DAY_SPAN, StepFunction, positions

# The feature that is 1 where a price is cut in a zone, or on a day, that the promotion records do not cover. Such a cut
# may have come with a display, and its lift must not count as the price's.
UNRECORDED_CUT = "unrecorded_cut"
_KEYS = ("item_id", "zone", "date")


class PromotionTables(NamedTuple):
    """`changes` has item_id, date, an optional zone, and the features. A row holds until the next.

    `coverage` has the `first` and `last` date of the records, in one row or in one for each zone that has any. Without
    it, they cover everything.
    """

    changes: pa.Table
    coverage: pa.Table | None = None

    @property
    def features(self) -> list[str]:
        given = [name for name in self.changes.column_names if name not in _KEYS]
        return given if self.coverage is None else [*given, UNRECORDED_CUT]


def _distinct_rows(changes: pa.Table, names: list[str]) -> tuple[np.ndarray, list[np.ndarray]]:
    """Each row's number among the distinct combinations, and their values by feature. The first is no promotion."""

    def values(name: str) -> np.ndarray:
        return np.append(np.float32(0), changes[name].to_numpy().astype(np.float32, copy=False))

    code = np.zeros(len(changes) + 1, np.int64)
    for name in names:
        level, levels = pd.factorize(values(name))
        level += code * len(levels)
        code = pd.factorize(level)[0]
    example = np.empty(code.max() + 1, np.int64)
    example[code] = np.arange(len(code))
    return code[1:].astype(np.int32), [values(name)[example] for name in names]


class Promotions:
    """One search finds a row of the distinct combinations of features."""

    def __init__(self, tables: PromotionTables, item_ids: pd.Series, zones: list[str]) -> None:
        changes, coverage = tables
        self._names = [name for name in changes.column_names if name not in _KEYS]
        code, self._combinations = _distinct_rows(changes, self._names)
        keys = changes.select([name for name in _KEYS if name in changes.column_names])
        self._codes = StepFunction(keys.append_column("code", pa.array(code)), "code", 0, item_ids, zones)
        self._covered = None
        if coverage is not None:
            self._covered = np.zeros((2, max(len(zones), 1)), np.int64)
            zone = positions(coverage["zone"], zones) if "zone" in coverage.column_names else None
            for row, days in zip(
                self._covered, (day_numbers(coverage["first"]), day_numbers(coverage["last"]) + 1), strict=True
            ):
                if zone is None:
                    row[:] = days
                else:
                    row[zone[zone >= 0]] = days[zone >= 0]

    def features(
        self, code: np.ndarray, zone: np.ndarray, day: np.ndarray, cut: np.ndarray | None
    ) -> dict[str, np.ndarray]:
        found = {name: values[code] for name, values in zip(self._names, self._combinations, strict=True)}
        if self._covered is not None:
            unrecorded = (day < self._covered[0, zone]) | (day >= self._covered[1, zone])
            is_cut = np.zeros(code.shape, bool) if cut is None else cut > 0
            found[UNRECORDED_CUT] = (unrecorded & is_cut).astype(np.float32)
        return found

    def at(self, zone: np.ndarray, day: np.ndarray, item: np.ndarray, cut: np.ndarray | None) -> dict[str, np.ndarray]:
        return self.features(self._codes.at(zone, day, item), zone, day, cut)

    def on_shelves(
        self, zone: np.ndarray, day: np.ndarray, items: int, cut: np.ndarray | None
    ) -> dict[str, np.ndarray]:
        return self.features(self._codes.on_shelves(zone, day, items), zone[:, None], day[:, None], cut)

    def change_points(self) -> tuple[int, np.ndarray, np.ndarray, np.ndarray]:
        """As `StepFunction.change_points`. The values are what `features` takes."""
        return self._codes.change_points()

    def within(self, items: slice) -> "Promotions":
        part = copy(self)
        part._codes = self._codes.within(items)
        return part

    def changes_in(self, zone: int, items: int) -> list[np.ndarray]:
        """Sorted runs of the keys at which a feature may change, as `StepFunction.in_zone` gives them."""
        edges = [] if self._covered is None else self._covered[:, zone].tolist()
        return [self._codes.in_zone(zone, items), *(np.arange(items) * DAY_SPAN + day + DAY_SPAN // 2 for day in edges)]
