"""A commented configuration for a log, from its header and first rows. It needs no JVM."""

import gzip
import json
import os
import re
import textwrap
import zlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from nf_spark.errors import NFSparkError
from nf_spark.ingest.dialects import HEAD_BYTES, dialect_of, first_rows
from nf_spark.settings.panel import PanelSettings
from nf_spark.settings.sources import FileSettings
from nf_spark.storage import Place, place_of
from nf_spark.storage.encodings import GZIP
from nf_spark.storage.files import files_under
from nf_spark.storage.parquet import parquet_file
from nf_spark.tables.cells import NO_VALUE, SPACE, Unreadable
from nf_spark.tables.conventions import first_ambiguous, fitting_all
from nf_spark.tables.dates import ORDERS, date_readings
from nf_spark.tables.grid import ColumnNames, folded
from nf_spark.tables.numbers import number_readings
from nf_spark.tables.workbook import is_workbook, read_workbook

# The first cells of each column.
_Head = dict[str, list[Any]]

_ROWS = 2000
# Keywords for each column. Earlier entries match first, so product_category is not the item, nor total_price the price.
_WORDS = {
    "time": "timestamp datetime soldat date time day",
    "category": "category group commodity cat department aisle class",
    "quantity": "quantity qty units count",
    "amount": "amount total sales spend revenue paid value",
    "price": "price",
    "zone": "zone store branch shop outlet",
    "household_id": "household hshd hh customer cust card loyalty member shopper client user panelist",
    "item_id": "item product upc ean gtin sku barcode stockcode article plu prod",
}
_NOT_THESE = {"discount", "disc", "tax", "vat", "cost", "coupon"}
_NOT_IDS = {"name", "description", "desc", "type"}
_READERS: dict[str, Callable[[Any], Any]] = {"time": date_readings}
_READERS |= dict.fromkeys(("quantity", "amount", "price"), number_readings)
_MEANINGS = {
    "household_id": "who bought: a loyalty card or an account",
    "time": "when, with or without a time of day",
    "item_id": "what was bought",
    "category": "a group of substitutes",
    "quantity": "how many units",
    "amount": "the line's total",
    "price": "the price of one unit",
}


def first_settings(log: str, out: Place) -> tuple[str, list[str]]:
    """The text for the file `out`, and the columns that the user has yet to name in it."""
    sample = _sample(place := place_of(log))
    found = _guess_columns(sample)
    priced = ("quantity", "amount") if "amount" in found and "quantity" in found else ("quantity", "price")
    if "price" in priced and "price" not in found and "amount" in found:
        found["price"] = found["amount"]
    wanted = ["household_id", "time", "item_id", "category", *(key for key in priced if key in {*found, "price"})]
    path = os.path.relpath(place, out.parent) if isinstance(place, Path) and isinstance(out, Path) else str(place)
    lines = [
        "# Settings for nf-spark. The columns were guessed from their names: check each against its meaning.",
        *(f"# {line}" for line in textwrap.wrap(f"The log has: {', '.join(sample)}", 116)),
        "version: 1\n\ntransactions:",
        f"  path: {_quoted(path)}",
        "  columns:",
        *(
            f"    {key}: {_quoted(found.get(key))}  # {_describe(key, sample.get(found.get(key, '')))}"
            for key in wanted
        ),
        f"    # zone: {_quoted(found.get('zone', 'STORE'))}  # only if each store has enough sales to show its prices",
        *_date_order(sample.get(found.get("time", ""), [])),
        _FURTHER.format(panel=PanelSettings(preset="store")),
    ]
    return "\n".join(lines), [key for key in wanted if key not in found]


def _quoted(text: str | None) -> str:
    return json.dumps(text, ensure_ascii=False)


def _describe(key: str, cells: list[Any] | None) -> str:
    if cells is None:
        return f"NOT FOUND. Name the column that says {_MEANINGS[key]}"
    # Card numbers stay out of a file that may be shared.
    examples = [] if key == "household_id" else list(dict.fromkeys(" ".join(str(cell).split())[:25] for cell in cells))
    return _MEANINGS[key] + (f", such as {' or '.join(examples[:2])}" if examples else "")


