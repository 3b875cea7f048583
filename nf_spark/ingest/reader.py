"""Reading one source into a checked, typed table, once."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import count

import pandas as pd
import pyarrow as pa
from py4j.protocol import Py4JJavaError
from pyspark.errors import PySparkException
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from nf_spark.errors import NFSparkError
from nf_spark.ingest.columns import (
    PROBLEM,
    WRITTEN,
    Field,
    require_column,
    typed_table,
    warn_of_unzoned_times,
    written_stamps,
)
from nf_spark.ingest.decimals import decimal_marks
from nf_spark.ingest.delimited import FILE, DelimitedFiles
from nf_spark.ingest.delta import read_delta
from nf_spark.ingest.features import bucket_features, feature_fields
from nf_spark.ingest.files import Listing, address_of, is_parquet, list_source, read_parquet
from nf_spark.ingest.hadoop import materialise, spark_uri
from nf_spark.ingest.numeric_times import as_time_number, detect_unit
from nf_spark.ingest.rejects import Rejects, TooManyRejectsError, count_problems
from nf_spark.ingest.row_filter import RowFilter
from nf_spark.ingest.times import detect_order, needs_order
from nf_spark.panel.findings import Finding, record
from nf_spark.settings.sources import Feature, Source
from nf_spark.storage import Place
from nf_spark.storage.parquet import write_parquet
from nf_spark.storage.staging import no_room

Frames = Mapping[str, DataFrame | pd.DataFrame]

_FIRST_STAMPS = 1000


@dataclass(frozen=True)
class Opened:
    """A source's `raw` table. Its format options are in the `section` of the settings."""

    label: str
    section: str
    source: Source
    raw: DataFrame
    files: DelimitedFiles | None = None
    semicolons: bool = False

    @property
    def row_filter(self) -> RowFilter:
        return RowFilter(self.source, self.label, self.section)

    @property
    def selected(self) -> DataFrame:
        """The raw rows that the source's filter keeps."""
        return self.row_filter.apply(self.raw)


