"""A sample of a log's rows: blocks of consecutive rows, spread over its files and through each of them.

Logs are sorted, so their first rows alone may show one day, one store or one household.
"""

import gzip
import io
import re
import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import IO, Any, TypeVar
from urllib.parse import unquote

import pandas as pd
import pyarrow as pa

from nf_spark.errors import NFSparkError
from nf_spark.ingest.dialects import HEAD_BYTES, Dialect, dialect_of, first_rows
from nf_spark.settings.sources import FileSettings
from nf_spark.storage import Place
from nf_spark.storage.delta import read_snapshot
from nf_spark.storage.encodings import GZIP
from nf_spark.storage.files import files_under
from nf_spark.storage.parquet import parquet_file
from nf_spark.storage.table_formats import ArrowFiles, refuse_table_files, table_format
from nf_spark.tables.grid import ColumnNames, folded
from nf_spark.tables.workbook import is_workbook, read_workbook

_T = TypeVar("_T")
# The columns that each file lacks, with their values.
_Files = dict[Place, dict[str, Any]]

BLOCKS, BLOCK_ROWS = 8, 5000
_MOST_FILES = 32
_MOST_BLOCK_BYTES = 2**22
# A Parquet row group can only be read from its start.
_MOST_ROWS_SCANNED = 2**21


@dataclass(frozen=True)
class Sample:
    """`cells` are as written. `strangers` are files of the folder that hold another table."""

    cells: pd.DataFrame
    strangers: list[str]


class _AnyNames(ColumnNames):
    """The header is the first of the fullest rows. pandas and R leave its first cell blank."""

    def __init__(self) -> None:
        super().__init__((), ())

    def header_score(self, cells: Sequence[Any]) -> tuple[int, int, int]:
        return 0, 0, bool(cells) + sum(cell is not None for cell in cells[1:])


