"""Trips, prices, ids and dates that a caller passes in Python, checked and indexed without a JVM."""

from collections.abc import Iterable

import numpy as np
import pandas as pd
import pyarrow as pa

from nf_spark.errors import NFSparkError
from nf_spark.panel.market import Market
from nf_spark.tables.cells import as_id, as_optional_name
from nf_spark.tables.columns import RawColumn

# The start of a row without a date.
_ALWAYS = np.datetime64("0001-01-01")
# Only a null id is missing. Text such as "NA" is an unknown household, which gets the population's prediction.
_NO_MARKERS: frozenset[str] = frozenset()


def read_scenario(
    trips: pd.DataFrame, prices: pd.DataFrame, availability: pd.DataFrame | None, item_ids: pd.Series
) -> tuple[np.ndarray, np.ndarray, np.ndarray, Market]:
    """The household id, day and zone number of each trip, and the market that the trips face."""
    if availability is None:
        availability = pd.DataFrame({"item_id": [], "available": []})
    zoned = "zone" in prices or "zone" in availability
    zone, zones = pd.factorize(_ids(trips, "zone", "trips") if zoned else _optional_zones(trips))
    price = _column(prices, "price", "prices").numbers()
    if (wrong := price <= 0).any():
        raise _column(prices, "price", "prices").error(int(wrong.argmax()), "must be a number above zero.")
    available = _column(availability, "available", "availability").flags().astype(bool)
    if "zone" in prices and (unpriced := sorted(set(zones) - set(_ids(prices, "zone", "prices")))):
        raise NFSparkError(f"prices has no row for the zone '{unpriced[0]}'.")
    market = Market(
        _change_points(prices, "prices", item_ids, list(zones), price=price),
        _change_points(availability, "availability", item_ids, list(zones), available=available),
        item_ids,
        list(zones),
    )
    day = _column(trips, "date", "trips").dates().astype(np.int64)
    return _ids(trips, "household_id", "trips"), day, zone, market


def _optional_zones(trips: pd.DataFrame) -> np.ndarray:
    """[trips] The zone's name, or "" where none is given. The model sees it even if prices do not differ by zone."""
    if "zone" not in trips:
        return np.full(len(trips), "", object)
    codes, names = _column(trips, "zone", "trips", required=False).distinct(as_optional_name, _NO_MARKERS)
    return np.array([name or "" for name in names], object)[codes]


def ids_as_text(given: Iterable[object] | str | int, label: str) -> np.ndarray:
    """The argument `label`, which is one id or several."""
    values = [given] if isinstance(given, str | bytes) or not isinstance(given, Iterable) else list(given)
    return RawColumn("the value", values, lambda _: label, required=True).values(as_id, _NO_MARKERS)


def day_number(given: object, label: str) -> int:
    """The argument `label`, which is one date, as days since 1970."""
    return int(RawColumn("the value", [given], lambda _: label, required=True).dates().astype(np.int64)[0])


def _column(frame: pd.DataFrame, name: str, label: str, required: bool = True) -> RawColumn:
    if name not in frame:
        raise NFSparkError(f"{label} has no column '{name}'.")
    if isinstance(frame[name], pd.DataFrame):
        raise NFSparkError(f"{label} has several columns named '{name}'. Keep one, or rename the others.")
    return RawColumn(name, frame[name], lambda row: f"row {row + 1} of {label}", required)


def _ids(frame: pd.DataFrame, name: str, label: str) -> np.ndarray:
    return _column(frame, name, label).values(as_id, _NO_MARKERS)


def _change_points(
    frame: pd.DataFrame, label: str, item_ids: pd.Series, zones: list[str], **value: np.ndarray
) -> pa.Table:
    known = set(item_ids)
    # An id that the model has is valid however it looks.
    ids = _column(frame, "item_id", label).values(
        lambda cell: cell if isinstance(cell, str) and cell in known else as_id(cell), _NO_MARKERS
    )
    dates = _column(frame, "date", label).dates() if "date" in frame else np.full(len(frame), _ALWAYS)
    keys = {"item_id": pa.array(ids, pa.string()), "date": pa.array(dates)}
    if "zone" in frame:
        keys["zone"] = pa.array(_ids(frame, "zone", label), pa.string())
    rows = pa.table(keys).to_pandas()
    if (unknown := ~rows.item_id.isin(item_ids)).any():
        raise NFSparkError(f"{label}: the model does not know the item '{rows.item_id[unknown].iloc[0]}'.")
    if (again := rows.duplicated()).any():
        raise NFSparkError(f"{label} has several rows for the item '{rows.item_id[again].iloc[0]}' on one date.")
    table = pa.table(keys | value)
    return table.filter(rows.zone.isin(zones).to_numpy()) if "zone" in frame else table
