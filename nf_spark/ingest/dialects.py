"""Sniffing a delimited file's encoding, delimiter and header from its first lines."""

import csv
import io
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field

from nf_spark.errors import NFSparkError
from nf_spark.settings.sources import FileSettings
from nf_spark.storage.encodings import WINDOWS, looks_like_windows, marked_encoding
from nf_spark.tables.delimited import DELIMITERS
from nf_spark.tables.grid import HEADER_WITHIN, ColumnNames, NumberedRow, filled

HEAD_BYTES = 2**17


@dataclass(frozen=True)
class Dialect:
    """Files of one dialect are read together. `titles` are the rows above the header."""

    encoding: str
    delimiter: str
    header: tuple[str, ...]
    multiline: bool = False
    titles: tuple[tuple[str, ...], ...] = field(default=(), compare=False)


def encoding_of(head: bytes, files: FileSettings) -> str:
    """The encoding's name in Java."""
    if marked := marked_encoding(head, files.encoding):
        unicode = re.fullmatch(r"utf[-_]?(8|16|32)(?:[-_]?(le|be)|[-_]sig)?", marked.casefold())
        return f"utf-{unicode[1]}{unicode[2] or ''}" if unicode else marked
    return WINDOWS if looks_like_windows(head.rpartition(b"\n")[0] or head) else "utf-8"


def dialect_of(head: bytes, names: ColumnNames, files: FileSettings, origin: str) -> Dialect | None:
    """None for a file that is blank."""
    encoding = encoding_of(head, files)
    try:
        text = head.decode(encoding, "replace").lstrip("\ufeff")
    except LookupError:
        # Java knows more names than Python, and Spark refuses those that neither knows.
        text = head.decode("latin-1")
    if "\0" in text.rstrip("\0")[:1000]:
        raise NFSparkError(f"{origin} holds NUL bytes, so it is not text. Save it as CSV, Parquet or Excel (.xlsx).")
    marks = ["\t" if files.delimiter == r"\t" else files.delimiter] if files.delimiter else DELIMITERS
    trials = {mark: first_rows(text, mark, HEADER_WITHIN) for mark in marks}
    delimiter = max(trials, key=lambda mark: names.header_score(names.header(trials[mark])[1]))
    if not (rows := trials[delimiter]):
        return None
    top, header = names.header(rows)
    # A full row above the header is data, as in a file that was sorted.
    full = max(3, names.header_score(header)[2])
    titles = [cells for number, cells in rows if number < top and names.header_score(cells)[2] < full]
    wrapped = any("\n" in cell for cells in (header, *titles) for cell in _texts(cells))
    return Dialect(encoding, delimiter, _texts(header), wrapped, tuple(map(_texts, titles)))


def _texts(cells: Sequence[str | None]) -> tuple[str, ...]:
    return tuple(cell or "" for cell in cells)


def first_rows(text: str, delimiter: str, count: int) -> list[NumberedRow]:
    if len(delimiter) > 1:
        text, delimiter = text.replace(delimiter, "\x1f"), "\x1f"
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=delimiter != " ")
    rows: list[NumberedRow] = []
    with suppress(csv.Error):
        for row in filled(enumerate(reader)):
            rows.append(row)
            if len(rows) == count:
                break
    return rows


def column_names(header: Sequence[str], wanted: Sequence[str], origin: str) -> list[str]:
    """Distinct names. A column that differs from a `wanted` one only in case and spacing takes that name."""
    inexact = ColumnNames([name for name in wanted if name not in header], ())
    names = [(cell if cell in wanted else inexact.of(cell)) or f"_c{n}" for n, cell in enumerate(header)]
    for name in wanted:
        if names.count(name) > 1:
            raise NFSparkError(
                f"{origin} has {names.count(name)} columns named '{name}'. Keep one, or rename the rest."
            )
    folded = [name.casefold() for name in names]
    return [
        name if name in wanted or folded.count(name.casefold()) == 1 else f"{name}{n}" for n, name in enumerate(names)
    ]
