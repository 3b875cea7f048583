"""The softmax likelihood of a block's purchases. This is where the item stage spends its time."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional as F

from nf_spark.compiled import MAX_UTILITY
from nf_spark.model.kernels import softmax_with_gradient


@dataclass(frozen=True)
class Choices:
    """Purchases in categories of similar width, padded to the widest, in order of household-category pair.

    `cell` [pairs, width] locates each pair's items in a flattened [households, items] matrix, and `first` [pairs]
    is its first purchase. `price` and `on_offer`, which is 1 or 0, are [purchases, width]. `pair` and `chosen` are
    [purchases], and the second holds places in the flattened `price`.
    """

    cell: Tensor
    first: Tensor
    pair: Tensor
    chosen: Tensor
    price: Tensor
    on_offer: Tensor


def choice_log_likelihood(
    level: Tensor, slope: Tensor, link: Callable[[Tensor], Tensor], batch: list[Choices]
) -> Tensor:
    """The sum over purchases, for utility = level - link(slope) * price. Both matrices are [households, items]."""
    total, softmax = level.new_zeros(()), CompiledSoftmax if level.is_cpu else PlainSoftmax
    if batch:
        cell, sizes = torch.cat([part.cell.view(-1) for part in batch]), [part.cell.numel() for part in batch]
        levels = level.view(-1).index_select(0, cell).split(sizes)
        sensitivities = link(slope.view(-1).index_select(0, cell)).split(sizes)
        for part, *by_pair in zip(batch, levels, sensitivities, strict=True):
            total = total + softmax.apply(*(values.view_as(part.cell) for values in by_pair), part)
    return total


class CompiledSoftmax(torch.autograd.Function):
    """The path for CPUs. The gradient costs little more than the value, so it is found at once."""

    @staticmethod
    def forward(context: Any, level: Tensor, sensitivity: Tensor, choices: Choices) -> Tensor:
        context.gradients = level.new_zeros(2, *level.shape)
        tensors = level, sensitivity, choices.pair, choices.chosen, choices.price, choices.on_offer, context.gradients
        return level.new_tensor(softmax_with_gradient(*(tensor.detach().numpy() for tensor in tensors)))

    @staticmethod
    def backward(context: Any, *gradients: Tensor) -> tuple[Tensor, Tensor, None]:
        by_level, by_sensitivity = context.gradients * gradients[0]
        return by_level, by_sensitivity, None


class PlainSoftmax(torch.autograd.Function):
    """The path for GPUs, and the reference. PyTorch's own softmax is slow on short rows."""

    @staticmethod
    def forward(context: Any, level: Tensor, sensitivity: Tensor, choices: Choices) -> Tensor:
        utility = level.index_select(0, choices.pair)
        utility.addcmul_(sensitivity.index_select(0, choices.pair), choices.price, value=-1)
        utility -= utility.view(-1).index_select(0, choices.chosen)[:, None]
        odds = utility.clamp_(-MAX_UTILITY, MAX_UTILITY).exp_().mul_(choices.on_offer)
        total = odds @ odds.new_ones(odds.shape[1])
        context.choices = choices
        context.save_for_backward(odds, total)
        return -total.log().sum()

    @staticmethod
    def backward(context: Any, *gradients: Tensor) -> tuple[Tensor, Tensor, None]:
        (odds, total), choices, (outer,) = context.saved_tensors, context.choices, gradients
        surprise = odds * (-outer / total)[:, None]
        surprise.view(-1).index_add_(0, choices.chosen, outer.expand(len(total)))
        purchases = torch.arange(len(total), device=total.device)
        by_level = F.embedding_bag(purchases, surprise, choices.first, mode="sum")
        by_sensitivity = F.embedding_bag(purchases, surprise.mul_(choices.price), choices.first, mode="sum").neg_()
        return by_level, by_sensitivity, None
