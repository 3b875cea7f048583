"""The PyTorch engine. A step only queues large batched operations, and never reads a value back from the device.

The shared tables stay on the device for a pass. Households stream through it: one thread samples the next step's
batches and uploads them with its block, and another writes the last block back to the host.
"""

from collections import deque
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial

import numpy as np
import torch
from torch import Tensor

from nf_spark.distributed.group import Chore, Group
from nf_spark.model.term import TermKind
from nf_spark.model.utility import utility
from nf_spark.model.variational import Values
from nf_spark.simd.lanes import WIDTH
from nf_spark.training.engine import Engine, Noise, PassTotals, Step, WorkingTable
from nf_spark.training.layout import SharedTables
from nf_spark.training.sampling.batches import Batch
from nf_spark.training.threads import Threads
from nf_spark.training.torch.batches import DeviceBatch
from nf_spark.training.torch.cell_values import DeviceFormula
from nf_spark.training.torch.likelihoods import sigmoid_log_likelihood, softmax_log_likelihood
from nf_spark.training.torch.predictor import DevicePredictor
from nf_spark.training.torch.tables import DeviceNoise, DeviceTable
from nf_spark.training.torch.transfers import Transfers

_Loaded = tuple[list[DeviceTable], list[DeviceBatch]]

# A batch gathers an option's row for each cell. That should stay in a CPU's cache, and should fill a GPU.
CPU_RUN_CELLS, GPU_RUN_CELLS = 2**16, 2**20
# The most blocks that may be on their way back to the host.
_WRITES_IN_FLIGHT = 4