def _date_order(cells: list[Any]) -> list[str]:
    readings = _readable(date_readings, cells)
    fitting = fitting_all(readings, ORDERS)
    if first_ambiguous(readings, fitting) is None:
        return []
    return [f"  # date_order: {fitting[0]}  # or {' or '.join(fitting[1:])}; needed unless later rows show which"]


def _readable(read: Callable[[Any], Any], cells: list[Any]) -> list[Any]:
    readings = []
    for cell in cells:
        with suppress(Unreadable):
            readings.append(read(cell))
    return readings


def _guess_columns(sample: _Head) -> dict[str, str]:
    found: dict[str, str] = {}
    for key, words in _WORDS.items():
        ranks = {}
        for name in (name for name in sample if name not in found.values()):
            parts = {folded(name), *re.findall(r"[a-z]+", re.sub("(?<=[a-z])(?=[A-Z])", " ", name).casefold())}
            parts.add(folded(name).removesuffix("id"))
            fits = key not in _READERS or 2 * len(_readable(_READERS[key], sample[name])) > len(sample[name])
            rank = next((n for n, word in enumerate(words.split()) if word in parts), None)
            if fits and rank is not None and not parts & _NOT_THESE:
                ranks[name] = key.endswith("_id") and bool(parts & _NOT_IDS), rank, len(name)
        if ranks:
            found[key] = min(ranks, key=ranks.__getitem__)
    return found


def _sample(place: Place) -> _Head:
    """The first filled cells of each column, from a folder's first file."""
    listed = [name for name, facts in files_under(place).items() if facts.size]
    names = [name for name in listed if name == "." or not re.search(r"(^|/)([._]|~\$)", name)]
    if not names:
        raise NFSparkError(f"{place} does not exist, or is empty. Name a file of receipt lines, or a folder of them.")
    try:
        cells = _cells(place / names[0])
    except (OSError, EOFError, zlib.error) as error:
        raise NFSparkError(f"Cannot read {place / names[0]}: {error}") from None
    return {
        name: [
            cell for cell in column[:_ROWS] if cell is not None and str(cell).strip(SPACE).casefold() not in NO_VALUE
        ]
        for name, column in cells.items()
    }


def _cells(path: Place) -> _Head:
    names = ColumnNames((), ())
    with path.open("rb") as file:
        gzipped = file.read(2) == GZIP
        file.seek(0)
        head = (gzip.GzipFile(fileobj=file) if gzipped else file).read(HEAD_BYTES)
    if head.startswith(b"PAR1"):
        with parquet_file(path) as parquet:
            return next(
                (batch.to_pandas(integer_object_nulls=True).to_dict("list") for batch in parquet.iter_batches(_ROWS)),
                {},
            )
    if is_workbook(head, str(path)):
        return read_workbook(path.read_bytes(), names, str(path)).cells
    if (dialect := dialect_of(head, names, FileSettings(), str(path))) is None:
        raise NFSparkError(f"{path} is empty.")
    rows = [cells for _, cells in first_rows(head.decode(dialect.encoding, "replace"), dialect.delimiter, _ROWS)]
    body = [cells for cells in rows[len(dialect.titles) + 1 :] if len(cells) == len(dialect.header)]
    return {name: [cells[n] for cells in body] for n, name in enumerate(dialect.header) if name}


_FURTHER = """\
  # time_zone: UTC  # of the written times, if that is not the stores' own

# A product table may give the categories, in place of the log's column, and also names and costs.
# products:
#   path: products.csv
#   columns: {{item_id: UPC, category: GROUP, name: DESCRIPTION, cost: UNIT_COST}}

# Without promotions, price effects include those of displays and advertising.
# promotions:
#   path: promotions.csv
#   columns: {{item_id: UPC, start: FROM, end: TO}}  # and zone, if they differ by store
#   features: [DISPLAY, MAILER]

# `prepare` prints what each filter has removed.
panel:
  preset: store  # every household, category and line; study is the paper's narrower sample
  # time_zone: America/New_York  # the stores', which decides where a day ends
  # shared_prices: true  # if stores are zones for their promotions, and all have the same prices
  min_item_purchases: {panel.min_item_purchases}
  # split: {{test_weeks: {panel.split.test_weeks}}}  # the last weeks are the test; a short log gets fewer
  category_rules:
    exclude: []  # such as fuel, deposits and coupons

model:
  preset: default  # or paper, or a baseline such as counting
"""
