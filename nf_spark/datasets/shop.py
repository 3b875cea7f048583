"""A made-up shop whose customers follow a known nested model. It shares no code with the model that we fit.

    utility(h, j)  = appeal[j] + taste[h] . attributes[j] - sensitivity(h, j) * log(price / base_price[j])
    sensitivity    = item_sensitivity[j] * household_sensitivity[h]
    P(buy in c)    = sigmoid(base_rate[c] + appetite[h] . loading[c] + season + weekend + nesting[c] * (IV - IV0))

IV is the inclusive value, and IV0 is the same at base prices with everything in stock.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.special import expit, logsumexp

FIRST_DAY = np.datetime64("2024-01-01")  # A Monday
# Prices change on Wednesdays, as in the paper.
_DAYS_TO_FIRST_CHANGE = 2
_FACTORS = 3
_DISCOUNTS = np.array([0.1, 0.2, 0.3, 0.4])
_PROMOTION_SHARE = 0.25
_STOCKOUTS_PER_YEAR = 3
_BLOCK_CELLS = 2**21


@dataclass(frozen=True)
class Visits:
    """Trips, as a household and a day since `FIRST_DAY`."""

    household: np.ndarray
    day: np.ndarray


class Shop:
    """The true parameters, and the shop's prices and stock."""

    def __init__(
        self, households: int, items: int, categories: int, zones: int, days: int, random: np.random.Generator
    ) -> None:
        self.days, self.zones, self._random = days, zones, random
        shares = 1 / np.arange(1, categories + 1) ** 0.5
        least = min(2, items // categories)
        widths = least + random.multinomial(items - least * categories, shares / shares.sum())
        self.category_of = np.repeat(np.arange(categories), widths)
        self._members = [slice(low, high) for low, high in pairwise([0, *np.cumsum(widths)])]

        self.zone_of = np.arange(households) % zones
        self.income = np.exp(random.normal(11, 0.5, households)).round(-2)
        self.taste = random.normal(size=(households, _FACTORS))
        self.appetite = random.normal(size=(households, _FACTORS))
        self.household_sensitivity = np.exp(random.normal(0, 0.25, households) - 0.3 * (np.log(self.income) - 11))

        self.appeal = random.normal(0, 0.7, items)
        self.attributes = random.normal(0, 0.6, (items, _FACTORS))
        self.item_sensitivity = random.uniform(1.5, 3.5, categories)[self.category_of] * np.exp(
            random.normal(0, 0.1, items)
        )
        price_level = random.uniform(2, 8, categories)[self.category_of]
        self.base_price = (price_level * np.exp(random.normal(0, 0.2, items))).round(2)
        self.cost = (self.base_price * random.uniform(0.4, 0.55, items)).round(2)

        self.base_rate = random.normal(0, 0.4, categories)
        self.loading = random.normal(0, 0.4, (categories, _FACTORS))
        self.nesting = random.uniform(0.2, 0.8, categories)
        self.season = random.normal(0, 0.15, categories)
        self.weekend = random.normal(0, 0.15, categories)

        # [zones, price weeks, items], as a place in _DISCOUNTS plus one, or zero.
        shape = (zones, int(self.price_week(np.array(days - 1))) + 1, items)
        promoted = random.random(shape, np.float32) < _PROMOTION_SHARE
        self._promotion = random.integers(1, len(_DISCOUNTS) + 1, shape, np.int8) * promoted
        count = zones * items * days * _STOCKOUTS_PER_YEAR // 364
        first = random.integers(days, size=count)
        # Rows of item, zone, first day and last day, in order of item.
        self.stockouts = np.column_stack(
            [
                np.sort(random.integers(items, size=count)),
                random.integers(zones, size=count),
                first,
                first + random.integers(5, size=count),
            ]
        )

    @staticmethod
    def price_week(day: np.ndarray) -> np.ndarray:
        return (day + 7 - _DAYS_TO_FIRST_CHANGE) // 7

    def prices(self, zone: np.ndarray | int, day: np.ndarray | int, items: np.ndarray | slice) -> np.ndarray:
        discount = np.append(0, _DISCOUNTS)[self._promotion[zone, self.price_week(np.asarray(day)), items]]
        return (self.base_price[items] * (1 - discount)).round(2)

    def change_days(self) -> list[int]:
        return [0, *range(_DAYS_TO_FIRST_CHANGE, self.days, 7)]

    def _in_stock(self, items: slice) -> np.ndarray:
        """[zones, days, items]"""
        stock = np.ones((self.zones, self.days, items.stop - items.start), bool)
        for item, zone, first, last in self.stockouts[
            slice(*np.searchsorted(self.stockouts[:, 0], [items.start, items.stop]))
        ]:
            stock[zone, first : last + 1, item - items.start] = False
        return stock

    def category_utility(self, visits: Visits, category: int) -> np.ndarray:
        """[trips] The utility of buying in the category at base prices."""
        season = self.season[category] * np.sin(2 * np.pi * visits.day / 364)
        own = self.base_rate[category] + self.appetite[visits.household] @ self.loading[category]
        return own + season + self.weekend[category] * (visits.day % 7 >= 5)

    def purchases(self, visits: Visits) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield trips, as positions in `visits`, and the item that each bought."""
        for category, items in enumerate(self._members):
            stock, step = self._in_stock(items), max(1, _BLOCK_CELLS // (items.stop - items.start))
            for start in range(0, len(visits.day), step):
                block = Visits(visits.household[start : start + step], visits.day[start : start + step])
                zone = self.zone_of[block.household]
                appeal = self.appeal[items] + self.taste[block.household] @ self.attributes[items].T
                sensitivity = self.household_sensitivity[block.household, None] * self.item_sensitivity[items]
                utility = appeal - sensitivity * np.log(self.prices(zone, block.day, items) / self.base_price[items])
                utility[~stock[zone, block.day]] = -np.inf
                gain = logsumexp(utility, axis=1) - logsumexp(appeal, axis=1)
                chance = expit(self.category_utility(block, category) + self.nesting[category] * gain)
                buyers = np.flatnonzero(self._random.random(len(chance)) < chance)
                noisy = utility[buyers] + self._random.gumbel(size=(len(buyers), utility.shape[1]))
                yield start + buyers, items.start + noisy.argmax(1)
