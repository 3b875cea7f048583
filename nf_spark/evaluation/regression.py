"""A plain regression's own-price elasticity in each category: a check on any model, which uses none.

It is a Poisson regression of the best sellers' weekly units on training trips, with item fixed effects:

    log E[units] = log(trips with the item on offer) + item + elasticity * log(price) + b * the others' log price

and again with the promotion features. Holding the other items' prices fixed makes it an own-price elasticity.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from nf_spark.distributed.shards import sum_over_shards
from nf_spark.evaluation.basis import Basis
from nf_spark.panel.calendar import TRAIN
from nf_spark.panel.read import Panel

_TOP_ITEMS = 20
# Beyond this many items in all, the categories with fewest purchases are left out.
_MAX_ITEMS = 10_000
# A week's prices and promotions are means over its trips, from a systematic sample of this many zone-days at most.
_WEEK_SHELVES = 64
# A week's units per purchase are capped at this multiple of the item's median, so one bulk order moves nothing.
_MAX_BULK = 5
_MAX_STEPS = 50
_ESTIMATES = ["without_promotions", "without_promotions_se", "with_promotions", "with_promotions_se"]


class _Estimate(NamedTuple):
    """`influence` [weeks, items] is the derivative of the `elasticity` in each cell's log units."""

    elasticity: float
    standard_error: float
    influence: np.ndarray


@dataclass(frozen=True, eq=False)
class _ItemWeeks:
    """Each array is [weeks, items], and 0 where no trip had the item on offer. `promotions` has one per feature."""

    units: np.ndarray
    trips: np.ndarray
    log_price: np.ndarray
    cut: np.ndarray
    promotions: list[np.ndarray]

    def within(self, items: np.ndarray) -> "_ItemWeeks":
        arrays = (values[:, items] for values in (self.units, self.trips, self.log_price, self.cut))
        units, trips, log_price, cut = arrays
        return _ItemWeeks(units, trips, log_price, cut, [values[:, items] for values in self.promotions])

    @property
    def rival_price(self) -> np.ndarray:
        """The other items' log prices less their own means, averaged by units sold."""
        mean = (self.trips * self.log_price).sum(0) / self.trips.sum(0)
        moves, sold = (self.log_price - mean) * (self.trips > 0), self.units.sum(0)
        others = sold * (1 - np.eye(len(sold)))
        return moves @ (others / others.sum(1, keepdims=True).clip(min=1e-300)).T


def regression_tables(basis: Basis) -> dict[str, pd.DataFrame]:
    """`regression` has a row for each category. `regression_weights` says what mean of its items' elasticities that
    estimates: each has its `weight`, of which `cut_weight` comes from temporary cuts.
    """
    panel, items = basis.panel, _best_sellers(basis)
    weeks = np.unique(panel.calendar.price_week_start(panel.days.day[panel.days.train > 0]))
    sold = sum_over_shards(partial(_weekly_sales, panel, items, weeks), list(panel.shards))
    # As a task, so that the driver need not hold the market.
    by_category, by_item = sum_over_shards(partial(_regress, panel, items, weeks, sold), [0])
    return {"regression": by_category, "regression_weights": by_item}


def _best_sellers(basis: Basis) -> np.ndarray:
    catalogue = basis.panel.catalogue
    table = pd.DataFrame({"category": catalogue.category_of, "purchases": basis.purchases}).query("purchases > 0")
    top = table.sort_values("purchases", ascending=False, kind="stable").groupby("category").head(_TOP_ITEMS)
    sizes = top.groupby("category").purchases.agg(["sum", "size"]).sort_values("sum", ascending=False, kind="stable")
    return np.sort(top.index[top.category.isin(sizes.index[sizes["size"].cumsum() <= _MAX_ITEMS])])


def _weekly_sales(panel: Panel, items: np.ndarray, weeks: np.ndarray, number: int) -> np.ndarray:
    """[2, weeks, items] The shard's purchases and units on training trips."""
    trips, sums = panel.read_shards([number]).trips.in_split(TRAIN), np.zeros((2, len(weeks), len(items)))
    kept = np.isin(trips.item, items)
    week = np.searchsorted(weeks, trips.day[trips.buyer[kept]], side="right") - 1
    for total, values in zip(sums, (np.ones(len(week)), trips.units[kept]), strict=True):
        np.add.at(total, (week, np.searchsorted(items, trips.item[kept])), values)
    return sums


