"""CSV files through Spark's parallel reader, each in its own dialect."""

import csv
import io
import re
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import reduce
from urllib.parse import unquote

from pyspark.sql import Column, DataFrame, Row, SparkSession
from pyspark.sql import functions as F
from pyspark.sql.types import StringType, StructField, StructType

from nf_spark.errors import NFSparkError
from nf_spark.ingest.dialects import HEAD_BYTES, Dialect, column_names, dialect_of, encoding_of
from nf_spark.ingest.files import Listing, column
from nf_spark.ingest.hadoop import HadoopFiles, literally
from nf_spark.panel.findings import Finding, record
from nf_spark.settings.sources import Source
from nf_spark.storage.encodings import WINDOWS
from nf_spark.storage.places import as_local
from nf_spark.tables.cells import Unreadable, as_text
from nf_spark.tables.grid import ColumnNames
from nf_spark.tables.sources import LARGEST
from nf_spark.tables.workbook import is_workbook, read_workbook

# The text of a row with too few or too many fields, and null otherwise.
MALFORMED = "__malformed"
FILE = "__file"

_PROBES_AT_ONCE = 16
# What may differ between two readings of a title or a header.
_NOISE = '[\\s"\ufeff\ufffd\u00a0\u202f\u200b]'
_PADDING = ' \t\r\n"\ufeff\ufffd\u00a0\u202f\u200b'


@dataclass(frozen=True)
class _File:
    """Spark reads `uri`, which is the user's `origin` or a copy of it. `base` is that of a `Listing`."""

    origin: str
    uri: str
    base: str | None
    dialect: Dialect


class DelimitedFiles:
    """The `wanted` columns identify the header row. Files that Spark cannot split are copied to `scratch`."""

    def __init__(self, spark: SparkSession, listing: Listing, source: Source, wanted: list[str], scratch: str) -> None:
        self._spark, self._source, self._wanted, self._scratch = spark, source, wanted, scratch
        self._hadoop, self._base = HadoopFiles(spark), listing.base
        with ThreadPoolExecutor(_PROBES_AT_ONCE) as pool:
            probed = (pool.map if len(listing.files) > 1 else map)(self._probe, enumerate(listing.files))
            self.files = [file for file in probed if file is not None]
        self._warn_of_windows(self.files)

    @property
    def semicolons(self) -> bool:
        return any(file.dialect.delimiter == ";" for file in self.files)

    def _probe(self, numbered: tuple[int, str]) -> _File | None:
        (number, uri), base, files = numbered, self._base, self._source
        origin, names = as_local(uri), ColumnNames(self._wanted, ())
        head, readable_as_is = self._hadoop.head(uri, HEAD_BYTES)
        encoding = encoding_of(head, files)
        wide = encoding.startswith(("utf-16", "utf-32"))
        if (workbook := is_workbook(head, origin)) or wide or not readable_as_is:
            folders = uri.removeprefix(base).rpartition("/")[0] if base else ""
            copy, base = f"{self._scratch}{folders}/{number}.csv", base and self._scratch
            if workbook:
                self._hadoop.write(copy, self._sheet_as_csv(uri, names, origin))
                files = Source(delimiter=",")
            else:
                self._hadoop.copy(uri, copy, encoding if wide else None)
                files = files.model_copy(update={"encoding": "utf-8"}) if wide else files
            uri, head = copy, self._hadoop.head(copy, HEAD_BYTES)[0]
        if (dialect := dialect_of(head, names, files, origin)) is None:
            return None
        return _File(origin, uri, base, replace(dialect, multiline=dialect.multiline or files.multiline))

    def _sheet_as_csv(self, uri: str, names: ColumnNames, origin: str) -> bytes:
        if len(data := self._hadoop.head(uri, LARGEST + 1)[0]) > LARGEST:
            raise NFSparkError(f"{origin} holds over {LARGEST >> 20} MB, too much for a workbook. Save it as CSV.")
        grid = read_workbook(data, names, origin)

        def written(name: str, row: int) -> str:
            cell = grid.cells[name][row]
            try:
                text = "" if cell is None else as_text(cell)
            except Unreadable as reason:
                if name in names:
                    raise NFSparkError(f"{grid.places[row]}: {name} '{cell}' {reason}") from None
                return ""
            return text.replace(".", self._source.decimal or ".") if isinstance(cell, float) else text

        rows = ([written(name, row) for name in grid.cells] for row in range(len(grid.places)))
        csv.writer(text := io.StringIO()).writerows([list(grid.cells), *rows])
        return text.getvalue().encode()

    def table(self) -> DataFrame:
        """All columns as text, with `MALFORMED` and `FILE`. Files are matched by their columns' names."""
        groups: dict[tuple[Dialect, str | None], list[_File]] = defaultdict(list)
        for file in self.files:
            groups[file.dialect, file.base].append(file)
        tables = {files[0].origin: self._read(files) for files in groups.values()}
        for name in self._wanted:
            lacking = [origin for origin, table in tables.items() if name not in table.columns]
            if 0 < len(lacking) < len(tables):
                raise NFSparkError(f"{lacking[0]} has no column '{name}', which other files have. Add it, or move it.")
        return reduce(lambda one, other: one.unionByName(other, allowMissingColumns=True), tables.values())

    def _read(self, files: list[_File]) -> DataFrame:
        first, dialect = files[0], files[0].dialect
        names = column_names(dialect.header, self._wanted, first.origin)
        reader = self._spark.read.options(
            sep=dialect.delimiter,
            escape='"',
            encoding=dialect.encoding,
            multiLine=dialect.multiline,
            ignoreLeadingWhiteSpace=not dialect.delimiter.isspace(),
            columnNameOfCorruptRecord=MALFORMED,
            **({"basePath": first.base} if first.base else {}),
        )
        schema = StructType([StructField(name, StringType()) for name in (*names, MALFORMED)])
        table = reader.schema(schema).csv([literally(file.uri) for file in files])
        headings = {dialect.header, *(title for file in files for title in file.dialect.titles)}
        origin = (
            F.col("_metadata.file_path") if first.uri.endswith(first.origin) or len(files) > 1 else F.lit(first.origin)
        )
        return table.withColumn(FILE, origin).where(~_is_one_of(headings, names))

    def scan_dialects(self) -> bool:
        """Scan all lines for what the first ones did not show: Windows-1252, and line breaks within quotes.

        Returns whether any file is now to be read differently.
        """
        found: dict[str, Row] = {}
        for delimiter in {file.dialect.delimiter for file in self.files}:
            uris = [literally(file.uri) for file in self.files if file.dialect.delimiter == delimiter]
            lines = self._spark.read.text(uris).select("value", F.col("_metadata.file_path").alias("path"))
            found |= {_bare(unquote(row.path)): row for row in _count_clues(lines, delimiter).collect()}
        before, self.files = self.files, []
        for file in before:
            clues, dialect = found[_bare(file.uri)], file.dialect
            if clues.invalid and not clues.accented and not self._source.encoding:
                dialect = replace(dialect, encoding=WINDOWS)
            # A quote that never closes would swallow the lines after it.
            if 0 < clues.opening <= clues.closing:
                dialect = replace(dialect, multiline=True)
            self.files.append(replace(file, dialect=dialect))
        self._warn_of_windows(
            [new for old, new in zip(before, self.files, strict=True) if old.dialect.encoding != WINDOWS]
        )
        return self.files != before

    def _warn_of_windows(self, files: list[_File]) -> None:
        if guessed := [file.origin for file in files if file.dialect.encoding == WINDOWS and not self._source.encoding]:
            message = "A file is not UTF-8, so it is read as Windows-1252. If that is wrong, set its encoding."
            record(Finding("encoding", "warning", message, len(guessed), "files", guessed[0], "encoding"))


