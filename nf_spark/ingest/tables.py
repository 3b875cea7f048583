"""The ready-made tables of `prepare --tables`, typed but otherwise as they are."""

import os
import re

from pyspark.sql import DataFrame

from nf_spark.errors import NFSparkError, suggest
from nf_spark.ingest.columns import ColumnKind, Field, find_column
from nf_spark.ingest.reader import Reader
from nf_spark.panel.findings import Finding, record
from nf_spark.settings.sources import Feature, FileSettings, Source
from nf_spark.storage import Place

# For each table: the columns that it must have, and those that it may have.
_COLUMNS: dict[str, tuple[dict[str, ColumnKind], dict[str, ColumnKind]]] = {
    "trips": ({"household_id": "id", "date": "date"}, {"split": "text", "zone": "text"}),
    "choices": ({"household_id": "id", "date": "date", "item_id": "id"}, {"quantity": "number", "amount": "number"}),
    "items": (
        {"item_id": "id", "category": "text"},
        {"class": "text", "subclass": "text", "cost": "number", "name": "text"},
    ),
    "prices": ({"item_id": "id", "date": "date", "price": "number"}, {"zone": "text", "regular_price": "number"}),
    "availability": ({"item_id": "id", "date": "date", "available": "flag"}, {"zone": "text"}),
    "promotions": ({"item_id": "id", "date": "date"}, {"zone": "text"}),
    "promotion_coverage": ({"first": "date", "last": "date"}, {"zone": "text"}),
    "households": ({"household_id": "id"}, {}),
    "categories": ({"category": "text"}, {}),
}
_ESSENTIAL = ("trips", "choices", "items", "prices")
_WITH_FEATURES = ("items", "households", "categories", "promotions")
_MAY_BE_BLANK = ("class", "subclass", "cost", "name", "amount", "regular_price")
_SUFFIXES = (".parquet", ".csv", ".csv.gz", ".tsv", ".tsv.gz", ".xlsx", "")


def read_tables(reader: Reader, folder: Place | None, files: FileSettings) -> dict[str, DataFrame]:
    """Read the tables from `folder`, or from the reader's DataFrames if there is none."""
    for name in reader.frames:
        if name not in _COLUMNS:
            raise NFSparkError(f"There is no table called '{name}'. {suggest(name, _COLUMNS)}")
    if folder is not None and not folder.is_dir():
        raise NFSparkError(f"The tables folder {folder} does not exist.")
    paths = {name: _find(folder, name) if folder else None for name in _COLUMNS}
    present = [name for name in _COLUMNS if paths[name] or name in reader.frames]
    for name in _ESSENTIAL:
        if name not in present:
            where = f" There is no {name}.parquet or {name}.csv in {folder}." if folder else ""
            raise NFSparkError(f"The {name} table is missing.{where}")
    return {
        name: _read(reader, name, Source(path=paths[name], max_rejected_share=0, **dict(files))) for name in present
    }


def _find(folder: Place, name: str) -> str | None:
    found = [path for suffix in _SUFFIXES if (path := folder / f"{name}{suffix}").exists()]
    if len(found) > 1:
        raise NFSparkError(f"{folder} holds both {found[0].name} and {found[1].name}. Keep one.")
    return os.fspath(found[0]) if found else None


def _read(reader: Reader, label: str, source: Source) -> DataFrame:
    essential, optional = _COLUMNS[label]
    opened = reader.open(label, "files", source, [*essential, *optional])
    raw = opened.raw
    fields = [Field(name, name, kind, required=True) for name, kind in essential.items()]
    fields += [
        Field(name, name, kind, name not in _MAY_BE_BLANK) for name, kind in optional.items() if find_column(raw, name)
    ]
    used = {find_column(raw, field.written) for field in fields}
    further = [name for name in raw.columns if name not in used and not re.fullmatch(r"__.*|_c\d+", name)]
    if further and label not in _WITH_FEATURES:
        message = f"{label}: ignoring the columns {', '.join(further)}."
        record(Finding("ignored_columns", "warning", message, len(further), "columns", further[0], "--tables"))
    return reader.typed(opened, fields, dict.fromkeys(further if label in _WITH_FEATURES else (), Feature()))
