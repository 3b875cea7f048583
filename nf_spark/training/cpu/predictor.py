"""The CPU engine's predictions."""

from functools import partial

import numpy as np

from nf_spark.simd.lanes import zeros
from nf_spark.training.cpu import sigmoid, softmax
from nf_spark.training.cpu.cell_values import CellValues, ResidualValues
from nf_spark.training.cpu.links import apply_expected_link, apply_link, link_of
from nf_spark.training.cpu.shifts import ShiftTables
from nf_spark.training.engine import BlockPredictor, Prediction
from nf_spark.training.layout import SharedTables
from nf_spark.training.sampling.batches import Batch
from nf_spark.training.tables import ParameterTable


class HostPredictor:
    def __init__(self, shared: SharedTables) -> None:
        self._stage = stage = shared.stage
        self._link, self._residuals = link_of(stage), ResidualValues(shared)
        means = self._residuals.means
        self._shift = ShiftTables.of(stage, means.others)
        self._shift_variance, self._spread = ShiftTables(zeros(0, 0), zeros(0, 0)), []
        if stage.settings.predictive:
            variances = {name: table.latent(table.variances(), name) for name, table in shared.others.items()}
            self._shift_variance = ShiftTables.of(stage, means.others, variances)
            # The options' sides of the two products in `product_variance`. The offsets' variance joins the first.
            self._spread = [
                CellValues(shared, shared.options.variances(), variances),
                CellValues(shared, np.square(means.options), {name: 0 * one for name, one in variances.items()}),
            ]

    def __call__(self, own: list[ParameterTable]) -> BlockPredictor:
        variances = own[0].variances()
        return partial(self._predict, own, [np.square(own[0].parameters[0]) + variances, variances])

    def _tastes(self, own: list[ParameterTable], spread: list[np.ndarray], batch: Batch) -> tuple[np.ndarray, ...]:
        level, slope = self._residuals.means.products(batch, own[0].parameters[0])
        variance = zeros(2, len(level))
        for table in own[1:]:
            mean, variance[0] = self._residuals.posterior(batch, table, level.copy())
            level += mean
        if not self._stage.settings.predictive:
            apply_link(slope, self._link, variance[1])
            return level, np.zeros_like(level), slope
        for left, right in zip(spread, self._spread, strict=True):
            variance += right.products(batch, left)
        apply_expected_link(slope, variance[1], self._link)
        return level, variance[0], slope

    def _predict(self, own: list[ParameterTable], spread: list[np.ndarray], batch: Batch, expect: bool) -> Prediction:
        level, variance, slope = self._tastes(own, spread, batch)
        if not len(batch.x):
            return Prediction(tastes=(level, variance, slope))
        shift, shift_variance = self._shift.at(batch), self._shift_variance.at(batch, power=2)
        shift = zeros(len(batch.x)) if expect and not len(shift) else shift
        if self._stage.competing:
            if len(shift_variance):
                shift += shift_variance / 2
            score = softmax.log_likelihood(batch, level + variance / 2, slope, shift, zeros(2, len(level)))
            if expect:
                # The gradient in the shift is the purchases less their expectation.
                np.negative(shift, out=shift)[batch.chosen()] += 1
        else:
            score = sigmoid.predictive_log_likelihood(batch, level, variance, slope, (shift, shift_variance))
        return Prediction(score, shift if expect else None)
