"""The one trainer: steps of stochastic gradient ascent on the ELBO, whatever engine computes them."""

import hashlib
import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import chain, zip_longest

import numpy as np
import torch

from nf_spark.distributed.group import Chore
from nf_spark.model.stage import History, Households, Stage
from nf_spark.panel.calendar import STORED_SPLITS, TRAIN, VALIDATION
from nf_spark.panel.shard import Shard
from nf_spark.training.cache import Cache
from nf_spark.training.engine import BlockPredictor, Noise, PassTotals, Prediction, Step, WorkingTable
from nf_spark.training.layout import SharedTables
from nf_spark.training.owners import RowOwners
from nf_spark.training.priors import update_priors
from nf_spark.training.resources import Resources
from nf_spark.training.sampling.batches import Batch, Sampler
from nf_spark.training.sampling.groups import Groups, RunId, mark_options, runs_of
from nf_spark.training.tables import AdamStep, ParameterTable

# Up to this many numbers, it costs less to update and send all of the items' rows than to find those in use.
LAZY_FROM = 2**19
# A household is updated once per pass, so long momentum would carry stale gradients.
SHARED_BETA1, HOUSEHOLD_BETA1 = 0.9, 0.7
# The features of purchase history cost ten times a step, so a sample that has them is kept for this many passes.
_PASSES_PER_SAMPLE = 15


@dataclass(frozen=True)
class HouseholdBlock:
    """The households of one step. `tables` are from `SharedTables.own`, and `runs` go by split."""

    ids: np.ndarray
    history: History
    tables: list[ParameterTable]
    runs: dict[int, list[Groups]]


