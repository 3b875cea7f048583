"""The CPU engine. It works on the host's tables in place, with a step's runs split among its threads."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import islice

import numpy as np
import torch

from nf_spark.distributed.group import Chore, Group
from nf_spark.model.term import TermKind
from nf_spark.simd.lanes import aligned, zeros
from nf_spark.simd.noise import fill_normal
from nf_spark.training.cpu import sigmoid, softmax
from nf_spark.training.cpu.cell_values import CellValues, ResidualValues
from nf_spark.training.cpu.links import UNBOUNDED, apply_link, link_of
from nf_spark.training.cpu.predictor import HostPredictor
from nf_spark.training.cpu.shifts import HostValues, ShiftTables
from nf_spark.training.cpu.tables import HostTable
from nf_spark.training.engine import Engine, Noise, PassTotals, Step, WorkingTable
from nf_spark.training.layout import SharedTables
from nf_spark.training.sampling.batches import Batch
from nf_spark.training.tables import ParameterTable
from nf_spark.training.threads import Threads

# The most batches that a waiting worker prefetches, beyond one step's. Each takes a few MB.
_AHEAD = 32


@dataclass
class _ThreadSums:
    """One thread's gradients, and its part of `PassTotals`."""

    households: np.ndarray
    options: np.ndarray
    shift: ShiftTables
    others: HostValues = field(default_factory=dict)
    elbo: float = 0.0
    residuals: np.ndarray = field(default_factory=lambda: np.zeros(2))


class CpuEngine(Engine):
    title = "CPU"
    kinds = frozenset({TermKind.BILINEAR, TermKind.RESIDUAL, TermKind.CALENDAR, TermKind.COVARIATE})
    # A run's cells stay in the processor's cache.
    run_cells = 2**16

    def __init__(self, shared: SharedTables, device: torch.device, threads: Threads) -> None:
        super().__init__(shared, device, threads)
        self._link, self._likelihood = (
            link_of(self.stage),
            (softmax if self.stage.competing else sigmoid).log_likelihood,
        )
        self._gradients = _join_gradients(shared.tables)
        self._working: list[WorkingTable] = [HostTable(table, threads) for table in shared.tables]
        draws = {name: table.latent(table.draw, name) for name, table in shared.others.items()}
        self._draws = CellValues(shared, shared.options.draw, draws)

    def begin_pass(self, steps: Sequence[Step]) -> list[WorkingTable]:
        self._steps = steps
        self._ahead: dict[tuple[Step, int], Batch] = {}
        self._totals = PassTotals(0.0, np.zeros(2), np.zeros((3, self.shared.layout.width)))
        return self._working

    def begin_step(self, step: Step) -> list[WorkingTable]:
        return [HostTable(table, self.threads) for table in step.tables]

    def add_gradients(self, step: Step, prepare: Callable[[Batch, int], Noise]) -> None:
        shared, shift = self.shared, ShiftTables.of(self.stage, self._draws.others)
        residuals = ResidualValues(shared) if len(step.tables) > 1 else None
        first = _ThreadSums(step.tables[0].gradient, shared.options.gradient, shift.zeros())
        # Where options compete, no two runs share one.
        by_thread = [first] + [
            _ThreadSums(
                zeros(*first.households.shape),
                first.options if self.stage.competing else zeros(*first.options.shape),
                shift.zeros(),
            )
            for _ in range(min(self.threads.count, step.runs) - 1)
        ]

        def add(run: int, thread: int) -> None:
            batch = self._ahead.pop((step, run), None) or step.batch(run)
            self._add_batch(batch, step.tables, prepare(batch, run), shift, residuals, by_thread[thread])

        self.threads.each(add, range(step.runs))
        for other in by_thread[1:]:
            first.households += other.households
            first.shift.calendar += other.shift.calendar
            first.shift.coefficients += other.shift.coefficients
            if other.options is not first.options:
                first.options += other.options
        for found in (first.shift.by_latent(self.stage, self._draws.others), *(sums.others for sums in by_thread)):
            for name, values in found.items():
                shared.others[name].latent(shared.others[name].gradient, name)[:] += values
        for sums in by_thread:
            self._totals.elbo += sums.elbo
            self._totals.residuals += sums.residuals

    def _add_batch(
        self,
        batch: Batch,
        own: list[ParameterTable],
        noise: Noise,
        shifts: ShiftTables,
        residuals: ResidualValues | None,
        sums: _ThreadSums,
    ) -> None:
        level, slope = self._draws.products(batch, own[0].draw)
        if residuals:
            values = aligned(len(level))
            np.copyto(values, noise) if isinstance(noise, np.ndarray) else fill_normal(noise, values)
            kl, *evidence = residuals.add_draws(batch, own, values, level)
            sums.elbo -= kl
            sums.residuals += evidence
        if self._link != UNBOUNDED:
            apply_link(slope, self._link, derivative := aligned(len(slope)))
        by_cell, shift = zeros(2, len(level)), shifts.at(batch)
        sums.elbo += self._likelihood(batch, level, slope, shift, by_cell)
        sums.shift.add_gradient(batch, shift)
        if self._link != UNBOUNDED:
            by_cell[1] *= derivative
        self._draws.add_gradients(batch, own[0].draw, by_cell, (sums.households, sums.options, sums.others))
        if residuals:
            own[1].gradient.ravel()[batch.pair] = by_cell[0, batch.stored]

    def idle_work(self, step: Step) -> Iterator[Chore]:
        """Batches depend on no parameter, so they need not wait for the exchange. A stock of them evens out delays."""
        following = self._steps[step.number - self._steps[0].number + 1 :][:_AHEAD]
        places = islice(((later, run) for later in following for run in range(later.runs)), _AHEAD + step.runs)
        missing = (place for place in places if place not in self._ahead)
        while some := list(islice(missing, self.threads.count)):
            yield partial(self.threads.each, self._build, some)

    def batches_of(self, step: Step) -> list[Batch]:
        self.threads.each(self._build, [(step, run) for run in range(step.runs) if (step, run) not in self._ahead])
        return [self._ahead[step, run] for run in range(step.runs)]

    def _build(self, place: tuple[Step, int], _: int) -> None:
        self._ahead[place] = place[0].batch(place[1])

    def exchange(self, group: Group, with_options: bool, chores: Iterable[Chore]) -> None:
        group.sum_array(self._gradients[0 if with_options else self.shared.options.gradient.size :], chores)

    def end_step(self, step: Step) -> None:
        self._totals.households += step.tables[0].sums()

    def end_pass(self) -> PassTotals:
        self._steps = ()
        return self._totals

    def predictor(self) -> HostPredictor:
        return HostPredictor(self.shared)


def _join_gradients(tables: list[ParameterTable]) -> np.ndarray:
    """Move the gradients of tables that have taken no step into one vector, which can be sent as it is."""
    joined, start = zeros(sum(table.gradient.size for table in tables)), 0
    for table in tables:
        table.gradient = joined[start : start + table.gradient.size].reshape(table.gradient.shape)
        start += table.gradient.size
    return joined
