"""The paper's model-free check: assign each household the better of an item's two commonest prices, and compare the
profit that test trips really made when they faced the assigned price and when they faced the other."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from nf_spark.decisions.intervals import safe_divide
from nf_spark.decisions.study import HouseholdGroup, Study
from nf_spark.estimators.demand import Demand, WeightedTrips
from nf_spark.estimators.situation import Shelves, Situation
from nf_spark.panel.calendar import TEST
from nf_spark.panel.shard import spans

# Replicates of the Poisson bootstrap over households, for a standard error.
REPLICATES = 200
BY_ITEM = [
    *("model", "item_id", "price", "other_price", "households", "trips_at_assigned", "trips_at_other"),
    *("profit_at_assigned", "profit_at_other", "relative_gain"),
]
OVERALL = [
    *("model", "items", "trips", "profit_at_assigned", "profit_at_other", "gain", "standard_error"),
    *("gain_over_one_price", "gain_over_one_price_se"),
]


@dataclass(frozen=True)
class PricePairs:
    """For one category. `tested` lists the indices of the items with two `prices` [tested, 2] above their cost.

    `margins` is as `prices`. The `usual` shelf [items] has the commonest price, or NaN if mostly off sale.
    `usual_with` and `pairs_with` have the cut and the promotions that come with those prices, as `_companions` does.
    """

    tested: np.ndarray
    prices: np.ndarray
    margins: np.ndarray
    usual: np.ndarray
    usual_with: np.ndarray
    pairs_with: np.ndarray

    @classmethod
    def of(cls, study: Study, category: int, cost: np.ndarray) -> "PricePairs":
        usual, pairs = [], {}
        shelves = ((trips, price) for trips, block in study.offers(study.items_of([category])) for price in block.T)
        for item, (trips, price) in enumerate(shelves):
            offered = ~np.isnan(price)
            values, which = np.unique(price[offered].round(6), return_inverse=True)
            commonest = values[np.argsort(-np.bincount(which, trips[offered]), kind="stable")]
            usual.append(commonest[0] if 2 * trips[offered].sum() >= trips.sum() else np.nan)
            if len(profitable := commonest[commonest > cost[item].round(6)]) > 1:
                pairs[item] = profitable[:2]
        tested, prices = np.array(list(pairs), int), np.array(list(pairs.values())).reshape(-1, 2)
        items = study.items_of([category])
        usual_with = _companions(study, items, np.array(usual))
        pairs_with = np.stack([_companions(study, items[tested], price) for price in prices.T], -1)
        return cls(tested, prices, prices - cost[tested, None], np.array(usual), usual_with, pairs_with)

    def predicted(self, demand: Demand, group: HouseholdGroup, day: int) -> np.ndarray:
        """[households, tested, 2] The item's profit per trip at each price, on the usual shelf, in the usual zone."""
        profit = np.empty((len(group.ids), *self.prices.shape))
        study, situation = group.study, Situation.on_one_shelf(group.ids, day, self.usual, ~np.isnan(self.usual))
        shelves = _shelf(study, self.usual, self.usual_with)
        situation = replace(situation, zone=group.usual_zones, shelves=shelves, past=study.market.past)
        usual = WeightedTrips.of(situation, np.arange(len(group.ids)))
        for span in usual.spans():
            curve = demand.curve(usual.take(span))
            for n, which in np.ndindex(self.prices.shape):
                item, price, companions = self.tested[n], self.usual.copy(), self.usual_with.copy()
                price[item], companions[:, item] = self.prices[n, which], self.pairs_with[:, n, which]
                profit[span, n, which] = curve(_shelf(study, price, companions))[:, item] * self.margins[n, which]
        return profit

    def observed(self, group: HouseholdGroup, category: int, trips: WeightedTrips) -> np.ndarray:
        """[households, tested, 2, 2] At each price, the test trips that faced it and the profit that they made."""
        rows, sums = np.flatnonzero(group.shard.trips.split == TEST), np.zeros((len(group.ids), *self.prices.shape, 2))
        shelves = trips.shelves
        bought, shelf, household = group.bought(category)[rows].tocsc(), trips.shelf[rows], trips.row[rows]
        for n, which in np.ndindex(self.prices.shape):
            item = self.tested[n]
            met = (shelves.available[:, item] & (shelves.price[:, item].round(6) == self.prices[n, which]))[shelf]
            for measure, values in enumerate((met, met * bought[:, [item]].toarray()[:, 0] * self.margins[n, which])):
                sums[:, n, which, measure] = np.bincount(household, values, len(group.ids))
        return sums


