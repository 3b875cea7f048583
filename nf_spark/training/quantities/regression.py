"""One quasi-Poisson regression: y has the mean habit * exp(intercept[option] + slopes[category] . x).

Options' intercepts are shrunk to their category's, and categories' intercepts and slopes to a common mean. Each round
finds the habits, takes a Fisher scoring step, and updates the variances by Fellner and Schall's rule.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from nf_spark.distributed.group import Group
from nf_spark.estimators.offer import PRICE_GAP
from nf_spark.model.habits import HabitCells, habit_columns
from nf_spark.model.quantity_stage import QuantityPosterior
from nf_spark.training.hierarchy import times
from nf_spark.training.quantities.credibility import Credibility, Level, credibility, nested_cells
from nf_spark.training.quantities.observations import Observations, runs_of

_ROUNDS, _LARGEST_STEP = 15, 1.0
# Standard deviations of the common means: of the intercept, the price's slope, and the other slopes.
_OVERALL_STD = 10.0, 2.0, 1.0
# Where the learned variances start. Those of the shared terms also count as one observation.
_OPTION_VARIANCE, _INTERCEPT_VARIANCE, _SLOPE_VARIANCE, _HABIT_VARIANCE = 0.25, 1.0, 0.1, 0.2
_LARGEST_HABIT_VARIANCE, _LARGEST_LEVERAGE = 10.0, 0.95
# The weight, in expected units, of the overall dispersion in a category's.
_DISPERSION_UNITS, _LEAST_DISPERSION = 30.0, 1e-3


@dataclass(frozen=True, eq=False)
class HouseholdRows:
    """All observations of some households, with their nested `levels` and each row's `cell` [rows] in the last."""

    rows: Observations
    levels: list[Level]
    cell: np.ndarray

    @staticmethod
    def of(rows: Observations, households: int, by_item: bool) -> "HouseholdRows":
        options = [rows.category, rows.option] if by_item else [rows.category]
        return HouseholdRows(rows, *nested_cells(households, rows.household, options))

    def predictor(self, fitted: QuantityPosterior) -> np.ndarray:
        """[rows] The log of the mean without habits."""
        found = fitted.intercept[self.rows.option]
        for category, own in runs_of(self.rows.category):
            found[own] += self.rows.x[own] @ fitted.slopes[category]
        return found

    def habits(self, fitted: QuantityPosterior, mean: np.ndarray) -> Credibility:
        dispersion, cells = fitted.dispersion[self.rows.category], len(self.levels[-1].parent)
        totals = (np.bincount(self.cell, values / dispersion, cells) for values in (self.rows.y, mean))
        return credibility(self.levels, fitted.habit_variance, *totals)

    def columns(self, regression: str, fitted: QuantityPosterior) -> dict[str, pa.Array]:
        """These households' habits, as their file stores them."""
        overall, *below = self.habits(fitted, np.exp(self.predictor(fitted))).habits
        cells = (HabitCells(one.household, one.option, own) for one, own in zip(self.levels[1:], below, strict=True))
        return habit_columns(regression, overall, list(cells))


class _Sums(NamedTuple):
    """The log-likelihood as a quadratic in the coefficients of [1, x], which has k columns.

    `precision` [categories, k, k] and `linear` [categories, k] are the categories'. `coupling` [options, k] and
    `option_linear` [options] are the rows of the options' intercepts. `scatter` [2, categories] has the squared
    residuals and what they would sum to at a dispersion of 1. `evidence` is that of `Credibility`.
    """

    precision: np.ndarray
    linear: np.ndarray
    coupling: np.ndarray
    option_linear: np.ndarray
    scatter: np.ndarray
    evidence: np.ndarray


def _sums(parts: list[HouseholdRows], fitted: QuantityPosterior, group: Group) -> _Sums:
    """A row's information leaves out the part that its household's habit absorbs, which is its leverage."""
    options, (categories, k) = len(fitted.scale), np.add(fitted.slopes.shape, (0, 1))
    shapes: tuple[tuple[int, ...], ...] = (
        (categories, k, k),
        (categories, k),
        (options, k),
        (options,),
        (2, categories),
        (2, len(fitted.habit_variance)),
    )
    sums = _Sums(*(np.zeros(shape) for shape in shapes))
    for part in parts:
        rows, predictor = part.rows, part.predictor(fitted)
        mean, dispersion = np.exp(predictor), fitted.dispersion[rows.category]
        found = part.habits(fitted, mean)
        expected, unabsorbed = mean * found.habits[-1][part.cell], 1 - mean / dispersion * found.variance[part.cell]
        residual, weight = rows.y - expected, expected / dispersion * unabsorbed.clip(min=1 - _LARGEST_LEVERAGE)
        pull = weight * predictor + residual / dispersion
        for category, own in runs_of(rows.category):
            x = np.column_stack([np.ones(own.stop - own.start), rows.x[own]])
            weighted, starts = weight[own, None] * x, np.flatnonzero(np.diff(rows.option[own], prepend=-1))
            sums.precision[category] += weighted.T @ x
            sums.linear[category] += pull[own] @ x
            sums.coupling[rows.option[own][starts]] += np.add.reduceat(weighted, starts)
        free = unabsorbed * (1 - weight * fitted.intercept_variance[rows.option]).clip(min=1 - _LARGEST_LEVERAGE)
        sums.option_linear[:] += np.bincount(rows.option, pull, options)
        sums.scatter[:] += [np.bincount(rows.category, values, categories) for values in (residual**2, mean * free)]
        sums.evidence[:] += found.evidence
    return _Sums(*map(group.sum_array, sums))


