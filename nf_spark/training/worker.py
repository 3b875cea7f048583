"""What one worker does: read its shards, fit the stages, and write its part of the model."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pyarrow as pa
import torch

from nf_spark.distributed.group import Group
from nf_spark.estimators.design import Design
from nf_spark.estimators.folder import Tensors, write_shared
from nf_spark.history.folder import sales_tensors
from nf_spark.history.records import Records
from nf_spark.history.trends import WeighedSales
from nf_spark.model.fitted import STAGES, ItemChoice
from nf_spark.model.formula import Formula
from nf_spark.model.item_stage import ItemStage
from nf_spark.model.stage import Households, Stage
from nf_spark.model.store import fill_stage, read_households, shared_tensors, write_households
from nf_spark.panel.read import Panel
from nf_spark.panel.shard import Shard
from nf_spark.settings.model import TrainSettings
from nf_spark.settings.schema import Settings
from nf_spark.storage import Place
from nf_spark.training.arrays import ArrayStore
from nf_spark.training.checkpoints import Checkpoints
from nf_spark.training.continuation import Continuation
from nf_spark.training.curves import Curves
from nf_spark.training.loop import fit_stage
from nf_spark.training.plan import Plan, plan_for, read_blocks
from nf_spark.training.quantities.fit import fit_quantities
from nf_spark.training.ram import RamEstimate, ram_for
from nf_spark.training.resources import Resources, expected_engine
from nf_spark.training.setup import Setup
from nf_spark.training.threads import Threads


@dataclass(frozen=True)
class Job:
    """What the driver sends to every worker. It holds no trips.

    A search fits the stages apart: first with `items_only`, and then on the `fitted_items` of the winner. An
    update has a `continuation`, which is short enough to need no checkpoints.
    """

    panel: Panel
    design: Design
    plan: Plan
    ram: RamEstimate
    settings: TrainSettings
    folder: Place
    items_only: bool = False
    fitted_items: ItemChoice | None = None
    checkpoints: Checkpoints | None = None
    continuation: Continuation | None = None

    @classmethod
    def of(cls, panel: Panel, design: Design, settings: Settings, folder: Place) -> "Job":
        """Refuses now what the workers would refuse later."""
        for stage in STAGES:
            expected_engine(settings.train).require(Formula(design, stage.name))
        plan = plan_for(panel, design.settings, settings.train)
        return cls(panel, design, plan, ram_for(panel, design, plan, settings), settings.train, folder)

    @property
    def step_purchases(self) -> float:
        return self.panel.total("train_purchases") / self.plan.steps / len(self.plan.shards)

    def resumed(self) -> "Job":
        return replace(self, checkpoints=self.checkpoints and self.checkpoints.latest())

    def __call__(self, group: Group) -> None:
        arrays, panel = ArrayStore(self.ram.room), self.panel
        settings = self.settings.model_copy(update={"cache_mb": self.ram.cache_mb})
        resources, curves = (
            Resources(group, settings, arrays, Threads.usable()),
            Curves(self.folder, group.rank),
        )
        curves.announce(resources.description)
        bundles = [
            (shards, [replace(block, trips=arrays.keep_fields(block.trips)) for block in dealt])
            for shards, dealt in read_blocks(panel, self.plan.shards[group.rank], self.plan.steps)
        ]
        setup = Setup(panel, [block for _, dealt in bundles for block in dealt], self.plan, resources)
        items, fit = ItemStage(self.design), partial(fit_stage, report=curves.add, checkpoints=self.checkpoints)
        if self.continuation:
            fit = partial(self.continuation.fit_stage, report=curves.add)
        fitted: dict[Stage, list[Households]] = {}
        if self.fitted_items is None:
            fitted[items] = fit(setup.item_trainer(items))
        else:
            fill_stage(items, self.fitted_items.tensors)
            fitted[items] = [_read_block(items, self.fitted_items, block) for block in setup.blocks]
        tensors: Tensors = {}
        habits: list[dict[str, pa.Array]] = [{} for _ in setup.blocks]
        if not self.items_only:
            categories = setup.category_trainer(items, fitted[items])
            fitted[categories.stage] = fit(categories)
            del categories
            # It takes seconds, so a resumed fit repeats it and needs no checkpoint.
            if self.design.settings.quantities and (offers := setup.offers(self.design)):
                tensors, habits = fit_quantities(self.design, panel.market, offers, setup.blocks, group, arrays)
        self._write(bundles, fitted, habits)
        if group.rank == 0:
            write_shared(self.folder, self.design, shared_tensors(list(fitted)) | tensors | self._recent_sales())

    def _recent_sales(self) -> Tensors:
        """Everyone's part of the purchase history that the model stores. It ends with the training weeks."""
        if (recall := self.design.recall) is None or (past := self.panel.market.past) is None:
            return {}
        return sales_tensors(WeighedSales.of(past, recall.basis, recall.basis.last_day))

    def _further_columns(self, block: Shard) -> dict[str, pa.Array]:
        """The households' part of it."""
        if (recall := self.design.recall) is None or (past := self.panel.market.past) is None:
            return {}
        early = replace(block, trips=block.trips.take(block.trips.day <= recall.basis.last_day))
        records = Records.of(early, past, recall.basis)
        return replace(records, until=np.full(len(records.ids), recall.basis.last_day + 1)).columns()

    def _write(
        self,
        bundles: list[tuple[list[int], list[Shard]]],
        fitted: dict[Stage, list[Households]],
        habits: list[dict[str, pa.Array]],
    ) -> None:
        first = 0
        for shards, dealt in bundles:
            ids, own = [block.households.household_id.tolist() for block in dealt], slice(first, first + len(dealt))
            members = {shard: self.panel.household_table([shard])["household_id"] for shard in shards}
            stages, further = (
                {stage: blocks[own] for stage, blocks in fitted.items()},
                (self._further_columns(block) | columns for block, columns in zip(dealt, habits[own], strict=True)),
            )
            write_households(self.folder, ids, stages, list(further), members)
            first = own.stop


def _read_block(stage: ItemStage, model: ItemChoice, block: Shard) -> Households:
    if block.households.empty:
        return stage.households_of(block, torch.Generator())
    return read_households(stage, model.households.take(block.households.household_id.to_numpy()))
