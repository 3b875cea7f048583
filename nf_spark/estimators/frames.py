"""Trips, offers, purchases, ids and dates that a caller passes in Python, checked and indexed without a JVM."""

import logging
from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import pyarrow as pa

from nf_spark.errors import NFSparkError
from nf_spark.estimators.lines import shard_of
from nf_spark.estimators.promotion_columns import PromotionEncoding
from nf_spark.panel.market import Market
from nf_spark.panel.past import GivenPurchases
from nf_spark.panel.promotions import PromotionTables
from nf_spark.tables.cells import NO_TEXT, as_id, as_optional_name
from nf_spark.tables.columns import RawColumn
from nf_spark.tables.numbers import LEAST_PRICE, MOST_PRICE

if TYPE_CHECKING:
    from nf_spark.estimators.estimator import Estimator

log = logging.getLogger(__name__)

# The share by which a regular price may fall short of the price, as when one of them was a 32-bit float.
ROUNDING = 1e-6
# The start of a row without a date.
_ALWAYS = np.datetime64("0001-01-01")
# Only a null id is missing. Text such as "NA" is an unknown household, which gets the population's prediction.
_NO_MARKERS: frozenset[str] = frozenset()


def read_scenario(
    model: "Estimator",
    trips: pd.DataFrame,
    prices: pd.DataFrame,
    availability: pd.DataFrame | None,
    promotions: pd.DataFrame | None = None,
    purchases: pd.DataFrame | None = None,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, Market]:
    """The household id, day and zone number of each trip, and the market that the trips face."""
    if availability is None:
        availability = pd.DataFrame({"item_id": [], "available": []})
    item_ids, columns = model.items.item_id, PromotionEncoding(model.promotion_features)
    for label, frame in {"trips": trips, "prices": prices}.items():
        if promotions is None and (misplaced := [name for name in columns.names if name in frame]):
            raise NFSparkError(f"{label} has the promotion feature '{misplaced[0]}'. Pass it in promotions= instead.")
    zoned = any(frame is not None and "zone" in frame for frame in (prices, availability, promotions))
    zone, names = pd.factorize(_ids(trips, "zone", "trips") if zoned else _optional_zones(trips))
    values, zones = _prices(model, prices), list(names)
    available = _column(availability, "available", "availability").flags().astype(bool)
    if "zone" in prices and (unpriced := sorted(set(zones) - set(_ids(prices, "zone", "prices")))):
        raise NFSparkError(f"prices has no row for the zone '{unpriced[0]}'.")
    household_id, lines = _ids(trips, "household_id", "trips"), None
    if purchases is not None:
        lines = _purchase_lines(model, purchases, pd.Series(names[zone], household_id))
        zones += sorted(set(lines.zone) - set(zones))
    listed = _change_points(prices, "prices", item_ids, zones, values)
    stock = _change_points(availability, "availability", item_ids, zones, {"available": available})
    promoted = None if promotions is None else _promotions(columns, promotions, item_ids, zones)
    market = Market(listed, stock, item_ids, zones, promoted)
    day = _column(trips, "date", "trips").dates().astype(np.int64)
    if lines is not None and len(day):
        shard = shard_of(
            lines.assign(zone=pd.Index(zones).get_indexer(lines.zone)), household_id[model.knows(household_id)]
        )
        # A table without dates is a scenario, and says nothing of what the purchases faced.
        promoted = promoted if promotions is not None and "date" in promotions else None
        faced = Market(listed if "date" in prices else listed[:0], stock[:0], item_ids, zones, promoted)
        market.past = GivenPurchases(shard, faced, item_ids, zones, int(day.max()))
    return household_id, day, zone, market


def _prices(model: "Estimator", prices: pd.DataFrame) -> dict[str, np.ndarray]:
    """A blank regular_price is the price itself."""
    column = _column(prices, "price", "prices")
    if (wrong := (price := column.numbers()) <= 0).any():
        raise column.error(int(wrong.argmax()), "must be a number above zero.")
    if (wrong := (price < LEAST_PRICE) | (price > MOST_PRICE)).any():
        raise column.error(int(wrong.argmax()), f"is no price. Give one from {LEAST_PRICE:g} to {MOST_PRICE:g}.")
    if "regular_price" not in prices:
        return {"price": price}
    column = _column(prices, "regular_price", "prices", required=False)
    if (wrong := (regular := column.numbers()) < price * (1 - ROUNDING)).any():
        raise column.error(int(wrong.argmax()), "is below the price. Where there is no cut, the two are equal.")
    if not model.has_cut_term and (regular > price).any():
        log.warning("The model %s responds to a temporary cut as to any price, whatever regular_price is.", model.path)
    return {"price": price, "regular_price": np.fmax(regular, price)}


