"""Setting up both stages of one worker for the fast path."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from nf_spark.distributed.group import Group
from nf_spark.model.category_stage import CategoryStage
from nf_spark.model.item_stage import ItemStage
from nf_spark.model.stage import Households
from nf_spark.panel.read import Panel
from nf_spark.panel.shard import Shard
from nf_spark.settings.model import TrainSettings
from nf_spark.training.cpu.categories import CategoryEngine, InclusiveValues
from nf_spark.training.cpu.exact_values import ExactValues
from nf_spark.training.cpu.indexed_values import IndexedValues
from nf_spark.training.cpu.items import ItemEngine
from nf_spark.training.cpu.trainer import FastTrainer
from nf_spark.training.loop import purchases_by_option
from nf_spark.training.plan import Plan
from nf_spark.training.storage import Storage
from nf_spark.training.threads import Threads


@dataclass(frozen=True)
class FastFit:
    panel: Panel
    blocks: list[Shard]
    plan: Plan
    group: Group
    settings: TrainSettings
    storage: Storage
    threads: Threads

    def item_trainer(self, stage: ItemStage) -> FastTrainer:
        engine = partial(ItemEngine, stage, self.panel.market, sampled=self.plan.sampled_items)
        return FastTrainer(stage, self.blocks, engine, self.group, self.settings, self.storage, self.threads)

    def category_trainer(self, items: ItemStage, households: list[Households]) -> FastTrainer:
        stage = CategoryStage(items.design, items.device)
        values: InclusiveValues = ExactValues(items, households, self.panel.market)
        if not self.plan.exact_values:
            values = self._indexed(items, households)
        engine = partial(CategoryEngine, stage, values, sampled=self.plan.sampled_categories)
        return FastTrainer(stage, self.blocks, engine, self.group, self.settings, self.storage, self.threads)

    def _indexed(self, items: ItemStage, households: list[Households]) -> IndexedValues:
        purchases = purchases_by_option(items, self.blocks, self.group)
        engine = ItemEngine(items, self.panel.market, purchases, self.plan.sampled_items)
        sides = (engine.sides.own(one)[0].parameters[0, :, slice(*engine.sides.slope)] for one in households)
        typical = self.group.sum_array(np.sum([side.sum(0) for side in sides], 0)) / self.panel.total("households")
        totals = purchases, typical
        return IndexedValues(engine, households, self.blocks, self.panel, totals, self.storage, self.threads)