class Trainer:
    """A step takes one block of households on each worker. Only the shared latents' gradient crosses the network.

    All noise is a function of the seed and the step, so workers and engines agree on it without any random state.
    `order` shuffles the blocks, and `scale` is the factor on both learning rates.
    """

    def __init__(
        self,
        sampler: Sampler,
        shards: list[Shard],
        households: Iterable[Households],
        resources: Resources,
        order: torch.Generator,
    ) -> None:
        """Starts from the posterior of the sampler's stage, and from that of each shard's `households`."""
        self.stage: Stage = sampler.stage
        self.sampler, self.order, self.scale, self.steps_taken = sampler, order, 1.0, 0
        self.group, self.settings, self.arrays = resources.group, resources.settings, resources.arrays
        self.shared, self._cache = SharedTables(self.stage), Cache(self.settings.cache_mb)
        self._lazy = self.stage.competing and self.shared.options.draw.size > LAZY_FROM
        self.owners = RowOwners(self.group, self.shared.options) if self._lazy and self.group.size > 1 else None
        self.engine = resources.engine_for(self.shared)
        self._touched, self._last_used = np.zeros(self.stage.options, bool), np.zeros(self.stage.options, np.int64)
        self._keeps_samples = bool(self.stage.settings.history) and not sampler.training.exact
        self._sample_number = 0
        self.blocks = [self._block(*one) for one in zip(sampler.shoppers.ids, shards, households, strict=True)]
        by_split = sum(
            np.bincount(shard.trips.split, shard.trips.basket_size, minlength=len(STORED_SPLITS)) for shard in shards
        )
        self.purchases: list[float] = self.group.sum_array(np.asarray(by_split, float)).tolist()

    def _block(self, ids: np.ndarray, shard: Shard, households: Households) -> HouseholdBlock:
        sampler, arrays, runs = self.sampler, self.arrays, {}
        for split, strata in ((TRAIN, sampler.training), (VALIDATION, sampler.scoring)):
            groups = sampler.groups(shard.trips.in_split(split), households.history)
            cut = runs_of(groups, strata, self.engine.run_cells, whole_families=self.stage.competing)
            runs[split] = [Groups(*map(arrays.keep, run)) for run in cut]
        return HouseholdBlock(
            ids, arrays.keep_fields(households.history), self.shared.own(households, arrays.zeros), runs
        )

    def key(self, *purpose: object) -> int:
        text = repr((self.settings.seed, self.stage.name, *purpose)).encode()
        return int.from_bytes(hashlib.blake2b(text, digest_size=8).digest(), signed=True)

    def batch(self, block: int, split: int, step: int | None, run: int) -> Batch:
        """Each `step` draws a new sample. Without one the sample is always the same, so that scores can be compared."""
        sampler, groups = self.sampler, self.blocks[block].runs[split][run]
        if self._keeps_samples:
            step = self._sample_number if split == TRAIN else None
        strata, key = (
            sampler.training if split == TRAIN else sampler.scoring,
            self.key("sample", self.group.rank, block, run, step),
        )
        build = partial(sampler.batch, groups, strata, key, name := RunId(block, split, run))
        return self._cache.get(name, build) if sampler.training.exact or self._keeps_samples else build()

    def _renew_sample(self, steps_before: int) -> None:
        self._use_sample(steps_before // (_PASSES_PER_SAMPLE * len(self.blocks)))

    def use_unseen_sample(self) -> None:
        """Households overfit a sample that is kept: they learn to shun its options, and not those that these stand for.

        Intercepts that are fitted on it then predict rare options too high, so the last sweeps take one of their own.
        """
        self._use_sample(-1)

    def _use_sample(self, number: int) -> None:
        if self._keeps_samples and number != self._sample_number:
            self._sample_number = number
            self._cache.clear(lambda name: name.split == TRAIN)

    def run_steps(self, blocks: Iterable[int]) -> PassTotals:
        """Take a step on each of these blocks, none of which may come twice."""
        steps = []
        self._renew_sample(self.steps_taken)
        for number, block in enumerate(blocks, self.steps_taken + 1):
            own, batch = self.blocks[block], partial(self.batch, block, TRAIN, number)
            steps.append(Step(number, block, own.tables, len(own.runs[TRAIN]), batch))
        self._working = self.engine.begin_pass(steps)
        if self.owners and steps:
            self._start_asking(self.owners, steps[0])()
        for step, following in zip_longest(steps, steps[1:]):
            self.steps_taken = step.number
            self.step(step, following)
        self.update_idle_rows()
        totals = self.engine.end_pass()
        if self.owners:
            self.owners.share_parameters()
        return totals

    def _start_asking(self, owners: RowOwners, step: Step) -> Callable[[], None]:
        used = owners.flags()
        for batch in self.engine.batches_of(step):
            mark_options(batch.cells, 0, used)
        return owners.start_asking(used)

    def run_pass(self, learn_priors: bool, held: frozenset[str] = frozenset()) -> float:
        """Visit every household once, and return the ELBO per training purchase. The priors of `held` latents stay."""
        found = self.run_steps(torch.randperm(len(self.blocks), generator=self.order).tolist())
        count = sum(len(block.ids) for block in self.blocks)
        elbo = found.elbo - self.blocks[0].tables[0].kl(found.households, count)
        totals = self.group.sum_array(np.concatenate([[elbo, count], found.residuals, found.households.ravel()]))
        sums = [table.sums() for table in self.shared.tables]
        elbo = totals[0] - sum(map(ParameterTable.kl, self.shared.tables, sums))
        if learn_priors:
            update_priors(self.shared, sums, held, totals[1], PassTotals(elbo, totals[2:4], totals[4:].reshape(3, -1)))
        return float(elbo / self.purchases[TRAIN])

    def step(self, step: Step, following: Step | None) -> None:
        (options, *others), own = self._working, self.engine.begin_step(step)
        # Antithetic draws: every second step negates the shared noise, which then cancels in the momentum.
        pair, sign = (step.number + 1) // 2, 1.0 if step.number % 2 else -1.0
        draw_options = partial(options.draw, self.key("options", pair), sign)
        for name, table in zip(self.shared.others, others, strict=True):
            table.draw(self.key(name, pair), sign)
        for number, table in enumerate(own):
            table.draw(self.household_noise(step, number))
        if self.owners:
            draw_options(self.owners.active)
            self.owners.share_draws(options, self.engine.idle_work(step))
        elif not self._lazy:
            draw_options()

        def prepare(batch: Batch, run: int) -> Noise:
            if self._lazy and not self.owners:
                self._touched[batch.used] = True
                draw_options(batch.used)
            return self.residual_noise(step, batch, run)

        self.engine.add_gradients(step, prepare)
        self.update(step, own, following)
        self.engine.end_step(step)

    def household_noise(self, step: Step, table: int) -> Noise:
        return self.key("own", table, self.group.rank, step.number)

    def residual_noise(self, step: Step, batch: Batch, run: int) -> Noise:
        return self.key("residual", self.group.rank, step.number, run)

    def update(self, step: Step, own: list[WorkingTable], following: Step | None) -> None:
        """The households' updates and later batches need no other worker, so they fill the wait for an exchange."""
        (options, *others), owners, rows, receive_requests = self._working, self.owners, None, None
        size, turn = self.scale * self.stage.settings.household_learning_rate, -(-step.number // len(self.blocks))
        own_updates: Iterator[Chore] = (
            partial(table.update, AdamStep(turn, 1, size, HOUSEHOLD_BETA1)) for table in own
        )
        chores = chain(own_updates, self.engine.idle_work(step))
        if owners:
            receive_gradients, rows = owners.start_returning(options), owners.active
            receive_requests = following and self._start_asking(owners, following)
            self.engine.exchange(self.group, False, chores)
            receive_gradients(chores)
        elif self._lazy:
            rows = np.flatnonzero(self._touched)
            self._touched[rows] = False
        elif self.group.size > 1:
            self.engine.exchange(self.group, True, chores)
        if rows is not None:
            self._last_used[rows] = step.number
        options.update(self._adam(), rows)
        for table in others:
            table.update(self._adam())
        for update in own_updates:
            update()
        if receive_requests:
            receive_requests()

    def _adam(self) -> AdamStep:
        return AdamStep(
            self.steps_taken, len(self.blocks), self.scale * self.stage.settings.learning_rate, SHARED_BETA1
        )

    def update_idle_rows(self) -> None:
        """A lazy row that no step has used for a whole pass must still follow its prior."""
        if self._lazy:
            rows = np.arange(self.stage.options)[self.shared.options.owned]
            self._working[0].update(self._adam(), rows[self._last_used[rows] <= self.steps_taken - len(self.blocks)])

    def sweep(self, split: int, receive: Callable[[Batch, Prediction, int], None], expected: bool = False) -> None:
        """Predict each batch of the split, on a fixed sample. `receive` is also told the number of its thread."""

        def predict(block: int, predictor: BlockPredictor, run: int, thread: int) -> None:
            batch = self.batch(block, split, None, run)
            receive(batch, predictor(batch, expected), thread)

        predictor_for = self.engine.predictor()
        for number, block in enumerate(self.blocks):
            self.engine.threads.each(
                partial(predict, number, predictor_for(block.tables)), range(len(block.runs[split]))
            )

    def validate(self) -> float:
        """The predictive log-likelihood per validation purchase."""
        scores: list[float] = []
        self.sweep(VALIDATION, lambda batch, found, thread: scores.append(found.log_likelihood))
        return float(self.group.sum_array(np.array([math.fsum(scores)]))[0] / self.purchases[VALIDATION])

    def resume_at(self, passes: int, steps_before: int) -> None:
        """Set the counters, after so many passes that took `steps_before` steps each."""
        self.steps_taken = passes * len(self.blocks)
        self._renew_sample(self.steps_taken - 1)
        for table in self.shared.tables:
            table.updated += self.steps_taken - passes * steps_before
        for table in (table for block in self.blocks for table in block.tables):
            table.count_updates(passes, HOUSEHOLD_BETA1)

    def finish(self) -> list[Households]:
        """Leave the posterior in the stage, and return the households by block. The trainer is then spent."""
        self._cache.clear()
        self.shared.write()
        finished = []
        while self.blocks:
            block = self.blocks.pop(0)
            finished.append(self.stage.households(block.history))
            posterior = finished[-1].posterior
            for table in block.tables:
                table.write(posterior)
            posterior.parameters, posterior.prior_variance = (
                torch.from_numpy(self.arrays.keep(one.numpy()))
                for one in (posterior.parameters, posterior.prior_variance)
            )
        return finished
