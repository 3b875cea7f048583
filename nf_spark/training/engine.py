"""What the trainer asks of an engine: draws, gradients, updates and predictions, on batches from the one sampler."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from nf_spark.distributed.group import Chore, Group
from nf_spark.model.formula import Formula
from nf_spark.model.term import TermKind
from nf_spark.training.layout import SharedTables
from nf_spark.training.sampling.batches import Batch
from nf_spark.training.tables import AdamStep, ParameterTable
from nf_spark.training.threads import Threads

# A key for `simd.noise`, from which both engines get the same numbers; or the standard normal values themselves.
Noise = int | np.ndarray


@dataclass(frozen=True, eq=False)
class Step:
    """A step on one block. `tables` are its households', and `batch` builds each of its `runs`, on any thread."""

    number: int
    block: int
    tables: list[ParameterTable]
    runs: int
    batch: Callable[[int], Batch]


@dataclass
class PassTotals:
    """`elbo` is the log-likelihood less the residuals' KL. `residuals` [2] has their squared means and how many the
    data has determined, and `households` [3, width] is as `ParameterTable.sums`.
    """

    elbo: float
    residuals: np.ndarray
    households: np.ndarray


@dataclass(frozen=True)
class Prediction:
    """A batch without x gets `tastes`: the level, its variance and the slope [cells], as `Stage.tastes`. Any other gets
    its log-likelihood and, if asked for, the `expected` purchases at each place, of all that its cell stands for.
    """

    log_likelihood: float = 0.0
    expected: np.ndarray | None = None
    tastes: tuple[np.ndarray, ...] = ()


# Predicts a batch of one block, with or without `Prediction.expected`.
BlockPredictor = Callable[[Batch, bool], Prediction]


class WorkingTable(ABC):
    """A table where the engine computes. `rows` are all of them unless given."""

    @abstractmethod
    def draw(self, noise: Noise, sign: float = 1.0, rows: np.ndarray | None = None) -> None:
        """Take the reparameterised draw mean + sign * std * noise. An array of noise is for the whole table."""

    @abstractmethod
    def update(self, adam: AdamStep, rows: np.ndarray | None = None) -> None:
        """This consumes the gradient."""

    @abstractmethod
    def draws_of(self, rows: np.ndarray) -> Tensor:
        """[rows, columns] This and the next three make and take messages. They may leave out columns of data."""

    @abstractmethod
    def set_draws(self, rows: np.ndarray, values: Tensor) -> None: ...

    @abstractmethod
    def pop_gradients(self, rows: np.ndarray) -> Tensor:
        """They are left at zero."""

    @abstractmethod
    def add_gradients(self, rows: np.ndarray, values: Tensor) -> None: ...


class Engine(ABC):
    """Between passes the host's tables are current. During one, only the engine's working tables are."""

    title: ClassVar[str]
    kinds: ClassVar[frozenset[TermKind]]
    # About how many cells a batch should have.
    run_cells: int

    def __init__(self, shared: SharedTables, device: torch.device, threads: Threads) -> None:
        self.require(shared.stage.formula)
        self.shared, self.stage, self.device, self.threads = shared, shared.stage, device, threads

    @classmethod
    def require(cls, formula: Formula) -> None:
        formula.require(cls.kinds, f"The {cls.title} engine")

    @abstractmethod
    def begin_pass(self, steps: Sequence[Step]) -> list[WorkingTable]:
        """These steps will come, in this order. Returns the shared tables."""

    @abstractmethod
    def begin_step(self, step: Step) -> list[WorkingTable]:
        """Returns the households' tables."""

    @abstractmethod
    def add_gradients(self, step: Step, prepare: Callable[[Batch, int], Noise]) -> None:
        """Add the log-likelihood's gradient at the draws to the tables'.

        `prepare` gets each batch and its run's number first, and gives the noise [cells] of its derived residuals.
        """

    def idle_work(self, step: Step) -> Iterator[Chore]:
        """What can be done for later steps while this one waits for other workers."""
        return iter(())

    @abstractmethod
    def batches_of(self, step: Step) -> list[Batch]:
        """Those of the step that begins next. They are kept for it."""

    @abstractmethod
    def exchange(self, group: Group, with_options: bool, chores: Iterable[Chore]) -> None:
        """All-reduce the shared gradients, in one message."""

    @abstractmethod
    def end_step(self, step: Step) -> None: ...

    @abstractmethod
    def end_pass(self) -> PassTotals: ...

    @abstractmethod
    def predictor(self) -> Callable[[list[ParameterTable]], BlockPredictor]:
        """Predictions from the host's tables as they stand: gives the predictor for a block's tables."""
