"""The score and the Fisher information of the pooled coefficients, by option, from one sweep of the training trips."""

from itertools import pairwise

import numpy as np

from nf_spark.model.item_stage import ItemStage
from nf_spark.model.term import Axis, Role
from nf_spark.panel.calendar import TRAIN
from nf_spark.simd.functions import at_least
from nf_spark.simd.lanes import WIDTH, Lanes, filled, if_nan, inlined, kernel, load, store, total, zeros
from nf_spark.training.engine import Prediction
from nf_spark.training.quadratic import SLOPE, QuadraticLikelihood
from nf_spark.training.sampling.batches import Batch
from nf_spark.training.sampling.groups import Cells, Groups, mark_purchases
from nf_spark.training.trainer import Trainer


def quadratic_likelihoods(trainer: Trainer) -> list[QuadraticLikelihood]:
    """Over all workers, at the model's predictions: by option, and then by category for any terms `within_category`.

    Those are many, and a matrix of them for each item would not fit in RAM. Features of history can make a rare choice
    likely, and Fisher scoring overshoots on those. So their information is averaged with the scores' outer product
    (BHHH), which is the same at the optimum and larger far from it.

    In a softmax an item's own information in the level is its expected purchases, of which the category's common part
    is then taken away. That is exact for a level alone, and x is centred so that it adds nothing to the slope's.
    """
    stage, threads, formula = trainer.stage, trainer.engine.threads.count, trainer.stage.formula
    apart = sum(formula.columns(term) for term in formula.covariate_terms if formula.within_category(term))
    own, categories = formula.covariate_columns - apart, len(stage.design.catalogue.categories)
    directions, centre = 2 + own, stage.reference_x.numpy() if isinstance(stage, ItemStage) else zeros(stage.options)
    rows, columns = np.tril_indices(directions)
    # Where options compete, no two runs of a block share one.
    by_option = np.zeros((1 if stage.competing else threads, stage.options, directions + len(rows)))
    common, apart_information = (np.zeros((categories, 2 + n, 2 + n)) for n in (own, apart))
    apart_score, powers = np.zeros((categories, 2 + apart)), np.zeros((threads, 2, formula.covariate_columns))
    cautious = bool(formula.covariate_terms_as(Role.LEVEL))

    def add(batch: Batch, found: Prediction, thread: int) -> None:
        assert found.expected is not None
        widest, out = np.diff(batch.cells.start).max(), by_option[thread % len(by_option)]
        where, x = (batch.groups, batch.cells), (batch.x, centre[batch.cells.option])
        data = *where, (*x, batch.covariates[:own]), found.expected
        _add_by_option(
            *data, stage.competing, cautious and not stage.competing, zeros(widest), zeros(out.shape[1], widest), out
        )
        if stage.competing:
            _add_by_category(*data, np.zeros(0, int), zeros(directions), common)
        if apart:
            _add_by_category(
                *where,
                (*x, batch.covariates[own:]),
                found.expected,
                batch.chosen(),
                zeros(2 + apart),
                apart_information,
            )
            _add_scores(batch, batch.covariates[own:], found.expected, apart_score[:, SLOPE + 1 :])
        for column, values in enumerate(batch.covariates):
            squares = np.square(values, dtype=float)
            powers[thread, :, column] += squares.sum(), squares @ squares

    trainer.sweep(TRAIN, add, expected=True)
    total = trainer.group.sum_array
    sums, common, (second, fourth) = map(total, (by_option.sum(0), common, powers.sum(0)))
    score, information = sums[:, :directions], np.empty((stage.options, directions, directions))
    information[:, rows, columns] = information[:, columns, rows] = sums[:, directions:]
    sizes = np.sqrt(np.divide(fourth, second, out=np.ones_like(second), where=second > 0))
    category, magnitude = formula.row_of[Axis.CATEGORY], np.append([1, 1], sizes[:own])
    found = [QuadraticLikelihood(score, information, common if stage.competing else None, category, centre, magnitude)]
    if apart:
        moments, magnitude = (total(apart_score), total(apart_information)), np.append([1, 1], sizes[own:])
        found.append(QuadraticLikelihood(*moments, None, np.arange(categories), np.zeros(categories), magnitude))
    return found


