"""The residuals of pairs without purchases, which are derived from their exposure and not stored."""

from collections.abc import Callable

import torch
from torch import Tensor

from nf_spark.model.expectations import unbought_residual
from nf_spark.model.utility import log_mean_exp

# Gives each pair the sum of some values over the pairs that it competes with.
GroupTotal = Callable[[Tensor], Tensor]


def residual_posterior(
    level: Tensor,
    offered: Tensor,
    occasions: Tensor,
    stored: tuple[Tensor, Tensor, Tensor],
    prior: Tensor,
    total: GroupTotal | None,
) -> tuple[Tensor, Tensor]:
    """The means and variances [pairs], given the `level` at the reference and the share of time `offered`.

    `stored` has the places, means and variances of the pairs with purchases. Exposure is the `occasions` times the odds
    of buying or, where options compete, times the option's share. That share's denominator holds the residuals in
    question, so they start at zero and are solved for twice.
    """
    places, stored_mean, stored_variance = stored
    odds, boost = level.clamp(-30, 30).exp_().mul_(offered), torch.zeros_like(level)
    for _ in range(2 if total else 1):
        boost.index_copy_(0, places, log_mean_exp(stored_mean, stored_variance))
        scale = occasions / total(boost.exp_().mul_(odds)).clamp(min=1e-30) if total else occasions
        mean, variance = unbought_residual(odds * scale, prior)
        boost = log_mean_exp(mean, variance)
    return mean.index_copy_(0, places, stored_mean), variance.index_copy_(0, places, stored_variance)
