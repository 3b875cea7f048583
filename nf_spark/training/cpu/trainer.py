"""The steps of `training.trainer.Trainer`, through the kernels."""

import hashlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain, islice

import numpy as np
import torch
from torch import Tensor

from nf_spark.distributed.group import Chore, Group
from nf_spark.model.stage import History, Households, Stage
from nf_spark.panel.calendar import TRAIN, VALIDATION
from nf_spark.panel.shard import Shard
from nf_spark.settings.model import TrainSettings
from nf_spark.simd.functions import fill_normal
from nf_spark.simd.lanes import aligned, zeros
from nf_spark.training.cpu.engine import Batch, Engine, Sums
from nf_spark.training.cpu.tables import Table, join_gradients
from nf_spark.training.loop import HOUSEHOLD_MOMENTUM, SHARED_MOMENTUM, Loop
from nf_spark.training.priors import household_prior, shared_prior
from nf_spark.training.sampling.groups import Groups, Run, mark_options, runs_of
from nf_spark.training.state import Rows, State
from nf_spark.training.storage import Storage
from nf_spark.training.threads import Threads

# Up to this many numbers, it costs less to update and send all of the items' rows than to find those in use.
LAZY_FROM = 2**19
# The most batches that a waiting worker builds for its next steps. Each takes a few MB.
_AHEAD = 32


@dataclass(frozen=True)
class Block:
    """`tables` are from `Sides.own`, and `runs` go by split."""

    history: History
    tables: list[Table]
    runs: dict[int, list[Groups]]


