"""Newton's method for a log-likelihood with Gaussian priors. SciPy's trust regions cannot take a simulated one."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

# A simulated likelihood is expensive, and more steps do not reduce its simulation error.
_MAX_EVALUATIONS, _MAX_SIMULATED_EVALUATIONS = 200, 60
_MAX_ESCAPES = 2
_SHORTEST_STEP = 1e-6


class NoFitError(Exception):
    """The model cannot be fitted to this category. The message completes "NAME ..." with the reason."""


@dataclass(frozen=True)
class Quadratic:
    """A log-likelihood, its gradient, and minus its Hessian."""

    value: float
    gradient: np.ndarray
    information: np.ndarray


@dataclass(frozen=True)
class Maximum:
    """`inverse` is that of the information, with the priors' `precision` added. `log_likelihood` is without them."""

    parameters: np.ndarray
    log_likelihood: float
    inverse: np.ndarray
    precision: np.ndarray
    evaluations: int

    def clustered_errors(self, scores: np.ndarray) -> np.ndarray:
        """Sandwich standard errors, from each independent cluster's gradient [clusters, parameters].

        The priors count as data, so a parameter that the data says nothing about has its prior's error, and not 0.
        """
        clusters = np.count_nonzero(scores.any(1))
        if clusters < 2:
            return np.full(len(self.parameters), np.nan)
        sampling = ((scores @ self.inverse) ** 2).sum(0) * clusters / (clusters - 1)
        return np.sqrt(sampling + self.inverse**2 @ self.precision)


def maximise(
    likelihood: Callable[[np.ndarray], Quadratic],
    start: np.ndarray,
    prior: tuple[np.ndarray, np.ndarray],
    tolerance: float = 1e-6,
    slack: float = 0.0,
    rough_tolerance: float = 0.0,
) -> Maximum:
    """Stop when a full step would gain less than `tolerance`. The last call of `likelihood` is at the result.

    `prior` holds means and precisions. The last two arguments are for a likelihood with simulation error. A step may
    lose up to `slack`. If none converges, the point of least expected gain is taken, if under `rough_tolerance`.
    """
    mean, precision = prior
    point, best, step, length = start, -np.inf, np.zeros_like(start), 1.0
    escapes, closest, least_gain = 0, None, rough_tolerance
    for evaluations in range(1, 1 + (_MAX_SIMULATED_EVALUATIONS if slack else _MAX_EVALUATIONS)):
        trial = point + length * step
        found = _evaluate(likelihood, trial)
        value = found.value - precision @ (trial - mean) ** 2 / 2
        if not (value >= best - slack and np.isfinite(found.information).all()):
            if (length := length / 3) < _SHORTEST_STEP:
                break
            continue
        point, best, length = trial, max(value, best), min(3 * length, 1)
        gradient = found.gradient - precision * (point - mean)
        inverse, uphill = _inverse(found.information + np.diag(precision))
        step = inverse @ gradient
        if (gain := gradient @ step / 2) < least_gain:
            closest, least_gain = Maximum(point, found.value, inverse, precision, evaluations), gain
        if gain < tolerance:
            if uphill is None or (slack and escapes == _MAX_ESCAPES):
                return Maximum(point, found.value, inverse, precision, evaluations)
            # A saddle point, as where a standard deviation is 0. Returning to it again is simulation error.
            step, escapes = np.copysign(1, gradient @ uphill) * uphill, escapes + 1
    if closest is None:
        raise NoFitError("did not converge")
    _evaluate(likelihood, closest.parameters)
    return replace(closest, evaluations=evaluations + 1)


def _evaluate(likelihood: Callable[[np.ndarray], Quadratic], point: np.ndarray) -> Quadratic:
    """A long step may overflow. Its value is then NaN, and it is rejected like any bad step."""
    try:
        with np.errstate(all="ignore"):
            return likelihood(point)
    except linalg.LinAlgError:
        return Quadratic(np.nan, np.zeros_like(point), np.eye(len(point)))


def _inverse(information: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
    """The inverse, with eigenvalues made positive, and a direction of negative curvature, if there is one."""
    unit = 1 / np.sqrt(np.abs(np.diag(information)).clip(min=1e-12))
    scale = np.outer(unit, unit)
    try:
        upper = linalg.lapack.dpotri(linalg.cholesky(information * scale))[0]
        return (upper + np.triu(upper, 1).T) * scale, None
    except linalg.LinAlgError:
        values, vectors = linalg.eigh(information * scale)
        return (vectors / np.abs(values).clip(min=1e-6)) @ vectors.T * scale, vectors[:, 0] * unit
