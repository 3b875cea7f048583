"""Reading one source into a checked, typed table, once."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from itertools import count
from pathlib import Path

import pandas as pd
import pyarrow as pa
from py4j.protocol import Py4JJavaError
from pyspark.errors import PySparkException
from pyspark.sql import DataFrame, SparkSession

from nf_spark.errors import NFSparkError
from nf_spark.ingest.columns import (
    PROBLEM,
    Field,
    bucket_features,
    count_problems,
    feature_fields,
    typed_table,
    warn_of_unzoned_times,
    written_stamps,
)
from nf_spark.ingest.files import read_source
from nf_spark.ingest.times import detect_order, needs_order
from nf_spark.settings.sources import Feature, Source
from nf_spark.spark import materialise

Frames = Mapping[str, DataFrame | pd.DataFrame]

_FIRST_STAMPS = 1000


class Reader:
    """Reads sources by name, from the caller's DataFrames if they are given and otherwise from files.

    `most_rows` is the length of the longest so far.
    """

    def __init__(self, spark: SparkSession, scratch: Path, frames: Frames, store_zone: str | None) -> None:
        self.spark = spark
        self.frames = frames
        self.most_rows = 0
        self._scratch = scratch
        self._store_zone = store_zone
        self._serial = count()

    def open(self, label: str, source: Source) -> DataFrame:
        frame = self.frames.get(label)
        if isinstance(frame, DataFrame):
            return frame
        with _blaming(label):
            if frame is not None:
                # By way of Parquet, times without a zone stay so, whatever the session's settings.
                path = self._scratch / f"{label}.parquet"
                frame.to_parquet(path, index=False, coerce_timestamps="us", allow_truncated_timestamps=True)
                source = Source(path=str(path))
            return read_source(self.spark, source, label)

    def typed(
        self, label: str, source: Source, raw: DataFrame, fields: list[Field], features: dict[str, Feature]
    ) -> DataFrame:
        with _blaming(label):
            fields = [*fields, *feature_fields(raw, features, source, label)]
            stamps = written_stamps(raw, fields, label) if source.date_order == "auto" else None
            for field in fields:
                if field.name == "time" and self._store_zone is None:
                    warn_of_unzoned_times(raw, field, source, label)

            # Finding the order of dates takes a scan of its own, which dates that start with the year do not need.
            order: str = source.date_order
            if stamps is not None and not stamps.limit(_FIRST_STAMPS).where(needs_order(stamps.value)).isEmpty():
                order = detect_order(stamps, label)
            table = self.keep(typed_table(raw, fields, source, label, order, self._store_zone))
            rows, unread, example = count_problems(table)
            if unread and order == "auto" and stamps is not None and stamps.where(needs_order(stamps.value)).first():
                order = detect_order(stamps, label)
                table = self.keep(typed_table(raw, fields, source, label, order, self._store_zone))
                rows, unread, example = count_problems(table)
        if unread:
            raise NFSparkError(f"{label}: cannot read {unread:,} of {rows:,} rows. For example, {example}")
        self.most_rows = max(self.most_rows, rows)
        return bucket_features(table.drop(PROBLEM), features)

    def keep(self, table: DataFrame) -> DataFrame:
        return materialise(table, self._scratch / f"step-{next(self._serial)}")


@contextmanager
def _blaming(label: str) -> Iterator[None]:
    """Report a failure inside Spark or Arrow by its root cause, and name the source."""
    try:
        yield
    except (PySparkException, Py4JJavaError, pa.ArrowException, ValueError) as error:
        lines = str(error).strip().splitlines()
        causes = [n for n, line in enumerate(lines) if line.startswith("Caused by")] or [0]
        told = [line.strip() for line in lines[causes[-1] : causes[-1] + 4] if not line.lstrip().startswith("at ")]
        raise NFSparkError(f"Cannot read {label}: {' '.join(told).removeprefix('Caused by: ')[:600]}") from error
