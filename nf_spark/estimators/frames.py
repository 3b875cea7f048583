"""Trips and prices that a caller supplies as pandas DataFrames, checked and indexed without a JVM."""

from collections.abc import Iterable

import numpy as np
import pandas as pd
import pyarrow as pa

from nf_spark.errors import NFSparkError
from nf_spark.panel.market import Market

_ALWAYS = np.datetime64("0001-01-01")


def read_scenario(
    trips: pd.DataFrame, prices: pd.DataFrame, availability: pd.DataFrame | None, item_ids: pd.Series
) -> tuple[np.ndarray, np.ndarray, np.ndarray, Market]:
    """The household id, day and zone number of each trip, and the market that the trips face."""
    if availability is None:
        availability = pd.DataFrame({"item_id": [], "available": []})
    zoned = "zone" in prices or "zone" in availability
    zone, zones = pd.factorize(_ids(trips, "zone", "trips") if zoned else _optional_zones(trips))
    price = pd.to_numeric(_column(prices, "price", "prices"), errors="coerce").astype(float)
    if not (valid := np.isfinite(price) & (price > 0)).all():
        raise NFSparkError(f"prices: a price must be a number above zero, not '{prices.price[~valid].iloc[0]}'.")
    available = _column(availability, "available", "availability")
    if not available.isin([True, False]).all():
        raise NFSparkError("availability: available must be True or False.")
    if "zone" in prices and (unpriced := sorted(set(zones) - set(_ids(prices, "zone", "prices")))):
        raise NFSparkError(f"prices has no row for the zone '{unpriced[0]}'.")
    market = Market(
        _changes(prices, "prices", item_ids, list(zones), price=price.to_numpy()),
        _changes(availability, "availability", item_ids, list(zones), available=available.to_numpy(bool)),
        item_ids,
        list(zones),
    )
    return _ids(trips, "household_id", "trips"), _dates(trips, "trips").astype(np.int64), zone, market


def _optional_zones(trips: pd.DataFrame) -> np.ndarray:
    """[trips] The zone's name, or "" where none is given. The model sees it even if prices do not differ by zone."""
    names = np.full(len(trips), "", object)
    if "zone" in trips:
        given = trips.zone.notna().to_numpy()
        names[given] = _ids(trips[given], "zone", "trips")
    return names


def ids_as_text(given: Iterable[object] | str | int, label: str) -> np.ndarray:
    """One id or several, as a caller wrote them."""
    values = [given] if isinstance(given, str) or not isinstance(given, Iterable) else list(given)
    return _ids(pd.DataFrame({"id": values}), "id", label)


def _column(frame: pd.DataFrame, name: str, label: str) -> pd.Series:
    if name not in frame:
        raise NFSparkError(f"{label} has no column '{name}'.")
    if frame[name].isna().any():
        raise NFSparkError(f"{label}: the column '{name}' has missing values.")
    return frame[name]


def _ids(frame: pd.DataFrame, name: str, label: str) -> np.ndarray:
    values = _column(frame, name, label)
    if pd.api.types.is_float_dtype(values) and (values % 1 == 0).all():
        values = values.astype("int64")
    return values.astype(str).str.strip().to_numpy(object)


def _dates(frame: pd.DataFrame, label: str) -> np.ndarray:
    written = _column(frame, "date", label)
    # By way of text, so that a number is never taken for nanoseconds since 1970.
    dates = pd.to_datetime(written.astype(str).str[:10], format="%Y-%m-%d", errors="coerce")
    if dates.isna().any():
        raise NFSparkError(f"{label}: '{written[dates.isna()].iloc[0]}' is not a date. Write it like 2024-03-31.")
    return dates.to_numpy("datetime64[D]")


def _changes(frame: pd.DataFrame, label: str, item_ids: pd.Series, zones: list[str], **value: np.ndarray) -> pa.Table:
    keys = {
        "item_id": pa.array(_ids(frame, "item_id", label), pa.string()),
        "date": pa.array(_dates(frame, label) if "date" in frame else np.full(len(frame), _ALWAYS)),
    }
    if "zone" in frame:
        keys["zone"] = pa.array(_ids(frame, "zone", label), pa.string())
    rows = pa.table(keys).to_pandas()
    if not (known := rows.item_id.isin(item_ids)).all():
        raise NFSparkError(f"{label}: the model does not know the item '{rows.item_id[~known].iloc[0]}'.")
    if (again := rows.duplicated()).any():
        raise NFSparkError(f"{label} has several rows for the item '{rows.item_id[again].iloc[0]}' on one date.")
    table = pa.table(keys | value)
    return table.filter(rows.zone.isin(zones).to_numpy()) if "zone" in frame else table
