"""What the quantity regressions are fitted to: lines for their units, and buying trips for their items."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from nf_spark.estimators.design import Design
from nf_spark.estimators.offer import offer_of
from nf_spark.model.quantity_stage import COUNTED, ITEMS, read_offer
from nf_spark.panel.market import Market
from nf_spark.panel.shard import Trips
from nf_spark.training.sampling.category_offers import OfferIndex


@dataclass(frozen=True, eq=False)
class Observations:
    """Rows in order of `option`. `y` is the amount above the floor, over the scale. `x` is [rows, covariates]."""

    household: np.ndarray
    category: np.ndarray
    option: np.ndarray
    y: np.ndarray
    x: np.ndarray


def runs_of(ascending: np.ndarray) -> Iterator[tuple[int, slice]]:
    """Each distinct value, and its rows."""
    edges = np.flatnonzero(np.diff(ascending, prepend=-1, append=-1)).tolist()
    return ((int(ascending[start]), slice(start, stop)) for start, stop in pairwise(edges))


def lines_of(
    design: Design, market: Market, trips: Trips, regression: str, ordinary: np.ndarray, scale: np.ndarray
) -> Observations:
    """Those purchases that are `ordinary` [purchases], of the items that have a `scale` [items] in this regression."""
    rows = np.flatnonzero(ordinary & (scale[trips.item] > 0))
    rows = rows[np.argsort(trips.item[rows], kind="stable")]
    (features, limits), trip, item = read_offer(design, regression), trips.buyer[rows], trips.item[rows]
    cells = trips.zone[trip], trips.day[trip], item
    offer = offer_of(design, features, item, market.at(*cells)[0], *market.offer_at(*cells))
    y = (trips.units[rows] - float(regression == COUNTED)).clip(min=0) / scale[item]
    return Observations(trips.household[trip], design.catalogue.category_of[item], item, y, _clipped(offer, limits))


def buying_trips_of(design: Design, offers: OfferIndex, trips: Trips, scale: np.ndarray) -> Observations:
    """A row for each trip and category with a purchase, in the categories that have a `scale` [categories]."""
    category = design.catalogue.category_of[trips.item]
    pairs, items = np.unique((category * len(trips) + trips.buyer)[scale[category] > 0], return_counts=True)
    category, trip = np.divmod(pairs, max(len(trips), 1))
    x = _clipped(offers.at(trips.zone, trips.day, trip, category), read_offer(design, ITEMS)[1])
    return Observations(trips.household[trip], category, category, items - 1.0, x)


def _clipped(offer: np.ndarray, limits: np.ndarray) -> np.ndarray:
    """[rows, covariates] From [covariates, rows]."""
    return np.ascontiguousarray(offer.T.clip(-limits, limits), np.float32)
