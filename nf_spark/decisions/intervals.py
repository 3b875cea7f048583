"""Intervals from posterior draws. For speed, a draw is evaluated on a stratified sample of the trips."""

import numpy as np
from scipy.special import ndtri, stdtrit

from nf_spark.estimators.demand import WeightedTrips

# Every household has trips in the sample, and there are at least about this many in all.
_SAMPLED_TRIPS = 1500
# And this many for each item, where the panel has them.
_MIN_PER_ITEM = 20
# Draws that vanish in the tail of a softmax would otherwise give an unbounded interval.
_MAX_LOG_STD = 1.0
_TYPICAL_ELASTICITY = 2.0
# The standard deviation of a store model's misspecification, as a share of an elasticity and of a cut's. They bring
# coverage to 95% on simulated stores whose demand has other forms than the model's.
MODEL_ERROR, CUT_MODEL_ERROR = 0.05, 0.11
# Likewise, as a share of the sales that move between rivals, and of the dip after a promotion.
SUBSTITUTION_ERROR, DIP_ERROR = 0.15, 0.3


def sample_of(trips: WeightedTrips, matters: np.ndarray) -> np.ndarray:
    """[trips] The weights of a sample that is stratified by household and time. Trips outside it have 0.

    `matters` [shelves, items] says where each item's figure comes from. Trips are added for an item that has few.
    """
    _, first, counts = np.unique(trips.row, return_index=True, return_counts=True)
    taken = np.minimum(counts, -(-_SAMPLED_TRIPS // len(counts)))
    owner = np.repeat(np.arange(len(counts)), taken)
    place = np.arange(len(owner)) - (np.cumsum(taken) - taken)[owner] + np.random.default_rng(0).random(len(owner))
    stride, weight = (counts / taken)[owner], np.zeros(len(trips))
    np.add.at(weight, first[owner] + (place * stride).astype(int), stride)
    for item in np.flatnonzero(matters[trips.shelf[weight > 0]].sum(0) < _MIN_PER_ITEM):
        rows = np.flatnonzero(matters[trips.shelf, item])
        added = rows[:: max(len(rows) // _MIN_PER_ITEM, 1)]
        weight[rows], weight[added] = 0, len(rows) / max(len(added), 1)
    return weight


def interval(estimate: np.ndarray, draws: np.ndarray, level: float) -> tuple[np.ndarray, np.ndarray]:
    """The estimate ± the standard deviation of its `draws` [draws, ...] times a quantile of Student's t.

    Where they all have one sign that is taken in logs, so that the interval keeps that sign too.
    """
    quantile, one_sign = stdtrit(len(draws) - 1, (1 + level) / 2), (draws * estimate > 0).all(0)
    factor = np.exp(quantile * np.log(np.abs(np.where(one_sign, draws, 1))).std(0, ddof=1).clip(max=_MAX_LOG_STD))
    margin = quantile * draws.std(0, ddof=1)
    ends = np.where(one_sign, [estimate / factor, estimate * factor], [estimate - margin, estimate + margin])
    return ends.min(0), ends.max(0)


def error_margin(estimate: np.ndarray, doubt: np.ndarray, model_error: float, level: float) -> np.ndarray:
    """What more data would not remove from an elasticity: the `doubt` about its prices, and the model's own error.

    Wrong prices pull an elasticity towards 0, so for those a small one counts as a typical one.
    """
    of_prices = doubt * np.maximum(np.abs(estimate), _TYPICAL_ELASTICITY)
    return np.hypot(of_prices, ndtri((1 + level) / 2) * model_error * estimate)


def error_draws(items: np.ndarray, doubt: np.ndarray, model_error: float, draws: int) -> np.ndarray:
    """[draws, items] Factors on the response of demand, for what `error_margin` counts. The model's error is common."""
    random = [np.random.default_rng(seed).permutation(draws) for seed in (0, *(1 + items))]
    scores = ndtri((np.array(random).T + 0.5) / draws)
    return 1 + model_error * scores[:, :1] + doubt / ndtri(0.975) * scores[:, 1:]


def widened(
    estimate: np.ndarray, ends: tuple[np.ndarray, np.ndarray], margin: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Add a `margin` to an interval, in quadrature. It keeps its sign."""
    lower, upper = estimate - np.hypot(estimate - ends[0], margin), estimate + np.hypot(ends[1] - estimate, margin)
    lower, upper = np.where(ends[0] > 0, lower.clip(min=0), lower), np.where(ends[1] < 0, upper.clip(max=0), upper)
    return np.where(margin > 0, lower, ends[0]), np.where(margin > 0, upper, ends[1])


def safe_divide(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    """The ratio, and 0 where the denominator is 0."""
    return np.divide(top, bottom, out=np.zeros(np.broadcast(top, bottom).shape), where=bottom != 0)
