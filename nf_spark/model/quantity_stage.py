"""The third stage: how many items a buying trip takes from a category, and how many units of each.

    size = E[items | buys] * E[units | line],  and each of those = floor + habit * scale * exp(intercept + slopes . x)

The floor is 1, except for the units of weighed goods. x is the category's offer, or for units the item's own.
"""

import zlib
from collections.abc import Iterator
from copy import copy
from dataclasses import dataclass, fields, replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from nf_spark.estimators.design import Design
from nf_spark.estimators.folder import Tensors, under
from nf_spark.estimators.offer import CUT, PRICE_GAP, PROMOTIONS, offer_of
from nf_spark.estimators.situation import Shelves, Situation
from nf_spark.model.habits import read_habits

# Of the items that a trip takes beyond the first, of a line's units beyond the first, and of a line's weight.
ITEMS, COUNTED, WEIGHED = REGRESSIONS = ("items", "counted", "weighed")
# The fields of `QuantityPosterior` that have a row for each option, and for each category.
BY_OPTION = "scale", "intercept", "intercept_variance"
_BY_CATEGORY = "slopes", "own_factor", "common_factor", "dispersion"
# An exponential must not be extrapolated far. So a price or a cut counts up to a factor of 4, and a promotion feature
# up to 4 times its typical size.
_PRICE_RANGE, _PROMOTION_RANGE = np.log(4), 4.0


def read_offer(design: Design, regression: str) -> tuple[list[str], np.ndarray]:
    """The promotion features that a regression reads, and the size [covariates] at which each row of an offer is
    clipped. The number of items reads what the category stage does, and the units what the item stage does.
    """
    settings = design.settings.category if regression == ITEMS else design.settings.item
    features = list(settings.promotions)
    return features, np.array([_PRICE_RANGE, _PRICE_RANGE * bool(settings.cuts), *[_PROMOTION_RANGE] * len(features)])


@dataclass(frozen=True, eq=False)
class QuantityPosterior:
    """One regression. Its options are categories for `ITEMS`, and otherwise items.

    `scale`, which is 0 where the regression does not apply, `intercept` and `intercept_variance` are [options].
    `slopes` is [categories, covariates]. A draw adds `own_factor` [categories, covariates, covariates] times a
    category's own noise, and `common_factor` [categories, covariates, covariates + 1] times noise that all share.
    `dispersion` is [categories], and `habit_variance` [levels] begins with the household's.
    """

    scale: np.ndarray
    intercept: np.ndarray
    intercept_variance: np.ndarray
    slopes: np.ndarray
    own_factor: np.ndarray
    common_factor: np.ndarray
    dispersion: np.ndarray
    habit_variance: np.ndarray

    @staticmethod
    def stored(regression: str, tensors: Tensors) -> "QuantityPosterior":
        return QuantityPosterior(**under(regression, under("quantity", tensors)))

    def tensors(self, regression: str) -> Tensors:
        return {f"quantity.{regression}.{one.name}": getattr(self, one.name) for one in fields(self)}

    def within(self, options: slice, categories: slice) -> "QuantityPosterior":
        rows = dict.fromkeys(BY_OPTION, options) | dict.fromkeys(_BY_CATEGORY, categories)
        return replace(self, **{name: getattr(self, name)[own] for name, own in rows.items()})

    def drawn(self, common: np.random.Generator, own: np.random.Generator) -> "QuantityPosterior":
        """The draws of exp(intercept) have its point estimate for their mean, since that is what fits the totals."""
        slopes = self.slopes + np.einsum("cij,cj->ci", self.own_factor, own.standard_normal(self.slopes.shape))
        slopes += self.common_factor @ common.standard_normal(self.common_factor.shape[2])
        noise = np.sqrt(self.intercept_variance) * own.standard_normal(len(self.intercept))
        return replace(self, slopes=slopes, intercept=self.intercept + noise - self.intercept_variance / 2)


class QuantityHabits(NamedTuple):
    """Multipliers of the `items` [households, categories] beyond the first, and of the `units` [households, items]."""

    items: np.ndarray
    units: np.ndarray

    def take(self, rows: np.ndarray) -> "QuantityHabits":
        return QuantityHabits(self.items[rows], self.units[rows])


class SizeSlopes(NamedTuple):
    """d log size(j) / d log price(k) = items(k) + [j = k] * units(j). Both are [trips, items]."""

    items: np.ndarray
    units: np.ndarray


