"""The workers of one fit, and the one collective that it needs."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class Group:
    """This worker's view of the group. The default is a group of one, on the CPU."""

    rank: int = 0
    size: int = 1
    device: torch.device = torch.device("cpu")  # noqa: RUF009 (a device is immutable)
    reduce_in_place: Callable[[Tensor], object] | None = None

    def sum(self, tensor: Tensor) -> Tensor:
        """Replace a contiguous tensor by its sum over all workers, each of which must make the same call."""
        if self.reduce_in_place is not None and tensor.numel():
            self.reduce_in_place(tensor)
        return tensor
