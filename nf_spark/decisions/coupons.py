"""The paper's coupon study: what a model predicts that a discount on a category's top item earns, by household."""

from dataclasses import replace

import numpy as np
import pandas as pd

from nf_spark.decisions.study import add_by_household
from nf_spark.errors import NFSparkError, suggest
from nf_spark.estimators.demand import Demand, WeightedTrips
from nf_spark.settings.base import FeatureChoice

# A numeric feature with more values than this is cut into as many quantile groups.
_GROUPS_PER_NUMBER = 5


def coupon_profits(demand: Demand, trips: WeightedTrips, cost: np.ndarray, item: int, discount: float) -> np.ndarray:
    """[2, households] The category's profit over each household's trips, without the coupon and with it."""
    profits, factor = np.zeros((2, trips.row.max() + 1)), 1 - discount * (np.arange(len(cost)) == item)
    for block in map(trips.take, trips.spans()):
        curve, shelves = demand.curve(block), block.shelves
        for total, offer in zip(profits, (shelves, replace(shelves, price=shelves.price * factor)), strict=True):
            margin = np.where(offer.available, offer.price - cost, 0)[block.shelf]
            add_by_household(total, block.row, np.einsum("tj,tj->t", curve(offer), margin))
    return profits


def allocate(gain: np.ndarray, group: np.ndarray, coupons: int) -> np.ndarray:
    """[households] Each one's probability of a coupon, when all of a `group` must have the same.

    Groups are served in order of their mean `gain`, and the last gets what is left, at random.
    """
    _, member, size = np.unique(group, return_inverse=True, return_counts=True)
    order, served = np.argsort(-np.bincount(member, gain) / size, kind="stable"), np.empty(len(size))
    served[order] = (coupons - (size[order].cumsum() - size[order])) / size[order]
    return served.clip(0, 1)[member]


def demographic_groups(households: pd.DataFrame, choice: FeatureChoice) -> np.ndarray:
    """[households] A number for each combination of the chosen features. Missing is a value like any other."""
    known = [name for name in households.columns if name != "household_id"]
    group = np.zeros(len(households), int)
    for name in known if choice == "all" else choice:
        if name not in known:
            raise NFSparkError(f"target.demographics: the households have no feature '{name}'. {suggest(name, known)}")
        values = households[name]
        if pd.api.types.is_numeric_dtype(values) and values.nunique() > _GROUPS_PER_NUMBER:
            values = np.ceil(values.rank(pct=True) * _GROUPS_PER_NUMBER)
        codes = pd.factorize(values, sort=True, use_na_sentinel=False)[0]
        group = np.unique(group * len(households) + codes, return_inverse=True)[1]
    return group