class Reader:
    """Reads sources by name, from the caller's DataFrames if they are given and otherwise from files.

    `most_rows` is the row count of the longest source so far.
    """

    def __init__(self, spark: SparkSession, scratch: Place, frames: Frames, store_zone: str | None) -> None:
        self.spark = spark
        self.frames = frames
        self.most_rows = 0
        self.rejects = Rejects()
        self._scratch = scratch
        self._store_zone = store_zone
        self._serial = count()

    def _fresh(self) -> Place:
        return self._scratch / f"step-{next(self._serial)}"

    def open(self, label: str, section: str, source: Source, wanted: list[str]) -> Opened:
        """The header of a CSV file is the row that has most of the `wanted` names."""
        spark, frame = self.spark, self.frames.get(label)
        if isinstance(frame, DataFrame):
            return Opened(label, section, source, frame)
        with errors_named(label):
            if frame is not None:
                # Through Parquet, naive timestamps stay naive, whatever the session's settings.
                write_parquet(frame, path := self._fresh(), coerce_timestamps="us", allow_truncated_timestamps=True)
                return Opened(label, section, source, read_parquet(spark, Listing([str(spark_uri(spark, path))], None)))
            if source.table:
                return Opened(label, section, source, spark.read.table(source.table))
            if (address := address_of(spark, source, label)).is_delta:
                return Opened(label, section, source, read_delta(spark, address, label, self._fresh()))
            listing = list_source(spark, address, label, self._fresh())
            if source.format == "delta":
                raise NFSparkError(f"{label}: {source.path} is no Delta table: it has no _delta_log folder.")
            if is_parquet(spark, listing, source):
                return Opened(label, section, source, read_parquet(spark, listing))
            files = DelimitedFiles(spark, listing, source, wanted, str(spark_uri(spark, self._fresh())))
            if not files.files:
                raise NFSparkError(f"{label}: {source.path} is empty.")
            return Opened(label, section, source, files.table(), files, files.semicolons)

    def typed(self, opened: Opened, fields: list[Field], features: dict[str, Feature]) -> DataFrame:
        """A clean file is read once. Only unreadable rows trigger a full scan for its dialect and conventions."""
        label, source, files = opened.label, opened.source, opened.files
        filtered_by = opened.row_filter.fields
        fields = [*fields, *filtered_by]
        with errors_named(label):
            conventions = self._conventions(opened, fields, features, full_scan=False)
            table = self._converted(opened, *conventions)
            rows, unread, example = count_problems(table)
            if unread:
                if changed := files is not None and files.scan_dialects():
                    opened = replace(opened, raw=files.table())
                if (better := self._conventions(opened, fields, features, full_scan=True)) != conventions or changed:
                    conventions, table = better, self._converted(opened, *better)
                    rows, unread, example = count_problems(table)
            opened.row_filter.report(opened.raw)
            for field in conventions[0]:
                if field.name == "time" and self._store_zone is None:
                    warn_of_unzoned_times(opened.raw, field, source, label)
        if unread:
            self._reject(opened, table, rows, unread, str(example))
        self.most_rows = max(self.most_rows, rows)
        readable = table.where(F.col(PROBLEM).isNull())
        return bucket_features(readable.drop(PROBLEM, WRITTEN, FILE, *(field.name for field in filtered_by)), features)

    def _conventions(
        self, opened: Opened, fields: list[Field], features: dict[str, Feature], full_scan: bool
    ) -> tuple[list[Field], str]:
        """All fields with their decimal marks and units of time, and the order of dates. Each takes a scan."""
        raw, label, source = opened.selected, opened.label, opened.source
        fields = [*fields, *feature_fields(raw, features, source, label)]
        order: str = source.date_order
        if (stamps := written_stamps(raw, fields, label)) is not None:
            sample = stamps if full_scan else stamps.limit(_FIRST_STAMPS)
            is_number = as_time_number(stamps.value).isNotNull()
            clues = sample.agg(F.bool_or(is_number), F.bool_or(~is_number & needs_order(stamps.value)))
            has_numbers, lacks_order = clues.collect()[0]
            if has_numbers:
                fields = [_with_unit(opened, field) for field in fields]
            if lacks_order and order == "auto":
                order = detect_order(stamps, label, opened.section)
        semicolons = opened.semicolons
        if source.decimal is None and (full_scan or semicolons):
            names = {field: require_column(raw, field.written, label, field.setting) for field in fields}
            texts = {name for field, name in names.items() if field.kind == "number" and (name, "string") in raw.dtypes}
            marks = decimal_marks(raw, sorted(texts), semicolons, label, opened.section)
            fields = [replace(field, decimal=marks.get(names[field])) for field in fields]
        return fields, order

    def _converted(self, opened: Opened, fields: list[Field], order: str) -> DataFrame:
        return self.keep(
            typed_table(opened.selected, fields, opened.source, opened.label, opened.section, order, self._store_zone)
        )

    def _reject(self, opened: Opened, table: DataFrame, rows: int, unread: int, example: str) -> None:
        label, allowed = opened.label, opened.source.max_rejected_share
        self.rejects.add(label, table, unread)
        if unread > allowed * rows:
            limit = f", more than {label}.max_rejected_share ({allowed:g}) allows" if opened.section == label else ""
            raise TooManyRejectsError(
                f"{label}: cannot read {unread:,} of {rows:,} rows{limit}. For example, {example}"
            )
        summary = f"{label}: left out {unread:,} of {rows:,} rows, which the panel's rejects.csv lists"
        record(Finding("unreadable_rows", "warning", summary, unread, "rows", example, f"{label}.max_rejected_share"))

    def keep(self, table: DataFrame) -> DataFrame:
        """Materialise the table in the scratch folder."""
        return materialise(table, self._fresh())


def _with_unit(opened: Opened, field: Field) -> Field:
    if (stamps := written_stamps(opened.selected, [field], opened.label)) is None:
        return field
    return replace(field, unit=detect_unit(stamps, field.written, opened.source, opened.label, opened.section))


@contextmanager
def errors_named(label: str) -> Iterator[None]:
    """Report a failure inside Spark or Arrow by its root cause, and name the source."""
    try:
        yield
    except (PySparkException, Py4JJavaError, pa.ArrowException, ValueError) as error:
        if no_room(error):
            raise
        lines = str(error).strip().splitlines()
        causes = [n for n, line in enumerate(lines) if line.startswith("Caused by")] or [0]
        summary = [line.strip() for line in lines[causes[-1] : causes[-1] + 4] if not line.lstrip().startswith("at ")]
        raise NFSparkError(f"Cannot read {label}: {' '.join(summary).removeprefix('Caused by: ')[:600]}") from error
