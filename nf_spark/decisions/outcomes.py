"""Units, revenue, profit and consumer surplus on a category's trips."""

from dataclasses import replace
from functools import cache

import numpy as np

from nf_spark.estimators.demand import Curve, WeightedTrips
from nf_spark.estimators.situation import Shelves

MEASURES = ("units", "revenue", "profit", "surplus")
# Gauss-Legendre nodes: the fewest and the most, and how many more for each unit of log price that a path covers.
_MIN_NODES, _MAX_NODES, _NODES_PER_LOG = 2, 24, 1.8

_nodes = cache(np.polynomial.legendre.leggauss)


def sales(curve: Curve, trips: WeightedTrips) -> list[np.ndarray]:
    """Units and revenue, each [trips, items]."""
    units = curve(trips.shelves)
    return [units, units * np.where(trips.shelves.available, trips.shelves.price, 0).take(trips.shelf, 0)]


def with_profit(sums: np.ndarray, cost: np.ndarray) -> np.ndarray:
    """From [3, ..., items] of units, revenue and surplus to all `MEASURES`."""
    units, revenue, surplus = sums
    return np.stack([units, revenue, revenue - units * cost, surplus])


def surplus_change(curve: Curve, trips: WeightedTrips, after: Shelves, cap: float, rough: bool = False) -> np.ndarray:
    """[trips, items] Minus the integral of each item's demand over its price, as all prices move to `after`.

    Prices move evenly in logs, and never past `cap` times where they began. An item that is removed moves to there,
    and one that is added comes from `cap` times its price. `rough` takes the fewest nodes.

    Cuts and promotions, which both sides must have alike, move evenly too. They count only through that demand.
    """
    before = trips.shelves
    on_offer = before.available | after.available
    start = np.where(before.available, before.price, np.where(on_offer, cap * after.price, 1))
    span = np.log(np.where(after.available, after.price, np.where(on_offer, np.inf, 1)) / start).clip(max=np.log(cap))
    count = _MIN_NODES + (0 if rough else int(np.ceil(_NODES_PER_LOG * np.abs(span).max(initial=0))))
    total, scratch = np.zeros((2, len(trips), span.shape[1]))
    for node, weight in zip(*_nodes(min(count, _MAX_NODES)), strict=True):
        price = start * np.exp(span * (node + 1) / 2)
        part = np.where(before.available, after.available * (node + 1) / 2, 1)
        cut = before.cut if before.cut is None or after.cut is None else before.cut + part * (after.cut - before.cut)
        promotions = {name: old + part * (after.promotions[name] - old) for name, old in before.promotions.items()}
        units = curve(replace(before, price=price, available=on_offer, cut=cut, promotions=promotions))
        units *= (price * span * weight / 2).take(trips.shelf, 0, scratch, "clip")
        total -= units
    return total
