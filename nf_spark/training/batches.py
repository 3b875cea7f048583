"""A worker's batches, kept between passes for as long as they fit a memory budget."""

from collections.abc import Callable
from dataclasses import is_dataclass
from typing import Any

from torch import Tensor


class Batches:
    """Calls `build(block, split)` on demand. What does not fit is built again each time."""

    def __init__(self, build: Callable[[int, int], Any], budget_mb: int) -> None:
        self._build = build
        self._room = budget_mb * 2**20
        self._kept: dict[tuple[int, int], Any] = {}

    def get(self, block: int, split: int) -> Any:
        if (block, split) in self._kept:
            return self._kept[block, split]
        batch = self._build(block, split)
        if (size := _bytes(batch)) <= self._room:
            self._kept[block, split] = batch
            self._room -= size
        return batch

    def clear(self) -> None:
        self._kept.clear()


def _bytes(value: Any) -> int:
    if isinstance(value, Tensor):
        return value.nbytes
    return sum(map(_bytes, vars(value).values() if is_dataclass(value) else value))
