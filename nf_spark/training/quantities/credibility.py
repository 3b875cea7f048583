"""Households' habits by Jewell's hierarchical credibility: the best linear estimates of nested multipliers about 1."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np


class Level(NamedTuple):
    """Its cells' `household`, `option` and `parent` in the level above. All are [cells], in order of household."""

    household: np.ndarray
    option: np.ndarray
    parent: np.ndarray


def nested_cells(households: int, household: np.ndarray, options: list[np.ndarray]) -> tuple[list[Level], np.ndarray]:
    """The levels from the household's down, and each row's cell [rows] in the last. `options` go down too."""
    zero, cell = np.zeros(households, np.int32), household
    levels = [Level(np.arange(households, dtype=np.int32), zero, zero)]
    for option in options:
        _, first, finer = np.unique(household.astype(np.int64) * 2**32 + option, return_index=True, return_inverse=True)
        levels.append(Level(*(values[first].astype(np.int32) for values in (household, option, cell))))
        cell = finer
    return levels, cell.astype(np.int32)


@dataclass(frozen=True)
class Credibility:
    """`habits` go by level, and `variance` [cells] is the error variance of the last level's.

    `evidence` [2, levels] sums the squared scores and their expectations, whose ratio updates a level's variance.
    """

    habits: list[np.ndarray]
    variance: np.ndarray
    evidence: np.ndarray


def credibility(levels: list[Level], variances: np.ndarray, actual: np.ndarray, expected: np.ndarray) -> Credibility:
    """`actual` and `expected` [cells of the last level] are totals over their dispersion. `variances` is [levels].

    A cell's multiplier is a weighted mean of its own ratio and its parent's multiplier, so it is never negative.
    """
    precision, linear, upward = expected, actual - expected, []
    for number in reversed(range(len(levels))):
        shrink = 1 / (1 + variances[number] * precision)
        upward.append((shrink, shrink * precision, shrink * linear))
        parents = len(levels[number - 1].parent) if number else 1
        precision, linear = (np.bincount(levels[number].parent, values, parents) for values in upward[-1][1:])
    mean, variance, habits, evidence = np.zeros(1), np.zeros(1), [], []
    for level, prior, (shrink, precision, linear) in zip(levels, variances, upward[::-1], strict=True):
        mean, variance = mean[level.parent], variance[level.parent]
        score = linear - precision * mean
        evidence.append((score @ score, (precision * (1 - precision * variance)).sum()))
        mean, variance = mean + prior * score, prior * shrink + shrink**2 * variance
        habits.append((1 + mean).clip(min=0))
    return Credibility(habits, variance, np.transpose(evidence))
