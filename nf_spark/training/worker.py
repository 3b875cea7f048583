"""What one worker does: read its shards, fit the stages, and write its part of the model."""

from dataclasses import dataclass
from pathlib import Path

import torch

from nf_spark.distributed.group import Group
from nf_spark.model.category_stage import Baskets, CategoryStage
from nf_spark.model.choices import Choices
from nf_spark.model.design import Design
from nf_spark.model.fitted import ItemChoice
from nf_spark.model.folder import write_shared
from nf_spark.model.item_stage import ItemStage
from nf_spark.model.stage import Households, Stage
from nf_spark.model.store import fill_stage, read_households, shared_tensors, write_households
from nf_spark.panel.read import Panel
from nf_spark.panel.shard import Shard
from nf_spark.settings.model import TrainSettings
from nf_spark.training.curves import append_record
from nf_spark.training.plan import Plan, deal_blocks
from nf_spark.training.trainer import Trainer


@dataclass(frozen=True)
class Job:
    """What the driver sends to every worker. It holds no trips.

    A search fits the stages apart: first with `items_only`, and then on the `fitted_items` of the winner.
    """

    panel: Panel
    design: Design
    plan: Plan
    settings: TrainSettings
    folder: Path
    items_only: bool = False
    fitted_items: ItemChoice | None = None

    def __call__(self, group: Group) -> None:
        shards = self.plan.shards[group.rank]
        blocks = deal_blocks(self.panel.read_shards(shards), self.plan.steps)

        def report(record: dict[str, object]) -> None:
            if group.rank == 0:
                append_record(self.folder, record)

        items = ItemStage(self.design, group.device)
        fitted: dict[Stage, list[Households]] = {}
        if self.fitted_items is None:
            fitted[items] = item_trainer(items, self.panel, blocks, group, self.settings).fit(report)
        else:
            fill_stage(items, self.fitted_items.tensors)
            fitted[items] = [_read_block(items, self.fitted_items, block) for block in blocks]
        if not self.items_only:
            categories = category_trainer(items, fitted[items], self.panel, blocks, group, self.settings)
            fitted[categories.stage] = categories.fit(report)

        ids = [block.households.household_id.tolist() for block in blocks]
        members = {shard: self.panel.household_table([shard])["household_id"] for shard in shards}
        write_households(self.folder, ids, fitted, members)
        if group.rank == 0:
            write_shared(self.folder, self.design, shared_tensors(list(fitted)))


def _read_block(stage: ItemStage, model: ItemChoice, block: Shard) -> Households:
    if block.households.empty:
        return stage.households_of(block, torch.Generator())
    return read_households(stage, model.households.take(block.households.household_id.to_numpy()))


def item_trainer(
    stage: ItemStage, panel: Panel, blocks: list[Shard], group: Group, settings: TrainSettings
) -> Trainer[ItemStage]:
    def build(block: int, split: int) -> list[Choices]:
        return stage.batch(blocks[block].trips.in_split(split), panel.market)

    return Trainer(stage, blocks, build, group, settings)


def category_trainer(
    items: ItemStage,
    households: list[Households],
    panel: Panel,
    blocks: list[Shard],
    group: Group,
    settings: TrainSettings,
) -> Trainer[CategoryStage]:
    """The inclusive values come from the fitted item stage and its `households`, and stay fixed."""
    stage = CategoryStage(items.design, items.device, items.dtype)

    def build(block: int, split: int) -> Baskets:
        return stage.batch(blocks[block].trips.in_split(split), panel.market, items, items.tastes(households[block]))

    return Trainer(stage, blocks, build, group, settings)
