"""The workers of one fit, and the two collectives that it needs: allreduce and all-to-all."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

Chore = Callable[[], object]


class Pending(NamedTuple):
    """A collective that is under way. That of an all-to-all gives its result."""

    is_done: Callable[[], bool]
    wait: Callable[[], Any]

    def after(self, chores: Iterable[Chore]) -> Any:
        """Rather than wait idly, do the next `chores`. How many depends on timing, and so no result may."""
        left = iter(chores)
        while not self.is_done() and (chore := next(left, None)):
            chore()
        return self.wait()


# Takes rows in order of their destination, how many go to each worker, and how many will come from each.
StartExchange = Callable[[Tensor, list[int], list[int]], Pending]


def _to_itself(rows: Tensor, sent: list[int], coming: list[int]) -> Pending:
    return Pending(lambda: True, lambda: rows)


@dataclass(frozen=True)
class Group:
    """This worker's view of the group. The default is a group of one, on the CPU."""

    rank: int = 0
    size: int = 1
    device: torch.device = torch.device("cpu")  # noqa: RUF009 (a device is immutable)
    start_sum: Callable[[Tensor], Pending] | None = None
    start_exchange: StartExchange = _to_itself

    def sum(self, tensor: Tensor, chores: Iterable[Chore] = ()) -> Tensor:
        """Replace a contiguous tensor by its sum over all workers, each of which must make the same call."""
        if self.start_sum is not None and tensor.numel():
            self.start_sum(tensor).after(chores)
        return tensor

    def sum_array(self, values: np.ndarray, chores: Iterable[Chore] = ()) -> np.ndarray:
        """The same for an array. It travels between the hosts, so no GPU is waited for."""
        return values if self.size == 1 else self.sum(torch.from_numpy(values), chores).numpy()
