"""The two stages' log-likelihoods, from the utilities [lines, 16] of a batch."""

import torch
from torch import Tensor
from torch.nn import functional as F

from nf_spark.model.expectations import gaussian_mean
from nf_spark.model.utility import log_mean_exp
from nf_spark.simd.scalar import MAX_EXPONENT
from nf_spark.training.torch.batches import DeviceBatch


def weights(batch: DeviceBatch) -> Tensor:
    """[lines, 16] The number of options on offer for which each place stands."""
    return batch.by_line(batch.weight).masked_fill_(batch.x.isnan(), 0)


def _softmax(batch: DeviceBatch, utilities: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The log-likelihood; the weighted odds [lines, 16] against the chosen item; and their total [purchases]."""
    gap = utilities - _chosen(batch, utilities).index_select(0, batch.occasion)[:, None]
    # A straight-through clamp, so that a purchase that seems impossible still pulls the terms back.
    odds = (gap + (gap.clamp(-MAX_EXPONENT, MAX_EXPONENT) - gap).detach()).exp() * weights(batch)
    total = (batch.chosen_weight - 1).index_add(0, batch.occasion, odds.sum(1))
    return (batch.chosen_weight / total).log().sum(), odds, total


def _chosen(batch: DeviceBatch, values: Tensor) -> Tensor:
    return values.view(-1).index_select(0, batch.chosen)


def softmax_log_likelihood(batch: DeviceBatch, utilities: Tensor) -> Tensor:
    return _softmax(batch, utilities)[0]


def sigmoid_log_likelihood(batch: DeviceBatch, utilities: Tensor) -> Tensor:
    return _chosen(batch, utilities).sum() - (F.softplus(utilities) * weights(batch)).sum()


def softmax_prediction(batch: DeviceBatch, mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
    """The predictive log-likelihood, and the expected purchases [lines, 16]."""
    score, odds, total = _softmax(batch, log_mean_exp(mean, variance))
    odds.view(-1).index_add_(0, batch.chosen, batch.chosen_weight - 1)
    return score, odds.div_(total.index_select(0, batch.occasion)[:, None])


def sigmoid_prediction(batch: DeviceBatch, mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
    """As `softmax_prediction`."""
    chance, weight = gaussian_mean(torch.sigmoid, mean, variance), weights(batch)
    outcome = (1 - chance).view(-1).index_copy_(0, batch.chosen, _chosen(batch, chance))
    return outcome.clamp_(min=1e-12).log_() @ weight.view(-1), chance * weight
