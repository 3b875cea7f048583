"""The PyTorch engine's predictions."""

from functools import partial

import torch
from torch import Tensor

from nf_spark.model.expectations import gaussian_mean
from nf_spark.model.utility import utility
from nf_spark.training.engine import BlockPredictor, Prediction
from nf_spark.training.layout import SharedTables
from nf_spark.training.sampling.batches import Batch
from nf_spark.training.tables import ParameterTable
from nf_spark.training.torch.batches import DeviceBatch
from nf_spark.training.torch.cell_values import DeviceFormula
from nf_spark.training.torch.likelihoods import sigmoid_prediction, softmax_prediction
from nf_spark.training.torch.transfers import Transfers


class DevicePredictor:
    def __init__(self, shared: SharedTables, formula: DeviceFormula, transfers: Transfers) -> None:
        self._stage, self._formula, self._transfers = shared.stage, formula, transfers
        self._options, self._prior = self._moments(shared.options), transfers.upload(shared.household_priors[1])
        others = {name: (self._moments(table), table.places[name]) for name, table in shared.others.items()}
        self._means, self._variances = (
            {name: both[n][:, place] for name, (both, place) in others.items()} for n in (0, 1)
        )

    def _moments(self, table: ParameterTable) -> tuple[Tensor, Tensor]:
        """The means and variances."""
        return self._transfers.upload(table.parameters[0]), self._transfers.upload(table.variances())

    def __call__(self, own: list[ParameterTable]) -> BlockPredictor:
        return partial(
            self._predict, self._moments(own[0]), [self._transfers.upload(one.parameters) for one in own[1:]]
        )

    def _tastes(self, households: tuple[Tensor, Tensor], residuals: list[Tensor], batch: DeviceBatch) -> list[Tensor]:
        stage, formula, (left, left_variance) = self._stage, self._formula, households
        right, right_variance = (values.index_select(0, batch.used) for values in self._options)
        level, summed = formula.products(batch, left, right, self._means)
        variance = torch.zeros_like(level)
        for stored in residuals:
            mean, variance = formula.residuals(batch, level, self._means, stored, self._prior)
            level = level + mean
        if not stage.settings.predictive:
            return [level, variance.zero_(), stage.link(summed)]
        # The two products of `product_variance`.
        first = formula.products(batch, left.square() + left_variance, right_variance, self._variances)
        second = formula.products(batch, left_variance, right.square(), None)
        return [level, variance + first[0] + second[0], gaussian_mean(stage.link, summed, first[1] + second[1])]

    def _predict(
        self, households: tuple[Tensor, Tensor], residuals: list[Tensor], host: Batch, expect: bool
    ) -> Prediction:
        batch = DeviceBatch(host, self._transfers)
        tastes = self._tastes(households, residuals, batch)
        if not len(host.x):
            return Prediction(tastes=tuple(values.flatten().cpu().numpy() for values in tastes))
        (level, variance, slope), shift = map(batch.by_line, tastes), self._formula.shift(batch, self._means)
        spread = self._formula.shift(batch, self._means, self._variances) if self._stage.settings.predictive else None
        if spread is not None:
            variance += spread
        predict = softmax_prediction if self._stage.competing else sigmoid_prediction
        score, purchases = predict(batch, utility(level, slope, batch.x.nan_to_num(0.0), shift), variance)
        return Prediction(score.item(), purchases.flatten().cpu().numpy() if expect else None)
