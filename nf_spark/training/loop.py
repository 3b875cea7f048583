"""Fitting one stage pass by pass, in step with the other workers, until its validation score stops rising."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import asdict, dataclass, field
from functools import partial
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from nf_spark.distributed.group import Group
from nf_spark.errors import DivergedError, NFSparkError
from nf_spark.model.stage import History, Households, Stage
from nf_spark.panel.calendar import TRAIN, VALIDATION
from nf_spark.panel.shard import Shard
from nf_spark.settings.model import TrainSettings
from nf_spark.training.cache import Cache
from nf_spark.training.checkpoints import Checkpoints
from nf_spark.training.priors import WARM_UP_PASSES
from nf_spark.training.snapshot import Snapshot
from nf_spark.training.state import BlockRows, Rows, State
from nf_spark.training.stopping import Plateaus, patience_for

# Receives records of the learning curve, one per check.
Report = Callable[..., None]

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


@dataclass
class _Progress:
    plateaus: Plateaus
    passes: int = 0
    best_pass: int = 0
    records: list[dict[str, Any]] = field(default_factory=list)

    @property
    def finished(self) -> bool:
        return bool(self.records and self.records[-1]["last"])


class Loop(ABC):
    """A step takes one block of households on each worker. Only the shared terms' gradient crosses the network."""

    # Its name in train.kernels.
    kernels: ClassVar[str]

    def __init__(self, stage: Stage, blocks: list[Shard], group: Group, settings: TrainSettings) -> None:
        """Starts the shared terms, the same on all workers."""
        self.stage, self.group, self.settings, self._cache = stage, group, settings, Cache(settings.cache_mb)
        sequence = np.random.SeedSequence([settings.seed, *stage.name.encode()])
        self._seeds = sequence.generate_state(2 * group.size + 2).tolist()
        self._order = torch.Generator().manual_seed(self._seeds[3 + 2 * group.rank])
        self._generators = [self._order]
        # The factor on both learning rates.
        self._scale = 1.0
        self._ids = [block.households.household_id.to_numpy() for block in blocks]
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
    def _state(self) -> State:
        """The parameters and priors."""

    @abstractmethod
    def _optimiser(self) -> State:
        """All else that one step hands to the next, but for what `_resume_at` works out."""

    @abstractmethod
    def _history(self, block: int) -> History: ...

    @abstractmethod
    def _rows(self, block: int, tensors: list[Tensor]) -> list[Rows]:
        """Views by household of a block's part of a `State`."""

    @abstractmethod
    def _resume_at(self, passes: int, steps_before: int) -> None:
        """Set the counters, after so many passes that took `steps_before` steps each."""

    @abstractmethod
    def _finish(self) -> list[Households]:
        """Leave the state in the stage, and return the households by block."""

    def _copy(self, tensor: Tensor) -> Tensor:
        return tensor.clone()

    def fit(self, report: Report, checkpoints: Checkpoints | None = None) -> list[Households]:
        """Train, from this stage's checkpoint if there is one, and leave the stage in its best state."""
        self._ascend(report, checkpoints)
        self._cache.clear()
        return self._finish()

    def _ascend(self, report: Report, checkpoints: Checkpoints | None) -> None:
        settings, name, state = self.settings, self.stage.name, self._state()
        average, best = state.map(self._copy), state.map(self._copy)
        snapshot = partial(self._snapshot, state, average, best, self._optimiser())
        progress = _Progress(Plateaus(settings.patience or patience_for(self._purchases[TRAIN])))
        if checkpoints and name in checkpoints.stages:
            progress = self._resume(checkpoints, snapshot())
            report(*progress.records)
        while not progress.finished:
            progress.passes = done = progress.passes + 1
            elbo = self._finite(self.run_pass(learn_priors=done > WARM_UP_PASSES), done)
            for mean, tensor in zip(average, state, strict=True):
                mean.lerp_(tensor, max(_AVERAGING, 1 / done**0.5))
            if done % settings.check_every == 0 or done >= settings.max_passes:
                state.swap(average)
                validation = self._finite(self.validate(), done) if self._purchases[VALIDATION] else None
                state.swap(average)
                if progress.plateaus.observe(elbo if validation is None else validation):
                    best.assign(average)
                    progress.best_pass = done
                last = progress.plateaus.finished or done >= settings.max_passes
                scores = {"elbo": elbo, "validation": validation, "best_pass": progress.best_pass}
                progress.records.append({"stage": name, "pass": done, **scores, "last": last})
                report(progress.records[-1])
                self._scale = progress.plateaus.step_scale
            if checkpoints and (progress.finished or checkpoints.due(self.group)):
                notes = {"kernels": self.kernels, "steps": len(self._ids), "progress": asdict(progress)}
                checkpoints.save(name, snapshot(), notes, self.group)
        state.assign(best)

    def _snapshot(self, *states: State) -> Snapshot:
        blocks = []
        for block, ids in enumerate(self._ids):
            pairs = np.bincount(self._history(block).bought // self.stage.options, minlength=len(ids))
            blocks.append(BlockRows(ids, pairs, [rows for one in states for rows in self._rows(block, one.own[block])]))
        return Snapshot([tensor for one in states for tensor in one.shared], blocks, self._generators)

    def _resume(self, checkpoints: Checkpoints, snapshot: Snapshot) -> _Progress:
        notes = checkpoints.stages[self.stage.name]
        if notes["kernels"] != self.kernels:
            raise NFSparkError(
                f"The checkpoint in {checkpoints.folder} is from the {notes['kernels']} kernels. "
                f"Set train.kernels={notes['kernels']} to go on with it."
            )
        checkpoints.restore(self.stage.name, snapshot, self.group)
        saved = notes["progress"]
        progress = _Progress(Plateaus(**saved["plateaus"]), saved["passes"], saved["best_pass"], [*saved["records"]])
        self._resume_at(progress.passes, notes["steps"])
        self._scale = progress.plateaus.step_scale
        return progress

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
