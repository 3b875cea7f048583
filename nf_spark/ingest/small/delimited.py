"""CSV and its kin, from bytes to cells."""

import codecs
import csv
import io
import logging
import re
from collections.abc import Iterator
from dataclasses import replace

from nf_spark.errors import NFSparkError
from nf_spark.ingest.small.grid import Grid, Names, Row, filled, under_header
from nf_spark.settings.sources import FileSettings

log = logging.getLogger(__name__)

# UTF-32 comes first, since its mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_DECLARED = re.compile(r'"?sep=(.)"?[,;\t ]*(?=\n|$)', re.IGNORECASE)
# ="007" keeps a spreadsheet from dropping zeros, and an apostrophe keeps it from running a formula.
_PROTECTED = re.compile(r"""="(.*)"|'('*[=+\-@].*)""")


def read_delimited(data: bytes, names: Names, origin: str, files: FileSettings) -> Grid:
    text = re.sub(r"\r*\n|\r", "\n", _decoded(data, origin, files.encoding)).rstrip("\x1a\0")
    if "\0" in text:
        raise NFSparkError(f"{origin} holds NUL bytes, so it is not text. Save it as CSV, Parquet or Excel (.xlsx).")
    delimiter = "\t" if files.delimiter == r"\t" else files.delimiter
    if declared := _DECLARED.match(text):
        text, delimiter = text[declared.end() :], delimiter or declared[1]
    if delimiter is None:
        delimiter = max(",;\t|", key=lambda mark: names.likeness(names.header(filled(_rows(text, mark)))[1]))
    if len(delimiter) > 1 or delimiter in '"\r\n':
        raise NFSparkError(f"files.delimiter must be one character, such as ';', and not {delimiter!r}.")
    rows = list(filled(_rows(text, delimiter, origin)))
    return replace(under_header(rows, names, "line", origin), semicolons=delimiter == ";")


def _decoded(data: bytes, origin: str, encoding: str | None) -> str:
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), encoding)
    if encoding is None and 4 * (start := data[:200].rstrip(b"\0")).count(0) > len(start):
        encoding = "utf-16-be" if start[::2].count(0) > start[1::2].count(0) else "utf-16-le"
    # A file with some good UTF-8 characters is damaged, and not in another encoding.
    if encoding is None and not data.isascii() and data.decode("utf-8", "ignore").isascii():
        log.warning("%s is not UTF-8, so it is read as Windows-1252. If that is wrong, set files.encoding.", origin)
        encoding = "windows-1252"
    try:
        return data.decode(encoding or "utf-8")
    except LookupError:
        raise NFSparkError(f"files.encoding: there is no encoding '{encoding}'. Try utf-8 or windows-1252.") from None
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise NFSparkError(
            f"line {line} of {origin} is not {encoding or 'UTF-8'} text. Save the file as UTF-8, or name its "
            "encoding with --set files.encoding=NAME."
        ) from None


def _rows(text: str, delimiter: str, origin: str | None = None) -> Iterator[Row]:
    """Without an `origin` to blame, this is a trial of the delimiter, and bad quoting passes."""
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
