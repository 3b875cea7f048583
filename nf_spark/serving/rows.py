"""The rows that a packaged model is asked to score, checked and indexed. Each row is parsed independently."""

import json
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from datetime import date
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from nf_spark.errors import NFSparkError, suggest
from nf_spark.tables.cells import NO_VALUE, Unreadable, as_flag, as_id, as_optional_name
from nf_spark.tables.columns import RawColumn
from nf_spark.tables.dates import as_date
from nf_spark.tables.numbers import as_number

# Of ids, only the empty one is missing. "NA" is an unknown household, which gets the population's prediction.
_EMPTY = frozenset({""})


@dataclass(frozen=True, eq=False)
class ItemOverrides:
    """Values for some items, by item number."""

    item: np.ndarray
    value: np.ndarray


@dataclass(frozen=True)
class Scope:
    """What rows may refer to. `zones` is empty if all share their prices and stock."""

    item_ids: pd.Index
    zones: list[str]
    first_date: date


@dataclass(frozen=True, eq=False)
class ScoringRequest:
    """`table` has a column for each input. In it, price and available are NaN where the row does not override them,
    and other_prices and other_available are positions in `overrides`, or -1."""

    table: pd.DataFrame
    overrides: dict[str, list[ItemOverrides]]


def read_rows(frame: pd.DataFrame, scope: Scope) -> ScoringRequest:
    # The parser, the markers of a missing value, the type and the default. A required input has no default.
    inputs: dict[str, tuple[Callable[[Any], Any], frozenset[str], type, Any]] = {
        "household_id": (as_id, _EMPTY, object, None),
        "date": (partial(_day, scope), NO_VALUE, int, None),
        "item_id": (partial(_item, scope), _EMPTY, int, None),
        "zone": (partial(_zone, scope), _EMPTY, int, None if len(scope.zones) > 1 else 0),
        "price": (_price, NO_VALUE, float, np.nan),
        "available": (as_flag, NO_VALUE, float, np.nan),
    }
    columns = {}
    for name, (parse, missing, kind, default) in inputs.items():
        codes, values = _column(frame, name).distinct(parse, missing)
        if default is None and None in values:
            zones = f" Prices or stock differ by zone: {', '.join(scope.zones[:30])}." if name == "zone" else ""
            row = np.argmax(codes == values.index(None)) + 1
            raise NFSparkError(f"Row {row} has no {name}. Give every row one.{zones}")
        columns[name] = np.array([default if value is None else value for value in values], kind)[codes]
    codes, names = _column(frame, "zone").distinct(as_optional_name, _EMPTY)
    columns["zone_name"] = np.array([name or "" for name in names], object)[codes]
    overrides = {}
    for name, parse in (("other_prices", _price), ("other_available", as_flag)):
        codes, values = _column(frame, name).distinct(partial(_overrides, scope, parse))
        given = np.array([value is not None for value in values], bool)
        columns[name] = np.where(given, given.cumsum() - 1, -1)[codes]
        overrides[name] = [value for value in values if value is not None]
    return ScoringRequest(pd.DataFrame(columns).rename(columns={"date": "day", "item_id": "item"}), overrides)


def _column(frame: pd.DataFrame, name: str) -> RawColumn:
    cells = frame[name] if name in frame else pd.Series(np.full(len(frame), np.nan))
    if name.startswith("other_") and cells.dtype == object:
        # A JSON request or a Spark map holds objects in place of their text.
        cells = cells.map(_as_json, na_action="ignore")
    return RawColumn(name, cells, lambda row: f"Row {row + 1}")


def _as_json(cell: Any) -> Any:
    if isinstance(cell, Mapping):
        plain = {str(key): value.item() if isinstance(value, np.generic) else value for key, value in cell.items()}
        return json.dumps(plain, default=str)
    return cell


def _day(scope: Scope, cell: Any) -> int:
    if (day := as_date(cell)) < scope.first_date:
        raise Unreadable(f"is before the model has any prices. Give a date from {scope.first_date} on.")
    return (day - date(1970, 1, 1)).days


def _item(scope: Scope, cell: Any) -> int:
    if (item_id := as_id(cell)) not in scope.item_ids:
        raise Unreadable("is not one of the model's items. Give its id as text, with any leading zeros.")
    return int(scope.item_ids.get_loc(item_id))


def _zone(scope: Scope, cell: Any) -> int:
    if scope.zones and as_id(cell) not in scope.zones:
        raise Unreadable(f"is not one of the model's zones. {suggest(as_id(cell), scope.zones)}")
    return scope.zones.index(as_id(cell)) if scope.zones else 0


def _price(cell: Any) -> float:
    unusable = isinstance(cell, bool | np.bool_) or (isinstance(cell, float) and not math.isfinite(cell))
    if unusable or (price := as_number(cell)) <= 0:
        raise Unreadable("is not a number above zero. To take an item off sale, make it unavailable.")
    return price


def _overrides(scope: Scope, parse: Callable[[Any], Any], cell: Any) -> ItemOverrides:
    try:
        given = json.loads(cell, parse_int=float)
    except (TypeError, ValueError, RecursionError):
        given = None
    if not isinstance(given, dict):
        raise Unreadable('is not a JSON object. Write it like {"ITEM_ID": 1.99} or {"ITEM_ID": false}.')
    values = {}
    for item_id, value in given.items():
        try:
            item = _item(scope, item_id)
            if value is not None:
                values[item] = parse(value)
        except Unreadable as reason:
            raise Unreadable(f"has an entry for '{item_id}' that {reason}") from None
    return ItemOverrides(np.array(list(values), int), np.array(list(values.values()), float))
