"""The softmax likelihood of a block's purchases. This is where the item stage spends its time."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional as F

# An item is never more than e to this power times as likely as the chosen one. It keeps single precision finite.
_MAX_ADVANTAGE = 70.0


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
    total = level.new_zeros(())
    if batch:
        cell, sizes = torch.cat([part.cell.view(-1) for part in batch]), [part.cell.numel() for part in batch]
        levels = level.view(-1).index_select(0, cell).split(sizes)
        sensitivities = link(slope.view(-1).index_select(0, cell)).split(sizes)
        for part, *by_pair in zip(batch, levels, sensitivities, strict=True):
            total = total + _Softmax.apply(*(values.view_as(part.cell) for values in by_pair), part)
    return total


class _Softmax(torch.autograd.Function):
    """Written out because PyTorch's softmax is slow on short rows, and its scatter slower than a sum over runs."""

    @staticmethod
    def forward(context: Any, level: Tensor, sensitivity: Tensor, choices: Choices) -> Tensor:
        utility = level.index_select(0, choices.pair)
        utility.addcmul_(sensitivity.index_select(0, choices.pair), choices.price, value=-1)
        utility -= utility.view(-1).index_select(0, choices.chosen)[:, None]
        odds = utility.clamp_(-_MAX_ADVANTAGE, _MAX_ADVANTAGE).exp_().mul_(choices.on_offer)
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
