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

    def get(self, key: Hashable, build: Callable[[], Value]) -> Value:
        if key in self._kept:
            return self._kept[key]
        value = build()
        if (size := _bytes(value)) <= self._room:
            self._kept[key] = value
            self._room -= size
        return value

    def clear(self) -> None:
        self._room += _bytes(tuple(self._kept.values()))
        self._kept.clear()


def _bytes(value: Any) -> int:
    if isinstance(value, np.ndarray):
        return value.nbytes
    return sum(map(_bytes, vars(value).values() if is_dataclass(value) else value if isinstance(value, tuple) else ()))
