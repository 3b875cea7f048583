"""A fit's tensors, and the same as plain arrays in which any worker can find its own households."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor


@dataclass(frozen=True)
class State:
    """`shared` is the same on all workers, and `own` goes by block. Writing to a tensor changes the fit."""

    shared: list[Tensor]
    own: list[list[Tensor]]

    def __iter__(self) -> Iterator[Tensor]:
        yield from self.shared
        for block in self.own:
            yield from block

    def map(self, change: Callable[[Tensor], Tensor]) -> "State":
        return State(list(map(change, self.shared)), [list(map(change, block)) for block in self.own])

    def assign(self, other: "State") -> None:
        for tensor, value in zip(self, other, strict=True):
            tensor.copy_(value)

    def swap(self, other: "State") -> None:
        for pair in zip(self, other, strict=True):
            for left, right in zip(*(tensor.view(-1).split(2**20) for tensor in pair), strict=True):
                kept = left.clone()
                left.copy_(right)
                right.copy_(kept)


class Rows(NamedTuple):
    """A `view` [layers, rows, width] with a row for each household.

    If it is `by_pair`, it has a number for each pair of a household and an option that it bought, `width` to a row.
    """

    view: Tensor
    by_pair: bool

    @property
    def columns(self) -> int:
        return len(self.view) * (1 if self.by_pair else self.view.shape[2])

    def _index(self, places: np.ndarray) -> tuple[slice | Tensor, ...]:
        at, width = torch.from_numpy(places), self.view.shape[2]
        return (slice(None), at // width, at % width) if self.by_pair else (slice(None), at)

    def take(self, places: np.ndarray) -> np.ndarray:
        """[places, columns]"""
        return self.view[self._index(places)].movedim(1, 0).reshape(len(places), self.columns).cpu().numpy()

    def put(self, places: np.ndarray, values: np.ndarray) -> None:
        shape = len(places), len(self.view), *(() if self.by_pair else self.view.shape[2:])
        self.view[self._index(places)] = torch.tensor(values).to(self.view).reshape(shape).movedim(0, 1)


@dataclass(frozen=True)
class BlockRows:
    """All that a fit holds for one block. `pairs` [households] counts the options that each has bought."""

    ids: np.ndarray
    pairs: np.ndarray
    rows: list[Rows]

    def _of(self, by_pair: bool) -> list[Rows]:
        return [rows for rows in self.rows if rows.by_pair == by_pair]

    def take(self, by_pair: bool) -> np.ndarray:
        """[households or pairs, columns]"""
        places = np.arange(self.pairs.sum() if by_pair else len(self.ids))
        return np.hstack([np.zeros((len(places), 0), np.float32), *(rows.take(places) for rows in self._of(by_pair))])

    def put(self, by_pair: bool, places: np.ndarray, values: np.ndarray) -> None:
        ends = np.cumsum([0, *(rows.columns for rows in self._of(by_pair))])
        if ends[-1] != values.shape[1]:
            raise ValueError(f"a row has {values.shape[1]} numbers, and the model needs {ends[-1]}")
        for rows, end in zip(self._of(by_pair), ends[1:], strict=True):
            rows.put(places, values[:, end - rows.columns : end])
