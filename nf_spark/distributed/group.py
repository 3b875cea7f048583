"""The workers of one fit, and the one collective that it needs."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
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

    def sum_array(self, values: np.ndarray) -> np.ndarray:
        """The same for an array, which it may overwrite."""
        return values if self.size == 1 else self.sum(torch.from_numpy(values).to(self.device)).cpu().numpy()

    def union(self, rows: np.ndarray, limit: int) -> np.ndarray:
        """All workers' `rows`, which are below `limit`, in rising order. They travel as lists or as flags."""
        if self.size == 1:
            return rows
        counts = self.sum_array(len(rows) * (np.arange(self.size) == self.rank))
        message = np.zeros(min(counts.sum(), limit), np.int32)
        if len(message) == limit:
            message[rows] = 1
            return np.flatnonzero(self.sum_array(message))
        message[counts[: self.rank].sum() :][: len(rows)] = rows
        return np.unique(self.sum_array(message)).astype(np.int64)
