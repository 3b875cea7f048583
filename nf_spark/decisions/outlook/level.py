"""Tying the model to what has sold lately, and rolling stockpiling forward."""

from typing import NamedTuple

import numpy as np

from nf_spark.decisions.intervals import safe_divide

# In weeks, of an item's level against its category's, and of the category's against the model.
_ITEM_HALF_LIFE, _CATEGORY_HALF_LIFE = 4.0, 3.0
# The prior variance of an item's log level, and of a category's.
_ITEM_VARIANCE, _CATEGORY_VARIANCE = 0.15, 1.0
# The variance of a week's log sales about the model, beyond the noise of counts: always, and per squared log lift.
_WEEK_VARIANCE, _LIFT_VARIANCE = 0.02, 0.1
# Stockpiling leaves at least this share of a week's demand.
_LEAST_LEFT = 0.2


class PastWeeks(NamedTuple):
    """`sold`, `expected` and the log `lift` of the latter over regular prices are [weeks, items].

    `dispersion` [items] is the variance of an item's units over their mean, if purchases are Poisson.
    """

    sold: np.ndarray
    expected: np.ndarray
    lift: np.ndarray
    dispersion: np.ndarray

    def level(self, age: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """[items] The ratio of sales to the model, and its relative variance. `age` [weeks] is inf to leave one out.

        It is a gamma-Poisson posterior mean, of the item within its category. Older and noisier weeks count for less.
        """
        unsure = _WEEK_VARIANCE + _LIFT_VARIANCE * self.lift**2
        precision = (self.expected > 0) / (self.dispersion + unsure * self.expected)

        def sums(half_life: float) -> list[np.ndarray]:
            return [0.5 ** (age / half_life) @ (precision * units) for units in (self.sold, self.expected)]

        sold, expected = (units.sum() + 1 / _CATEGORY_VARIANCE for units in sums(_CATEGORY_HALF_LIFE))
        category, (sold, expected) = sold / expected, sums(_ITEM_HALF_LIFE)
        evidence = sold + 1 / _ITEM_VARIANCE
        return category * evidence / (category * expected + 1 / _ITEM_VARIANCE), 1 / evidence


class Stockpiling(NamedTuple):
    """Demand is counted against that at regular prices. The model's holds on average at the `usual` demand."""

    carry_over: np.ndarray
    usual: float

    def factors(self, demand: np.ndarray) -> np.ndarray:
        """[weeks, ...] What each week's `demand` is multiplied by, given the stock that earlier weeks left."""
        carry, excess = self.carry_over, np.zeros(demand.shape)
        for week in range(len(demand)):
            earlier = excess[:week][::-1][: len(carry) - 1]
            excess[week] = (demand[week] - self.usual - carry[1 : 1 + len(earlier)] @ earlier) / (1 + carry[0])
        return self._factor(excess, demand)

    def left(self, demand: np.ndarray) -> np.ndarray:
        """[weeks] As `factors`, had each week itself the usual demand: what the earlier weeks alone leave."""
        own = (demand - self.usual) / (1 + self.carry_over[0])
        return ((demand * self.factors(demand) - own) / self.usual).clip(_LEAST_LEFT, 1 / _LEAST_LEFT)

    @property
    def kept(self) -> float:
        """The share of a change in demand that lasts."""
        return float(1 / (1 + self.carry_over.sum()))

    def lasting(self, demand: np.ndarray) -> np.ndarray:
        """The factor once this `demand` has held for long."""
        return self._factor(self.kept * (demand - self.usual), demand)

    def _factor(self, excess: np.ndarray, demand: np.ndarray) -> np.ndarray:
        return np.where(demand > 0, safe_divide(self.usual + excess, demand), 1).clip(_LEAST_LEFT, 1 / _LEAST_LEFT)
