"""Delimited text, such as CSV and TSV, from bytes to cells."""

import csv
import io
import re
from collections.abc import Iterator
from dataclasses import replace

from nf_spark.errors import NFSparkError
from nf_spark.settings.sources import FileSettings
from nf_spark.storage.encodings import decoded
from nf_spark.tables.grid import CellGrid, ColumnNames, NumberedRow, filled, under_header

DELIMITERS = (",", ";", "\t", "|")
_ADVICE = "Save the file as UTF-8, or name its encoding with --set files.encoding=NAME."
_DECLARED = re.compile(r'"?sep=(.)"?[,;\t ]*(?=\n|$)', re.IGNORECASE)
# ="007" keeps a spreadsheet from dropping zeros, and an apostrophe keeps it from running a formula.
_PROTECTED = re.compile(r"""="(.*)"|'('*[=+\-@].*)""")


def read_delimited(data: bytes, names: ColumnNames, origin: str, files: FileSettings) -> CellGrid:
    text = re.sub(r"\r*\n|\r", "\n", decoded(data, origin, files.encoding, _ADVICE)).rstrip("\x1a\0")
    if "\0" in text:
        raise NFSparkError(f"{origin} holds NUL bytes, so it is not text. Save it as CSV, Parquet or Excel (.xlsx).")
    delimiter = "\t" if files.delimiter == r"\t" else files.delimiter
    if declared := _DECLARED.match(text):
        text, delimiter = text[declared.end() :], delimiter or declared[1]
    if delimiter is None:
        delimiter = max(DELIMITERS, key=lambda mark: names.header_score(names.header(filled(_rows(text, mark)))[1]))
    if len(delimiter) > 1 or delimiter in '"\r\n':
        raise NFSparkError(f"files.delimiter must be one character, such as ';', and not {delimiter!r}.")
    rows = list(filled(_rows(text, delimiter, origin)))
    return replace(under_header(rows, names, "line", origin), semicolons=delimiter == ";")


def _rows(text: str, delimiter: str, origin: str | None = None) -> Iterator[NumberedRow]:
    """Bad quoting is an error that names `origin`. Without one, the delimiter is only being tried, and it passes."""
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=delimiter != " ", strict=bool(origin))
    line = 1
    try:
        for cells in reader:
            yield line, [found[1] or found[2] if (found := _PROTECTED.fullmatch(cell)) else cell for cell in cells]
            line = reader.line_num + 1
    except csv.Error:
        if origin:
            written = text.split("\n")[line - 1][:200]
            raise NFSparkError(
                f"line {line} of {origin} has a quote that does not close its field: {written}. Close it, and write "
                'a quote inside a field twice ("").'
            ) from None