def sample_of(place: Place) -> Sample:
    store = ArrowFiles(place)
    files = _live_files(store, place) if table_format(store, str(place)) == "Delta" else _data_files(store, place)
    paths = _spread(list(files), _MOST_FILES)
    blocks = max(1, BLOCKS // len(paths))
    rows = BLOCKS * BLOCK_ROWS // (blocks * len(paths))
    tables = {}
    for path in paths:
        try:
            if (table := _cells(path, blocks, rows)) is not None:
                tables[path] = table.assign(**{key: value for key, value in files[path].items() if key not in table})
        except (OSError, EOFError, zlib.error) as error:
            raise NFSparkError(f"Cannot read {path}: {error}") from None
    if not tables:
        raise NFSparkError(f"{paths[0]} is empty.")
    return _stacked(tables)


def _data_files(store: ArrowFiles, place: Place) -> _Files:
    listed = [name for name, facts in files_under(place).items() if facts.size]
    names = [name for name in listed if name == "." or not re.search(r"(^|/)([._]|~\$)", name)]
    if not names:
        raise NFSparkError(f"{place} does not exist, or is empty. Name a file of receipt lines, or a folder of them.")
    refuse_table_files(store, (str(place / name) for name in names), "init")
    partitions = {name: re.findall("([^/=]+)=([^/]*)/", name) for name in names}
    return {place / name: {key: unquote(value) for key, value in pairs} for name, pairs in partitions.items()}


def _live_files(store: ArrowFiles, place: Place) -> _Files:
    """Of a Delta table. Its older files may lack columns that were added later."""
    snapshot = read_snapshot(store, str(place), "init")
    if not snapshot.files:
        raise NFSparkError(f"Version {snapshot.version} of the Delta table {place} is empty.")
    blanks = dict.fromkeys(field["name"] for field in snapshot.schema["fields"] if isinstance(field["type"], str))
    partitions = snapshot.partitions.to_pylist() or [{}] * len(snapshot.files)
    by_file = dict(zip(snapshot.files, partitions, strict=True))
    return {store.at(file): blanks | by_file[file] for file in sorted(by_file)}


def _stacked(tables: dict[Place, pd.DataFrame]) -> Sample:
    """The rows of the files that have most of the first one's columns."""
    known = {folded(name): name for name in next(iter(tables.values()))}
    alike, strangers = [], []
    for file, table in tables.items():
        if 4 * len(known.keys() & set(map(folded, table))) < 3 * len(known):
            strangers.append(file.name)
        else:
            inexact = {name: known.get(folded(name), name) for name in table if name not in known.values()}
            alike.append(table.rename(columns={old: new for old, new in inexact.items() if new not in table}))
    return Sample(pd.concat(alike, ignore_index=True), strangers)


def _spread(things: Sequence[_T], most: int) -> list[_T]:
    """Evenly spaced, from the first to the last."""
    if len(things) <= most:
        return list(things)
    return [things[n * (len(things) - 1) // max(1, most - 1)] for n in range(most)]


def _cells(path: Place, blocks: int, rows: int) -> pd.DataFrame | None:
    """None for a blank file."""
    names = _AnyNames()
    with path.open("rb") as opened:
        gzipped = opened.read(2) == GZIP
        opened.seek(0)
        file: IO[bytes] = gzip.GzipFile(fileobj=opened) if gzipped else opened  # type: ignore[assignment]
        head = file.read(HEAD_BYTES)
        if head.startswith(b"PAR1"):
            return _parquet_cells(path, blocks, rows)
        if is_workbook(head, str(path)):
            sheet = pd.DataFrame(read_workbook(path.read_bytes(), names, str(path)).cells, dtype=object)
            return sheet[(sheet.index // rows).isin(_spread(range(-(-len(sheet) // rows)), blocks))]
        if (dialect := dialect_of(head, names, FileSettings(), str(path))) is None:
            return None
        block_bytes = min(_MOST_BLOCK_BYTES, rows * len(head) // max(1, head.count(b"\n") or head.count(b"\r")))
        can_seek = not gzipped and not dialect.encoding.startswith(("utf-16", "utf-32"))
        return _delimited_cells(_text_blocks(file, blocks, max(HEAD_BYTES, block_bytes), can_seek), dialect)


def _text_blocks(file: IO[bytes], blocks: int, size: int, can_seek: bool) -> list[tuple[bytes, bool]]:
    """Each block, and whether it ends with the file."""
    total = file.seek(0, io.SEEK_END) if can_seek else 0
    if blocks == 1 or total <= blocks * size:
        blocks, size = 1, blocks * size
    found = []
    for n in range(blocks):
        file.seek(n * (total - size) // max(1, blocks - 1))
        found.append((file.read(size), not file.read(1)))
    return found


def _delimited_cells(blocks: list[tuple[bytes, bool]], dialect: Dialect) -> pd.DataFrame:
    body = []
    for n, (data, is_last) in enumerate(blocks):
        text = data.decode(dialect.encoding, "replace").lstrip("\ufeff")
        # A later block starts in the middle of a line.
        text = re.sub(r"\A[^\r\n]*", "", text) if n else text
        found = [cells for _, cells in first_rows(text, dialect.delimiter, len(text))]
        body += found[0 if n else len(dialect.titles) + 1 : None if is_last else -1]
    header = [name or None for name in dialect.header]
    table = pd.DataFrame([cells for cells in body if len(cells) == len(header) and cells != header], dtype=object)
    return pd.DataFrame({name: table.get(n, []) for n, name in enumerate(header) if name}, dtype=object)


def _parquet_cells(path: Place, blocks: int, rows: int) -> pd.DataFrame:
    with parquet_file(path) as file:
        flat = [field.name for field in file.schema_arrow if not pa.types.is_nested(field.type)]
        groups = _spread(range(file.num_row_groups), blocks)
        if file.metadata.num_rows <= blocks * rows:
            batches = file.read(flat).to_batches()
        else:
            batches = []
            for group in groups:
                scanned = min(file.metadata.row_group(group).num_rows, _MOST_ROWS_SCANNED // len(groups))
                wanted = _spread(range(-(-scanned // rows)), blocks // len(groups))
                numbered = zip(range(max(wanted, default=-1) + 1), file.iter_batches(rows, [group], flat), strict=False)
                batches += [batch for n, batch in numbered if n in wanted]
    cells = {name: [cell for batch in batches for cell in batch.column(name).to_pylist()] for name in flat}
    return pd.DataFrame(cells, dtype=object)
