"""Nested Factorization's demand for one category. The work follows the category's size, and not the catalogue's."""

import zlib
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import repeat

import numpy as np
import pyarrow as pa
import torch
from torch import Tensor

from nf_spark.estimators.demand import Curve, Demand, Response, Slopes, WeightedTrips, staged_response
from nf_spark.estimators.design import Design
from nf_spark.estimators.folder import Tensors
from nf_spark.estimators.situation import Shelves, Situation, distinct
from nf_spark.model.category_stage import CategoryStage
from nf_spark.model.expectations import gaussian_nodes
from nf_spark.model.formula import Of
from nf_spark.model.item_stage import OFF_SALE, ItemStage
from nf_spark.model.quantity_stage import QuantityHabits, QuantityStage, SizeSlopes
from nf_spark.model.restriction import stage_within
from nf_spark.model.stage import Households, Shift, Stage, Tastes
from nf_spark.model.store import read_households
from nf_spark.model.term import Axis, Role
from nf_spark.model.utility import log_mean_exp, utility

_CACHED_CELLS = 2**23


def category_demand(design: Design, tensors: Tensors, rows: pa.Table, category: int) -> Demand:
    """For the households in these `rows` of the store. The stages are built as if the shop had no other category."""
    items, own = design.catalogue.items_of(category), slice(category, category + 1)
    first, second = stage_within(ItemStage, design, tensors, own), stage_within(CategoryStage, design, tensors, own)
    households = read_households(first, rows, items), read_households(second, rows, own)
    tastes = first.tastes(households[0]), second.tastes(households[1])
    third = QuantityStage(design, tensors, own) if design.settings.quantities else None
    block, habits = rows["household_id"][0].as_py(), third.habits(rows) if third else None
    return _NestedDemand(first, second, households, tastes, category, block, third, habits)


@dataclass(frozen=True)
class _NestedDemand(Demand):
    """`households` and `tastes` go by stage. `category` and `block` name the streams of noise for draws."""

    items: ItemStage
    categories: CategoryStage
    households: tuple[Households, Households]
    tastes: tuple[Tastes, Tastes]
    category: int
    block: str
    quantities: QuantityStage | None
    habits: QuantityHabits | None
    levels: dict[object, tuple[Shift | None, Shift | None]] = field(default_factory=dict)

    def curve(self, trips: WeightedTrips) -> Curve:
        return _TripTastes(self, trips).units

    def response(self, trips: WeightedTrips) -> Response:
        return _TripTastes(self, trips).response()

    def trip_levels(self, trips: WeightedTrips) -> tuple[Shift | None, Shift | None]:
        """By stage. Decisions do not rest on their coefficients, so all draws share these, at the posterior's means."""
        if not any(stage.formula.covariate_terms_as(Role.LEVEL) for stage in (self.items, self.categories)):
            return None, None
        key = trips.day.tobytes(), tuple(trips.household_id), tuple(trips.zone), trips.past
        if key not in self.levels:
            if len(self.levels) * len(trips) * self.items.options > _CACHED_CELLS:
                self.levels.clear()
            self.levels[key] = self.items.trip_level(trips), self.categories.trip_level(trips)
        return self.levels[key]

    def draws(self, count: int) -> Iterator[Demand]:
        by_stage = list(map(self._drawn, (self.items, self.categories), self.households, (count, count)))
        if self.items.options == 1 and self.items.design.settings.category.own_price:
            # The item stage knows nothing of a lone item, and the category's own terms make up for whatever it assumes.
            by_stage[0] = repeat(self.tastes[0], count)
        for number, tastes in enumerate(zip(*by_stage, strict=True)):
            yield replace(self, tastes=tastes, quantities=self.quantities and self.quantities.drawn(number))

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
            if joint := stage.formula.joint:
                noise = draw(mean.new_zeros(len(joint)), mean.new_ones(len(joint)), n, "joint", self.category)
                for (latent, column), change in zip(joint, stage.joint_scale[0] @ noise, strict=True):
                    shared[latent.name][0, column] = latents[0][latent.name][0][0, column] + change
            own = {name: draw(*one, n, name, self.block) for name, one in latents[1].items()}
            level, summed = (stage.product(role, shared, own, history) for role in (Role.LEVEL, Role.SLOPE))
            level += draw(mean, std, n, self.category, self.block)
            yield Tastes(level, torch.zeros_like(level), stage.link(summed), shared)


