"""A shop small enough to evaluate every item on every trip."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit, logsumexp

from nf_spark.simulation.shop import (
    DAYS_TO_FIRST_CHANGE,
    DISCOUNTS,
    FACTORS,
    PROMOTION_SHARE,
    STOCKOUTS_PER_YEAR,
    Shop,
    ShopTrips,
    price_week,
)

_BLOCK_CELLS = 2**21


class SmallShop(Shop):
    """A seed gives the same files in every release, so the order of the random draws must stay as it is."""

    def __init__(
        self, households: int, items: int, categories: int, zones: int, days: int, random: np.random.Generator
    ) -> None:
        super().__init__(zones, days, random)
        shares = 1 / np.arange(1, categories + 1) ** 0.5
        least = min(2, items // categories)
        widths = least + random.multinomial(items - least * categories, shares / shares.sum())
        self.category_of = np.repeat(np.arange(categories), widths)
        self._members = [slice(low, high) for low, high in pairwise([0, *np.cumsum(widths)])]
        self._draw_households(households)

        self.appeal = random.normal(0, 0.7, items)
        self.attributes = random.normal(0, 0.6, (items, FACTORS))
        self.item_sensitivity = random.uniform(1.5, 3.5, categories)[self.category_of] * np.exp(
            random.normal(0, 0.1, items)
        )
        price_level = random.uniform(2, 8, categories)[self.category_of]
        self.base_price = (price_level * np.exp(random.normal(0, 0.2, items))).round(2)
        self.cost = (self.base_price * random.uniform(0.4, 0.55, items)).round(2)
        self._draw_categories(categories)

        # [zones, price weeks, items], as indices into DISCOUNTS.
        shape = (zones, int(price_week(days - 1)) + 1, items)
        promoted = random.random(shape, np.float32) < PROMOTION_SHARE
        self._promotion = random.integers(1, len(DISCOUNTS), shape, np.int8) * promoted
        count = zones * items * days * STOCKOUTS_PER_YEAR // 364
        first = random.integers(days, size=count)
        self.stockouts = np.column_stack(
            [
                np.sort(random.integers(items, size=count)),
                random.integers(zones, size=count),
                first,
                first + random.integers(5, size=count),
            ]
        )

    def calibrate(self, visits: ShopTrips, purchases_per_trip: float) -> None:
        sample = visits.take(slice(None, None, max(1, len(visits.day) // 2000)))
        # Promotions raise the inclusive value by about this much on average.
        utility = np.stack([self.category_utility(sample, c) + 0.2 * nesting for c, nesting in enumerate(self.nesting)])
        self.base_rate += brentq(lambda shift: expit(utility + shift).sum(0).mean() - purchases_per_trip, -40, 40)

    def prices(self, zone: np.ndarray | int, day: np.ndarray | int, item: np.ndarray | slice) -> np.ndarray:
        return (self.base_price[item] * (1 - DISCOUNTS[self._promotion[zone, price_week(day), item]])).round(2)

    def price_list(self) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]]:
        for zone in range(self.zones):
            before = np.zeros(len(self.category_of))
            for day in [0, *range(DAYS_TO_FIRST_CHANGE, self.days, 7)]:
                price = self.prices(zone, day, slice(None))
                moved, before = np.flatnonzero(price != before), price
                yield moved, np.full(len(moved), zone), np.full(len(moved), day), price[moved]

    def _in_stock(self, items: slice) -> np.ndarray:
        """[zones, days, items]"""
        stock = np.ones((self.zones, self.days, items.stop - items.start), bool)
        for item, zone, first, last in self.stockouts[
            slice(*np.searchsorted(self.stockouts[:, 0], [items.start, items.stop]))
        ]:
            stock[zone, first : last + 1, item - items.start] = False
        return stock

    def purchases(self, visits: ShopTrips) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        for category, items in enumerate(self._members):
            stock, step = self._in_stock(items), max(1, _BLOCK_CELLS // (items.stop - items.start))
            for start in range(0, len(visits.day), step):
                block = visits.take(slice(start, start + step))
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
