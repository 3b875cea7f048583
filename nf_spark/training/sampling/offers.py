"""Prices and stock as kernels look them up: a short run of change points for each item and zone."""

from typing import NamedTuple

import numpy as np

from nf_spark.model.item_stage import ItemStage
from nf_spark.panel.market import Market
from nf_spark.panel.shard import spans
from nf_spark.simd.lanes import inlined, kernel
from nf_spark.simd.search import end_of_at_most, searchable


class Series(NamedTuple):
    """`edges` cuts `day` and `value` by zone * `zone_step` + item."""

    zone_step: int
    edges: np.ndarray
    day: np.ndarray
    value: np.ndarray


class Offers(NamedTuple):
    """`price` holds the item stage's x. `stock` is 0 or, off sale, NaN."""

    price: Series
    stock: Series


def offers_of(stage: ItemStage, market: Market) -> Offers:
    both = []
    for stock in (False, True):
        zone_step, series, day, value = market.change_points(stock)
        values = np.empty(len(value), np.float32)
        for rows in spans(len(value), 1):
            if not stock:
                values[rows] = stage.x(value[rows], value[rows] > 0, series[rows] % stage.options).numpy()
            else:
                values[rows] = np.where(value[rows], 0, np.nan)
        both.append(_series(zone_step, series, day, values, len(market.zone_names(slice(None))), stage.options))
    return Offers(*both)


class OfferLookup:
    """What `Market.at` and `Market.offer_at` give, several times as fast."""

    def __init__(self, stage: ItemStage, market: Market) -> None:
        self._promotions, shape = market.promotions, (len(market.zone_names(slice(None))), stage.options)
        self._prices = _series(*market.change_points(stock=False), *shape)
        self._cuts = _series(*market.cuts.change_points(), *shape) if market.cuts else None
        self._codes = _series(*market.promotions.change_points(), *shape) if market.promotions else None

    def price(self, zone: np.ndarray, day: np.ndarray, item: np.ndarray) -> np.ndarray:
        return _values(self._prices, zone, day, item, np.nan)

    def offer(
        self, zone: np.ndarray, day: np.ndarray, item: np.ndarray
    ) -> tuple[np.ndarray | None, dict[str, np.ndarray]]:
        cut = _values(self._cuts, zone, day, item, 0) if self._cuts else None
        if self._promotions is None or self._codes is None:
            return cut, {}
        return cut, self._promotions.features(_values(self._codes, zone, day, item, 0), zone, day, cut)


def _series(zone_step: int, series: np.ndarray, day: np.ndarray, value: np.ndarray, zones: int, items: int) -> Series:
    edges = np.append(0, np.bincount(series, minlength=zone_step * zones or items).cumsum())
    return Series(zone_step, edges, searchable(day), value)


def _values(series: Series, zone: np.ndarray, day: np.ndarray, item: np.ndarray, initial: float) -> np.ndarray:
    """The arguments are [rows]."""
    out = np.empty(len(item), series.value.dtype)
    _look_up(series, *(one.astype(np.int32, copy=False) for one in (zone, day, item)), out.dtype.type(initial), out)
    return out


@kernel
def _look_up(
    series: Series, zone: np.ndarray, day: np.ndarray, item: np.ndarray, initial: float, out: np.ndarray
) -> None:
    for row in range(len(out)):
        out[row] = _in_force(series, zone[row], day[row], item[row], initial)


@inlined
def _in_force(series: Series, zone: int, day: int, item: int, initial: float) -> float:
    number = np.uint64(zone * series.zone_step + item)
    start, end = series.edges[number], series.edges[number + np.uint64(1)]
    if start == end:
        return initial
    row = end_of_at_most(series.day, start, end, day)
    return series.value[np.uint64(row - 1)] if row > start else initial


@inlined
def x_at(offers: Offers, zone: int, day: int, item: int) -> float:
    """NaN if the item is not on offer."""
    return _in_force(offers.price, zone, day, item, np.nan) + _in_force(offers.stock, zone, day, item, 0.0)
