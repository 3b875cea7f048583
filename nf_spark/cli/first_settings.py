"""A commented configuration for a log, with the columns that `guessing` finds in a sample of it."""

import json
import os
import re
import textwrap
from collections.abc import Iterator
from pathlib import Path

from nf_spark.cli.guessing.columns import Column
from nf_spark.cli.guessing.discounts import GROSS
from nf_spark.cli.guessing.evidence import Candidate, percent
from nf_spark.cli.guessing.mapping import Guess, guess
from nf_spark.cli.guessing.names import is_opaque
from nf_spark.cli.guessing.row_filters import RowFilter
from nf_spark.cli.guessing.sample import Sample, sample_of
from nf_spark.settings.panel import PanelSettings
from nf_spark.storage import Place, place_of

_REQUIRED = ("household_id", "time", "item_id", "category", "money")
_MEANINGS = {
    "household_id": "who bought: a loyalty card or an account",
    "time": "when, with or without a time of day",
    "item_id": "what was bought",
    "category": "a group of substitutes",
    "quantity": "how many units",
    "amount": "the line's total",
    "price": "the price of one unit",
    "receipt": "the receipt or order",
    "zone": "the store",
    "regular_price": "the price of one unit before any cut",
    "discount": "what came off the line's total",
}
_ROLES = (*_REQUIRED[:-1], "quantity", "money", "receipt", "zone", "regular_price", "discount")
_RUNNERS_UP = 3


def first_settings(log: str, out: Place) -> tuple[str, list[str]]:
    """The text for the file `out`, and the settings that the user has yet to fill in there."""
    sample = sample_of(place := place_of(log))
    found = guess(sample.cells)
    path = os.path.relpath(place, out.parent) if isinstance(place, Path) and isinstance(out, Path) else str(place)
    time = found.chosen["time"].column if "time" in found.chosen else None
    lines = [
        "# Settings for nf-spark. The columns were guessed from names and values: check each against its meaning.",
        *_comment(f"The log has: {', '.join(sample.cells)}", 0),
        "version: 1\n\ntransactions:",
        f"  path: {_quoted(path)}",
        *_about(sample, found),
        "  columns:",
        *(line for role in _ROLES for line in _column(role, found)),
        *(_time_settings(time) if time else ()),
        *_filters(found.filters),
        _FURTHER.format(panel=PanelSettings(preset="store")),
    ]
    unset = [_key(role, found) for role in _REQUIRED if role not in found.chosen]
    return "\n".join(lines), unset + ["first_date"] * bool(time and time.time_unit == "days")


def _quoted(text: str) -> str:
    escaped = json.dumps(text, ensure_ascii=False)
    return "".join(letter if letter.isprintable() else f"\\U{ord(letter):08x}" for letter in escaped)


def _printable(text: str) -> str:
    return " ".join("".join(letter if letter.isprintable() else " " for letter in text).split())


def _comment(text: str, indent: int) -> list[str]:
    start = " " * indent + "# "
    return textwrap.wrap(_printable(text), 118, initial_indent=start, subsequent_indent=f"{start}  ")


def _about(sample: Sample, found: Guess) -> Iterator[str]:
    kind = f" It looks like {found.export.name}." if found.export else ""
    yield from _comment(f"The figures below are from {len(sample.cells):,} of its rows.{kind}", 2)
    if any(re.fullmatch(r"\d+[-/.,]\d[-/.,:\d T]*", name) for name in sample.cells):
        yield from _comment("CHECK: the first row holds values. Give the file a header that names its columns.", 2)
    if sample.strangers:
        files = ", ".join(sample.strangers[:5])
        yield from _comment(f"CHECK: other tables lie in this folder ({files}). Name the receipt lines alone.", 2)


def _key(role: str, found: Guess) -> str:
    if role != "money":
        return role
    return "amount" if role in found.chosen and found.chosen[role].is_total else "price"


