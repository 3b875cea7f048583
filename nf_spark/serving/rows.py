"""The rows that a packaged model is asked to score, checked and numbered. No row's reading depends on another's."""

import json
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from datetime import date
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from nf_spark.errors import NFSparkError, suggest
from nf_spark.tables.cells import Unreadable, as_flag, as_id
from nf_spark.tables.dates import date_readings
from nf_spark.tables.grid import trimmed


@dataclass(frozen=True, eq=False)
class Overrides:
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
class Rows:
    """`table` has a column for each input. In it, price and available are NaN where the row leaves them be, and
    other_prices and other_available are positions in `overrides`, or -1."""

    table: pd.DataFrame
    overrides: dict[str, list[Overrides]]


def read_rows(frame: pd.DataFrame, scope: Scope) -> Rows:
    readers: dict[str, tuple[Callable[[Any], Any], type, Any]] = {
        "household_id": (as_id, object, None),
        "date": (partial(_day, scope), int, None),
        "item_id": (partial(_item, scope), int, None),
        "zone": (partial(_zone, scope), int, None if len(scope.zones) > 1 else 0),
        "price": (_price, float, np.nan),
        "available": (as_flag, float, np.nan),
    }
    columns, overrides = {}, {}
    for name, (read, kind, default) in readers.items():
        codes, values = _distinct(frame, name, read)
        if default is None and (codes < 0).any():
            zones = f" Prices or stock differ by zone: {', '.join(scope.zones[:30])}." if name == "zone" else ""
            raise NFSparkError(f"Row {np.argmax(codes < 0) + 1} has no {name}. Give every row one.{zones}")
        # A blank's position, -1, finds the default.
        columns[name] = pd.Series(values if default is None else [*values, default], dtype=kind).to_numpy()[codes]
    for name, read in (("other_prices", _price), ("other_available", as_flag)):
        columns[name], overrides[name] = _distinct(frame, name, partial(_overrides, scope, read))
    codes, names = _distinct(frame, "zone", str)
    columns["zone_name"] = np.array([*names, ""], object)[codes]
    return Rows(pd.DataFrame(columns).rename(columns={"date": "day", "item_id": "item"}), overrides)


def _distinct(frame: pd.DataFrame, name: str, read: Callable[[Any], Any]) -> tuple[np.ndarray, list[Any]]:
    """Each row's position among the column's values, or -1 if it is blank, and those values, read once each."""
    if name not in frame:
        return np.full(len(frame), -1), []
    try:
        codes, cells = pd.factorize(frame[name])
    except TypeError:
        # A JSON request or a Spark map brings objects in place of their text.
        codes, cells = pd.factorize(frame[name].map(_as_json, na_action="ignore"))
    values: list[Any] = []
    places = np.full(len(cells) + 1, -1)
    for code, cell in enumerate(map(trimmed, cells)):
        if cell is not None:
            try:
                values.append(read(cell))
            except Unreadable as reason:
                row = np.argmax(codes == code) + 1
                raise NFSparkError(f"Row {row}: {name} '{str(cell)[:200]}' {reason}") from None
            places[code] = len(values) - 1
    return places[codes], values


def _as_json(cell: Any) -> Any:
    if isinstance(cell, Mapping):
        plain = {str(key): value.item() if isinstance(value, np.generic) else value for key, value in cell.items()}
        return json.dumps(plain, default=str)
    return str(cell) if isinstance(cell, list | np.ndarray) else cell


def _day(scope: Scope, cell: Any) -> int:
    day, *others = set(date_readings(cell).values())
    if others:
        raise Unreadable("can be read in more than one way. Write it like 2024-03-31.")
    if day < scope.first_date:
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
    if isinstance(cell, bool) or not isinstance(cell, Real) or not 0 < float(cell) < math.inf:
        raise Unreadable("is not a number above zero. To take an item off sale, make it unavailable.")
    return float(cell)


def _overrides(scope: Scope, read: Callable[[Any], Any], cell: Any) -> Overrides:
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
                values[item] = read(value)
        except Unreadable as reason:
            raise Unreadable(f"has an entry for '{item_id}' that {reason}") from None
    return Overrides(np.array(list(values), int), np.array(list(values.values()), float))
