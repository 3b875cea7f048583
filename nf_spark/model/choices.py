"""The softmax likelihood of a block's purchases. This is where the item stage spends its time."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from nf_spark.compiled import MAX_UTILITY
from nf_spark.model.kernels import softmax_with_gradient


@dataclass(frozen=True)
class Choices:
    """Purchases in categories of similar width, padded to the widest.

    `first_cell` [purchases] locates the category's first item in a flattened [households, items] matrix. `price` and
    `on_offer`, which is 1 or 0, are [purchases, width]. `chosen` [purchases] holds places in the flattened `price`.
    """

    first_cell: Tensor
    chosen: Tensor
    price: Tensor
    on_offer: Tensor


def choice_log_likelihood(level: Tensor, sensitivity: Tensor, batch: list[Choices]) -> Tensor:
    """The sum over purchases, for utility = level - sensitivity * price. Both matrices are [households, items]."""
    softmax = CompiledSoftmax.apply if level.is_cpu else plain_softmax
    total: Tensor = softmax(level.view(-1), sensitivity.view(-1), batch)
    return total


class CompiledSoftmax(torch.autograd.Function):
    """The path for CPUs. The gradient costs little more than the value, so it is found at once."""

    @staticmethod
    def forward(context: Any, level: Tensor, sensitivity: Tensor, batch: list[Choices]) -> Tensor:
        context.gradients, total = (torch.zeros_like(level), torch.zeros_like(sensitivity)), 0.0
        for part in batch:
            tensors = level, sensitivity, part.first_cell, part.chosen, part.price, part.on_offer, *context.gradients
            total += softmax_with_gradient(*(tensor.detach().numpy() for tensor in tensors))
        return level.new_tensor(total)

    @staticmethod
    def backward(context: Any, *gradients: Tensor) -> tuple[Tensor, Tensor, None]:
        (by_level, by_sensitivity), (outer,) = context.gradients, gradients
        return (by_level, by_sensitivity, None) if outer == 1 else (by_level * outer, by_sensitivity * outer, None)


def plain_softmax(level: Tensor, sensitivity: Tensor, batch: list[Choices]) -> Tensor:
    """The path for GPUs, and the reference."""
    total = level.new_zeros(())
    for part in batch:
        places = torch.arange(part.price.shape[1], device=level.device)
        cell = (part.first_cell[:, None] + places).clamp_(max=len(level) - 1)
        utility = level[cell] - sensitivity[cell] * part.price
        utility = utility - utility.view(-1)[part.chosen, None]
        # The cut-off spares the gradient, so that a purchase that seems impossible still pulls the terms back.
        odds = (utility.detach().clamp(-MAX_UTILITY, MAX_UTILITY) + (utility - utility.detach())).exp()
        total = total - (odds * part.on_offer).sum(1).log().sum()
    return total
