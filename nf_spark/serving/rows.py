"""The rows that a packaged model is asked to score, checked and indexed. Each row is parsed independently."""

import json
import logging
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from datetime import date
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from nf_spark.errors import NFSparkError, suggest
from nf_spark.estimators.promotion_columns import PromotionEncoding
from nf_spark.tables.cells import NO_VALUE, Unreadable, as_flag, as_id, as_optional_name
from nf_spark.tables.columns import RawColumn
from nf_spark.tables.dates import as_date
from nf_spark.tables.numbers import LEAST_PRICE, MOST_PRICE, as_number

log = logging.getLogger(__name__)

# Of ids, only the empty one is missing. "NA" is an unknown household, which gets the population's prediction.
_EMPTY = frozenset({""})
# The inputs that are JSON objects by item id.
OTHERS = ("other_prices", "other_available", "other_regular_prices", "other_promotions")
# Every model's inputs. Its promotion features are further ones, unless they have one of these names.
INPUTS = ("household_id", "date", "item_id", "zone", "price", "regular_price", "available", *OTHERS, "purchases")
_LINE = ("date", "item_id", "quantity", "zone")


@dataclass(frozen=True, eq=False)
class ItemOverrides:
    """Values for some items, by item number."""

    item: np.ndarray
    value: np.ndarray


@dataclass(frozen=True)
class Scope:
    """What rows may refer to. `zones` is empty if all share their prices, stock and promotions."""

    item_ids: pd.Index
    zones: list[str]
    first_date: date
    promotions: PromotionEncoding
    has_cut_term: bool
    has_history: bool


@dataclass(frozen=True, eq=False)
class ScoringRequest:
    """`table` has a column for each input, and one named by `promotion_key` for each feature that is given.

    A value of the row's own item is NaN where the row does not override it. The `OTHERS` are positions in `overrides`,
    whose keys are those columns of own values, and purchases is a position in `purchases`. A blank is -1.
    Each of `purchases` has the day, zone number or -1, item number or -1, and quantity of some lines.
    """

    table: pd.DataFrame
    overrides: dict[str, list[dict[str, ItemOverrides]]]
    purchases: list[list[tuple[int, int, int, float]]]


def promotion_key(feature: str) -> str:
    return f"promotion.{feature}"


def read_rows(frame: pd.DataFrame, scope: Scope) -> ScoringRequest:
    # The parser, the markers of a missing value, the type and the default. A required input has no default.
    inputs: dict[str, tuple[Callable[[Any], Any], frozenset[str], type, Any]] = {
        "household_id": (as_id, _EMPTY, object, None),
        "date": (partial(_day, scope), NO_VALUE, int, None),
        "item_id": (partial(_item, scope), _EMPTY, int, None),
        "zone": (partial(_zone, scope), _EMPTY, int, None if len(scope.zones) > 1 else 0),
        "price": (_price, NO_VALUE, float, np.nan),
        "regular_price": (partial(_regular_price, scope), NO_VALUE, float, np.nan),
        "available": (as_flag, NO_VALUE, float, np.nan),
    }
    columns = {}
    for name, (parse, missing, kind, default) in inputs.items():
        codes, values = _column(frame, name).distinct(parse, missing)
        if default is None and None in values:
            zones = (
                f" Prices, stock or promotions differ by zone: {', '.join(scope.zones[:30])}." if name == "zone" else ""
            )
            row = np.argmax(codes == values.index(None)) + 1
            raise NFSparkError(f"Row {row} has no {name}. Give every row one.{zones}")
        columns[name] = np.array([default if value is None else value for value in values], kind)[codes]
    codes, names = _column(frame, "zone").distinct(as_optional_name, _EMPTY)
    columns["zone_name"] = np.array([name or "" for name in names], object)[codes]
    own = (_column(frame, name) for name in scope.promotions.names if name in frame and name not in INPUTS)
    columns |= {promotion_key(name): values for name, values in scope.promotions.read(own).items()}
    parsers: dict[str, Callable[[Any], Any]] = {
        "other_prices": partial(_overrides, scope, lambda cell: {"price": _price(cell)}),
        "other_available": partial(_overrides, scope, lambda cell: {"available": as_flag(cell)}),
        "other_regular_prices": partial(_overrides, scope, lambda cell: {"regular_price": _regular_price(scope, cell)}),
        "other_promotions": partial(_overrides, scope, partial(_promotion, scope)),
        "purchases": partial(_purchases, scope),
    }
    parsed = {}
    for name, parse in parsers.items():
        codes, values = _column(frame, name).distinct(parse)
        given = np.array([value is not None for value in values], bool)
        columns[name] = np.where(given, given.cumsum() - 1, -1)[codes]
        parsed[name] = [value for value in values if value is not None]
    table, purchases = pd.DataFrame(columns).rename(columns={"date": "day", "item_id": "item"}), parsed.pop("purchases")
    return ScoringRequest(table, parsed, purchases)


