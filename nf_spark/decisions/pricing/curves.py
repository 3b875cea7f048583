"""How the totals respond to each price alone, interpolated in log price from a few trials."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from nf_spark.decisions.pricing.rules import Rules
from nf_spark.errors import NFSparkError


class Responses(NamedTuple):
    """`totals` [3, cells] are each cell's expected units, revenue and profit at the prices.

    `changes` [K, 3, cells] are those in the sums over all cells if only this cell moves to trials[k], or 0.
    """

    totals: np.ndarray
    changes: np.ndarray


# Takes prices [cells] and trials [K, cells], which are NaN where not asked. K may be 0.
Respond = Callable[[np.ndarray, np.ndarray], Responses]


@dataclass(frozen=True, eq=False)
class Curve:
    """A polynomial for each cell, whose `coefficients` [degree + 1, cells] take log(price / today), highest first."""

    coefficients: np.ndarray

    def at(self, cell: np.ndarray, move: np.ndarray) -> np.ndarray:
        """The change from today's price."""
        total = np.zeros(len(move))
        for coefficient in self.coefficients[:-1]:
            total = (total + coefficient[cell]) * move
        return total


class Measured(NamedTuple):
    """Each cell's exact `units` and `objective` [cells] at some prices, and the curves of their sums around those."""

    units: np.ndarray
    objective: np.ndarray
    units_curve: Curve
    objective_curve: Curve


class Probe:
    """Asks `respond` for Chebyshev nodes across each cell's range. The cell's own price stands in for the nearest."""

    def __init__(self, rules: Rules, respond: Respond) -> None:
        groups, candidates = rules.groups, rules.candidates
        self._respond, self._groups, self._weights = respond, groups, np.array(rules.settings.weights)
        low = np.minimum(np.log(groups.low.price[groups.of] / groups.today), 0)
        high = np.maximum(np.log(groups.high.price[groups.of] / groups.today), 0)
        self._asked = np.maximum.reduceat(candidates.changed, candidates.starts)[groups.of] > 0
        self._asked &= high > low
        degree = 3 + int(np.searchsorted([0.25, 0.6], (high - low)[self._asked].max(initial=0)))
        self._nodes = low + (high - low) * (1 - np.cos(np.linspace(0, np.pi, degree + 1)))[:, None] / 2

    def totals(self, price: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """[cells] Units and the objective."""
        return self._split(np.nan_to_num(self._respond(price, np.zeros((0, len(price)))).totals))

    def around(self, price: np.ndarray) -> Measured:
        own, asked, degree = np.log(price / self._groups.today), self._asked, len(self._nodes) - 1
        rank = np.arange(degree)[:, None]
        moves = np.take_along_axis(self._nodes, rank + (rank >= np.abs(self._nodes - own).argmin(0)), 0)
        answer = self._respond(price, np.where(asked, self._groups.today * np.exp(moves), np.nan))
        changes = np.array(self._split(answer.changes.swapaxes(0, 1)))[:, :, asked]
        if (wrong := ~np.isfinite(changes).all((0, 1))).any():
            raise NFSparkError(f"The model gives no finite demand for {self._groups.names[asked][wrong][0]}.")
        powers = np.vstack([moves, own]).T[asked, :, None] ** np.arange(degree, -1, -1)
        coefficients = np.zeros((2, degree + 1, len(price)))
        coefficients[:, :, asked] = np.linalg.solve(powers, np.pad(changes, ((0, 0), (0, 1), (0, 0))).T).T
        return Measured(*self._split(np.nan_to_num(answer.totals)), Curve(coefficients[0]), Curve(coefficients[1]))

    def _split(self, measures: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Profit may be NaN where the objective has no need of it."""
        used = self._weights > 0
        return measures[0], np.tensordot(self._weights[used], measures[used], 1)
