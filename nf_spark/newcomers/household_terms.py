"""New households' posteriors in Nested Factorization: the trainer's steps, with the shared latents held fixed."""

import math
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa
import torch

from nf_spark.distributed.group import Group
from nf_spark.errors import DivergedError
from nf_spark.history.records import Records
from nf_spark.model.category_stage import CategoryStage
from nf_spark.model.fitted import NestedFactorization
from nf_spark.model.item_stage import ItemStage
from nf_spark.model.stage import Households, Stage
from nf_spark.model.store import fill_stage, household_columns, read_households
from nf_spark.newcomers.peers import Peers, trained_rows
from nf_spark.newcomers.receipts import Newcomers
from nf_spark.settings.model import TrainSettings
from nf_spark.training.arrays import ArrayStore
from nf_spark.training.engine import Noise, Step, WorkingTable
from nf_spark.training.quantities.fit import fold_in_habits
from nf_spark.training.resources import Resources
from nf_spark.training.sampling.batches import Batch, Sampler
from nf_spark.training.sampling.categories import CategorySampler
from nf_spark.training.sampling.category_offers import OfferIndex
from nf_spark.training.sampling.exact_values import ExactValues
from nf_spark.training.sampling.items import ItemSampler
from nf_spark.training.sampling.shoppers import Shoppers
from nf_spark.training.tables import AdamStep
from nf_spark.training.threads import Threads
from nf_spark.training.trainer import HOUSEHOLD_BETA1, Trainer

# Chosen on validation trips.
_STEPS, _STEP_SIZE = 160, 0.1


class HouseholdFit:
    """Gives new households' rows of the model. It runs on the CPU, in the engine that the settings name."""

    def __init__(self, model: NestedFactorization, settings: TrainSettings) -> None:
        own = TrainSettings(kernels=settings.kernels, cache_mb=settings.cache_mb)
        self._resources = Resources(Group(), own, ArrayStore(math.inf), Threads.usable())
        self._items, self._categories, rows = ItemStage(model.design), CategoryStage(model.design), trained_rows(model)
        self._tensors = model.tensors
        self._trained: dict[Stage, Households] = {}
        for stage in (self._items, self._categories):
            fill_stage(stage, model.tensors)
            self._trained[stage] = read_households(stage, rows)

    def __call__(self, new: Newcomers) -> pa.Table:
        items, categories, design, trips = self._items, self._categories, self._items.design, new.shard.trips
        market, days = new.market, pd.DataFrame({"zone": trips.zone, "day": trips.day})
        zones, last_day = market.zone_names(slice(None)).tolist(), int(trips.day.max(initial=0))
        shoppers = Shoppers.of([new.shard], market, design.catalogue.items.item_id, zones, last_day)
        for_items = self._fit(ItemSampler(items, shoppers, np.zeros(items.options), None), new)
        values = ExactValues(items, [for_items], shoppers)
        offers = OfferIndex.if_needed(categories.formula, market, days, self._resources.arrays)
        sampler = CategorySampler(categories, shoppers, np.zeros(categories.options), None, values, offers)
        columns = household_columns(items, for_items) | household_columns(categories, self._fit(sampler, new))
        if design.recall:
            records, until = Records.of(new.shard, shoppers.pasts[0], design.recall.basis), new.last_days + 1
            columns |= replace(records, until=until.clip(min=design.recall.basis.last_day + 1)).columns()
        if design.settings.quantities and offers:
            columns |= fold_in_habits(design, self._tensors, market, offers, new.shard)
        return pa.table({"household_id": pa.array(shoppers.ids[0], pa.string()), **columns})

    def _fit(self, sampler: Sampler, new: Newcomers) -> Households:
        """The step shrinks through the second half of the ascent, whose average is the result."""
        trainer = _FoldInTrainer(sampler, new, self._trained[sampler.stage], self._resources)
        state = [torch.from_numpy(table.parameters) for table in trainer.blocks[0].tables]
        average = [tensor.clone() for tensor in state]
        for step in range(_STEPS):
            trainer.scale = min(1, 2.2 - 2 * step / _STEPS)
            trainer.run_steps([0])
            for mean, tensor in zip(average, state, strict=True):
                mean.lerp_(tensor, 1 / max(1, step + 1 - _STEPS // 2))
        for mean, tensor in zip(average, state, strict=True):
            if not tensor.copy_(mean).isfinite().all():
                raise DivergedError(
                    f"The {sampler.stage.name} stage diverged. Check that the panel's prices are like the model's."
                )
        return trainer.finish()[0]


class _FoldInTrainer(Trainer):
    """One block. Households share noise, in antithetic pairs, so results do not depend on batching."""

    def __init__(self, sampler: Sampler, new: Newcomers, trained: Households, resources: Resources) -> None:
        households = sampler.stage.households_of(new.at_home, torch.Generator())
        super().__init__(sampler, [new.shard], [households], resources, torch.Generator())
        self._peers = Peers(self.shared.own(trained)[0], self.blocks[0].tables[0])

    def _common(self, step: Step, purpose: str, size: int) -> np.ndarray:
        random = np.random.default_rng(self.key(purpose, (step.number + 1) // 2) % 2**64)
        return random.standard_normal(size, np.float32) * (1 if step.number % 2 else -1)

    def household_noise(self, step: Step, table: int) -> Noise:
        noise = np.zeros_like(step.tables[table].draw)
        if table:
            bought = self.blocks[0].history.bought % self.stage.options
            noise.ravel()[: len(bought)] = self._common(step, "residual", self.stage.options)[bought]
        else:
            noise[:] = self._common(step, "own", noise.shape[1])
        return noise

    def residual_noise(self, step: Step, batch: Batch, run: int) -> Noise:
        return self._common(step, "residual", self.stage.options)[batch.cells.option]

    def update(self, step: Step, own: list[WorkingTable], following: Step | None) -> None:
        adam, as_prior = (
            AdamStep(step.number, 1, _STEP_SIZE * self.scale, HOUSEHOLD_BETA1),
            not self.stage.settings.learn_priors,
        )
        if as_prior:
            self._peers.update(adam)
        for table in own[as_prior:]:
            table.update(adam)

    def update_idle_rows(self) -> None:
        """No shared row is ever updated."""
