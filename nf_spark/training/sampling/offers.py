"""Prices and stock as kernels look them up: a short run of change points for each item and zone."""

from typing import NamedTuple

import numpy as np

from nf_spark.model.item_stage import ItemStage
from nf_spark.panel.market import Market
from nf_spark.panel.shard import spans
from nf_spark.simd.lanes import inlined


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
        count = zone_step * len(stage.design.zones) or stage.options
        edges = np.append(0, np.bincount(series, minlength=count).cumsum())
        both.append(Series(zone_step, edges, day, values))
    return Offers(*both)


@inlined
def _in_force(series: Series, zone: int, day: int, item: int, initial: float) -> float:
    number = np.uint64(zone * series.zone_step + item)
    row = np.uint64(series.edges[number])
    count = np.uint64(series.edges[number + np.uint64(1)]) - row
    if count == 0:
        return initial
    # A binary search whose steps do not branch on the data.
    while count > 1:
        half = count >> np.uint64(1)
        row += half * np.uint64(series.day[row + half] <= day)
        count -= half
    return series.value[row] if series.day[row] <= day else initial


@inlined
def x_at(offers: Offers, zone: int, day: int, item: int) -> float:
    """NaN if the item is not on offer."""
    return _in_force(offers.price, zone, day, item, np.nan) + _in_force(offers.stock, zone, day, item, 0.0)
