"""A sampled column, read as labels, as numbers and as times."""

import re
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from datetime import date
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from nf_spark.cli.guessing.vocabulary import concepts_of
from nf_spark.tables.cells import NO_VALUE, Unreadable, as_text
from nf_spark.tables.conventions import first_ambiguous, fitting_all
from nf_spark.tables.dates import ORDERS, date_readings
from nf_spark.tables.numbers import MARKS, number_readings

_PROBED = 200
_EPOCH = date(1970, 1, 1)
# Units per day, and the count on 1970-01-01. A number is a time only if it falls between 1995 and 2045.
_TIME_UNITS = {"excel": (1, 25_569), "seconds": (86_400, 0), "milliseconds": (86_400 * 10**3, 0)}
_TIME_UNITS |= {"microseconds": (86_400 * 10**6, 0), "nanoseconds": (86_400 * 10**9, 0)}
_FIRST_DAY, _LAST_DAY = 9_131, 27_394
_MOST_DAY_NUMBERS = 7_300
_CLOCK = re.compile(r"(?<![+\d-])(\d\d?):(\d\d)(?::(\d\d))?(?:\.\d+)?\s*(?:([AP])\.?M)?", re.IGNORECASE)
# What tills and web shops write where they have no id.
_PLACEHOLDER = re.compile(r"0+|-1?|\(not set\)|guest|walk.?in|unknown|anonymous", re.IGNORECASE)


class Column:
    """`codes` number each row's label in `labels`, with -1 for a blank. Numbers and times are NaN where unreadable."""

    def __init__(self, name: str, cells: pd.Series) -> None:
        codes, distinct = pd.factorize(cells)
        merged, labels = pd.factorize(np.array([_text(cell) for cell in distinct], dtype=object))
        self.name, self.concepts = name, concepts_of(name)
        self.labels: list[str] = list(labels)
        self.codes: np.ndarray = np.append(merged, -1)[codes]
        self.filled: np.ndarray = self.codes >= 0

    @cached_property
    def counts(self) -> np.ndarray:
        return np.bincount(self.codes[self.filled], minlength=len(self.labels))

    @cached_property
    def keys(self) -> np.ndarray:
        """The codes as ids: NaN for a blank or a placeholder."""
        return self._by_row([np.nan if _PLACEHOLDER.fullmatch(text) else n for n, text in enumerate(self.labels)])

    @cached_property
    def numbers(self) -> np.ndarray | None:
        """None unless most values are numbers."""
        readings = self._readings(number_readings)
        return None if readings is None else self._by_row(_under_commonest(readings, MARKS))

    @cached_property
    def has_fractions(self) -> bool:
        return self.numbers is not None and bool((self.numbers % 1 > 0).any())

    @cached_property
    def _dates(self) -> list[Mapping[str, date]] | None:
        return self._readings(date_readings)

    @cached_property
    def time_unit(self) -> str | None:
        """`date` for written dates, a value of the setting `time_unit` for numbers that could be times, or None."""
        if self._dates is not None:
            return "date"
        if self.numbers is None:
            return None
        low, high = np.nanquantile(self.numbers, [0.02, 0.98])
        for unit, (per_day, origin) in _TIME_UNITS.items():
            if low / per_day - origin >= _FIRST_DAY and high / per_day - origin <= _LAST_DAY:
                return unit
        # 1631 may be a time of day.
        is_clock = high - low > 200 and len(self.labels) > 50 and not (self.numbers % 100 >= 60).any()
        return "days" if 0 <= low < high <= _MOST_DAY_NUMBERS and not is_clock else None

    @cached_property
    def times(self) -> np.ndarray:
        """In days since 1970, or since the log's own day 0, with the time of day as the fraction."""
        if self._dates is not None:
            days = [{order: (day - _EPOCH).days for order, day in reading.items()} for reading in self._dates]
            return self._by_row(np.add(_under_commonest(days, ORDERS), [_time_of_day(text) for text in self.labels]))
        per_day, origin = _TIME_UNITS.get(self.time_unit or "", (1, 0))
        return np.full(len(self.codes), np.nan) if self.numbers is None else self.numbers / per_day - origin

    @cached_property
    def has_time_of_day(self) -> bool:
        return len(np.unique((self.times[~np.isnan(self.times)] % 1).round(5))) > 2

    @property
    def open_date_orders(self) -> list[str]:
        """The orders of day, month and year that fit, if the sample leaves several that differ."""
        readings = [reading for reading in self._dates or [] if reading]
        fitting = fitting_all(readings, ORDERS)
        return [] if first_ambiguous(readings, fitting) is None else fitting

    @cached_property
    def looks_like_ids(self) -> bool:
        """It holds no measurements, dates or times of day."""
        clocks = sum(bool(_CLOCK.fullmatch(text)) for text in self.labels[:_PROBED])
        return not self.has_fractions and self._dates is None and 2 * clocks < len(self.labels[:_PROBED])

    def _by_row(self, by_label: Sequence[float] | np.ndarray) -> np.ndarray:
        return np.append(np.asarray(by_label, float), np.nan)[self.codes]

    def _readings(self, read: Callable[[Any], Mapping[str, Any]]) -> list[Mapping[str, Any]] | None:
        """For each label, or None unless most rows have one. A few rows are tried first, since parsing is slow."""
        codes = self.codes[self.filled]
        probed = codes[:: max(1, len(codes) // _PROBED)]
        if 2 * sum(bool(_reading(read, self.labels[code])) for code in probed) <= len(probed):
            return None
        return [_reading(read, text) for text in self.labels]


def columns_of(cells: pd.DataFrame) -> list[Column]:
    return [Column(name, cells[name]) for name in cells]


def _text(cell: Any) -> str | None:
    try:
        text = as_text(cell)
    except Unreadable:
        text = str(cell)
    return None if text.casefold() in NO_VALUE else text


def _reading(read: Callable[[Any], Mapping[str, Any]], text: str) -> Mapping[str, Any]:
    with suppress(Unreadable):
        return read(text)
    return {}


def _under_commonest(readings: Sequence[Mapping[str, float]], conventions: Sequence[str]) -> list[float]:
    fitting = Counter(convention for reading in readings for convention in reading)
    best = max(conventions, key=fitting.__getitem__)
    return [reading.get(best, np.nan) for reading in readings]


def _time_of_day(text: str) -> float:
    if not (clock := _CLOCK.search(text)):
        return 0.0
    hour = int(clock[1]) % 12 + 12 * (clock[4].upper() == "P") if clock[4] else int(clock[1])
    return (3600 * hour + 60 * int(clock[2]) + int(clock[3] or 0)) % 86_400 / 86_400
