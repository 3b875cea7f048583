"""Nested Factorization's demand for one category. The work follows the category's size, and not the catalogue's."""

import zlib
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import torch
from torch import Tensor

from nf_spark.estimators.demand import Curve, Demand, Response, WeightedTrips, nested_response
from nf_spark.estimators.design import Design
from nf_spark.estimators.folder import Tensors
from nf_spark.estimators.situation import Shelves, distinct
from nf_spark.model.category_stage import CategoryStage
from nf_spark.model.expectations import gaussian_nodes
from nf_spark.model.item_stage import ItemStage, appeal
from nf_spark.model.restriction import COMMON, stage_within
from nf_spark.model.stage import Households, Stage, Tastes
from nf_spark.model.store import read_households


def category_demand(design: Design, tensors: Tensors, rows: pa.Table, category: int) -> Demand:
    """For the households in these `rows` of the store. Both stages are built as if the shop had no other category."""
    items, own = design.catalogue.items_of(category), slice(category, category + 1)
    first, second = stage_within(ItemStage, design, tensors, own), stage_within(CategoryStage, design, tensors, own)
    households = read_households(first, rows, items), read_households(second, rows, own)
    tastes = first.tastes(households[0]), second.tastes(households[1])
    return _NestedDemand(first, second, households, tastes, category, rows["household_id"][0].as_py())


@dataclass(frozen=True)
class _NestedDemand(Demand):
    """`households` and `tastes` go by stage. `category` and `block` name the streams of noise for draws."""

    items: ItemStage
    categories: CategoryStage
    households: tuple[Households, Households]
    tastes: tuple[Tastes, Tastes]
    category: int
    block: str

    def curve(self, visits: WeightedTrips) -> Curve:
        return _Trips(self, visits).units

    def response(self, visits: WeightedTrips) -> Response:
        trips = _Trips(self, visits)
        weight, total, chance = trips.choose(visits.shelves)
        buys, pull = trips.weights @ chance, trips.weights @ (chance * (1 - chance)) * trips.nesting
        slope = (
            -trips.sensitivity
            * self.items.price_term_slope(visits.shelves.price, visits.shelves.available)[trips.shelf]
        )
        share = weight.div_(total[:, None])
        return nested_response(share.numpy(), buys.numpy(), pull.numpy(), slope.numpy(), visits.weight)

    def draws(self, count: int) -> Iterator[Demand]:
        by_stage = map(self._drawn, (self.items, self.categories), self.households, (count, count))
        return (replace(self, tastes=tastes) for tastes in zip(*by_stage, strict=True))

    def _drawn(self, stage: Stage, households: Households, count: int) -> Iterator[Tastes]:
        posterior, shape = households.posterior, (len(households), stage.options)
        mean, std = torch.zeros(shape, dtype=stage.dtype), torch.zeros(shape, dtype=stage.dtype)
        if stage.settings.residuals:
            exposed = stage.exposed(households.history)
            means, variances = stage.residuals(households, exposed)
            mean.view(-1).index_copy_(0, exposed.cell, means)
            std.add_(stage.residual_prior).view(-1).index_copy_(0, exposed.cell, variances).sqrt_()
        terms = [
            {name: (part.means[name], log_std.exp()) for name, log_std in part.log_stds.items() if name != "residual"}
            for part in (stage.shared, posterior)
        ]
        generator = torch.Generator()

        def draw(mean: Tensor, std: Tensor, *stream: object) -> Tensor:
            generator.manual_seed(zlib.crc32(repr((stage.name, *stream)).encode()))
            return mean.addcmul(std, torch.randn(mean.shape, generator=generator))

        for n in range(count):
            shared = {name: draw(*one, n, name, name in COMMON or self.category) for name, one in terms[0].items()}
            own = {name: draw(*one, n, name, self.block) for name, one in terms[1].items()}
            level = stage.level(shared, own, households) + draw(mean, std, n, self.category, self.block)
            yield Tastes(level, torch.zeros_like(level), stage.link(stage.summed_slope(shared, own, households)))


class _Trips:
    """The tastes behind each of some trips."""

    def __init__(self, demand: _NestedDemand, visits: WeightedTrips) -> None:
        self._items, categories, (for_items, for_category) = demand.items, demand.categories, demand.tastes
        present, household = distinct(visits.row)
        rows, everyone = self._items.index(household), self._items.index(visits.row)
        own = Tastes(*(part.index_select(0, self._items.index(present)) for part in vars(for_items).values()))
        self.shelf = self._items.index(visits.shelf)
        self._appeal, self.sensitivity = appeal(own).index_select(0, rows), own.slope.index_select(0, rows)
        self.nesting = for_category.slope[:, 0].index_select(0, everyone)
        value = -categories.baseline_value(self._items, own).index_select(0, rows)
        occasions = categories.occasions(visits.row, visits.day, value, np.ones(value.shape))
        utility, variance = categories.predictive_utility(for_category, occasions)
        offsets, self.weights = gaussian_nodes(None if variance is None else variance[:, 0], utility[:, 0])
        self._utility = offsets.add_(utility[:, 0])

    def choose(self, shelves: Shelves) -> tuple[Tensor, Tensor, Tensor]:
        """The softmax's weights [trips, items], their sum, and the chance [nodes, trips] of buying in the category."""
        price, available = shelves.price, shelves.available
        weight = self._items.price_term(price, available).index_select(0, self.shelf)
        torch.addcmul(self._appeal, self.sensitivity, weight, value=-1, out=weight)
        off_sale = None if available.all() else torch.from_numpy(~available).index_select(0, self.shelf)
        peak = (weight if off_sale is None else weight.masked_fill_(off_sale, -1e30)).amax(1)
        # The exponential is slow where it underflows.
        weight.sub_(peak[:, None]).clamp_(min=-600).exp_()
        total = (weight if off_sale is None else weight.masked_fill_(off_sale, 0)) @ weight.new_ones(weight.shape[1])
        on_offer = total > 0
        value = peak.add_(total.clamp_(min=1).log()).mul_(on_offer)
        return weight, total, self._utility.addcmul(self.nesting, value).sigmoid_().mul_(on_offer)

    def units(self, shelves: Shelves) -> np.ndarray:
        weight, total, buys = self.choose(shelves)
        return weight.mul_((self.weights @ buys / total)[:, None]).numpy()
