"""The softmax likelihood of a block's purchases."""

from dataclasses import dataclass

import torch
from torch import Tensor

# Utility differences are cut off here, so that their exponentials stay finite in float32.
MAX_UTILITY = 60.0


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
    level, sensitivity = level.view(-1), sensitivity.view(-1)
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