def _column(frame: pd.DataFrame, name: str) -> RawColumn:
    cells = frame[name] if name in frame else pd.Series(np.full(len(frame), np.nan))
    if name in (*OTHERS, "purchases") and cells.dtype == object:
        # A JSON request, or a Spark map or array, holds objects in place of their text.
        cells = cells.map(_as_json, na_action="ignore")
    return RawColumn(name, cells, lambda row: f"Row {row + 1}")


def _as_json(cell: Any) -> Any:
    return json.dumps(_plain(cell), default=str) if isinstance(cell, Mapping | list | tuple | np.ndarray) else cell


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {str(key): _plain(one) for key, one in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return list(map(_plain, value))
    return value.item() if isinstance(value, np.generic) else value


def _from_json(cell: Any, **options: Any) -> Any:
    try:
        return json.loads(cell, **options)
    except (TypeError, ValueError, RecursionError):
        return None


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


def _positive(cell: Any, advice: str) -> float:
    unusable = isinstance(cell, bool | np.bool_) or (isinstance(cell, float) and not math.isfinite(cell))
    if unusable or (number := as_number(cell)) <= 0:
        raise Unreadable(f"is not a number above zero. {advice}")
    return number


def _price(cell: Any) -> float:
    if not LEAST_PRICE <= (price := _positive(cell, "To take an item off sale, make it unavailable.")) <= MOST_PRICE:
        raise Unreadable(f"is no price. Give one from {LEAST_PRICE:g} to {MOST_PRICE:g}.")
    return price


def _regular_price(scope: Scope, cell: Any) -> float:
    if not scope.has_cut_term:
        raise Unreadable("cannot be used: this model responds to a temporary cut as to any price. Leave it out.")
    return _price(cell)


def _promotion(scope: Scope, cell: Any) -> dict[str, float]:
    if not isinstance(cell, dict):
        raise Unreadable('is not a JSON object. Write the whole like {"ITEM_ID": {"display": 1}}.')
    if unusable := [name for name in cell if name not in scope.promotions.names]:
        raise Unreadable(f"sets '{unusable[0]}', which cannot be used. {scope.promotions.advice(unusable[0])}")
    try:
        found = scope.promotions.read(RawColumn(name, [one], lambda _: "is unreadable") for name, one in cell.items())
    except NFSparkError as reason:
        raise Unreadable(str(reason)) from None
    return {promotion_key(name): values.item() for name, values in found.items()}


def _overrides(scope: Scope, parse: Callable[[Any], Mapping[str, float]], cell: Any) -> dict[str, ItemOverrides]:
    if not isinstance(given := _from_json(cell, parse_int=float), dict):
        raise Unreadable('is not a JSON object. Write it like {"ITEM_ID": 1.99} or {"ITEM_ID": false}.')
    values: dict[str, dict[int, float]] = {}
    for item_id, value in given.items():
        try:
            item = _item(scope, item_id)
            for name, number in ({} if value is None else parse(value)).items():
                values.setdefault(name, {})[item] = number
        except Unreadable as reason:
            raise Unreadable(f"has an entry for '{item_id}' that {reason}") from None
    return {name: ItemOverrides(np.array(list(own)), np.array([*own.values()], float)) for name, own in values.items()}


def _purchases(scope: Scope, cell: Any) -> list[tuple[int, int, int, float]]:
    if not scope.has_history:
        raise Unreadable("cannot be used: this model has no purchase history. Leave it out.")
    # Numbers stay text, so that a long id keeps its digits.
    given = _from_json(cell, parse_int=str)
    if not (isinstance(given, list) and all(isinstance(line, dict) for line in given)):
        raise Unreadable('is not a JSON list. Write it like [{"date": "2024-03-01", "item_id": "002", "quantity": 2}].')
    return [_line(scope, line) for line in given]


def _line(scope: Scope, line: dict[str, Any]) -> tuple[int, int, int, float]:
    """A line without an item, or with one that the model does not know, counts as a visit."""
    if unknown := [name for name in line if name not in _LINE]:
        raise Unreadable(f"has a line with '{unknown[0]}'. {suggest(unknown[0], _LINE)}")
    if line.get("date") is None:
        raise Unreadable("has a line without a date.")

    def field(name: str, parse: Callable[[Any], Any], blank: Any) -> Any:
        try:
            return blank if line.get(name) is None else parse(line[name])
        except Unreadable as reason:
            raise Unreadable(f"has a line whose {name} '{line[name]}' {reason}") from None

    item_id = field("item_id", as_id, None)
    item = int(scope.item_ids.get_loc(item_id)) if item_id in scope.item_ids else -1
    if item < 0 and item_id is not None:
        log.warning("The model does not know the purchased item '%s', which counts only as a visit.", item_id)
    day, zone = field("date", partial(_day, scope), None), field("zone", partial(_zone, scope), -1)
    return day, zone, item, field("quantity", lambda cell: _positive(cell, "Leave returns out."), 1.0)
