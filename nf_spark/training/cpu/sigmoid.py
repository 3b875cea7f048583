"""Each trip's sigmoids over its household's cells: the log-likelihood with its gradient, and the predictive one."""

import numpy as np

from nf_spark.simd.functions import at_least, log, softplus_and_sigmoid
from nf_spark.simd.lanes import WIDTH, Lanes, filled, if_less, if_nan, inlined, kernel, load, store, total, zeros
from nf_spark.training.cpu.links import SIGMOID, expected_link
from nf_spark.training.sampling.batches import Batch
from nf_spark.training.sampling.groups import Cells, Groups, mark_purchases
from nf_spark.training.utility import utility


def log_likelihood(batch: Batch, level: np.ndarray, slope: np.ndarray, shift: np.ndarray, by: np.ndarray) -> float:
    """The gradients in `level` and `slope` are added to `by`. That in `shift`, which may be empty, replaces it."""
    return float(_sigmoid(batch.groups, batch.cells, batch.x, level, slope, shift, _bought(batch), by[0], by[1]))


def predictive_log_likelihood(
    batch: Batch, level: np.ndarray, variance: np.ndarray, slope: np.ndarray, shifts: tuple[np.ndarray, np.ndarray]
) -> float:
    """`shifts` are the shift's mean and variance. The expected purchases replace the first, unless it is empty."""
    return float(_score(batch.groups, batch.cells, batch.x, level, variance, slope, *shifts, _bought(batch)))


def _bought(batch: Batch) -> np.ndarray:
    """Scratch for one trip's cells."""
    return zeros(np.diff(batch.cells.start).max())


@inlined
def _optional(values: np.ndarray, at: int) -> Lanes:
    return load(values, at) if len(values) else filled(0.0)


@kernel
def _sigmoid(
    groups: Groups,
    cells: Cells,
    x: np.ndarray,
    level: np.ndarray,
    slope: np.ndarray,
    shift: np.ndarray,
    bought: np.ndarray,
    by_level: np.ndarray,
    by_slope: np.ndarray,
) -> float:
    at, log_likelihood = 0, 0.0
    for g in range(len(groups.family)):
        start, width, sums = cells.start[g], cells.start[g + 1] - cells.start[g], filled(0.0)
        for trip in range(groups.edges[g], groups.edges[g + 1]):
            mark_purchases(groups, cells, g, trip, 1.0, bought)
            for place in range(0, width, WIDTH):
                cell, value, buys = start + place, load(x, at + place), load(bought, place)
                weight, value = if_nan(value, 0.0, load(cells.weight, cell)), if_nan(value, 0.0, value)
                odds = utility(load(level, cell), load(slope, cell), value, _optional(shift, at + place))
                softplus, chance = softplus_and_sigmoid(odds)
                sums += buys * odds - weight * softplus
                error = buys - weight * chance
                store(by_level, cell, load(by_level, cell) + error)
                store(by_slope, cell, load(by_slope, cell) + error * value)
                if len(shift):
                    store(shift, at + place, error)
            mark_purchases(groups, cells, g, trip, 0.0, bought)
            at += width
        log_likelihood += total(sums)
    return log_likelihood


@kernel
def _score(
    groups: Groups,
    cells: Cells,
    x: np.ndarray,
    level: np.ndarray,
    variance: np.ndarray,
    slope: np.ndarray,
    shift: np.ndarray,
    shift_variance: np.ndarray,
    bought: np.ndarray,
) -> float:
    at, log_likelihood = 0, 0.0
    for g in range(len(groups.family)):
        start, width, sums = cells.start[g], cells.start[g + 1] - cells.start[g], filled(0.0)
        for trip in range(groups.edges[g], groups.edges[g + 1]):
            mark_purchases(groups, cells, g, trip, 1.0, bought)
            for place in range(0, width, WIDTH):
                cell, value, weight = start + place, load(x, at + place), load(cells.weight, start + place)
                odds = utility(load(level, cell), load(slope, cell), value, _optional(shift, at + place))
                chance = expected_link(odds, load(variance, cell) + _optional(shift_variance, at + place), SIGMOID)
                outcome = at_least(if_less(0.5, load(bought, place), chance, 1 - chance), 1e-12)
                sums += if_nan(value, 0.0, weight * log(outcome))
                if len(shift):
                    store(shift, at + place, if_nan(value, 0.0, weight * chance))
            mark_purchases(groups, cells, g, trip, 0.0, bought)
            at += width
        log_likelihood += total(sums)
    return log_likelihood
