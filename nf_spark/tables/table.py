"""A small table whose columns are parsed on request."""

import re
from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd

from nf_spark.errors import NFSparkError
from nf_spark.settings.sources import FileSettings
from nf_spark.tables.cells import NO_ID, NO_TEXT, as_id, as_text
from nf_spark.tables.columns import RawColumn
from nf_spark.tables.grid import ColumnNames
from nf_spark.tables.sources import TableLike, read_grid

_DEFAULTS = FileSettings()
_NAMED_IDS = ("zone", "category")
# Models compute in 32-bit floats.
_LARGEST = float(np.finfo(np.float32).max)
_TOTAL = re.compile(r"((grand|sub)[ -]?)?totals?:?|sum:?", re.IGNORECASE)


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
        self._grid = read_grid(source, label, ColumnNames(known, required), files)
        self.columns = list(self._grid.cells)

    def __len__(self) -> int:
        return len(self._grid.places)

    def __contains__(self, name: str) -> bool:
        return name in self._grid.cells

    def where(self, row: int) -> str:
        """Where the row at this position was written, for an error: "line 7 of changes.csv".

        A row that starts with "Total" is pointed out. It is not dropped, since an item may have that name.
        """
        first = next((cells[row] for cells in self._grid.cells.values() if cells[row] is not None), "")
        return self._grid.places[row] + (" (a row of totals? If so, remove it)" if _TOTAL.fullmatch(str(first)) else "")

    def refuse(self, wrong: pd.Series | np.ndarray, problem: str) -> None:
        """Raise for the first row that is `wrong`, if any is."""
        if wrong.any():
            raise NFSparkError(f"In {self.where(int(wrong.argmax()))}, {problem}")

    def ids(self, name: str, required: bool = False) -> pd.Series:
        """Text with every digit kept, or None."""
        ids = self._column(name, required).values(as_id, NO_TEXT if name in _NAMED_IDS else NO_ID)
        return pd.Series(ids, dtype=object, name=name)

    def text(self, name: str, required: bool = False) -> pd.Series:
        return pd.Series(self._column(name, required).values(as_text, NO_TEXT), dtype=object, name=name)

    def flags(self, name: str, required: bool = False) -> pd.Series:
        return pd.Series(self._column(name, required).flags(), dtype="boolean", name=name)

    def numbers(self, name: str, required: bool = False) -> pd.Series:
        """Numbers within the range of a 32-bit float, or NaN."""
        column = self._column(name, required)
        numbers = column.numbers(self._value_columns(), self._grid.semicolons)
        if (huge := abs(numbers) > _LARGEST).any():
            raise column.error(int(huge.argmax()), f"is too large. The limit is {_LARGEST:.1e}.")
        return pd.Series(numbers, name=name)

    def dates(self, name: str, required: bool = False) -> pd.Series:
        """Days at midnight, or NaT."""
        return pd.Series(self._column(name, required).dates(self._value_columns()).astype("datetime64[s]"), name=name)

    def _column(self, name: str, required: bool = False) -> RawColumn:
        if required and len(self) and name not in self:
            raise NFSparkError(f"{self._label} has no column '{name}'. Add it to: {', '.join(self.columns)}.")
        return RawColumn(name, self._grid.cells.get(name, [None] * len(self)), self.where, required, self._files)

    def _value_columns(self) -> Iterator[RawColumn]:
        """Those that can show the table's conventions. An id may look like a number or a date by chance."""
        return (self._column(name) for name in self.columns if name not in _NAMED_IDS and not name.endswith("_id"))