def _bare(uri: str) -> str:
    return re.sub(r"^\w+:/+", "", uri)


def _is_one_of(rows: set[tuple[str, ...]], names: list[str]) -> Column:
    """Whether a row is one of these titles or headers, which concatenated files repeat."""
    # The test of the first cell is cheap, and rules out nearly every row.
    start = F.btrim(F.coalesce(column(names[0]), F.lit("")), F.lit(_PADDING))
    whole = F.regexp_replace(F.concat_ws("", *map(column, names)), _NOISE, "")
    starts = {row[0].strip(_PADDING) for row in rows}
    wholes = {re.sub(_NOISE, "", "".join(row[: len(names)])) for row in rows}
    return F.when(start.isin(*starts), whole.isin(*wholes)).otherwise(False)


def _count_clues(lines: DataFrame, delimiter: str) -> DataFrame:
    line, mark = F.col("value"), rf"\Q{delimiter}\E"
    valid = F.is_valid_utf8(line)
    undoubled = F.replace(F.make_valid_utf8(line), F.lit('""'), F.lit(""))
    quoted = line.contains('"')
    odd = F.when(quoted, F.regexp_count(undoubled, F.lit('"')) % 2 == 1).otherwise(False)
    # In a line that both closes one field and opens the next, the quotes are even.
    return lines.groupBy("path").agg(
        F.count_if(~valid).alias("invalid"),
        F.count_if(valid & (F.octet_length(line) > F.length(line))).alias("accented"),
        F.count_if(odd & undoubled.rlike(rf'(^|{mark}) *"[^"]*$')).alias("opening"),
        F.count_if(odd & undoubled.rlike(rf'^[^"]*" *({mark}|$)')).alias("closing"),
    )
