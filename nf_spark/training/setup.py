"""Setting up a worker's trainers, stage by stage."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import torch

from nf_spark.estimators.automatic import last_training_day
from nf_spark.estimators.design import Design
from nf_spark.model.category_stage import CategoryStage
from nf_spark.model.formula import Formula
from nf_spark.model.item_stage import ItemStage
from nf_spark.model.stage import Households, Stage
from nf_spark.model.term import Axis, Role
from nf_spark.panel.calendar import TRAIN
from nf_spark.panel.read import Panel
from nf_spark.panel.shard import Shard
from nf_spark.training.layout import SharedTables
from nf_spark.training.plan import Plan
from nf_spark.training.resources import Resources
from nf_spark.training.sampling.batches import Sampler
from nf_spark.training.sampling.categories import CategorySampler, InclusiveValues
from nf_spark.training.sampling.category_offers import OfferIndex
from nf_spark.training.sampling.exact_values import ExactValues
from nf_spark.training.sampling.indexed_values import IndexedValues, own_items
from nf_spark.training.sampling.items import ItemSampler
from nf_spark.training.sampling.market_index import MarketIndex
from nf_spark.training.sampling.shoppers import Shoppers
from nf_spark.training.sampling.zones import Crew
from nf_spark.training.trainer import Trainer


@dataclass(frozen=True)
class Setup:
    """`blocks` are this worker's. Each trainer starts its stage afresh, the same on all workers."""

    panel: Panel
    blocks: list[Shard]
    plan: Plan
    resources: Resources
    _offers: dict[Design, OfferIndex | None] = field(default_factory=dict)

    @cached_property
    def shoppers(self) -> Shoppers:
        panel = self.panel
        return Shoppers.of(self.blocks, panel.market, panel.items.item_id, panel.zones, last_training_day(panel))

    @property
    def _crew(self) -> Crew:
        return Crew(self.resources.group, self.resources.threads)

    def offers(self, design: Design) -> OfferIndex | None:
        """The category and quantity stages share it."""
        if design not in self._offers:
            formula, arrays = Formula(design, "category"), self.resources.arrays
            self._offers[design] = OfferIndex.if_needed(formula, self.panel.market, self.panel.days, arrays, self._crew)
        return self._offers[design]

    def _purchases(self, stage: Stage) -> np.ndarray:
        """[options] On all workers' training trips."""
        counts = np.zeros(stage.options)
        for block in self.blocks:
            np.add.at(counts, stage.choices(block.trips.in_split(TRAIN)).item, 1)
        return self.resources.group.sum_array(counts)

    def _trainer(self, sampler: Sampler, purchases: np.ndarray) -> Trainer:
        stage, group = sampler.stage, self.resources.group
        trips = sum(np.count_nonzero(block.trips.split == TRAIN) for block in self.blocks)
        sequence = np.random.SeedSequence([self.resources.settings.seed, *stage.name.encode()])
        seeds = sequence.generate_state(2 * group.size + 2).tolist()
        start, order = (torch.Generator().manual_seed(seeds[n]) for n in (1, 3 + 2 * group.rank))
        stage.start(start, stage.tensor(purchases), group.sum_array(np.array([trips], float))[0])
        households = (stage.households_of(block, order) for block in self.blocks)
        return Trainer(sampler, self.blocks, households, self.resources, order)

    def item_trainer(self, stage: ItemStage) -> Trainer:
        purchases = self._purchases(stage)
        return self._trainer(ItemSampler(stage, self.shoppers, purchases, self.plan.sampled_items), purchases)

    def category_trainer(self, items: ItemStage, households: list[Households]) -> Trainer:
        """The inclusive values come from the fitted item stage and its `households`, and stay fixed."""
        stage = CategoryStage(items.design)
        values: InclusiveValues = ExactValues(items, households, self.shoppers)
        if not self.plan.exact_values:
            values = self._indexed(items, households)
        purchases = self._purchases(stage)
        offers = self.offers(items.design)
        sampler = CategorySampler(stage, self.shoppers, purchases, self.plan.sampled_categories, values, offers)
        return self._trainer(sampler, purchases)

    def _indexed(self, items: ItemStage, households: list[Households]) -> IndexedValues:
        purchases, arrays = self._purchases(items), self.resources.arrays
        sampler = ItemSampler(items, self.shoppers, purchases, self.plan.sampled_items)
        index = MarketIndex(
            items, self.panel, purchases, self._typical_sensitivity(items, households), arrays, self._crew
        )
        engine = self.resources.engine_for(shared := SharedTables(items))
        predictor_for = engine.predictor()
        own = [
            arrays.keep(own_items(sampler, block, one.history, predictor_for(shared.own(one)), engine))
            for block, one in zip(self.blocks, households, strict=True)
        ]
        return IndexedValues(sampler, index, [one.history for one in households], own, arrays)

    def _typical_sensitivity(self, items: ItemStage, households: list[Households]) -> np.ndarray:
        """[items] That of a household whose latents are the mean of all, and whose features are zero, their mean."""
        own = {}
        for name in (name for name, latent in items.formula.own.items() if latent.axis is Axis.HOUSEHOLD):
            total = np.sum([one.posterior.means[name].numpy().sum(0) for one in households], 0)
            own[name] = items.tensor(self.resources.group.sum_array(total)[None] / self.panel.total("households"))
        history = households[0].history
        typical = replace(history, features=np.zeros((1, history.features.shape[1])))
        return items.link(items.product(Role.SLOPE, items.shared.means, own, typical))[0].numpy()
