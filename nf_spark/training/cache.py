"""What a worker derives from its blocks, kept between passes for as long as it fits a RAM budget."""

from collections.abc import Callable, Hashable
from dataclasses import is_dataclass
from typing import Any, TypeVar

import numpy as np

Value = TypeVar("Value")


class Cache:
    """Keeps arrays, or tuples and dataclasses of them. What does not fit is built again each time."""

    def __init__(self, budget_mb: int) -> None:
        self._room = budget_mb * 2**20
        self._kept: dict[Hashable, Any] = {}
        self._sizes: dict[Hashable, int] = {}

    def get(self, key: Hashable, build: Callable[[], Value]) -> Value:
        if key in self._kept:
            return self._kept[key]
        value = build()
        if (size := _bytes(value)) <= self._room:
            self._kept[key], self._sizes[key] = value, size
            self._room -= size
        return value

    def clear(self, chosen: Callable[[Any], bool] = lambda key: True) -> None:
        for key in list(filter(chosen, self._kept)):
            self._room += self._sizes.pop(key)
            del self._kept[key]


def _bytes(value: Any) -> int:
    if isinstance(value, np.ndarray):
        return value.nbytes
    return sum(map(_bytes, vars(value).values() if is_dataclass(value) else value if isinstance(value, tuple) else ()))
