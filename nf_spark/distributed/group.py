"""The workers of one fit, and the one collective that it needs."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

Chore = Callable[[], object]


class Pending(NamedTuple):
    """A sum that is under way."""

    is_done: Callable[[], bool]
    wait: Callable[[], object]


@dataclass(frozen=True)
class Group:
    """This worker's view of the group. The default is a group of one, on the CPU."""

    rank: int = 0
    size: int = 1
    device: torch.device = torch.device("cpu")  # noqa: RUF009 (a device is immutable)
    start_sum: Callable[[Tensor], Pending] | None = None

    def sum(self, tensor: Tensor, chores: Iterable[Chore] = ()) -> Tensor:
        """Replace a contiguous tensor by its sum over all workers, each of which must make the same call.

        Rather than wait idly, it does the next `chores`. How many is a matter of timing, which no result may depend on.
        """
        if self.start_sum is not None and tensor.numel():
            pending, left = self.start_sum(tensor), iter(chores)
            while not pending.is_done() and (chore := next(left, None)):
                chore()
            pending.wait()
        return tensor

    def sum_array(self, values: np.ndarray, chores: Iterable[Chore] = ()) -> np.ndarray:
        """The same for an array. It travels between the hosts, so no GPU is waited for."""
        return values if self.size == 1 else self.sum(torch.from_numpy(values), chores).numpy()

    def union(self, rows: np.ndarray, limit: int, chores: Iterable[Chore] = ()) -> np.ndarray:
        """All workers' `rows`, which are below `limit`, in rising order. They travel as lists or as flags."""
        if self.size == 1:
            return rows
        counts = self.sum_array(len(rows) * (np.arange(self.size) == self.rank), chores)
        message = np.zeros(min(counts.sum(), limit), np.int32)
        if len(message) == limit:
            message[rows] = 1
            return np.flatnonzero(self.sum_array(message, chores))
        message[counts[: self.rank].sum() :][: len(rows)] = rows
        return np.unique(self.sum_array(message, chores)).astype(np.int64)