def _regress(
    panel: Panel, items: np.ndarray, weeks: np.ndarray, sold: np.ndarray, _: int
) -> tuple[pd.DataFrame, pd.DataFrame]:
    everything, rows = _item_weeks(panel, items, weeks, sold), []
    category, weights = panel.catalogue.category_of[items], np.full((2, len(items)), np.nan)
    usable = everything.units.any(0)
    for number in np.unique(category[usable]):
        own = np.flatnonzero(usable & (category == number))
        cells = everything.within(own)
        prices = [cells.log_price, cells.rival_price]
        plain = _poisson(cells, prices)
        promoted = _poisson(cells, prices + cells.promotions) if cells.promotions else None
        estimates = [value for fit in (plain, promoted) for value in (fit[:2] if fit else (np.nan, np.nan))]
        rows.append([panel.catalogue.categories.category.iloc[number], len(own), cells.trips.any(1).sum(), *estimates])
        if last := promoted if cells.promotions else plain:
            weights[:, own] = (last.influence * cells.log_price).sum(0), -(last.influence * cells.cut).sum(0)
    by_item = panel.items.iloc[items][["item_id", "category"]].assign(weight=weights[0], cut_weight=weights[1])
    by_category = pd.DataFrame(rows, columns=["category", "items", "weeks", *_ESTIMATES])
    return by_category, by_item.dropna().reset_index(drop=True)


def _item_weeks(panel: Panel, items: np.ndarray, weeks: np.ndarray, sold: np.ndarray) -> _ItemWeeks:
    """The levels of a categorical promotion feature count as one flag."""
    days = panel.days[panel.days.train > 0].sort_values(["zone", "day"])
    trips, log_price, cut = np.zeros((3, len(weeks), len(items)))
    promotions = {name.partition("=")[0]: np.zeros_like(trips) for name in panel.promotion_features}
    for week, shelves in days.groupby(np.searchsorted(weeks, days.day, side="right") - 1):
        chosen, weight = systematic_sample(shelves.train.to_numpy())
        cells = shelves.zone.to_numpy()[chosen, None], shelves.day.to_numpy()[chosen, None], items
        (price, available), (depth, features) = panel.market.at(*cells), panel.market.offer_at(*cells)
        trips[week] = weight @ available
        share = weight[:, None] * available / trips[week].clip(min=1e-300)
        log_price[week] = (share * np.log(np.where(available, price, 1))).sum(0)
        cut[week] = 0 if depth is None else (share * depth).sum(0)
        for name, values in features.items():
            promotions[name.partition("=")[0]][week] += np.einsum("si,si->i", share, values)
    purchases, units = sold
    usual = np.nanmedian(units / np.where(purchases > 0, purchases, np.nan), axis=0)
    units = np.minimum(units, _MAX_BULK * usual * purchases) * (trips > 0)
    return _ItemWeeks(units, trips, log_price, cut, list(promotions.values()))


def systematic_sample(trips: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Some of a week's shelves, in proportion to their `trips`, and the trips that each stands for."""
    if len(trips) <= _WEEK_SHELVES:
        return np.arange(len(trips)), trips.astype(float)
    step = trips.sum() / _WEEK_SHELVES
    chosen, counts = np.unique(trips.cumsum().searchsorted(step * (np.arange(_WEEK_SHELVES) + 0.5)), return_counts=True)
    return chosen, step * counts


def _poisson(cells: _ItemWeeks, regressors: list[np.ndarray]) -> _Estimate | None:
    """The first regressor's coefficient, or None if the data cannot tell it. Newton's method, with the fixed effects
    concentrated out.

    The standard error is clustered by week. That is too small where few weeks differ in price, so it is at least the
    quasi-Poisson one.
    """
    y, offered = cells.units, cells.trips > 0
    x = _demeaned(np.stack(regressors, axis=-1), cells.trips) * offered[..., None]
    scale = np.abs(x).max((0, 1))
    moves = scale > 1e-6 * np.abs(regressors).max((1, 2)).clip(min=1e-3)
    if not moves[0]:
        return None
    x, coefficients = x[..., moves] / scale[moves], np.zeros(moves.sum())
    for _ in range(_MAX_STEPS):
        mean = cells.trips * np.exp(x @ coefficients)
        mean *= y.sum(0) / mean.sum(0)
        centred = _demeaned(x, mean)
        information = np.tensordot(centred * mean[..., None], centred, ((0, 1), (0, 1)))
        inverse, gradient = np.linalg.pinv(information, 1e-10, hermitian=True), np.tensordot(y - mean, centred)
        step = inverse @ gradient
        if step @ gradient < 1e-10:
            break
        coefficients += step / max(1, np.abs(x @ step).max())
    weeks, freedom = offered.any(1).sum(), offered.sum() - y.shape[1] - np.linalg.matrix_rank(information)
    collinear = abs(inverse[0] @ information[0] - 1) > 1e-4
    if collinear or freedom < 1:
        return None
    leverage = centred @ inverse[0] / scale[0]
    clustered = ((leverage * (y - mean)).sum(1) ** 2).sum() * weeks / (weeks - 1)
    dispersion = ((y - mean) ** 2 / mean.clip(min=1e-300)).sum() / freedom
    variance = max(clustered, dispersion * inverse[0, 0] / scale[0] ** 2)
    return _Estimate(coefficients[0] / scale[0], np.sqrt(variance), leverage * mean)


def _demeaned(x: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """`x` [weeks, items, regressors] less each item's mean, by `weight` [weeks, items]."""
    return x - np.einsum("wi,wik->ik", weight / weight.sum(0), x)
