"""Deterministic rules for expectations under a Gaussian, so that predictions are smooth in their inputs."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(9)
WEIGHTS /= WEIGHTS.sum()


def gaussian_mean(function: Callable[[Tensor], Tensor], mean: Tensor, variance: Tensor) -> Tensor:
    """E[function(x)] for x ~ N(mean, variance), elementwise, by Gauss-Hermite quadrature."""
    std, total = variance.sqrt(), torch.zeros_like(mean)
    for node, weight in zip(NODES, WEIGHTS, strict=True):
        total.add_(function(torch.add(mean, std, alpha=float(node))), alpha=float(weight))
    return total


def gaussian_nodes(variance: Tensor | None, like: Tensor) -> tuple[Tensor, Tensor]:
    """The same rule, as offsets [nodes, ...] from the mean and their weights [nodes]. Without a variance it has one."""
    if variance is None:
        return like.new_zeros(1, *like.shape), like.new_ones(1)
    return torch.tensordot(like.new_tensor(NODES), variance.sqrt(), 0), like.new_tensor(WEIGHTS)


def product_variance(left: Tensor, left_variance: Tensor, right: Tensor, right_variance: Tensor) -> Tensor:
    """[a, b] The variance of left @ right.T for independent entries, given means and variances [a, k] and [b, k]."""
    return (left.square() + left_variance) @ right_variance.T + left_variance @ right.square().T


def unbought_residual(exposure: Tensor, prior_variance: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and variance of the best Gaussian for the residual r of a pair that has no purchases.

    `exposure` is the number of purchases expected at r = 0, so the likelihood is close to exp(-exposure * e^r).
    With x = prior_variance * exposure * exp(mean + variance / 2), the ELBO peaks at mean = -x and
    variance = prior_variance / (1 + x). Two Newton steps on log x come within 1% of it.
    """
    half = prior_variance / 2
    target = (exposure * prior_variance).clamp_(1e-12, 1e12).log_()
    x = torch.nn.functional.softplus(target + half)
    log_x = x.log()
    for _ in range(2):
        wider = 1 + x
        half_variance = half / wider
        log_x -= (log_x + x - half_variance - target) / wider.addcdiv(half_variance * x, wider)
        x = log_x.exp()
    return -x, prior_variance / (1 + x)