def _add_scores(batch: Batch, covariates: np.ndarray, expected: np.ndarray, out: np.ndarray) -> None:
    """`out` is [categories, columns]."""
    error, family = -expected, batch.groups.family
    error[batch.chosen()] += 1
    edges = np.append(0, np.cumsum(np.diff(batch.cells.start) * np.diff(batch.groups.edges)))
    opens = np.flatnonzero(np.diff(family, prepend=-1))
    for category, (low, high) in zip(family[opens], pairwise([*edges[opens], edges[-1]]), strict=True):
        out[category] += covariates[:, low:high] @ error[low:high]


@inlined
def _regressor(direction: int, data: tuple[np.ndarray, ...], cell: int, at: int) -> Lanes:
    """`data` has x, its centre by cell, and the covariates."""
    x, centre, covariates = data
    if direction == SLOPE:
        return if_nan(load(x, at), 0.0, load(x, at) - load(centre, cell))
    return load(covariates, (direction - SLOPE - 1) * len(x) + at) if direction else filled(1.0)


@kernel
def _add_by_option(
    groups: Groups,
    cells: Cells,
    data: tuple[np.ndarray, ...],
    expected: np.ndarray,
    competing: bool,
    cautious: bool,
    bought: np.ndarray,
    sums: np.ndarray,
    out: np.ndarray,
) -> None:
    """`bought` [cells of a group] and `sums` [moments, cells of a group] are scratch."""
    at, directions, widest = 0, 2 + len(data[2]), len(bought)
    for g in range(len(groups.family)):
        start, width = cells.start[g], cells.start[g + 1] - cells.start[g]
        for occasion in range(groups.edges[g], groups.edges[g + 1]):
            mark_purchases(groups, cells, g, occasion, 1.0, bought)
            for place in range(0, width, WIDTH):
                mean, second = load(expected, at + place), directions * widest + place
                options = filled(1.0) if competing else at_least(load(cells.weight, start + place), 1.0)
                error, variance = load(bought, place) - mean, at_least(mean - mean * mean / options, 0.0)
                if cautious:
                    variance = 0.5 * (variance + error * error / options)
                for a in range(directions):
                    left, first = _regressor(a, data, start + place, at + place), a * widest + place
                    store(sums, first, load(sums, first) + error * left)
                    left *= mean if competing and a == 0 else variance
                    for b in range(a + 1):
                        store(sums, second, load(sums, second) + left * _regressor(b, data, start + place, at + place))
                        second += widest
            mark_purchases(groups, cells, g, occasion, 0.0, bought)
            at += width
        for moment in range(len(sums)):
            for place in range(width):
                if place < cells.size[g]:
                    out[cells.option[start + place], moment] += sums[moment, place]
                sums[moment, place] = 0


@kernel
def _add_by_category(
    groups: Groups,
    cells: Cells,
    data: tuple[np.ndarray, ...],
    expected: np.ndarray,
    chosen: np.ndarray,
    means: np.ndarray,
    out: np.ndarray,
) -> None:
    """The information of coefficients common to a category: their regressors' covariance under each softmax.

    Given the purchases' `chosen` places, that of the covariates is averaged with the outer product of their scores.
    """
    at = 0
    for g in range(len(groups.family)):
        start, width, own = cells.start[g], cells.start[g + 1] - cells.start[g], out[groups.family[g]]
        for purchase in range(groups.edges[g], groups.edges[g + 1]):
            for a in range(SLOPE, len(means)):
                for b in range(a + 1):
                    sums = filled(0.0)
                    for place in range(0, width, WIDTH):
                        left = load(expected, at + place) * _regressor(a, data, start + place, at + place)
                        sums += left * _regressor(b, data, start + place, at + place)
                    if b == 0:
                        means[a] = total(sums)
                        continue
                    found = total(sums) - means[a] * means[b]
                    if len(chosen) and b > SLOPE:
                        first, second = (
                            data[2][a - SLOPE - 1, chosen[purchase]],
                            data[2][b - SLOPE - 1, chosen[purchase]],
                        )
                        found = (found + (first - means[a]) * (second - means[b])) / 2
                    own[a, b] = own[b, a] = own[a, b] + found
            at += width
