"""The one parser of a column of ids, numbers, dates or flags, for small files, DataFrames and arguments.

Each distinct value is parsed once. Every error names the row, the value and the fix.
"""

from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from datetime import date
from functools import cached_property
from types import NoneType
from typing import Any

import numpy as np
import pandas as pd

from nf_spark.errors import NFSparkError
from nf_spark.settings.sources import FileSettings
from nf_spark.tables.cells import NO_VALUE, SPACE, Unreadable, as_flag
from nf_spark.tables.conventions import Readings, ambiguity, first_ambiguous, fitting_all
from nf_spark.tables.dates import ORDERS, date_readings
from nf_spark.tables.numbers import MARKS, number_readings

_EPOCH = date(1970, 1, 1).toordinal()


class RawColumn:
    """Cells of any type, as the user gave them. `where` names a row from its position, as in "line 7 of changes.csv".

    Only a `required` column rejects blanks. `files` is None where the caller has no settings for the spelling.
    """

    def __init__(
        self,
        name: str,
        cells: pd.Series | Sequence[Any],
        where: Callable[[int], str],
        required: bool = False,
        files: FileSettings | None = None,
    ) -> None:
        self.name, self._where, self._required, self._files = name, where, required, files
        self._cells = cells if isinstance(cells, pd.Series) else pd.Series(cells, dtype=object)

    def distinct(self, parse: Callable[[Any], Any], missing: frozenset[str] = NO_VALUE) -> tuple[np.ndarray, list[Any]]:
        """Each row's code, and by code the parsed value: None for null, and for text among the `missing` markers."""
        return self._codes, self._parsed(parse, missing)

    def values(self, parse: Callable[[Any], Any], missing: frozenset[str] = NO_VALUE) -> np.ndarray:
        """[rows] The same as objects, by row."""
        return np.array(self._parsed(parse, missing), object)[self._codes]

    def flags(self) -> np.ndarray:
        """[rows] True, False or None."""
        return self.values(as_flag)

    def numbers(self, neighbours: Iterable["RawColumn"] = (), semicolons: bool = False) -> np.ndarray:
        """[rows] Finite numbers, or NaN. The `neighbours` in its table settle a decimal mark that it leaves open."""
        if self._cells.dtype in (np.float64, np.int64) and np.isfinite(typed := self._cells.to_numpy(float)).all():
            return typed
        readings = self._parsed(number_readings)
        chosen = self._files.decimal if self._files else None
        marks = self._conventions(readings, number_readings, MARKS, "decimal", chosen, neighbours)
        # Without other evidence 1.125 has a decimal point, whereas 1,125 stays ambiguous.
        if len(marks) > 1 and not semicolons and not any("," in str(cell) for cell in self._distinct[1]):
            marks = ["."]
        return np.array(self._resolved(readings, marks, "decimal"), float)[self._codes]

    def dates(self, neighbours: Iterable["RawColumn"] = ()) -> np.ndarray:
        """[rows] datetime64[D], or NaT. The `neighbours` in its table settle an order that it leaves open."""
        if isinstance(self._cells.array, pd.arrays.DatetimeArray) and not self._cells.hasnans:
            return self._cells.dt.tz_localize(None).to_numpy().astype("datetime64[D]")
        readings = self._parsed(date_readings)
        chosen = self._files.date_order if self._files and self._files.date_order != "auto" else None
        orders = self._conventions(readings, date_readings, ORDERS, "date_order", chosen, neighbours)
        days = [day and day.toordinal() - _EPOCH for day in self._resolved(readings, orders, "date_order")]
        return np.array(days, "datetime64[D]")[self._codes]

    def error(self, row: int, reason: str) -> NFSparkError:
        return NFSparkError(f"{self._where(row)}: {self.name} '{str(self._cells.iloc[row])[:200]}' {reason}")

    @property
    def _codes(self) -> np.ndarray:
        """[rows] Equal cells have equal codes, which count up from 0 in order of first appearance."""
        return self._distinct[0]

    @cached_property
    def _distinct(self) -> tuple[np.ndarray, list[Any]]:
        """The codes, and each code's cell, which is None if it is null."""
        # Iterating the Series itself would widen 32-bit floats.
        plain = isinstance(self._cells.dtype, np.dtype) and self._cells.dtype.kind in "Ofiub"
        cells = keys = self._cells.to_numpy() if plain else self._cells.array
        if self._cells.dtype == object and not set(map(type, cells)) <= {str, int, date, NoneType}:
            # Equal values may parse differently: 1 and True, or one instant in two time zones. Lists have no hash.
            keys = np.array([f"{type(cell)}{cell}" for cell in cells], object)
        codes = pd.factorize(keys, use_na_sentinel=False)[0]
        first = cells[np.flatnonzero(np.diff(np.maximum.accumulate(codes), prepend=-1))]
        return codes, [None if null else cell for cell, null in zip(first, pd.isna(first).tolist(), strict=True)]

    def _row_of(self, code: int) -> int:
        return int(np.argmax(self._codes == code))

    def _parsed(self, parse: Callable[[Any], Any], missing: frozenset[str] = NO_VALUE) -> list[Any]:
        """By code. A blank is None."""
        parsed: list[Any] = []
        try:
            for cell in self._distinct[1]:
                blank = cell is None or (isinstance(cell, str) and cell.strip(SPACE).casefold() in missing)
                if blank and self._required:
                    place, written = self._where(self._row_of(len(parsed))), (cell or "").strip(SPACE) or "blank"
                    raise NFSparkError(f"{place}: {self.name} is {written}. Fill in missing values, or remove the row.")
                parsed.append(None if blank else parse(cell))
        except Unreadable as reason:
            raise self.error(self._row_of(len(parsed)), str(reason)) from None
        return parsed

    def _conventions(
        self,
        readings: list[Readings | None],
        parse: Callable[[Any], Readings],
        choices: Sequence[str],
        setting: str,
        chosen: str | None,
        neighbours: Iterable["RawColumn"],
    ) -> list[str]:
        """Those that fit every row. If they disagree on some row, only those that also fit like columns."""
        fitting, narrowed_by = [chosen] if chosen else list(choices), None
        for code, reading in enumerate(readings):
            if reading is not None and (left := [one for one in fitting if one in reading]) != fitting:
                if not left:
                    against = f"files.{setting}='{chosen}'" if narrowed_by is None else self._spelling(narrowed_by)
                    raise self.error(self._row_of(code), f"does not fit {against}. Write the whole column one way.")
                fitting, narrowed_by = left, code
        if first_ambiguous(readings, fitting) is None:
            return fitting
        shared = fitting
        for other in neighbours:
            with suppress(NFSparkError):
                shared = fitting_all(other._parsed(parse), shared)
        if not shared:
            # The columns contradict each other, so not even the usual convention can be assumed.
            self._resolved(readings, fitting, setting)
        return shared

    def _spelling(self, code: int) -> str:
        return f"the spelling of '{self._distinct[1][code]}' on {self._where(self._row_of(code))}"

    def _resolved(self, readings: list[Readings | None], fitting: list[str], setting: str) -> list[Any]:
        """By code, the one reading of each cell."""
        if (code := first_ambiguous(readings, fitting)) is not None:
            reading = readings[code] or {}
            if self._files is None:
                raise self.error(self._row_of(code), ambiguity(reading[one] for one in fitting))
            options = ", or ".join(f"--set files.{setting}='{one}' for {reading[one]}" for one in fitting)
            raise self.error(self._row_of(code), f"can be read in more than one way. Use {options}.")
        return [reading and reading[fitting[0]] for reading in readings]
