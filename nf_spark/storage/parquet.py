"""Parquet files, on a local disk or at a URI."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from nf_spark.errors import NFSparkError
from nf_spark.storage.places import Place


@contextmanager
def parquet_file(path: Place) -> Iterator[pq.ParquetFile]:
    """Open one file of a panel or a model. Pages that have a checksum are checked."""
    try:
        with nullcontext(path) if isinstance(path, Path) else path.open("rb") as source:
            yield pq.ParquetFile(source, page_checksum_verification=True)
    except (OSError, pa.ArrowException) as error:
        raise NFSparkError(
            f"{path} is missing or damaged, so its folder must be made again, with --force: {error}"
        ) from None


def read_parquet(path: Place, columns: list[str] | None = None) -> pa.Table:
    with parquet_file(path) as file:
        if file.num_row_groups:
            return file.read(columns)
        # Spark writes an empty table without any, which PyArrow 18 cannot read.
        names = file.schema_arrow.names
        return file.schema_arrow.empty_table().select(names if columns is None else [n for n in columns if n in names])


@contextmanager
def parquet_writer(path: Place, schema: pa.Schema, **options: Any) -> Iterator[pq.ParquetWriter]:
    with path.open("wb") as file, pq.ParquetWriter(file, schema, write_page_checksum=True, **options) as writer:
        yield writer


def write_parquet(table: pa.Table | pd.DataFrame, path: Place, **options: Any) -> None:
    table = pa.Table.from_pandas(table, preserve_index=False) if isinstance(table, pd.DataFrame) else table
    with parquet_writer(path, table.schema, **options) as writer:
        writer.write_table(table)
