"""The utility, in PyTorch. Predictions, decisions and the PyTorch engine all compute it here."""

import torch
from torch import Tensor


def utility(level: Tensor, slope: Tensor, x: Tensor, shift: Tensor | None = None) -> Tensor:
    """level + slope * x + shift, for tensors that broadcast."""
    found = torch.addcmul(level, slope, x)
    return found if shift is None else found + shift


def log_mean_exp(mean: Tensor, variance: Tensor) -> Tensor:
    """log E[exp(u)] for a Gaussian u. The softmax of this approximates the expected softmax."""
    return torch.add(mean, variance, alpha=0.5)