class _Priors(NamedTuple):
    """Variances: of an `option`'s intercept, of a `category`'s coefficients [k], and of their `overall` means [k]."""

    option: float
    category: np.ndarray
    overall: np.ndarray

    @staticmethod
    def first(covariates: int) -> "_Priors":
        overall = np.where(np.arange(covariates) == PRICE_GAP, *_OVERALL_STD[1:])
        category = np.append(_INTERCEPT_VARIANCE, np.full(covariates, _SLOPE_VARIANCE))
        return _Priors(_OPTION_VARIANCE, category, np.append(_OVERALL_STD[0], overall) ** 2)


def _step(
    fitted: QuantityPosterior, sums: _Sums, priors: _Priors, category_of: np.ndarray
) -> tuple[QuantityPosterior, _Priors]:
    """The exact Gaussian posterior. Options' intercepts are eliminated first, so nothing is [options, k, k]."""
    information = sums.coupling[:, 0]
    given_category = priors.option / (1 + priors.option * information)
    precision, linear = sums.precision.copy(), sums.linear.copy()
    for category, own in runs_of(category_of):
        weighted = given_category[own, None] * sums.coupling[own]
        precision[category] -= weighted.T @ sums.coupling[own]
        linear[category] -= sums.option_linear[own] @ weighted
    given_overall = np.linalg.inv(precision + np.diag(1 / priors.category))
    follows = given_overall / priors.category
    overall_covariance = np.linalg.inv(np.diag(1 / priors.overall) + (follows.mT @ precision).sum(0))
    overall = overall_covariance @ times(follows.mT, linear).sum(0)
    mean = times(given_overall, linear) + follows @ overall
    deviation = given_category * (sums.option_linear - (sums.coupling * mean[category_of]).sum(1))

    root = np.linalg.cholesky(overall_covariance)
    common, own_variance = follows @ root, np.diagonal(given_overall, axis1=1, axis2=2)
    of_category = (own_variance[:, 0] + (common[:, 0] ** 2).sum(1))[category_of]
    # How many of the options' and the categories' coefficients the data determines.
    known = given_category * information
    options = (known * (1 - known * of_category / priors.option).clip(min=0)).sum()
    categories = (1 - (own_variance + ((common - root) ** 2).sum(2)) / priors.category).sum(0)
    first = _Priors.first(fitted.slopes.shape[1])
    learned = priors._replace(
        option=(deviation @ deviation + first.option) / (options + 1),
        category=(((mean - overall) ** 2).sum(0) + first.category) / (categories + 1),
    )

    def towards(old: np.ndarray, new: np.ndarray) -> np.ndarray:
        return old + (new - old).clip(-_LARGEST_STEP, _LARGEST_STEP)

    (squares, units), (scores, expected) = sums.scatter, sums.evidence + 1
    dispersion = (squares + _DISPERSION_UNITS * squares.sum() / units.sum()) / (units + _DISPERSION_UNITS)
    stepped = replace(
        fitted,
        intercept=towards(fitted.intercept, mean[category_of, 0] + deviation),
        intercept_variance=1 / (information + 1 / (priors.option + of_category)),
        slopes=towards(fitted.slopes, mean[:, 1:]),
        own_factor=np.linalg.cholesky(given_overall[:, 1:, 1:]).astype(np.float32),
        common_factor=common[:, 1:].astype(np.float32),
        dispersion=dispersion.clip(min=_LEAST_DISPERSION),
        habit_variance=(fitted.habit_variance * (scores / expected).clip(0.25, 4)).clip(max=_LARGEST_HABIT_VARIANCE),
    )
    return stepped, learned


def fit_regression(
    parts: list[HouseholdRows], scale: np.ndarray, category_of: np.ndarray, group: Group
) -> QuantityPosterior:
    """`scale` and `category_of` are [options]. There is at least one part. If every y is 0, so is the fitted scale."""
    options, categories, k = len(scale), int(category_of[-1]) + 1, parts[0].rows.x.shape[1]
    totals = np.zeros((2, options))
    for part in parts:
        totals += [np.bincount(part.rows.option, values, options) for values in (part.rows.y, None)]
    y, count = group.sum_array(totals)
    fitted = QuantityPosterior(
        scale=scale * y.any(),
        intercept=np.zeros(options),
        intercept_variance=np.zeros(options),
        slopes=np.zeros((categories, k)),
        own_factor=np.zeros((categories, k, k), np.float32),
        common_factor=np.zeros((categories, k, k + 1), np.float32),
        dispersion=np.ones(categories),
        habit_variance=np.full(len(parts[0].levels), _HABIT_VARIANCE),
    )
    if not y.any():
        return fitted
    # Intercepts start at the options' means, each shrunk by one unit towards the mean above it.
    of_category = (np.bincount(category_of, y) + 1) / (np.bincount(category_of, count) + count.sum() / y.sum())
    fitted = replace(fitted, intercept=np.log((y + 1) / (count + 1 / of_category[category_of])))
    priors = _Priors.first(k)
    for _ in range(_ROUNDS):
        fitted, priors = _step(fitted, _sums(parts, fitted, group), priors, category_of)
    return fitted
