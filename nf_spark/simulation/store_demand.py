"""How a simulated store's households buy. The mechanisms and their forms differ from those of the model that we fit.

On a trip, for household h and item j of category c:

    markup    = regular price / base price - 1          depth = 1 - price / regular price
    pull[j]   = exp(thrift[h] * (cut_sensitivity[j] * depth - sensitivity[j] * markup))
                * (1 + display_lift[c] * display) * (1 + mailer_lift[c] * mailer * reads_mailers[h])
    usual[j]  = liking[h, j] * (1 + loyalty[c] * [h picked j first when it last bought in c])
    share[j]  = usual[j] * pull[j] / sum(usual * pull)
    hazard    = appetite[h, c] * season * urgency(inventory[h, c]) * (sum(usual * pull) / sum(usual)) ^ expansion[c]

It buys in c with probability 1 - exp(-hazard), and then makes 1 + Poisson(variety[c]) picks by `share`. Each item that
is picked at all is one line. A line has `least[c]` units and a Poisson count more, or a gamma weight more, with mean

    extra[j]  = bulk[h] * extra_units[c] * exp(stockpiling[c] * depth - 0.3 * sensitivity[j] * markup)

The units go into the household's inventory, which it uses up day by day. So a cut is followed by a dip.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import gammaincinv, pdtr

from nf_spark.simulation.large_shop import category_widths
from nf_spark.simulation.shop import FACTORS
from nf_spark.simulation.store_offers import StoreOffers

# About the share of trips that buy in a category.
_PURCHASE_RATE = 0.22
# Categories take these ranges of `sensitivity` in turn.
_SENSITIVITIES = np.array([[1.8, 3.2], [0.35, 0.65]])
_QUANTITY_RESPONSE = 0.3
_WEIGHED_CATEGORY = 1
_WEIGHT_SHAPE = 4
_MOST_EXTRA = 15
# From this many categories, the last has one item.
_LONE_ITEM_FROM = 4


@dataclass(frozen=True)
class Pantries:
    """[households or trips, categories] The units at home, and the item that was picked first last time."""

    inventory: np.ndarray
    incumbent: np.ndarray

    def take(self, rows: np.ndarray) -> "Pantries":
        return Pantries(self.inventory[rows], self.incumbent[rows])


@dataclass(frozen=True)
class TripDemand:
    """The terms of the equations above. `hazard` is [trips, categories], and the others are [trips, items]."""

    hazard: np.ndarray
    share: np.ndarray
    extra: np.ndarray


class StoreDemand:
    """The true parameters. A category's items are adjacent."""

    def __init__(self, households: int, items: int, categories: int, random: np.random.Generator) -> None:
        lone = int(categories >= _LONE_ITEM_FROM)
        self.widths = np.append(category_widths(items - lone, categories - lone), np.ones(lone, int))
        self.category_of, self._starts = np.arange(categories).repeat(self.widths), self.widths.cumsum() - self.widths
        of = self.category_of

        sensitivity = random.uniform(*_SENSITIVITIES[np.arange(categories) % 2].T)
        self.sensitivity = sensitivity[of] * np.exp(random.normal(0, 0.1, items))
        self.cut_sensitivity = self.sensitivity + random.uniform(0.5, 1.5, categories)[of]
        self.base_price = (random.uniform(2, 8, categories)[of] * np.exp(random.normal(0, 0.2, items))).round(2)
        self.cost = (self.base_price * random.uniform(0.3, 0.45, items)).round(2)

        self.display_lift, self.mailer_lift = random.uniform(0.5, 1.5, categories), random.uniform(0.4, 1.2, categories)
        self.loyalty, self.variety = random.uniform(1, 4, categories), random.uniform(0.1, 0.7, categories)
        self.expansion = np.where(self.widths > 1, random.uniform(0.3, 0.8, categories), 1)
        self.extra_units, self.stockpiling = random.uniform(0.2, 0.8, categories), random.uniform(1, 2.5, categories)
        self.season = random.normal(0, 0.15, categories)
        self.weighed = np.arange(categories) == _WEIGHED_CATEGORY
        self.least = np.where(self.weighed, 0.25, 1)

        self.income = np.exp(random.normal(11, 0.5, households)).round(-2)
        self.thrift = np.exp(random.normal(0, 0.2, households) - 0.3 * (np.log(self.income) - 11))
        self.reads_mailers, self.bulk = random.random(households) < 0.6, random.gamma(5, 1 / 5, households)
        self.appetite = _PURCHASE_RATE * random.gamma(2.5, 1 / 2.5, (households, categories))
        taste = random.normal(size=(households, FACTORS)) @ random.normal(0, 0.4, (FACTORS, items))
        self.liking = np.exp(random.normal(0, 0.7, items) + taste) * random.gamma(2, size=(households, items))
        # [households, categories] About the units of a purchase at base prices, by which inventory is judged.
        self.usual_purchase = (self.least + np.outer(self.bulk, self.extra_units)) * (
            1 + self.variety * (1 - 1 / self.widths) / 2
        )

    def by_category(self, values: np.ndarray) -> np.ndarray:
        """Sum [..., items] to [..., categories]."""
        return np.add.reduceat(values, self._starts, axis=-1)

    def first_pantries(self, random: np.random.Generator) -> Pantries:
        inventory = self.usual_purchase * random.uniform(0, 1.5, self.appetite.shape)
        return Pantries(inventory, self._pick(self.liking, random))

    def _pick(self, weight: np.ndarray, random: np.random.Generator) -> np.ndarray:
        """[rows, categories] An item of each category, in proportion to `weight` [rows, items]."""
        arrival = random.exponential(size=weight.shape) / weight
        first = arrival == np.minimum.reduceat(arrival, self._starts, axis=1)[:, self.category_of]
        return np.maximum.reduceat(first * np.arange(weight.shape[1]), self._starts, axis=1)

    def on_trips(
        self, household: np.ndarray, day: int, pantries: Pantries, offers: StoreOffers, gone: np.ndarray | None = None
    ) -> TripDemand:
        """`household`, `pantries` and `offers` have a row for each trip. Items that are `gone` [items] have no pull."""
        of, depth = self.category_of, 1 - offers.price / offers.regular_price
        dearness = self.sensitivity * (offers.regular_price / self.base_price - 1)
        pull = np.exp(self.thrift[household, None] * (self.cut_sensitivity * depth - dearness))
        pull *= 1 + self.display_lift[of] * offers.display
        pull *= 1 + self.mailer_lift[of] * offers.mailer * self.reads_mailers[household, None]
        pull *= 1 if gone is None else np.where(gone, 1e-30, 1)
        usual = self.liking[household] * (1 + self.loyalty[of] * (pantries.incumbent[:, of] == np.arange(len(of))))
        total = self.by_category(usual * pull)
        urgency = 0.2 + 2 * np.exp(-1.5 * pantries.inventory / self.usual_purchase[household])
        need = self.appetite[household] * np.exp(self.season * np.sin(2 * np.pi * day / 364)) * urgency
        stretch = np.exp(self.stockpiling[of] * depth - _QUANTITY_RESPONSE * dearness)
        return TripDemand(
            hazard=need * (total / self.by_category(usual)) ** self.expansion,
            share=usual * pull / total[:, of],
            extra=self.bulk[household, None] * self.extra_units[of] * stretch,
        )

    def draw(self, demand: TripDemand, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """The units [trips, items] that are bought, and each category's first pick [trips, categories] if it is."""
        of, first = self.category_of, self._pick(demand.share, random)
        buys = random.exponential(size=demand.hazard.shape) < demand.hazard
        picked = (first[:, of] == np.arange(len(of))) | (random.poisson(self.variety[of] * demand.share) > 0)
        trip, item = np.nonzero(buys[:, of] & picked)
        extra, units = demand.extra[trip, item], np.zeros(demand.share.shape)
        weight = random.gamma(_WEIGHT_SHAPE, extra / _WEIGHT_SHAPE)
        units[trip, item] = (
            self.least[of[item]] + np.where(self.weighed[of[item]], weight, random.poisson(extra))
        ).round(3)
        return units, first

    def coupled_draw(self, demand: TripDemand, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """As `draw`, by inversion, so that a cell has the same random numbers whatever the demand."""
        of, first = self.category_of, self._pick(demand.share, random)
        buys = random.exponential(size=demand.hazard.shape) < demand.hazard
        again = random.exponential(size=demand.share.shape) < self.variety[of] * demand.share
        cell = _, item = np.nonzero(buys[:, of] & ((first[:, of] == np.arange(len(of))) | again))
        rank, extra, units = random.random(demand.share.shape)[cell], demand.extra[cell], np.zeros(demand.share.shape)
        count = (rank > pdtr(np.arange(_MOST_EXTRA)[:, None], extra)).sum(0)
        weight = gammaincinv(_WEIGHT_SHAPE, rank) * extra / _WEIGHT_SHAPE
        units[cell] = self.least[of[item]] + np.where(self.weighed[of[item]], weight, count)
        return units, first

    def expected_units(self, demand: TripDemand) -> np.ndarray:
        """[trips, items]"""
        of = self.category_of
        picked = 1 - (1 - demand.share) * np.exp(-self.variety[of] * demand.share)
        return -np.expm1(-demand.hazard)[:, of] * picked * (self.least[of] + demand.extra)

    def price_slopes(self, household: np.ndarray, demand: TripDemand, offers: StoreOffers) -> np.ndarray:
        """[2, 2, items] The derivatives of expected units in log price, summed over these trips.

        On the first axis, the regular price moves along and then stays. On the second, the item's own price moves and
        then all of its category's do.
        """
        of, share, thrift = self.category_of, demand.share, self.thrift[household, None]
        units, missed = self.expected_units(demand), np.exp(-self.variety[of] * share)
        # The elasticities of units in the category's total pull, the item's share and its extra units.
        in_total = (self.expansion * demand.hazard / np.expm1(demand.hazard))[:, of]
        in_share = share * missed * (1 + self.variety[of] * (1 - share)) / (1 - (1 - share) * missed)
        in_extra = demand.extra / (self.least[of] + demand.extra)
        dearness, paid = self.sensitivity * offers.regular_price / self.base_price, offers.price / offers.regular_price
        slopes = []
        for of_pull, of_extra in (
            (-thrift * dearness, -_QUANTITY_RESPONSE * dearness),
            (-thrift * self.cut_sensitivity * paid, -self.stockpiling[of] * paid),
        ):
            direct, totals = in_share * of_pull + in_extra * of_extra, share * of_pull
            moves = totals, self.by_category(totals)[:, of]
            slopes.append([(units * (direct + (in_total - in_share) * of_total)).sum(0) for of_total in moves])
        return np.array(slopes)
