"""Opening a small table, wherever it is, with no interpretation of its values."""

import gzip
import zlib
from pathlib import PurePosixPath
from typing import Any, TypeAlias
from urllib.parse import unquote

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from nf_spark.errors import NFSparkError
from nf_spark.settings.sources import FileSettings
from nf_spark.storage import PathLike, Place, home_expanded, locate, place_of
from nf_spark.storage.encodings import GZIP
from nf_spark.storage.files import files_under
from nf_spark.tables.delimited import read_delimited
from nf_spark.tables.grid import CellGrid, ColumnNames, filled, named
from nf_spark.tables.workbook import is_workbook, read_workbook

TableLike: TypeAlias = pd.DataFrame | PathLike

LARGEST = 2**28


def read_grid(source: TableLike, label: str, names: ColumnNames, files: FileSettings) -> CellGrid:
    table: Any = source
    if not isinstance(table, pd.DataFrame) and hasattr(table, "toPandas"):
        table = table.toPandas()
    if isinstance(table, pd.DataFrame):
        return _from_frame(table, names, label)
    if not isinstance(table, str) and not hasattr(table, "__fspath__"):
        raise NFSparkError(f"{label} must be a DataFrame or the path of a file, not a {type(table).__name__}.")
    text = str(table if isinstance(table, str) else table.__fspath__()).removeprefix("file://")
    path = locate(text) if "://" in text else home_expanded(text)
    try:
        return _from_folder(path, names, files) if text and path.is_dir() else _from_file(path, path.name, names, files)
    except OSError as error:
        raise NFSparkError(f"{label}: cannot read {place_of(path)}: {error.strerror}. Check the path.") from None


def _from_frame(frame: pd.DataFrame, names: ColumnNames, origin: str) -> CellGrid:
    present = {names.of(name) for name in frame.columns}
    if levels := [name for name in frame.index.names if name in names and names.of(name) not in present]:
        frame = frame.reset_index(levels)
    columns = (
        [None if missing else cell for cell, missing in zip(column.array, column.isna(), strict=True)]
        for _, column in frame.items()
    )
    rows = filled(enumerate(map(list, zip(*columns, strict=True)), 1))
    return named(list(frame.columns), list(rows), names, "row", origin)


def _from_file(path: Place, origin: str, names: ColumnNames, files: FileSettings) -> CellGrid:
    with path.open("rb") as file:
        try:
            data = (gzip.GzipFile(fileobj=file) if _is_gzip(file) else file).read(LARGEST + 1)
        except (gzip.BadGzipFile, EOFError, zlib.error):
            raise NFSparkError(f"{origin} is a damaged gzip file. Copy or compress it again.") from None
    if len(data) > LARGEST:
        raise NFSparkError(f"{origin} holds over {LARGEST >> 20} MB, too much to read in memory. Split it.")
    if data.startswith(b"PAR1"):
        try:
            frame = pq.ParquetFile(pa.BufferReader(data)).read().to_pandas(integer_object_nulls=True)
        except (pa.ArrowException, OSError):
            raise NFSparkError(f"{origin} is a damaged Parquet file. Copy or write it again.") from None
        return _from_frame(frame, names, origin)
    if is_workbook(data, origin):
        return read_workbook(data, names, origin)
    return read_delimited(data, names, origin, files)


def _is_gzip(file: Any) -> bool:
    return bool(file.peek(2).startswith(GZIP))


def _from_folder(folder: Place, names: ColumnNames, files: FileSettings) -> CellGrid:
    """Every file, matched by column name. A Hive-style partition folder, such as zone=007, adds a column."""
    inside = sorted(PurePosixPath(name) for name, facts in files_under(folder).items() if facts.size)
    parts = [path for path in inside if not any(name.startswith((".", "_", "~$")) for name in path.parts)]
    if not parts:
        raise NFSparkError(f"The folder {folder} has no files to read. Check the path.")
    cells: dict[str, list[Any]] = {}
    places: list[str] = []
    semicolons = False
    for part in parts:
        pairs = (unquote(name).split("=", 1) for name in part.parent.parts if "=" in name)
        keys = {names.of(key): None if value == "__HIVE_DEFAULT_PARTITION__" else value for key, value in pairs}
        grid = _from_file(folder / str(part), f"{folder.name}/{part}", names.without(keys), files)
        found = {key: [value] * len(grid.places) for key, value in keys.items()} | grid.cells
        if part != parts[0] and (odd := sorted(found.keys() ^ cells.keys())):
            raise NFSparkError(
                f"In {folder}, only one of {parts[0]} and {part} has the column '{odd[0]}'. Give all files the same "
                "columns."
            )
        for name, column in found.items():
            cells.setdefault(name, []).extend(column)
        places += grid.places
        semicolons |= grid.semicolons
    return CellGrid(cells, places, semicolons)
