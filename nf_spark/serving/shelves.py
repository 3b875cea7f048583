"""The shelf that each row of a request faces: the packaged market's, with the row's overrides."""

from dataclasses import replace

import numpy as np
import pandas as pd

from nf_spark.errors import NFSparkError
from nf_spark.estimators.frames import ROUNDING
from nf_spark.estimators.situation import Shelves
from nf_spark.panel.market import Market
from nf_spark.panel.promotions import UNRECORDED_CUT
from nf_spark.serving.rows import OTHERS, Scope, ScoringRequest, promotion_key


def without_redundant_overrides(table: pd.DataFrame, market: Market, scope: Scope) -> pd.DataFrame:
    """Drop overrides that equal the panel's values, so that the rows of one trip can share an evaluation."""
    cells = table.zone.to_numpy(), table.day.to_numpy(), table.item.to_numpy()
    (price, available), (cut, promotions) = market.at(*cells), market.offer_at(*cells)
    alone = (table[list(OTHERS)] < 0).all(axis=1)
    own = {"price": table.price.mask(alone & (table.price == price))}
    unmoved, regular = alone & own["price"].isna(), price if cut is None else price * np.exp(cut)
    own["available"] = table.available.mask(unmoved & (table.available == available))
    own["regular_price"] = table.regular_price.mask(unmoved & np.isclose(table.regular_price, regular, 1e-12, 0))
    recorded = alone & (promotions.get(UNRECORDED_CUT, 0) == 0)
    for name in scope.promotions.features:
        if (key := promotion_key(name)) in table:
            own[key] = table[key].mask(recorded & (table[key].astype(np.float32) == promotions.get(name, 0)))
    return table.assign(item=table.item.where(pd.DataFrame(own).notna().any(axis=1), 0), **own)


def overridden(shelves: Shelves, block: pd.DataFrame, rows: ScoringRequest, scope: Scope) -> Shelves:
    """`shelves` has one for each row of `block`. A row's values for its own item win over those for others."""

    def given(own: str, others: str) -> np.ndarray:
        """[rows, items] NaN where the row says nothing."""
        values = np.full(shelves.price.shape, np.nan)
        for code, trips in block.groupby(others).indices.items():
            if code >= 0 and (found := rows.overrides[others][code].get(own)) is not None:
                values[np.ix_(trips, found.item)] = found.value
        if own in block:
            trips = np.flatnonzero(block[own].notna())
            values[trips, block.item.to_numpy()[trips]] = block[own].to_numpy()[trips]
        return values

    def refuse(wrong: np.ndarray, problem: str) -> None:
        if wrong.any():
            trip, item = np.argwhere(wrong)[0]
            raise NFSparkError(f"Row {block.index[trip] + 1} {problem.format(scope.item_ids[item])}")

    price = _or_else(given("price", "other_prices"), shelves.price)
    launched = np.isnan(shelves.price) & ~np.isnan(price)
    available = _or_else(given("available", "other_available"), shelves.available | launched).astype(bool)
    refuse(available & np.isnan(price), "makes the item '{}' available, but it has no price on that date. Give it one.")
    cut, promotions, stated = shelves.cut, dict(shelves.promotions), np.zeros(price.shape, bool)
    if scope.has_cut_term:
        regular, cut = given("regular_price", "other_regular_prices"), np.zeros(price.shape) if cut is None else cut
        refuse(regular < price * (1 - ROUNDING), "puts the regular price of the item '{}' below its price.")
        cut = np.fmax(_or_else(np.log(regular / price), cut + np.log(shelves.price / price)), 0)
    for name in scope.promotions.features:
        if (key := promotion_key(name)) in block or (block.other_promotions >= 0).any():
            stated |= ~np.isnan(values := given(key, "other_promotions"))
            promotions[name] = _or_else(values, promotions.get(name, 0)).astype(np.float32)
    if UNRECORDED_CUT in promotions and cut is not None:
        promotions[UNRECORDED_CUT] = promotions[UNRECORDED_CUT] * (~stated & (cut > 0))
    return replace(shelves, price=price, available=available, cut=cut, promotions=promotions)


def _or_else(values: np.ndarray, otherwise: np.ndarray | float) -> np.ndarray:
    return np.where(np.isnan(values), otherwise, values)
