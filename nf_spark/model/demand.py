"""Nested Factorization's demand for one category. The work follows the category's size, and not the catalogue's."""

import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import repeat
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import torch
from torch import Tensor

from nf_spark.estimators.demand import Curve, Demand, Moves, Response, Slopes, WeightedTrips, staged_response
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


class Settled(NamedTuple):
    """By stage, the `levels` [households, options] that stand for those of every trip, and `Demand.carry_over`."""

    levels: tuple[Shift | None, Shift | None]
    carry_over: np.ndarray


def category_demand(design: Design, tensors: Tensors, rows: pa.Table, category: int) -> "NestedDemand":
    """For the households in these `rows` of the store. The stages are built as if the shop had no other category."""
    items, own = design.catalogue.items_of(category), slice(category, category + 1)
    first, second = stage_within(ItemStage, design, tensors, own), stage_within(CategoryStage, design, tensors, own)
    households = read_households(first, rows, items), read_households(second, rows, own)
    tastes = first.tastes(households[0]), second.tastes(households[1])
    third = QuantityStage(design, tensors, own) if design.settings.quantities else None
    block, habits = rows["household_id"][0].as_py(), third.habits(rows) if third else None
    return NestedDemand(first, second, households, tastes, category, block, third, habits)


@dataclass(frozen=True)
class NestedDemand(Demand):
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
    settled: Settled | None = None

    @property
    def carry_over(self) -> np.ndarray:
        return self.settled.carry_over if self.settled else super().carry_over

    @cached_property
    def settled_tastes(self) -> tuple[Tastes, Tastes, Tensor]:
        """By stage, with the settled levels, and the baseline [households, 1] of the inclusive value."""
        assert self.settled is not None
        for_items, for_category = map(Tastes.plus, self.tastes, self.settled.levels)
        return for_items, for_category, self.categories.baseline_value(self.items, for_items)

    def tilted(self, offsets: np.ndarray) -> Demand:
        assert self.settled is not None
        (own, timing), zeros = self.settled.levels, torch.zeros_like(self.tastes[0].level)
        mean, variance = own or (zeros, zeros)
        levels = Shift(mean + self.items.tensor(offsets), variance), timing
        return replace(self, settled=self.settled._replace(levels=levels))

    def curve(self, trips: WeightedTrips) -> Curve:
        return _TripTastes(self, trips).units

    def response(self, trips: WeightedTrips) -> Response:
        return _TripTastes(self, trips).response()

    def one_at_a_time(self, trips: WeightedTrips, worth: np.ndarray) -> tuple[np.ndarray, Callable[[Shelves], Moves]]:
        return _TripTastes(self, trips).one_at_a_time(worth)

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

    def __init__(self, demand: NestedDemand, trips: WeightedTrips) -> None:
        self._items, self._categories, self._trips = items, categories, _ = demand.items, demand.categories, trips
        self._quantities, self._habits = demand.quantities, demand.habits and demand.habits.take(trips.row)
        row = items.index(trips.row)
        if demand.settled:
            for_items, for_category, baseline = demand.settled_tastes
            self.for_items, self._for_category = for_items.take(row), for_category.take(row)
            self._baseline = baseline.index_select(0, row)
        else:
            present, household = map(items.index, distinct(trips.row))
            own, levels = demand.tastes[0].take(present), demand.trip_levels(trips)
            self.for_items = own.take(household).plus(levels[0])
            self._for_category = demand.tastes[1].take(row).plus(levels[1])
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

    def one_at_a_time(self, worth: np.ndarray) -> tuple[np.ndarray, Callable[[Shelves], Moves]]:
        """One item's utility moves the softmax's denominator, and so scales all of its rivals' units alike."""
        items, categories, trips, before = self._items, self._categories, self._trips, self._trips.shelves
        share, value = items.softmax(items.utilities(self.for_items, trips))
        draw, offered = self._for_category.draw, before.available.sum(1, keepdims=True)

        def chance(inclusive: Tensor, offers: np.ndarray | None, on_offer: np.ndarray) -> np.ndarray:
            shift, centred = categories.shift(trips, draw, offers), inclusive - self._baseline
            return categories.probability(self._for_category, centred, shift, on_offer[trips.shelf]).numpy()

        buys = chance(value, None, offered > 0)
        units = self._in_units(buys * share.numpy(), before)
        values = worth[:, trips.shelf] * units
        total = values.sum(2, keepdims=True)
        reads_offer = len(categories.design.reference.item_share) and categories.formula.covariate_terms_as(Role.SHIFT)
        parts = categories.offer_parts(before) if reads_offer else None

        def moves(after: Shelves) -> Moves:
            moved = np.flatnonzero(before.differs(after).any(0))
            columns, offers = items.index(moved), None
            weight = (items.utilities(self.for_items, trips.facing(after))[:, columns] - value).clamp_(-700, 700).exp_()
            weight *= torch.from_numpy(after.available[:, moved][trips.shelf])
            ratio = ((1 - share[:, columns]).clamp_(min=0) + weight).clamp_(min=1e-12)
            if parts is not None:
                offers = parts.sum(2, keepdims=True) + categories.offer_parts(after)[..., moved] - parts[..., moved]
            left = offered - before.available[:, moved] + after.available[:, moved]
            scale = chance(value + ratio.log(), offers, left > 0) / ratio.numpy()
            own, others = scale * weight.numpy(), scale / buys.clip(min=1e-300)
            if self._quantities and self._habits:
                size, factor = self._quantities.one_at_a_time(self._habits, trips, after, moved)
                own, others = own * size, others * factor
            return Moves(moved, own - units[:, moved], (others - 1) * (total - values[..., moved]))

        return units, moves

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
