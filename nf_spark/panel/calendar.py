"""Weeks, as they follow from the weekday on which prices change. A day is a count of days since 1970."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

SPLITS = ("train", "validation", "test")
# Trips in the test weeks whose purchases supply shelf prices. Scoring them would leak their outcome.
STORED_SPLITS = (*SPLITS, "unscored")
TRAIN, VALIDATION, TEST, UNSCORED = range(4)

# 1 January 1970 was a Thursday, and Monday is weekday 0.
_EPOCH_WEEKDAY = 3


def weekday(day: Any) -> Any:
    return (day + _EPOCH_WEEKDAY) % 7


def day_numbers(dates: pa.Array | pa.ChunkedArray) -> np.ndarray:
    return dates.cast(pa.int32()).to_numpy().astype(np.int64)


@dataclass(frozen=True)
class Calendar:
    """A week starts on the day before the price change, so its first two days are the pair around that change.

    The methods take NumPy arrays and Spark columns alike.
    """

    change_weekday: int

    def place_in_week(self, day: Any) -> Any:
        """0 on the day before prices change, 1 on the day that they do, and so on to 6."""
        return weekday(day + 8 - self.change_weekday)

    def week_start(self, day: Any) -> Any:
        return day - self.place_in_week(day)

    def price_week_start(self, day: Any) -> Any:
        """The latest change day, up to and including `day`."""
        return self.week_start(day - 1) + 1