class QuantityStage:
    """The fitted stage, as if the shop had only these adjacent categories."""

    def __init__(self, design: Design, tensors: Tensors, categories: slice) -> None:
        self._whole, self._categories, items = design.catalogue, categories, design.catalogue.items_in(categories)
        self._design = design.within(categories)
        self._catalogue = self._design.catalogue
        self._posteriors = {
            name: QuantityPosterior.stored(name, tensors).within(categories if name == ITEMS else items, categories)
            for name in REGRESSIONS
        }
        self._weighed = self._posteriors[WEIGHED].scale > 0

    def habits(self, rows: pa.Table) -> QuantityHabits:
        """Of the households in these `rows` of the store."""
        source = rows, self._whole, self._categories
        units = read_habits(COUNTED, *source)
        if self._weighed.any():
            np.copyto(units, read_habits(WEIGHED, *source), where=self._weighed)
        return QuantityHabits(read_habits(ITEMS, *source), units)

    def drawn(self, number: int) -> "QuantityStage":
        """Under a draw of the shared terms. What all categories share has the same draw in each of them."""

        def stream(*key: object) -> np.random.Generator:
            return np.random.default_rng(zlib.crc32(repr(("quantity", number, *key)).encode()))

        stage = copy(self)
        stage._posteriors = {
            name: posterior.drawn(stream(name), stream(name, int(self._categories.start)))
            for name, posterior in self._posteriors.items()
        }
        return stage

    def size(self, habits: QuantityHabits, situation: Situation) -> np.ndarray:
        """[trips, items] The expected units for each unit of probability, given each trip's `habits`."""
        further, extra = self._above_floors(habits, situation)
        extra += ~self._weighed
        extra *= self._by_item(1 + further)
        return extra

    def one_at_a_time(
        self, habits: QuantityHabits, situation: Situation, after: Shelves, items: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """[trips, these items] For a stage of one category, if one item alone takes its offer from `after`: its own
        size, and the factor on the others'.
        """
        before, after_prices, posterior = situation.shelves, self._prices(after), self._posteriors[ITEMS]
        old, new = (
            {row: self._weights(shelves) * values for row, values, _ in self._offer(ITEMS, shelves, prices)}
            for shelves, prices in ((before, self._prices(before)), (after, after_prices))
        )
        limits, nothing = read_offer(self._design, ITEMS)[1], np.zeros(before.price.shape)
        exponent = np.zeros((len(before), 1 + len(items)))
        for row in old.keys() | new.keys():
            was, now = old.get(row, nothing), new.get(row, nothing)
            index = was.sum(1, keepdims=True) + np.pad(now[:, items] - was[:, items], ((0, 0), (1, 0)))
            exponent += posterior.slopes[0, row] * index.clip(-limits[row], limits[row])
        taken = 1 + habits.items * (posterior.scale * np.exp(posterior.intercept + exponent))[situation.shelf]
        line = self._above_floors(habits, situation.facing(after))[1][:, items] + ~self._weighed[items]
        return taken[:, 1:] * line, taken[:, 1:] / taken[:, :1]

    def size_slopes(self, habits: QuantityHabits, situation: Situation) -> tuple[SizeSlopes, SizeSlopes]:
        """When the regular price moves with the price, and when it stays."""
        (further, extra), shelves = self._above_floors(habits, situation), situation.shelves
        offer, weight = self._prices(shelves), self._weights(shelves)
        index = np.stack([self._by_item(self._catalogue.by_category(weight * values)) for values in offer])
        # Only the part of a factor that lies above its floor responds.
        parts = self._by_item(further / (1 + further)), np.where(self._weighed, 1.0, extra / (1 + extra))
        regular, cut = [], []
        for name, part, x, reach in zip((ITEMS, COUNTED), parts, (index, offer), (weight, 1.0), strict=True):
            slopes, limits = self._slopes(name), read_offer(self._design, name)[1]
            of_gap, of_cut = (-slopes[:, row] * reach * (np.abs(x[row]) < limits[row]) for row in (PRICE_GAP, CUT))
            regular.append(part * of_gap[situation.shelf])
            cut.append(part * (of_gap + of_cut)[situation.shelf])
        return SizeSlopes(*regular), SizeSlopes(*cut)

    def _by_item(self, values: np.ndarray) -> np.ndarray:
        """From [rows, categories] to what broadcasts to [rows, items]."""
        return values if values.shape[1] == 1 else values.repeat(self._catalogue.widths, 1)

    def _slopes(self, regression: str) -> np.ndarray:
        """[items, covariates] For `COUNTED`, a weighed item has its own regression's."""
        slopes = self._posteriors[regression].slopes[self._catalogue.category_of]
        if regression == COUNTED:
            slopes[self._weighed] = self._posteriors[WEIGHED].slopes[self._catalogue.category_of[self._weighed]]
        return slopes

    def _weights(self, shelves: Shelves) -> np.ndarray:
        """[shelves, items] Each item's part in its category's offer."""
        return self._design.reference.item_share * shelves.available

    def _prices(self, shelves: Shelves) -> np.ndarray:
        """[2, shelves, items] The rows of the offer that come before the promotions."""
        price = np.where(shelves.available, shelves.price, np.nan)
        cut = None if shelves.cut is None else np.where(shelves.available, shelves.cut, 0.0)
        return offer_of(self._design, [], slice(None), price, cut, {})

    def _offer(self, regression: str, shelves: Shelves, prices: np.ndarray) -> Iterator[tuple[int, np.ndarray, float]]:
        """Each row's number, values [shelves, items] and limit. One at a time, since promotions may be many."""
        features, limits = read_offer(self._design, regression)
        yield from ((row, prices[row], limits[row]) for row in (PRICE_GAP, CUT))
        for row, name in enumerate(features, PROMOTIONS):
            if name in shelves.promotions and shelves.promotions[name].any():
                yield row, shelves.promotions[name] / self._design.promotion_scales[name], limits[row]

    def _above_floors(self, habits: QuantityHabits, situation: Situation) -> tuple[np.ndarray, np.ndarray]:
        """The expected items [trips, categories] and units [trips, items], less their floors."""
        shelves, catalogue = situation.shelves, self._catalogue
        prices, weight, slopes = self._prices(shelves), self._weights(shelves), self._slopes(COUNTED)
        of_items, of_units = np.zeros((len(shelves), len(catalogue.widths))), np.zeros(shelves.price.shape)
        for row, values, limit in self._offer(ITEMS, shelves, prices):
            index = catalogue.by_category(weight * values)
            of_items += self._posteriors[ITEMS].slopes[:, row] * index.clip(-limit, limit)
        for row, values, limit in self._offer(COUNTED, shelves, prices):
            of_units += slopes[:, row] * values.clip(-limit, limit)
        items, counted, weighed = (one.scale * np.exp(one.intercept) for one in self._posteriors.values())
        further, extra = items * np.exp(of_items), (counted + weighed) * np.exp(of_units)
        return habits.items * further[situation.shelf], habits.units * extra[situation.shelf]
