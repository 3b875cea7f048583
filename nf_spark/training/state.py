"""A copy of a fit's parameters and priors."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch

from nf_spark.training.trainer import Trainer


@dataclass(frozen=True)
class State:
    """`parameters` and `priors` go by shared table, and `own` has the parameters by block and table."""

    parameters: list[np.ndarray]
    priors: list[np.ndarray]
    household_priors: list[np.ndarray]
    own: list[list[np.ndarray]]

    @classmethod
    def of(cls, trainer: Trainer) -> "State":
        """The trainer's own arrays, so that writing to them changes the fit."""
        tables, own = trainer.shared.tables, [[table.parameters for table in block.tables] for block in trainer.blocks]
        return cls(
            [one.parameters for one in tables], [one.prior for one in tables], trainer.shared.household_priors, own
        )

    @classmethod
    def copy_of(cls, trainer: Trainer) -> "State":
        state = cls.of(trainer)
        shared = (list(map(np.copy, part)) for part in (state.parameters, state.priors, state.household_priors))
        return cls(next(shared), next(shared), next(shared), [list(map(trainer.arrays.keep, one)) for one in state.own])

    def __iter__(self) -> Iterator[torch.Tensor]:
        for part in (self.parameters, self.priors, self.household_priors, *self.own):
            yield from map(torch.from_numpy, part)

    def assign(self, other: "State") -> None:
        for tensor, value in zip(self, other, strict=True):
            tensor.copy_(value)

    def approach(self, other: "State", weight: float) -> None:
        for tensor, value in zip(self, other, strict=True):
            tensor.lerp_(value, weight)

    def swap(self, other: "State") -> None:
        for pair in zip(self, other, strict=True):
            for left, right in zip(*(tensor.view(-1).split(2**20) for tensor in pair), strict=True):
                kept = left.clone()
                left.copy_(right)
                right.copy_(kept)