class TorchEngine(Engine):
    title = "PyTorch"
    kinds = frozenset({TermKind.BILINEAR, TermKind.RESIDUAL, TermKind.CALENDAR, TermKind.COVARIATE})

    def __init__(self, shared: SharedTables, device: torch.device, threads: Threads) -> None:
        # PyTorch spreads its own operations over the cores, so `threads` only sample.
        super().__init__(shared, device, Threads(1))
        self.run_cells = CPU_RUN_CELLS if device.type == "cpu" else GPU_RUN_CELLS
        self._transfers, self._samplers = Transfers(device), threads
        self._formula = DeviceFormula(shared, self._transfers)
        self._noise = DeviceNoise(self._transfers)
        self._open = partial(DeviceTable, transfers=self._transfers, noise=self._noise)
        # CUDA's current device is per thread.
        select = partial(torch.cuda.set_device, device) if device.type == "cuda" else None
        self._loader, self._writer = (ThreadPoolExecutor(1, initializer=select) for _ in range(2))

    def begin_pass(self, steps: Sequence[Step]) -> list[WorkingTable]:
        self._coming, self._tables = iter(steps), list(map(self._open, self.shared.tables))
        self._others = dict(zip(self.shared.others, self._tables[1:], strict=True))
        self._prior = self._transfers.upload(self.shared.household_priors[1])
        # The ELBO, and then `PassTotals.residuals`.
        self._totals = torch.zeros(3, dtype=torch.float64, device=self.device)
        self._sums, self._writes = np.zeros((3, self.shared.layout.width)), deque[Future[None]]()
        self._prefetch()
        return list(self._tables)

    def _prefetch(self) -> None:
        if step := next(self._coming, None):
            self._next = self._loader.submit(self._transfers.in_background, partial(self._load, step))

    def _load(self, step: Step) -> _Loaded:
        batches: dict[int, Batch] = {}
        self._samplers.each(lambda run, _: batches.update({run: step.batch(run)}), range(step.runs))
        return list(map(self._open, step.tables)), [
            DeviceBatch(batches[run], self._transfers) for run in range(step.runs)
        ]

    def begin_step(self, step: Step) -> list[WorkingTable]:
        self._own, self._batches = self._next.result()()
        self._prefetch()
        return list(self._own)

    def _by_latent(self, part: Callable[[DeviceTable], Tensor]) -> Values:
        return {name: part(table)[:, table.host.places[name]] for name, table in self._others.items()}

    def add_gradients(self, step: Step, prepare: Callable[[Batch, int], Noise]) -> None:
        options, *others = self._tables
        for run, batch in enumerate(self._batches):
            noise = prepare(batch.host, run)
            # The options' gradient is taken for the rows in use alone.
            drawn = {table: table.drawn.detach().requires_grad_() for table in (*self._own, *others)}
            rows = options.drawn.index_select(0, batch.used).requires_grad_()
            with torch.enable_grad():
                log_likelihood = self._log_likelihood(batch, rows, drawn, noise)
            by_rows, *gradients = torch.autograd.grad(log_likelihood, [rows, *drawn.values()], allow_unused=True)
            options.gradient.index_add_(0, batch.used, by_rows)
            for table, gradient in zip(drawn, gradients, strict=True):
                if gradient is not None:
                    table.gradient += gradient
            self._totals[0] += log_likelihood.detach()

    def _log_likelihood(
        self, batch: DeviceBatch, rows: Tensor, drawn: dict[DeviceTable, Tensor], noise: Noise
    ) -> Tensor:
        others, (households, *residuals) = self._by_latent(drawn.__getitem__), self._own
        level, summed = self._formula.products(batch, drawn[households], rows, others)
        for table in residuals:
            stored = drawn[table].view(-1).index_select(0, batch.pair)
            level = level + self._derived_draws(batch, noise).view(-1).index_copy(0, batch.stored, stored).view_as(
                level
            )
        level, slope = batch.by_line(level), batch.by_line(self.stage.link(summed))
        utilities = utility(level, slope, batch.x.nan_to_num(0.0), self._formula.shift(batch, others))
        return (softmax_log_likelihood if self.stage.competing else sigmoid_log_likelihood)(batch, utilities)

    def _derived_draws(self, batch: DeviceBatch, noise: Noise) -> Tensor:
        """[tiles, 16] Derived residuals are near their optimum, where the ELBO is flat, so they need no gradient."""
        (households, residuals), means = self._own, self._by_latent(lambda table: table.parameters[0])
        rows = self._tables[0].parameters[0].index_select(0, batch.used)
        level = self._formula.products(batch, households.parameters[0], rows, means)[0]
        mean, variance = self._formula.residuals(batch, level, means, residuals.parameters, self._prior)
        ratio, squares = variance / self._prior, batch.by_group(mean.square()).sum()
        each = 1 - ratio
        determined = batch.by_group(each)
        if self.stage.competing:
            # A shift common to a category's residuals cancels in the softmax. A mean-field posterior counts it as
            # determined all the same, so it is taken off again, by the Sherman-Morrison formula for the Hessian.
            determined -= batch.by_group(each.square()) / batch.by_group(each.abs()).clamp_(min=1e-6)
        kl = (squares / self._prior[0] - batch.by_group(each + ratio.log()).sum()) / 2
        self._totals += torch.stack([-kl, squares, determined.sum()])
        return mean.addcmul_(
            variance.sqrt_(), self._noise.at(noise, torch.arange(len(mean), device=self.device), WIDTH)
        )

    def batches_of(self, step: Step) -> list[Batch]:
        return [batch.host for batch in self._next.result()()[1]]

    def exchange(self, group: Group, with_options: bool, chores: Iterable[Chore]) -> None:
        if parts := [table.gradient for table in self._tables[not with_options :]]:
            summed = group.sum(torch.cat([part.view(-1) for part in parts]), chores)
            for part, total in zip(parts, summed.split([part.numel() for part in parts]), strict=True):
                part.copy_(total.view_as(part))

    def end_step(self, step: Step) -> None:
        downloads = [table.download() for table in self._own]

        def write_back() -> None:
            for complete in downloads:
                complete()
            self._sums += step.tables[0].sums()

        self._writes.append(self._writer.submit(write_back))
        self._batches = []
        if len(self._writes) > _WRITES_IN_FLIGHT:
            self._writes.popleft().result()

    def end_pass(self) -> PassTotals:
        for complete in [table.download() for table in self._tables] + [write.result for write in self._writes]:
            complete()
        self._tables, self._own, self._others, totals = [], [], {}, self._totals.cpu().numpy()
        return PassTotals(float(totals[0]), totals[1:], self._sums)

    def predictor(self) -> DevicePredictor:
        return DevicePredictor(self.shared, self._formula, self._transfers)