class _TripTastes:
    """All of some trips' demand that does not depend on their shelves."""

    def __init__(self, demand: _NestedDemand, trips: WeightedTrips) -> None:
        self._items, self._categories, self._trips = items, categories, _ = demand.items, demand.categories, trips
        self._quantities, self._habits = demand.quantities, demand.habits and demand.habits.take(trips.row)
        present, household = map(items.index, distinct(trips.row))
        own, levels = demand.tastes[0].take(present), demand.trip_levels(trips)
        self.for_items = own.take(household).plus(levels[0])
        self._for_category = demand.tastes[1].take(items.index(trips.row)).plus(levels[1])
        if levels[0]:
            self._baseline = categories.baseline_value(items, self.for_items)
        else:
            self._baseline = categories.baseline_value(items, own).index_select(0, household)
        self._fixed_odds = None if categories.formula.covariate_terms_as(Role.SHIFT) else self._odds(trips)

    def _odds(self, situation: Situation) -> tuple[Tensor, Tensor, Tensor]:
        """At the quadrature's nodes: the log odds [nodes, trips] of a purchase at an inclusive value of 0, their
        offsets from the mean, and the weights [nodes].
        """
        shift = self._categories.shift(situation, self._for_category.draw)
        mean, variance = self._categories.utilities(self._for_category, -self._baseline, shift)
        offsets, weights = gaussian_nodes(None if variance is None else variance[:, 0], mean[:, 0])
        return offsets + mean[:, 0], offsets, weights

    def _choose(self, shelves: Shelves) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The shares [trips, items], the chance [nodes, trips] of buying in the category, and the rest of `_odds`."""
        situation = self._trips.facing(shelves)
        share, value = self._items.softmax(self._items.utilities(self.for_items, situation))
        on_offer, (level, offsets, weights) = value[:, 0] > OFF_SALE / 2, self._fixed_odds or self._odds(situation)
        chance = utility(level, self._for_category.slope[:, 0], value[:, 0] * on_offer).sigmoid_().mul_(on_offer)
        return share, chance, offsets, weights

    def units(self, shelves: Shelves) -> np.ndarray:
        share, chance, _, weights = self._choose(shelves)
        return self._in_units(share.mul_((weights @ chance)[:, None]).numpy(), shelves)

    def _in_units(self, probability: np.ndarray, shelves: Shelves) -> np.ndarray:
        if self._quantities and self._habits:
            probability *= self._quantities.size(self._habits, self._trips.facing(shelves))
        return probability

    def response(self) -> Response:
        items, categories, trips = self._items, self._categories, self._trips
        share, chance, offsets, weights = self._choose(trips.shelves)
        buys, change = weights @ chance, chance * (1 - chance)
        # The derivatives [trips, 1] of log P(category) in its utility's mean, and in its variance.
        by_mean = (weights @ change / buys.clamp(min=1e-300))[:, None]
        spread = (2 * buys * (weights @ offsets.square())).clamp(min=1e-300)
        by_variance = (weights @ (change * offsets) / spread)[:, None]

        def direct(of: Of) -> Tensor | float:
            """Through the category's own terms."""
            if not any(getattr(term.covariate, of) for term in categories.formula.covariate_terms):
                return 0.0
            mean, variance = categories.shift_derivative(trips, self._for_category.draw, of)
            return (by_mean * mean + by_variance * variance) * items.tensor(
                categories.offer_weights(trips.shelves)[trips.shelf]
            )

        def slopes(own: Tensor, beside: Tensor | float) -> Slopes:
            return Slopes(own.numpy(), (by_mean * self._for_category.slope * share * own + beside).numpy())

        own, beside, by_cut = items.price_derivative(self.for_items, trips), direct("price_derivative"), None
        if items.settings.cuts or categories.settings.cuts:
            deeper = log_mean_exp(*items.shift_derivative(trips, self.for_items.draw, "cut_derivative"))
            by_cut = slopes(own - deeper, beside - direct("cut_derivative"))
        by_price, units = slopes(own, beside), self._in_units((buys[:, None] * share).numpy(), trips.shelves)
        if self._quantities and self._habits:
            of_price, of_cut = self._quantities.size_slopes(self._habits, trips)
            by_price, by_cut = _with_size(by_price, of_price), by_cut and _with_size(by_cut, of_cut)
        return staged_response(share.numpy(), units, by_price, by_cut, trips.weight)


def _with_size(slopes: Slopes, size: SizeSlopes) -> Slopes:
    return Slopes(slopes.utility, slopes.category + size.items, size.units)
