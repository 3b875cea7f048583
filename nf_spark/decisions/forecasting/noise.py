"""Predictive intervals: the noise of purchases, doubt about the level and the lift, and the model's recent errors."""

from typing import NamedTuple

import numpy as np
from scipy.special import gammaincinv

from nf_spark.decisions.intervals import safe_divide

# Relative standard deviations: of a lift per unit of its log, and the least and the default of a week's shock.
_LIFT_ERROR, _LEAST_SHOCK, _USUAL_SHOCK = 0.15, 0.03, 0.15
# Weeks with a large lift are less predictable in all.
_SHOCK_PER_LIFT = 1.0
# The shock is calibrated on series with at least this many purchases' worth in a week, if there are enough of them.
_BUSY, _LEAST_CELLS = 3, 20
# It is measured up to this many weeks ahead, and grows as a random walk beyond.
TRIAL_WEEKS = 4
_SHOCKS = np.geomspace(_LEAST_SHOCK, 2, 60)
_LOG_SHAPES = np.linspace(np.log(1e-3), np.log(1e7), 400)


class Expected(NamedTuple):
    """All are [weeks, ...]: the `mean`, its variance from the noise of purchases and from an uncertain `level`, and the
    log `lift` over the baseline.
    """

    mean: np.ndarray
    noise: np.ndarray
    level: np.ndarray
    lift: np.ndarray

    @staticmethod
    def of(units: np.ndarray, lift: np.ndarray, dispersion: np.ndarray, level_variance: np.ndarray) -> "Expected":
        return Expected(units, units * dispersion, units**2 * level_variance, lift)

    def worth(self, each: np.ndarray) -> "Expected":
        """In money, at so much for `each` unit. An item without that counts as nothing."""
        each = np.nan_to_num(each)
        return Expected(self.mean * each, self.noise * each**2, self.level * each**2, self.lift)

    def summed(self, starts: np.ndarray) -> "Expected":
        """Over runs of the last axis."""
        size = np.abs(self.mean)
        *sums, lifted, size = (np.add.reduceat(one, starts, -1) for one in (*self[:3], size * np.abs(self.lift), size))
        return Expected._make([*sums, safe_divide(lifted, size)])

    def variance(self, shock: float, common: float = 0.0, weeks_ahead: np.ndarray | None = None) -> np.ndarray:
        """`common` is the relative error of the number of trips. By default `weeks_ahead` is the first axis."""
        weeks = np.arange(1, len(self.mean) + 1).reshape(-1, *[1] * (self.mean.ndim - 1))
        ahead = np.maximum(1, (weeks if weeks_ahead is None else weeks_ahead) / TRIAL_WEEKS)
        relative = (shock**2 * (1 + _SHOCK_PER_LIFT * self.lift**2) + common**2) * ahead + (
            _LIFT_ERROR * self.lift
        ) ** 2
        return self.noise + self.level + self.mean**2 * relative

    def calibrated_shock(self, sold: np.ndarray, counted: np.ndarray, level: float) -> float:
        """The least shock at which the intervals of these past weeks hold what `sold`, as often as `level`."""
        busy = (self.mean**2 >= _BUSY * self.noise) & (self.mean > 0)
        if busy.sum() < _LEAST_CELLS:
            return _USUAL_SHOCK
        cells = Expected._make(one[busy][None] for one in self)
        sold, counted = sold[busy], np.broadcast_to(counted, busy.shape)[busy]
        for shock in _SHOCKS:
            lower, upper = bounds(cells.mean, cells.variance(shock), counted, level)
            if np.mean((lower <= sold) & (sold <= upper)) >= level:
                break
        return float(shock)


def bounds(mean: np.ndarray, variance: np.ndarray, counted: np.ndarray | bool, level: float) -> list[np.ndarray]:
    """The quantiles of a gamma distribution, in whole units where they are `counted`. They always hold the mean."""
    log_shape, shapes = np.log(safe_divide(mean**2, variance).clip(min=1e-300)), np.exp(_LOG_SHAPES)
    lower, upper = (
        mean * np.interp(log_shape, _LOG_SHAPES, gammaincinv(shapes, chance) / shapes)
        for chance in ((1 - level) / 2, (1 + level) / 2)
    )
    # A weighed item, too, often sells nothing: where no purchase at all is likely enough.
    lower = np.where(counted, lower.round(), lower * (np.exp(-np.exp(log_shape.clip(max=5))) < (1 - level) / 2))
    return [np.minimum(lower, mean), np.maximum(np.where(counted, upper.round(), upper), mean)]