def _companions(study: Study, items: np.ndarray, price: np.ndarray) -> np.ndarray:
    """[1 + features, items] The mean depth of cut, and of each promotion feature, on the trips that met `price`."""
    (zone, day, trips), features = study.visited(), study.panel.promotion_features
    means = np.zeros((1 + len(features), len(items)))
    if not (features or study.panel.has_regular_prices):
        return means
    for block in spans(len(items), len(day) * len(means)):
        cells = zone[:, None], day[:, None], items[block]
        (faced, available), (cut, promotions) = study.market.at(*cells), study.market.offer_at(*cells)
        weight = trips[:, None] * (available & (faced.round(6) == price[block]))
        for mean, values in zip(means, (0 if cut is None else cut, *map(promotions.get, features)), strict=True):
            mean[block] = safe_divide((weight * values).sum(0), weight.sum(0))
    return means


def _shelf(study: Study, price: np.ndarray, companions: np.ndarray) -> Shelves:
    promotions = dict(zip(study.panel.promotion_features, companions[1:, None], strict=True))
    cut = companions[:1] if study.panel.has_regular_prices else None
    return Shelves(price[None], ~np.isnan(price)[None], cut, promotions)


def resampling_weights(group_number: int, households: int) -> np.ndarray:
    """[1 + replicates, households] The first row is the sample itself."""
    return np.vstack([np.ones(households), np.random.default_rng(group_number).poisson(1, (REPLICATES, households))])


def cell_sums(predicted: np.ndarray, observed: np.ndarray, weights: np.ndarray) -> dict[str, np.ndarray]:
    """`cells` is [1 + replicates, tested, assigned price, price faced, trips and profit]."""
    assigned = predicted.argmax(2)[:, :, None] == np.arange(2)
    cells = assigned[:, :, :, None, None] * observed[:, :, None]
    return {"cells": np.tensordot(weights, cells, 1), "households": assigned.sum(0), "predicted": predicted.sum(0)}


def compare(
    ids: np.ndarray, prices: np.ndarray, cells: np.ndarray, households: np.ndarray, predicted: np.ndarray
) -> tuple[list[tuple[object, ...]], np.ndarray]:
    """A row per item and assigned price, and sums [1 + replicates, 5] that add up over categories.

    Those are items, trips, the profit per trip at the assigned and at the other price, and the gain over the model's
    best single price. A group counts by its share of the item's trips, and only if it faced both prices.
    """
    sides = np.arange(2)
    trips, profit = np.moveaxis(np.stack([cells[:, :, sides, sides], cells[:, :, sides, 1 - sides]]), -1, 0)
    mean, met = safe_divide(profit, trips), trips.sum(0) * (trips[:, :1] > 0).all(0)
    # A replicate that misses a price keeps the sample's mean there.
    mean = np.where(trips > 0, mean, mean[:, :1])
    share, departs = safe_divide(met, met.sum(2, keepdims=True)), predicted.argmax(1)[:, None] != sides
    sums = [met.any(2), met, share * mean[0], share * mean[1], share * (mean[0] - mean[1]) * departs]
    rows = []
    for item, side in zip(*np.nonzero(met[0]), strict=True):
        (own, other), average = mean[:, 0, item, side], profit[:, 0, item, side].sum() / met[0, item, side]
        counts = households[item, side], *trips[:, 0, item, side].astype(int)
        relative = (own - other) / average if average else None
        rows.append((ids[item], prices[item, side], prices[item, 1 - side], *counts, own, other, relative))
    return rows, np.stack([values.reshape(len(cells), -1).sum(1) for values in sums], 1)


def overall_table(by_model: dict[str, np.ndarray]) -> pd.DataFrame:
    rows = []
    for name, sums in by_model.items():
        items, trips, assigned, other, beyond = sums.T
        if items[0]:
            gain = assigned - other
            errors = gain[0], gain[1:].std(ddof=1), beyond[0], beyond[1:].std(ddof=1)
            rows.append((name, int(items[0]), int(trips[0]), assigned[0], other[0], *errors))
    return pd.DataFrame(rows, columns=OVERALL)