def _promotions(
    columns: PromotionEncoding, promotions: pd.DataFrame, item_ids: pd.Series, zones: list[str]
) -> PromotionTables:
    """A blank is no promotion."""
    given = [str(name) for name in promotions.columns if name not in ("item_id", "date", "zone")]
    if unusable := [name for name in given if name not in columns.names]:
        dated = unusable[0] in ("start", "end")
        hint = "A row holds from its date until the item's next row." if dated else columns.advice(unusable[0])
        raise NFSparkError(f"promotions has the column '{unusable[0]}', which the model cannot use. {hint}")
    if not given:
        raise NFSparkError(f"promotions has no column with a feature. {columns.advice('')}")
    features = columns.read(_column(promotions, name, "promotions", required=False) for name in given)
    values = {name: np.nan_to_num(found) for name, found in features.items()}
    return PromotionTables(_change_points(promotions, "promotions", item_ids, zones, values))


def _purchase_lines(model: "Estimator", purchases: pd.DataFrame, zone_of: pd.Series) -> pd.DataFrame:
    """The lines of the households in `zone_of`, as `shard_of` takes them but with the zones' names.

    `zone_of` has the zone of each trip to predict, by household. The first stands in for a zone that is not given.
    """
    if not model.has_history:
        raise NFSparkError(
            f"The model {model.path} has no purchase history, so it cannot use purchases. Train `default` on a panel "
            "that is split by time, or refit these households with fold_in."
        )
    quantity = np.ones(len(purchases))
    ids = _item_ids(_column(purchases, "item_id", "purchases", required=False), model.items.item_id, NO_TEXT)
    if "quantity" in purchases:
        column = _column(purchases, "quantity", "purchases", required=False)
        if (wrong := ~((quantity := column.numbers()) > 0) & pd.notna(ids)).any():
            raise column.error(int(wrong.argmax()), "must be a number above zero. Leave returns out.")
    lines = pd.DataFrame(
        {
            "household_id": _ids(purchases, "household_id", "purchases"),
            "day": _column(purchases, "date", "purchases").dates().astype(np.int64),
            "item": pd.Index(model.items.item_id).get_indexer(ids),
            "quantity": quantity,
        }
    )
    if (unknown := (lines.item.to_numpy() < 0) & pd.notna(ids)).any():
        log.warning(
            "%s of %s purchases are of items that the model does not know, such as '%s', and count only as a visit.",
            *(f"{unknown.sum():,}", f"{len(lines):,}", ids[unknown][0]),
        )
    wanted, known = lines.household_id.isin(zone_of.index), model.knows(lines.household_id.to_numpy())
    if not known.all():
        log.warning(
            "%s of the purchases are by households that the model does not know, such as '%s', and are not used. "
            "fold_in fits new households from their receipts.",
            *(f"{(~known).sum():,}", lines.household_id[~known].iloc[0]),
        )
    usual = lines.household_id.map(zone_of[~zone_of.index.duplicated()])
    return lines.assign(zone=_ids(purchases, "zone", "purchases") if "zone" in purchases else usual)[wanted & known]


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


def _item_ids(column: RawColumn, item_ids: pd.Series, missing: frozenset[str] = _NO_MARKERS) -> np.ndarray:
    """An id that the model has is valid however it looks."""
    known = set(item_ids)
    return column.values(lambda cell: cell if isinstance(cell, str) and cell in known else as_id(cell), missing - known)


def _change_points(
    frame: pd.DataFrame, label: str, item_ids: pd.Series, zones: list[str], values: dict[str, np.ndarray]
) -> pa.Table:
    ids = _item_ids(_column(frame, "item_id", label), item_ids)
    dates = _column(frame, "date", label).dates() if "date" in frame else np.full(len(frame), _ALWAYS)
    keys = {"item_id": pa.array(ids, pa.string()), "date": pa.array(dates)}
    if "zone" in frame:
        keys["zone"] = pa.array(_ids(frame, "zone", label), pa.string())
    rows = pa.table(keys).to_pandas()
    if (unknown := ~rows.item_id.isin(item_ids)).any():
        raise NFSparkError(f"{label}: the model does not know the item '{rows.item_id[unknown].iloc[0]}'.")
    if (again := rows.duplicated()).any():
        raise NFSparkError(f"{label} has several rows for the item '{rows.item_id[again].iloc[0]}' on one date.")
    table = pa.table(keys | values)
    return table.filter(rows.zone.isin(zones).to_numpy()) if "zone" in frame else table
