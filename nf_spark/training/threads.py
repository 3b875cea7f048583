"""A worker's threads. Work is dealt in a fixed order, so that sums, and so fits, can be repeated."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from typing import TypeVar

import numpy as np
import torch

from nf_spark.settings.limits import usable_cores

Item = TypeVar("Item")

# Fewer numbers than this are not worth waking a thread for.
_LEAST_SHARED = 2**15


class Threads:
    def __init__(self, count: int) -> None:
        self.count, self._pool = count, ThreadPoolExecutor(max(count - 1, 1))

    @classmethod
    def usable(cls) -> "Threads":
        """As many as PyTorch has, which knows nothing of a container's quota."""
        return cls(min(torch.get_num_threads(), usable_cores()))

    def each(self, work: Callable[[Item, int], None], items: Sequence[Item]) -> None:
        """Call `work` with each item and the number of its thread. The caller is thread 0."""

        def share(thread: int) -> None:
            for item in items[thread :: self.count]:
                work(item, thread)

        others = [self._pool.submit(share, thread) for thread in range(1, min(self.count, len(items)))]
        try:
            share(0)
        finally:
            if others:
                wait(others)
        for other in others:
            other.result()

    def over_rows(self, work: Callable[[np.ndarray], None], rows: np.ndarray, width: int) -> None:
        if self.count == 1 or len(rows) * width < _LEAST_SHARED:
            work(rows)
        else:
            self.each(lambda part, _: work(part), np.array_split(rows, self.count))
