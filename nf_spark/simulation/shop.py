"""A synthetic shop whose customers follow a known nested model. It shares no code with the model that we fit.

    utility(h, j)  = appeal[j] + taste[h] . attributes[j] + item_habit(h, j)
                     - sensitivity(h, j) * log(price / base_price[j])
    sensitivity    = item_sensitivity[j] * household_sensitivity[h]
    P(buy in c)    = sigmoid(base_rate[c] + appetite[h] . loading[c] + category_habit(h, c) + season + weekend
                             + nesting[c] * (IV - IV0))

IV is the inclusive value, and IV0 is the same at base prices with everything in stock. Only large shops have habits.
small_shop.py and large_shop.py draw the parameters and the purchases.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

FIRST_DAY = np.datetime64("2024-01-01")  # A Monday
# Prices change on Wednesdays, as in the paper.
DAYS_TO_FIRST_CHANGE = 2
FACTORS = 3
# By level of promotion. Level 0 is the base price.
DISCOUNTS = np.array([0, 0.1, 0.2, 0.3, 0.4])
PROMOTION_SHARE = 0.25
STOCKOUTS_PER_YEAR = 3


def price_week(day: np.ndarray | int) -> np.ndarray:
    return (np.asarray(day) + 7 - DAYS_TO_FIRST_CHANGE) // 7


@dataclass(frozen=True)
class ShopTrips:
    """Trips, as a household and a day since `FIRST_DAY`, in order of household."""

    household: np.ndarray
    day: np.ndarray

    def take(self, rows: np.ndarray | slice) -> "ShopTrips":
        return ShopTrips(self.household[rows], self.day[rows])


@dataclass(frozen=True)
class Habits:
    """A household's favourite item of a category, and what it adds to the two utilities. In order of category."""

    household: np.ndarray
    category: np.ndarray
    item: np.ndarray
    category_habit: np.ndarray
    item_habit: np.ndarray


class Shop(ABC):
    """The true parameters, and the shop's prices and stock. A category's items are adjacent."""

    category_of: np.ndarray
    appeal: np.ndarray
    attributes: np.ndarray
    item_sensitivity: np.ndarray
    base_price: np.ndarray
    cost: np.ndarray
    # Rows of item, zone, first day and last day, in order of item.
    stockouts: np.ndarray
    habits: Habits | None = None

    def __init__(self, zones: int, days: int, random: np.random.Generator) -> None:
        self.days, self.zones, self._random = days, zones, random

    def _draw_households(self, households: int) -> None:
        random = self._random
        self.zone_of = np.arange(households) % self.zones
        self.income = np.exp(random.normal(11, 0.5, households)).round(-2)
        self.taste = random.normal(size=(households, FACTORS))
        self.appetite = random.normal(size=(households, FACTORS))
        self.household_sensitivity = np.exp(random.normal(0, 0.25, households) - 0.3 * (np.log(self.income) - 11))

    def _draw_categories(self, categories: int) -> None:
        random = self._random
        self.base_rate = random.normal(0, 0.4, categories)
        self.loading = random.normal(0, 0.4, (categories, FACTORS))
        self.nesting = random.uniform(0.2, 0.8, categories)
        self.season = random.normal(0, 0.15, categories)
        self.weekend = random.normal(0, 0.15, categories)

    def category_utility(self, visits: ShopTrips, category: int) -> np.ndarray:
        """[trips] The utility of buying in the category at base prices, without a habit."""
        days = np.arange(self.days)
        season = self.season[category] * np.sin(2 * np.pi * days / 364)
        weekend = self.weekend[category] * (days % 7 >= 5)
        own = self.base_rate[category] + self.appetite.take(visits.household, axis=0) @ self.loading[category]
        return own + season[visits.day] + weekend[visits.day]

    @abstractmethod
    def calibrate(self, visits: ShopTrips, purchases_per_trip: float) -> None:
        """Shift all base rates so that a trip buys about this many items."""

    @abstractmethod
    def prices(self, zone: np.ndarray, day: np.ndarray, item: np.ndarray) -> np.ndarray:
        """The price of each item in its zone on its day."""

    @abstractmethod
    def price_list(self) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]]:
        """Yield the item, zone, day and price of every first price and change."""

    @abstractmethod
    def purchases(self, visits: ShopTrips) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield trips, as positions in `visits`, and the item that each bought."""