class FastTrainer(Loop):
    """All noise is a function of the seed and the step, so there is no random state to keep or to send."""

    kernels = "fast"

    def __init__(
        self,
        stage: Stage,
        shards: list[Shard],
        make_engine: Callable[[np.ndarray], Engine],
        group: Group,
        settings: TrainSettings,
        storage: Storage,
        threads: Threads,
    ) -> None:
        """`make_engine` is given all training purchases by option."""
        super().__init__(stage, shards, group, settings)
        self._storage, self._threads, self._step = storage, threads, 0
        self.engine = engine = make_engine(self.purchases_by_option)
        self._lazy = engine.competing and engine.options.draw.size > LAZY_FROM
        self._touched, self._all = np.zeros(stage.options, bool), np.arange(stage.options)
        self._gradients = join_gradients(self.shared)
        self._ahead: dict[tuple[int, int], Batch] = {}
        self.blocks = [self._block(shard) for shard in shards]
        self._priors = [table.prior for table in self.blocks[0].tables[:1]] + [engine.residual_prior]
        for block in self.blocks:
            for table, prior in zip(block.tables, self._priors, strict=False):
                table.prior = prior

    def _block(self, shard: Shard) -> Block:
        engine, storage, households = self.engine, self._storage, self.stage.households_of(shard, self._order)
        runs = {}
        for split, strata in ((TRAIN, engine.training), (VALIDATION, engine.scoring)):
            groups = engine.groups(shard.trips.in_split(split), households.history)
            runs[split] = [Groups(*map(storage.keep, run)) for run in runs_of(groups, strata, engine.competing)]
        return Block(storage.keep_fields(households.history), engine.sides.own(households, storage.zeros), runs)

    def _key(self, *purpose: object) -> int:
        text = repr((self.settings.seed, self.stage.name, *purpose)).encode()
        return int.from_bytes(hashlib.blake2b(text, digest_size=8).digest(), signed=True)

    def batch(self, block: int, split: int, run: int, steps_ahead: int = 0) -> Batch:
        """Training draws a new sample at each step. Validation keeps to one, so that its scores can be compared."""
        strata, groups = self.engine.training if split == TRAIN else self.engine.scoring, self.blocks[block].runs[split]

        def build() -> Batch:
            key = self._key("sample", self.group.rank, block, run, self._step + steps_ahead if split == TRAIN else None)
            return self.engine.batch(groups[run], strata, key, Run(block, split, run))

        return self._cache.get((block, split, run), build) if self.engine.training.exact else build()

    def run_pass(self, learn_priors: bool) -> float:
        elbo, evidence, sums = 0.0, np.zeros(2), np.zeros((3, self.engine.sides.width))
        order = torch.randperm(len(self.blocks), generator=self._order).tolist()
        for done, number in enumerate(order, 1):
            found = self.step(number, order[done : done + _AHEAD])
            sums += self.blocks[number].tables[0].sums()
            elbo, evidence = elbo + found.elbo, evidence + found.evidence
        if self._lazy:
            # A row that no step has used for a whole pass still has its prior to answer to.
            idle = np.flatnonzero(self.engine.options.updated <= self._step - len(self.blocks))
            self._update(self.engine.options, idle)
        count = sum(len(block.tables[0]) for block in self.blocks)
        elbo -= self.blocks[0].tables[0].kl(sums, count)
        totals = self.group.sum_array(np.concatenate([[elbo, count], evidence, sums.ravel()]))
        shared = [(table, table.sums()) for table in self.shared]
        elbo = totals[0] - sum(table.kl(own) for table, own in shared)
        if learn_priors and self.stage.settings.learn_priors:
            self._learn_priors(shared, totals[1], totals[2:4], totals[4:].reshape(3, -1))
        return float(elbo / self._purchases[TRAIN])

    def _learn_priors(
        self, shared: list[tuple[Table, np.ndarray]], households: float, residuals: np.ndarray, sums: np.ndarray
    ) -> None:
        for table, (squares, variances, _) in shared:
            for name, place in table.places.items():
                if self.stage.shared.terms[name].learned:
                    table.prior[place] = shared_prior(torch.from_numpy((squares + variances)[place] / len(table)))
        for name in self.stage.household_priors:
            if name == "residual":
                prior, evidence = self._priors[1], residuals[:, None]
            else:
                place = self.blocks[0].tables[0].places[name]
                prior = self._priors[0][place]
                evidence = np.stack([sums[0, place], households - sums[1, place] / prior])
            prior[:] = household_prior(torch.from_numpy(prior), torch.from_numpy(evidence))

    @property
    def shared(self) -> list[Table]:
        return [self.engine.options, *self.engine.others.values()]

    def step(self, number: int, following: Sequence[int] = ()) -> Sums:
        """If the blocks of the next steps are given as `following`, those steps must come."""
        self._step += 1
        options, block = self.engine.options, self.blocks[number]
        # Every second step mirrors the shared draw before it, which cancels noise in the momentum.
        pair, sign = (self._step + 1) // 2, 1.0 if self._step % 2 else -1.0
        draw = partial(options.sample, key=self._key("options", pair), sign=sign)
        for name, table in self.engine.others.items():
            table.sample(np.arange(len(table)), self._key(name, pair), sign)
        for n, table in enumerate(block.tables):
            table.sample(np.arange(len(table)), self._key("own", n, self.group.rank, self._step))
        if not self._lazy:
            self._threads.over_rows(draw, self._all, options.width)

        def noise_for(batch: Batch, run: int) -> np.ndarray:
            if self._lazy:
                draw(self._touch(batch))
            if len(block.tables) == 1:
                return np.empty(0, np.float32)
            noise = aligned(len(batch.cells.option))
            fill_normal(self._key("residual", self.group.rank, self._step, run), noise)
            return noise

        found, rows = self.set_gradients(number, noise_for), self._all
        own_updates = self._own_updates(block.tables)
        chores = chain(own_updates, self._builds_ahead(following))
        if self._lazy:
            rows = self.group.union(np.flatnonzero(self._touched), len(options), chores)
            self._threads.over_rows(draw, rows[~self._touched[rows]], options.width)
            self._touched[rows] = False
        self.exchange(rows, chores)
        self._update(options, rows)
        for table in self.engine.others.values():
            self._update(table, np.arange(len(table)))
        for update in own_updates:
            update()
        return found

    def _own_updates(self, tables: list[Table]) -> Iterator[Chore]:
        size, turn = self._scale * self.stage.settings.household_learning_rate, -(-self._step // len(self.blocks))
        for table in tables:
            update = partial(table.update, step=turn, steps_per_pass=1, size=size, momentum=HOUSEHOLD_MOMENTUM)
            yield partial(self._threads.over_rows, update, np.arange(len(table)), table.width)

    def _builds_ahead(self, following: Sequence[int]) -> Iterator[Chore]:
        """Batches depend on no parameter, so they need not wait for the exchange. A stock of them evens out delays."""

        def build(place: tuple[int, int], _: int) -> None:
            block, run = place
            self._ahead[place] = self.batch(block, TRAIN, run, steps_ahead=1 + following.index(block))

        places = ((block, run) for block in following for run in range(len(self.blocks[block].runs[TRAIN])))
        missing = islice(places, len(self._ahead), _AHEAD)
        while some := list(islice(missing, self._threads.count)):
            yield partial(self._threads.each, build, some)

    def _touch(self, batch: Batch) -> np.ndarray:
        """Mark the options of a run, which no other run has, and list them."""
        cells, strata, family = batch.cells, self.engine.training, batch.groups.family
        ends = strata.edges[strata.first[[family[0], family[-1] + 1]]]
        mark_options(cells, self._touched)
        return ends[0] + np.flatnonzero(self._touched[ends[0] : ends[1]])

    def set_gradients(self, number: int, noise_for: Callable[[Batch, int], np.ndarray]) -> Sums:
        """Add the block's gradients at the tables' draws to theirs. `noise_for` a run gives its residuals' noise."""
        engine, block = self.engine, self.blocks[number]
        runs, first = range(len(block.runs[TRAIN])), Sums(block.tables[0].gradient, engine.options.gradient)
        by_thread = [first] + [
            Sums(zeros(*first.households.shape), first.options if engine.competing else zeros(*first.options.shape))
            for _ in range(min(self._threads.count, len(runs)) - 1)
        ]

        def add(run: int, thread: int) -> None:
            batch = self._ahead.pop((number, run), None) or self.batch(number, TRAIN, run)
            engine.add_gradients(batch, block.tables, noise_for(batch, run), by_thread[thread])

        engine.begin_step()
        self._threads.each(add, runs)
        for other in by_thread[1:]:
            first.absorb(other)
        engine.end_step(first.terms)
        return first

    def exchange(self, rows: np.ndarray, chores: Iterable[Chore]) -> None:
        """Sum the shared gradients over the workers, in one message that holds only these rows of the options."""
        if self.group.size == 1:
            return
        if not self._lazy:
            self._gradients[:] = self.group.sum_array(self._gradients, chores)
            return
        options = self.engine.options.gradient
        others, end = self._gradients[options.size :], len(rows) * options.shape[1]
        summed = self.group.sum_array(np.append(options[rows], others), chores)
        options[rows], others[:] = summed[:end].reshape(-1, options.shape[1]), summed[end:]

    def _update(self, table: Table, rows: np.ndarray) -> None:
        size, steps = self._scale * self.stage.settings.learning_rate, len(self.blocks)
        update = partial(table.update, step=self._step, steps_per_pass=steps, size=size, momentum=SHARED_MOMENTUM)
        self._threads.over_rows(update, rows, table.width)

    def validate(self) -> float:
        self.engine.begin_scoring()
        total = sum(map(self._score, range(len(self.blocks))))
        self.engine.end_scoring()
        return float(self.group.sum_array(np.array([total], float))[0] / self._purchases[VALIDATION])

    def _score(self, number: int) -> float:
        block = self.blocks[number]
        spread, scores = self.engine.spread_of(block.tables[0]), np.zeros(len(block.runs[VALIDATION]))

        def score(run: int, _: int) -> None:
            scores[run] = self.engine.score(self.batch(number, VALIDATION, run), block.tables, spread)

        self._threads.each(score, range(len(scores)))
        return float(scores.sum())

    def _state(self) -> State:
        shared = [*(values for table in self.shared for values in (table.parameters, table.prior)), *self._priors]
        own = [[torch.from_numpy(table.parameters) for table in block.tables] for block in self.blocks]
        return State(list(map(torch.from_numpy, shared)), own)

    def _optimiser(self) -> State:
        own = [[torch.from_numpy(table.optimiser[0]) for table in block.tables] for block in self.blocks]
        return State([torch.from_numpy(values) for table in self.shared for values in table.optimiser], own)

    def _history(self, block: int) -> History:
        return self.blocks[block].history

    def _rows(self, block: int, tensors: list[Tensor]) -> list[Rows]:
        return [Rows(tensor, by_pair=n > 0) for n, tensor in enumerate(tensors)]

    def _resume_at(self, passes: int, steps_before: int) -> None:
        self._step = passes * len(self.blocks)
        for table in self.shared:
            table.updated += self._step - passes * steps_before
        for table in (table for block in self.blocks for table in block.tables):
            table.count_updates(passes, HOUSEHOLD_MOMENTUM)

    def _copy(self, tensor: Tensor) -> Tensor:
        shared = tensor.data_ptr() == self.engine.options.parameters.ctypes.data
        return tensor.clone() if shared else torch.from_numpy(self._storage.keep(tensor.numpy()))

    def _finish(self) -> list[Households]:
        for table in self.shared:
            table.write(self.stage.shared)
        for name, prior in self.stage.household_priors.items():
            place = slice(1) if name == "residual" else self.blocks[0].tables[0].places[name]
            prior.copy_(torch.from_numpy(self._priors[name == "residual"][place]))
        finished = []
        while self.blocks:
            block = self.blocks.pop(0)
            households = self.stage.households(block.history)
            finished.append(replace(households, features=torch.from_numpy(block.history.features)))
            posterior = finished[-1].posterior
            for table in block.tables:
                table.write(posterior)
            posterior.parameters, posterior.prior_variance = map(
                self._copy, (posterior.parameters, posterior.prior_variance)
            )
        return finished
