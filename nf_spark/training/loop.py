"""Fitting one stage pass by pass, in step with the other workers, until its validation score stops rising."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from nf_spark.distributed.group import Group
from nf_spark.errors import DivergedError
from nf_spark.model.stage import Households, Stage
from nf_spark.panel.calendar import TRAIN, VALIDATION
from nf_spark.panel.shard import Shard
from nf_spark.settings.model import TrainSettings
from nf_spark.training.cache import Cache
from nf_spark.training.priors import WARM_UP_PASSES
from nf_spark.training.stopping import Plateaus, patience_for

# Receives one record of the learning curve per check.
Report = Callable[[dict[str, Any]], None]

# A household is updated once per pass, so long momentum would carry stale gradients.
SHARED_MOMENTUM, HOUSEHOLD_MOMENTUM = 0.9, 0.7
# The weight of the latest pass in the running average of the parameters.
_AVERAGING = 0.15


def purchases_by_option(stage: Stage, blocks: list[Shard], group: Group) -> np.ndarray:
    """[options] On all workers' training trips."""
    counts = np.zeros(stage.options)
    for block in blocks:
        np.add.at(counts, stage.option_of(block.trips.in_split(TRAIN).item), 1)
    return group.sum_array(counts)


class Loop(ABC):
    """A step takes one block of households on each worker. Only the shared terms' gradient crosses the network."""

    def __init__(self, stage: Stage, blocks: list[Shard], group: Group, settings: TrainSettings) -> None:
        """Starts the shared terms, the same on all workers."""
        self.stage, self.group, self.settings, self._cache = stage, group, settings, Cache(settings.cache_mb)
        sequence = np.random.SeedSequence([settings.seed, *stage.name.encode()])
        self._seeds = sequence.generate_state(2 * group.size + 2).tolist()
        self._order = torch.Generator().manual_seed(self._seeds[3 + 2 * group.rank])
        by_split = np.zeros((2, 3))
        for trips in (block.trips for block in blocks):
            by_split += np.bincount(trips.split, minlength=3), np.bincount(trips.split, trips.basket_size, minlength=3)
        trip_counts, self._purchases = group.sum_array(by_split).tolist()
        self.purchases_by_option = purchases_by_option(stage, blocks, group)
        counts = stage.tensor(self.purchases_by_option), stage.tensor([trip_counts[TRAIN]])
        stage.start(torch.Generator().manual_seed(self._seeds[1]), *counts)

    @abstractmethod
    def run_pass(self, learn_priors: bool) -> float:
        """Visit every household once, and return the ELBO per training purchase."""

    @abstractmethod
    def validate(self) -> float:
        """The predictive log-likelihood per validation purchase."""

    @abstractmethod
    def _state(self) -> list[Tensor]:
        """The parameters and priors. Writing to them changes the fit."""

    @abstractmethod
    def _set_step_sizes(self, scale: float) -> None: ...

    @abstractmethod
    def _finish(self) -> list[Households]:
        """Leave the state in the stage, and return the households by block."""

    def _copy(self, tensor: Tensor) -> Tensor:
        return tensor.clone()

    def fit(self, report: Report) -> list[Households]:
        """Train, and leave the stage in its best state."""
        self._ascend(report)
        self._cache.clear()
        return self._finish()

    def _ascend(self, report: Report) -> None:
        settings, plateaus = self.settings, Plateaus(self.settings.patience or patience_for(self._purchases[TRAIN]))
        state, best_pass = self._state(), 0
        average, best = list(map(self._copy, state)), list(map(self._copy, state))
        for done in range(1, settings.max_passes + 1):
            elbo = self._finite(self.run_pass(learn_priors=done > WARM_UP_PASSES), done)
            for mean, tensor in zip(average, state, strict=True):
                mean.lerp_(tensor, max(_AVERAGING, 1 / done**0.5))
            if done % settings.check_every and done < settings.max_passes:
                continue
            _swap(state, average)
            validation = self._finite(self.validate(), done) if self._purchases[VALIDATION] else None
            _swap(state, average)
            if plateaus.observe(elbo if validation is None else validation):
                _assign(best, average)
                best_pass = done
            last = plateaus.finished or done == settings.max_passes
            scores = {"elbo": elbo, "validation": validation}
            report({"stage": self.stage.name, "pass": done, **scores, "best_pass": best_pass, "last": last})
            if last:
                break
            self._set_step_sizes(plateaus.step_scale)
        _assign(state, best)

    def _finite(self, value: float, done: int) -> float:
        """The value is a sum over all workers, so they all stop together."""
        if not math.isfinite(value):
            stage, settings = self.stage.name, self.stage.settings
            raise DivergedError(
                f"The {stage} stage diverged in pass {done}: its loss is NaN or infinite. "
                f"Lower model.{stage}.learning_rate (now {settings.learning_rate:g}) or "
                f"model.{stage}.household_learning_rate (now {settings.household_learning_rate:g}). "
                "If prices are very large, set model.item.price=log."
            )
        return value


def _assign(tensors: list[Tensor], values: list[Tensor]) -> None:
    for tensor, value in zip(tensors, values, strict=True):
        tensor.copy_(value)


def _swap(first: list[Tensor], second: list[Tensor]) -> None:
    for pair in zip(first, second, strict=True):
        for left, right in zip(*(tensor.view(-1).split(2**20) for tensor in pair), strict=True):
            kept = left.clone()
            left.copy_(right)
            right.copy_(kept)
