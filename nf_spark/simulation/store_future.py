"""A simulated store's households from day to day, and what they would truly buy in the weeks after its tables end."""

from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass, replace

import numpy as np

from nf_spark.simulation.store_demand import Pantries, StoreDemand
from nf_spark.simulation.store_offers import StoreOffers

# A household is this many times as likely to shop on its favourite weekday as on another.
_FAVOURITE_DAY = 3


@dataclass(frozen=True, eq=False)
class Routines:
    """`zone`, the daily `activity` and the `favourite` weekday are [households]. The `pantries` change in place."""

    shop: StoreDemand
    zone: np.ndarray
    pantries: Pantries
    activity: np.ndarray
    favourite: np.ndarray

    @staticmethod
    def drawn(shop: StoreDemand, zone: np.ndarray, rate: float, random: np.random.Generator) -> "Routines":
        pantries, activity = shop.first_pantries(random), rate * random.uniform(0.5, 1.5, len(zone))
        return Routines(shop, zone, pantries, activity, random.integers(7, size=len(zone)))

    def chance(self, day: int) -> np.ndarray:
        """[households] Of a trip."""
        return self.activity * np.where(self.favourite == day % 7, _FAVOURITE_DAY, 1) * 7 / (6 + _FAVOURITE_DAY)

    def end_day(self, household: np.ndarray, units: np.ndarray, first: np.ndarray, random: np.random.Generator) -> None:
        """These households take home what `StoreDemand.draw` gave, and all use up some of their stock."""
        taken, pantries = self.shop.by_category(units), self.pantries
        pantries.incumbent[household] = np.where(taken > 0, first, pantries.incumbent[household])
        pantries.inventory[household] += taken
        daily_use = self.activity[:, None] * self.shop.appetite * self.shop.usual_purchase
        used = daily_use * random.exponential(size=daily_use.shape)
        np.maximum(pantries.inventory - used, 0, out=pantries.inventory)


@dataclass(frozen=True, eq=False)
class StoreFuture:
    """From the day `origin`. `regular_price` is [zones, items]."""

    shoppers: Routines
    origin: int
    regular_price: np.ndarray

    def regular(self) -> StoreOffers:
        """[households, items] Without any promotion."""
        price = self.regular_price[self.shoppers.zone]
        return StoreOffers(price, price.copy(), np.zeros(price.shape, bool), np.zeros(price.shape, bool))

    def sales(
        self, offers: Callable[[int], StoreOffers], weeks: int, runs: int, gone: np.ndarray | None = None
    ) -> np.ndarray:
        """[units, revenue and profit, weeks, items] Expected sales, given each week's `offers` [households, items].

        Inventory and loyalty are simulated `runs` times, with the same random numbers whatever is offered. The items
        that are `gone` [items] are off sale, and their buyers choose again.
        """
        shop, sums = self.shoppers.shop, np.zeros((3, weeks, len(self.shoppers.shop.cost)))
        for run in range(runs):
            shoppers = replace(self.shoppers, pantries=deepcopy(self.shoppers.pantries))
            for day in range(self.origin, self.origin + 7 * weeks):
                week, (visits, choices, use) = (day - self.origin) // 7, np.random.default_rng([run, day]).spawn(3)
                household = np.flatnonzero(visits.random(len(shoppers.zone)) < shoppers.chance(day))
                faced = StoreOffers(*(values[household] for values in vars(offers(week)).values()))
                demand = shop.on_trips(household, day, shoppers.pantries.take(household), faced, gone)
                units = shop.expected_units(demand)
                sums[:, week] += [(units * each).sum(0) for each in (1, faced.price, faced.price - shop.cost)]
                shoppers.end_day(household, *shop.coupled_draw(demand, choices), use)
        return sums / runs
