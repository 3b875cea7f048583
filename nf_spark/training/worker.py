"""What one worker does: read its shards, fit both stages, and write its part of the model."""

from dataclasses import dataclass
from pathlib import Path

from nf_spark.distributed.group import Group
from nf_spark.model.category_stage import Baskets, CategoryStage
from nf_spark.model.choices import Choices
from nf_spark.model.design import Design
from nf_spark.model.item_stage import ItemStage
from nf_spark.model.store import write_households, write_shared
from nf_spark.panel.read import Panel
from nf_spark.panel.shard import Shard
from nf_spark.settings.model import TrainSettings
from nf_spark.training.curves import append_record
from nf_spark.training.plan import Plan, deal_blocks
from nf_spark.training.trainer import Trainer


@dataclass(frozen=True)
class Job:
    """What the driver sends to every worker. It holds no trips."""

    panel: Panel
    design: Design
    plan: Plan
    settings: TrainSettings
    folder: Path

    def __call__(self, group: Group) -> None:
        shards = self.plan.shards[group.rank]
        blocks = deal_blocks(self.panel.read_shards(shards), self.plan.steps)

        def report(record: dict[str, object]) -> None:
            if group.rank == 0:
                append_record(self.folder, record)

        items = item_trainer(ItemStage(self.design, group.device), self.panel, blocks, group, self.settings)
        items.fit(report)
        categories = category_trainer(items, self.panel, blocks, group, self.settings)
        categories.fit(report)

        fitted = {items.stage: items.households, categories.stage: categories.households}
        ids = [block.households.household_id.tolist() for block in blocks]
        members = {shard: self.panel.household_table([shard])["household_id"] for shard in shards}
        write_households(self.folder, ids, fitted, members)
        if group.rank == 0:
            write_shared(self.folder, self.design, list(fitted))


def item_trainer(
    stage: ItemStage, panel: Panel, blocks: list[Shard], group: Group, settings: TrainSettings
) -> Trainer[ItemStage]:
    def build(block: int, split: int) -> list[Choices]:
        return stage.batch(blocks[block].trips.in_split(split), panel.market)

    return Trainer(stage, blocks, build, group, settings)


def category_trainer(
    items: Trainer[ItemStage], panel: Panel, blocks: list[Shard], group: Group, settings: TrainSettings
) -> Trainer[CategoryStage]:
    """The inclusive values come from the fitted item stage, and stay fixed."""
    first = items.stage
    stage = CategoryStage(first.design, first.device, first.dtype)

    def build(block: int, split: int) -> Baskets:
        return stage.batch(
            blocks[block].trips.in_split(split), panel.market, first, first.tastes(items.households[block])
        )

    return Trainer(stage, blocks, build, group, settings)
