"""A small table whose columns are typed on request. Every problem names its line, its value and the fix."""

from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from nf_spark.errors import NFSparkError
from nf_spark.settings.sources import FileSettings
from nf_spark.tables.cells import NO_TEXT, NO_VALUE, Unreadable, as_flag, as_id, as_text
from nf_spark.tables.dates import ORDERS, date_readings
from nf_spark.tables.grid import Names
from nf_spark.tables.numbers import MARKS, number_readings
from nf_spark.tables.sources import TableLike, read_grid

# What a cell means under each convention that it fits: decimal marks, or orders of day and month.
Readings = Mapping[str, Any]
_DEFAULTS = FileSettings()
_NAMED_IDS = ("zone", "category")


class SmallTable:
    """A DataFrame, or a CSV, Parquet or Excel file, or a folder of them.

    A header that matches a `known` name, ignoring case, spaces and hyphens, gets that name. Blank rows are dropped.
    An absent column reads as blank, and `required=True` makes a blank an error.
    """

    def __init__(
        self,
        source: TableLike,
        label: str,
        known: Iterable[str],
        required: Iterable[str] = (),
        files: FileSettings = _DEFAULTS,
    ) -> None:
        self._label, self._files = label, files
        self._grid = read_grid(source, label, Names(known, required), files)
        self.columns = list(self._grid.cells)

    def __len__(self) -> int:
        return len(self._grid.places)

    def __contains__(self, name: str) -> bool:
        return name in self._grid.cells

    def where(self, row: int) -> str:
        """Where the row at this position was written, such as "line 7 of changes.csv"."""
        return self._grid.places[row]

    def ids(self, name: str, required: bool = False) -> pd.Series:
        """Text with every digit kept, or None."""
        blanks = NO_TEXT if name in _NAMED_IDS else NO_VALUE
        return pd.Series(self._read(name, required, as_id, blanks), dtype=object, name=name)

    def text(self, name: str, required: bool = False) -> pd.Series:
        return pd.Series(self._read(name, required, as_text, NO_TEXT), dtype=object, name=name)

    def flags(self, name: str, required: bool = False) -> pd.Series:
        return pd.Series(self._read(name, required, as_flag), dtype="boolean", name=name)

    def numbers(self, name: str, required: bool = False) -> pd.Series:
        """Finite numbers, or NaN."""
        readings = self._read(name, required, number_readings)
        marks = self._conventions(name, readings, number_readings, MARKS, "decimal", self._files.decimal)
        # Where nothing speaks against it, 1.125 has a decimal point. 1,125 is never taken on trust.
        if len(marks) > 1 and not self._grid.semicolons and not _has_comma(self._grid.cells.get(name, [])):
            marks = ["."]
        return pd.Series(self._settled(name, readings, marks, "decimal"), dtype=float, name=name)

    def dates(self, name: str, required: bool = False) -> pd.Series:
        """Days at midnight, or NaT."""
        readings = self._read(name, required, date_readings)
        chosen = None if self._files.date_order == "auto" else self._files.date_order
        orders = self._conventions(name, readings, date_readings, ORDERS, "date_order", chosen)
        days = np.array(self._settled(name, readings, orders, "date_order"), "datetime64[D]")
        return pd.Series(days.astype("datetime64[s]"), name=name)

    def _problem(self, name: str, row: int, reason: str) -> NFSparkError:
        return NFSparkError(f"{self.where(row)}: {name} '{str(self._grid.cells[name][row])[:80]}' {reason}")

    def _read(
        self, name: str, required: bool, parse: Callable[[Any], Any], blanks: frozenset[str] = NO_VALUE
    ) -> list[Any]:
        if required and len(self) and name not in self:
            raise NFSparkError(f"{self._label} has no column '{name}'. Add it to: {', '.join(self.columns)}.")
        values, parse_text = [], lru_cache(None)(parse)
        for row, cell in enumerate(self._grid.cells.get(name, [None] * len(self))):
            blank = cell is None or (isinstance(cell, str) and cell.casefold() in blanks)
            if blank and required:
                raise NFSparkError(f"{self.where(row)}: {name} is {cell or 'blank'}. Fill it in, or remove the row.")
            try:
                values.append(None if blank else parse_text(cell) if isinstance(cell, str) else parse(cell))
            except Unreadable as reason:
                raise self._problem(name, row, str(reason)) from None
        return values

    def _conventions(
        self,
        name: str,
        readings: list[Readings | None],
        parse: Callable[[Any], Readings],
        choices: tuple[str, ...],
        setting: str,
        chosen: str | None,
    ) -> list[str]:
        """Those that fit every row of the column. If that leaves doubt, columns of the same kind have a say."""
        fitting, against = [chosen] if chosen else list(choices), f"files.{setting}='{chosen}'"
        for row, reading in enumerate(readings):
            if reading is not None and (left := [choice for choice in fitting if choice in reading]) != fitting:
                if not left:
                    raise self._problem(name, row, f"does not fit {against}. Write the whole column one way.")
                fitting, against = left, f"the spelling of '{self._grid.cells[name][row]}' on {self.where(row)}"
        if _first_doubt(readings, fitting) is None:
            return fitting
        shared = set(fitting)
        for other in self.columns:
            if other not in _NAMED_IDS and not other.endswith("_id"):
                with suppress(NFSparkError):
                    shared = shared.intersection(*filter(None, self._read(other, False, parse)))
        if not shared:
            # The table is at odds with itself, so not even the usual convention can be assumed.
            self._settled(name, readings, fitting, setting)
        return [choice for choice in fitting if choice in shared]

    def _settled(self, name: str, readings: list[Readings | None], fitting: list[str], setting: str) -> list[Any]:
        if (row := _first_doubt(readings, fitting)) is not None:
            reading = readings[row] or {}
            options = ", or ".join(f"--set files.{setting}='{choice}' for {reading[choice]}" for choice in fitting)
            raise self._problem(name, row, f"can be read in more than one way. Use {options}.")
        return [reading and reading[fitting[0]] for reading in readings]


def _first_doubt(readings: list[Readings | None], fitting: list[str]) -> int | None:
    doubts = (row for row, reading in enumerate(readings) if reading and len({reading[way] for way in fitting}) > 1)
    return next(doubts, None)


def _has_comma(cells: list[Any]) -> bool:
    return any(isinstance(cell, str) and "," in cell for cell in cells)
