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
from nf_spark.model.item_stage import OFF_SALE, ItemStage
from nf_spark.model.restriction import stage_within
from nf_spark.model.stage import Households, Stage, Tastes
from nf_spark.model.store import read_households
from nf_spark.model.term import Axis, Role
from nf_spark.model.utility import utility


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

    def curve(self, trips: WeightedTrips) -> Curve:
        return _TripTastes(self, trips).units

    def response(self, trips: WeightedTrips) -> Response:
        own = _TripTastes(self, trips)
        share, chance = own.choose(trips.shelves)
        buys, pull = own.weights @ chance, own.weights @ (chance * (1 - chance)) * own.nesting
        slope = self.items.price_derivative(own.for_items, trips)
        return nested_response(share.numpy(), buys.numpy(), pull.numpy(), slope.numpy(), trips.weight)

    def draws(self, count: int) -> Iterator[Demand]:
        by_stage = map(self._drawn, (self.items, self.categories), self.households, (count, count))
        return (replace(self, tastes=tastes) for tastes in zip(*by_stage, strict=True))

    def _drawn(self, stage: Stage, households: Households, count: int) -> Iterator[Tastes]:
        history, shape = households.history, (len(households), stage.options)
        mean, std = torch.zeros(shape, dtype=stage.dtype), torch.zeros(shape, dtype=stage.dtype)
        if stage.settings.residuals:
            exposed = stage.exposed(history)
            means, variances = stage.residuals(households, exposed)
            mean.view(-1).index_copy_(0, exposed.cell, means)
            std.add_(stage.residual_prior).view(-1).index_copy_(0, exposed.cell, variances).sqrt_()
        latents = [
            {name: (part.means[name], log_std.exp()) for name, log_std in part.log_stds.items() if name != "residual"}
            for part in (stage.shared, households.posterior)
        ]
        # A latent that belongs to no item or category has the same draw in all of them.
        common = {name for name, one in stage.formula.shared.items() if one.axis in (Axis.OVERALL, Axis.WEEK)}
        generator = torch.Generator()

        def draw(mean: Tensor, std: Tensor, *stream: object) -> Tensor:
            generator.manual_seed(zlib.crc32(repr((stage.name, *stream)).encode()))
            return mean.addcmul(std, torch.randn(mean.shape, generator=generator))

        for n in range(count):
            shared = {name: draw(*one, n, name, name in common or self.category) for name, one in latents[0].items()}
            own = {name: draw(*one, n, name, self.block) for name, one in latents[1].items()}
            level, summed = (stage.product(role, shared, own, history) for role in (Role.LEVEL, Role.SLOPE))
            level += draw(mean, std, n, self.category, self.block)
            yield Tastes(level, torch.zeros_like(level), stage.link(summed), shared)


class _TripTastes:
    """All of some trips' demand that does not depend on their shelves. `weights` are of the quadrature's nodes."""

    def __init__(self, demand: _NestedDemand, trips: WeightedTrips) -> None:
        self._items, self._trips, categories = demand.items, trips, demand.categories
        present, household = map(self._items.index, distinct(trips.row))
        own, for_category = demand.tastes[0].take(present), demand.tastes[1].take(self._items.index(trips.row))
        self.for_items, self.nesting = own.take(household), for_category.slope[:, 0]
        value = -categories.baseline_value(self._items, own).index_select(0, household)
        mean, variance = categories.utilities(for_category, value, categories.shift(trips, for_category.draw))
        offsets, self.weights = gaussian_nodes(None if variance is None else variance[:, 0], mean[:, 0])
        self._level = offsets.add_(mean[:, 0])

    def choose(self, shelves: Shelves) -> tuple[Tensor, Tensor]:
        """The shares [trips, items], and the chance [nodes, trips] of buying in the category."""
        share, value = self._items.softmax(self._items.utilities(self.for_items, self._trips.facing(shelves)))
        on_offer = value[:, 0] > OFF_SALE / 2
        return share, utility(self._level, self.nesting, value[:, 0] * on_offer).sigmoid_().mul_(on_offer)

    def units(self, shelves: Shelves) -> np.ndarray:
        share, buys = self.choose(shelves)
        return share.mul_((self.weights @ buys)[:, None]).numpy()
