"""A file's raw cells, and the detection of its header row."""

import re
from collections import Counter
from collections.abc import Container, Iterable, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any

from nf_spark.errors import NFSparkError
from nf_spark.tables.cells import SPACE

# A line's number, and its cells.
NumberedRow = tuple[int, list[Any]]
HEADER_WITHIN = 50


@dataclass(frozen=True)
class CellGrid:
    """Cells by column, None where there is nothing. `places` says where each row was written."""

    cells: dict[str, list[Any]]
    places: list[str]
    # Semicolons separate the fields in countries where a point is the thousands separator.
    semicolons: bool = False


def trimmed(cell: Any) -> Any:
    return cell.strip(SPACE) or None if isinstance(cell, str) else cell


def folded(name: Any) -> str:
    return re.sub(rf"[{SPACE}_-]", "", str(name)).casefold()


class ColumnNames:
    """The columns that a caller knows, and those among them that it requires."""

    def __init__(self, known: Iterable[str], required: Iterable[str]) -> None:
        self.required = list(required)
        self._known = {folded(name): name for name in (*known, *self.required)}

    def __contains__(self, written: Any) -> bool:
        return folded(written) in self._known

    def of(self, written: Any) -> str:
        return self._known.get(folded(written), "" if written is None else str(written))

    def without(self, supplied: Container[str]) -> "ColumnNames":
        """The same names, with those `supplied` from elsewhere no longer required."""
        return ColumnNames(self._known.values(), [name for name in self.required if name not in supplied])

    def header_score(self, cells: Sequence[Any]) -> tuple[int, int, int]:
        """The row's numbers of required names, known names and filled cells. The header scores highest."""
        found = {self.of(cell) for cell in cells if cell is not None and cell in self}
        return len(found.intersection(self.required)), len(found), sum(cell is not None for cell in cells)

    def header(self, rows: Iterable[NumberedRow]) -> NumberedRow:
        """The best-scoring of the first rows. Those above it are a title."""
        return max(islice(rows, HEADER_WITHIN), key=lambda row: self.header_score(row[1]), default=(0, []))


def filled(rows: Iterable[NumberedRow]) -> Iterable[NumberedRow]:
    cleaned = ((number, [trimmed(cell) for cell in cells]) for number, cells in rows)
    return (row for row in cleaned if any(cell is not None for cell in row[1]))


def under_header(rows: list[NumberedRow], names: ColumnNames, unit: str, origin: str) -> CellGrid:
    """The table in the rows of a file, none of which is blank."""
    if not rows:
        raise NFSparkError(f"{origin} is empty. It needs a header that names its columns.")
    top, header = names.header(rows)
    # Concatenated files repeat their header.
    body = [(number, cells) for number, cells in rows if number > top and cells != header]
    for number, cells in body:
        # For a file without a header, the error about missing columns is more helpful.
        if len(cells) != len(header) and names.header_score(header)[0] == len(names.required):
            raise NFSparkError(
                f"{unit} {number} of {origin} has {len(cells)} fields, and the header has {len(header)}: "
                f"{str([cell or '' for cell in cells])[:200]}. Give every column a field, even an empty one, and put "
                "quotes around a value that holds the separator."
            )
    return named(header, [row for row in body if len(row[1]) == len(header)], names, unit, origin)


def named(header: Sequence[Any], body: list[NumberedRow], names: ColumnNames, unit: str, origin: str) -> CellGrid:
    titles = [names.of(trimmed(cell)) for cell in header]
    for title, count in Counter(titles).items():
        if title and count > 1:
            raise NFSparkError(f"{origin} has {count} columns named '{title}'. Keep one, or rename the others.")
    for name in names.required:
        if name not in titles:
            raise NFSparkError(
                f"{origin} has no column '{name}'. Its header reads: {', '.join(titles)[:300] or 'nothing'}. "
                f"Give it a header with the columns {', '.join(names.required)}."
            )
    # pandas and R write their row numbers in a first column without a name.
    for column in (column for column, title in enumerate(titles) if column and not title):
        for number, cells in body:
            if cells[column] is not None:
                raise NFSparkError(
                    f"{unit} {number} of {origin} has '{cells[column]}' in column {column + 1}, which has no header. "
                    "Name the column or remove the value."
                )
    columns = {title: [cells[column] for _, cells in body] for column, title in enumerate(titles) if title}
    return CellGrid(columns, [f"{unit} {number} of {origin}" for number, _ in body])
