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
from nf_spark.storage import PathLike, Place, home_expanded, is_uri, locate, place_of
from nf_spark.storage.delta import read_snapshot
from nf_spark.storage.encodings import GZIP
from nf_spark.storage.files import files_under
from nf_spark.storage.table_formats import ArrowFiles, refuse_table_files, table_format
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
    text = str(table if isinstance(table, str) else table.__fspath__())
    path = locate(text) if is_uri(text) else home_expanded(text)
    store = ArrowFiles(place := place_of(path))
    try:
        if not (text and path.is_dir()):
            refuse_table_files(store, [str(place)], label)
            return _from_file(path, path.name, names, files)
        if table_format(store, str(place)) == "Delta":
            return _from_frame(_delta_frame(store, str(place), label), names, path.name)
        refuse_table_files(store, (str(place / name) for name in files_under(place)), label)
        return _from_folder(path, names, files)
    except OSError as error:
        raise NFSparkError(f"{label}: cannot read {place}: {error.strerror}. Check the path.") from None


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


def _delta_frame(store: ArrowFiles, root: str, label: str) -> pd.DataFrame:
    snapshot, frames, size = read_snapshot(store, root, label), [], 0
    for n, file in enumerate(snapshot.files):
        with store.at(file).open("rb") as opened:
            data = opened.read(LARGEST + 1)
        if (size := size + len(data)) > LARGEST:
            raise NFSparkError(f"{root} holds over {LARGEST >> 20} MB, too much to read in memory. Split it.")
        keys = {name: snapshot.partitions[name][n].as_py() for name in snapshot.partitions.column_names}
        frame = _parquet_frame(data, file).assign(**keys)
        # As objects, so that a column that older files lack does not turn whole numbers into floats.
        frames.append(frame.astype(dict.fromkeys(frame.select_dtypes("integer"), object)))
    columns = [field["name"] for field in snapshot.schema["fields"]]
    return (pd.concat(frames, ignore_index=True) if frames else pd.DataFrame()).reindex(columns=columns)


def _parquet_frame(data: bytes, origin: str) -> pd.DataFrame:
    try:
        return pq.ParquetFile(pa.BufferReader(data)).read().to_pandas(integer_object_nulls=True)
    except (pa.ArrowException, OSError):
        raise NFSparkError(f"{origin} is a damaged Parquet file. Copy or write it again.") from None


def _from_file(path: Place, origin: str, names: ColumnNames, files: FileSettings) -> CellGrid:
    with path.open("rb") as file:
        try:
            data = (gzip.GzipFile(fileobj=file) if _is_gzip(file) else file).read(LARGEST + 1)
        except (gzip.BadGzipFile, EOFError, zlib.error):
            raise NFSparkError(f"{origin} is a damaged gzip file. Copy or compress it again.") from None
    if len(data) > LARGEST:
        raise NFSparkError(f"{origin} holds over {LARGEST >> 20} MB, too much to read in memory. Split it.")
    if data.startswith(b"PAR1"):
        return _from_frame(_parquet_frame(data, origin), names, origin)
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