def _column(role: str, found: Guess) -> Iterator[str]:
    key, chosen, others = _key(role, found), found.chosen.get(role), found.others[role]
    if chosen:
        name, discount = _quoted(chosen.column.name), found.chosen.get("discount")
        if key == "amount" and discount and discount.is_added:
            name = f"[{name}, {_quoted(discount.column.name)}]"
        yield f"    {key}: {name}  # {_describe(key, chosen.column)}"
        if chosen.facts:
            yield from _comment("; ".join(chosen.facts), 6)
        for doubt in ["its values alone suggest this column"] * (not chosen.named) + chosen.doubts:
            yield from _comment(f"CHECK: {doubt}", 6)
    elif role in _REQUIRED:
        yield f"    {key}: null  # NOT FOUND. Name the column that says {_MEANINGS[key]}"
        yield from _comment(_ELSEWHERE.get(role, ""), 6)
    elif others:
        yield f"    # {key}:  # {_MEANINGS[key]}"
    for other in others[:_RUNNERS_UP]:
        yield from _comment(_runner_up(other, role), 6)
    if role == "discount" and not chosen and any(other.fault == GROSS for other in others):
        yield from _comment("CHECK: price cuts given as this discount will be missed. Map what was paid instead.", 6)


def _describe(key: str, column: Column) -> str:
    # Card numbers stay out of a file that may be shared, also where a guess has put them in another role.
    is_private = key in ("household_id", "receipt") or (is_opaque(column.concepts) and column.time_unit != "date")
    examples = [] if is_private else [_printable(label)[:25] for label in column.labels[:2]]
    return _MEANINGS[key] + (f", such as {' or '.join(examples)}" if examples else "")


def _runner_up(other: Candidate, role: str) -> str:
    name = _quoted(other.column.name)
    if other.fault:
        return f"not {name}: {other.fault}"
    key = (" as amount" if other.is_total else " as price") if role == "money" else ""
    reasons = "; ".join([*other.facts, *other.doubts][:2])
    return f"runner-up {name}{key}" + (f": {reasons}" if reasons else "")


def _time_settings(time: Column) -> Iterator[str]:
    if time.time_unit == "days":
        yield "  first_date: null  # NOT FOUND. The times count days: give the date of day 1, such as 2024-01-01"
    elif time.time_unit == "excel":
        yield "  time_unit: excel  # a spreadsheet's serial numbers"
    elif time.time_unit != "date":
        yield f"  time_unit: {time.time_unit}  # since 1970, in UTC; set panel.time_zone to the stores' own"
    elif orders := time.open_date_orders:
        yield f"  # date_order: {orders[0]}  # or {' or '.join(orders[1:])}; needed unless later rows show which"


def _filters(filters: list[RowFilter]) -> Iterator[str]:
    for setting in ("where", "where_not"):
        if certain := [one for one in filters if one.setting == setting and one.certain]:
            yield f"  {setting}:  # {'the rows to keep' if setting == 'where' else 'the rows to leave out'}"
        for one in certain:
            yield f"    {_condition(one)}  # leaves out {percent(1 - one.kept.mean())} of the rows"
            if one.values:
                yield from _comment(f"it has {_shares(one.column)}", 6)
            if one.is_partial:
                yield from _comment("CHECK: only an order's first line has a value, so its other lines stay", 6)
    for one in (one for one in filters if not one.certain):
        name = _quoted(one.column.name)
        yield from _comment(f"CHECK: {name} has {_shares(one.column)}. If only some are purchases, list them:", 2)
        yield f"  # {one.setting}: {{{_condition(one)}}}"


def _condition(one: RowFilter) -> str:
    return f"{_quoted(one.column.name)}: [{', '.join(map(_quoted, one.values)) or 'null'}]"


def _shares(column: Column) -> str:
    counted = sorted(zip(column.labels, column.counts, strict=True), key=lambda pair: -pair[1])
    return ", ".join(f"{label[:25]} ({percent(count / len(column.codes))})" for label, count in counted[:10])


_JOIN = "If another table has it, such as that of orders, add it under transactions.join."
_ELSEWHERE = {"household_id": _JOIN, "time": _JOIN, "category": "Or leave it, and name a product table below."}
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
  # shared_prices: true  # if all stores are known to have the same prices
  min_item_purchases: {panel.min_item_purchases}
  # split: {{test_weeks: {panel.split.test_weeks}}}  # the last weeks are the test; a short log gets fewer
  category_rules:
    exclude: []  # such as fuel, deposits and coupons

model:
  preset: default  # or paper, or a baseline such as counting
"""
