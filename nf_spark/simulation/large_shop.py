"""A shop with a long tail, whose purchases are drawn exactly at a cost linear in the lines and the items.

Purchases are drawn by thinning, so no trip is evaluated in every category. Each category draws candidate trips at an
upper bound on the purchase probability, and accepts each with its true probability over that bound. Only households
with a habit in the category are evaluated on all their trips.
"""

from collections.abc import Iterator

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit

from nf_spark.simulation.category_simulator import CandidateTrips, CategorySimulator
from nf_spark.simulation.schedule import draw_schedule
from nf_spark.simulation.shop import DISCOUNTS, FACTORS, Habits, Shop, ShopTrips

_STYLES = 8
_WIDEST_SHARE = 0.05
_HABITS_PER_HOUSEHOLD = 8
_BLOCK_TRIPS = 2**16
_CALIBRATION_CELLS = 2**20


def category_widths(items: int, categories: int) -> np.ndarray:
    """Widths by a power law in the rank. The exponent is 0.5, or more if needed to give the widest 5% of the items."""
    least, rank = min(2, items // categories), np.arange(1, categories + 1.0)
    spare = items - least * categories
    wanted = min(round(_WIDEST_SHARE * items) - least, spare)

    def excess(power: float) -> float:
        return spare / (rank**-power).sum() - wanted

    shares = rank ** -(brentq(excess, 0.5, 100) if excess(0.5) < 0 else 0.5)
    ends = (spare * np.cumsum(shares) / shares.sum()).round().astype(int)
    return least + np.diff(ends, prepend=0)


class LargeShop(Shop):
    """`sales` is about how many purchases there will be. It sets the number of promotions and stock-outs."""

    habits: Habits

    def __init__(
        self,
        households: int,
        items: int,
        categories: int,
        zones: int,
        days: int,
        random: np.random.Generator,
        sales: float,
    ) -> None:
        super().__init__(zones, days, random)
        widths = category_widths(items, categories)
        self.category_of, self._starts = np.repeat(np.arange(categories), widths), np.append(0, np.cumsum(widths))
        self._draw_households(households)
        # Appetite vectors all have the same norm, which keeps the bound on a category's utility tight.
        self.appetite *= np.sqrt(FACTORS) / np.linalg.norm(self.appetite, axis=1, keepdims=True)
        self._draw_categories(categories)
        self.base_rate += 0.9 * np.log(widths / items)

        self._popularity = np.ceil(np.exp(random.normal(5, 1.5, items))).astype(np.int64)
        self.appeal = np.log(self._popularity)
        self._style = np.sort(self.category_of * _STYLES + random.integers(_STYLES, size=items)) % _STYLES
        self._style_attributes = random.normal(0, 0.6, (categories, _STYLES, FACTORS))
        self.attributes = self._style_attributes[self.category_of, self._style]
        self._sensitivity = random.uniform(1.5, 3.5, categories)
        self.item_sensitivity = self._sensitivity[self.category_of]
        # In steps of 0.10, so that every discount is a whole number of cents.
        price_level = random.uniform(2, 8, categories)[self.category_of]
        self.base_price = (price_level * np.exp(random.normal(0, 0.2, items))).round(1)
        self.cost = (self.base_price * random.uniform(0.4, 0.55, items)).round(2)

        within = self._popularity / np.bincount(self.category_of, self._popularity)[self.category_of]
        share = within * (np.exp(self.base_rate) / np.exp(self.base_rate).sum())[self.category_of]
        self._schedule, self.stockouts = draw_schedule(sales * share, zones, days, random)
        self.habits = self._draw_habits(share, within)

    def _draw_habits(self, share: np.ndarray, within: np.ndarray) -> Habits:
        """Favourites are drawn by `share` of all sales. A habit lifts the share `within` a category to about half."""
        random, households = self._random, len(self.zone_of)
        household = np.repeat(np.arange(households), _HABITS_PER_HOUSEHOLD)
        item = random.choice(len(share), len(household), p=share)
        _, distinct = np.unique(self.category_of[item] * households + household, return_index=True)
        household, item = household[distinct], item[distinct]
        item_habit = np.log1p(random.uniform(0.2, 1.5, len(item)) / within[item])
        return Habits(household, self.category_of[item], item, random.uniform(1.5, 4, len(item)), item_habit)

    def calibrate(self, visits: ShopTrips, purchases_per_trip: float) -> None:
        random, habits, trips = self._random, self.habits, len(visits.day)
        each = max(_CALIBRATION_CELLS // len(self.nesting), 8)
        samples = (visits.take(random.integers(trips, size=each)) for _ in self.nesting)
        # Promotions raise the inclusive value by about this much on average.
        gain = 0.08 * self.nesting
        plain = np.stack([self.category_utility(sample, c) + gain[c] for c, sample in enumerate(samples)])
        own = (self.appetite[habits.household] * self.loading[habits.category]).sum(1)
        usual = own + (self.base_rate + gain)[habits.category]
        weight = np.bincount(visits.household, minlength=len(self.zone_of))[habits.household] / trips

        def excess(shift: float) -> float:
            from_habit = expit(usual + shift + habits.category_habit) - expit(usual + shift)
            return expit(plain + shift).mean(1).sum() + weight @ from_habit - purchases_per_trip

        self.base_rate += brentq(excess, -40, 60, xtol=1e-4)

    def prices(self, zone: np.ndarray, day: np.ndarray, item: np.ndarray) -> np.ndarray:
        return self._price(item, self._schedule.level[self._schedule.row(zone, day, item)])

    def _price(self, item: np.ndarray, level: np.ndarray) -> np.ndarray:
        return (self.base_price[item] * (1 - DISCOUNTS[level])).round(2)

    def price_list(self) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]]:
        (item, zone, day), level = self._schedule.unpacked(), self._schedule.level
        moved = np.flatnonzero((day == 0) | (level != np.roll(level, 1)))
        for rows in np.array_split(moved, len(moved) // 10**6 + 1):
            yield item[rows], zone[rows], day[rows], self._price(item[rows], level[rows])

    def purchases(self, visits: ShopTrips) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        first_trip = np.searchsorted(visits.household, np.arange(len(self.zone_of) + 1))
        habits_from = np.searchsorted(self.habits.category, np.arange(len(self.nesting) + 1))
        max_sensitivity, has_habit = self.household_sensitivity.max(), np.zeros(len(self.zone_of), bool)
        for category, attributes in enumerate(self._style_attributes):
            items = slice(*self._starts[category : category + 2])
            sampler = CategorySimulator(items, self._popularity, self._style, attributes, self._schedule)
            habit = np.arange(*habits_from[category : category + 2])
            regulars = self.habits.household[habit]

            # Every trip of the regulars, each with a uniform draw to compare with its purchase probability.
            counts = first_trip[regulars + 1] - first_trip[regulars]
            trip = np.repeat(first_trip[regulars + 1] - np.cumsum(counts), counts) + np.arange(counts.sum())
            draw = self._random.random(len(trip))
            yield from self._buy(visits, category, sampler, trip, draw, np.repeat(habit, counts))

            # Of the others, only the trips whose draw falls below the bound.
            gain = sampler.max_gain(max_sensitivity * self._sensitivity[category])
            bound = expit(self._max_utility(category) + self.nesting[category] * gain)
            trip = self._bernoulli_indices(len(visits.day), bound)
            has_habit[regulars] = True
            trip = trip[~has_habit[visits.household[trip]]]
            has_habit[regulars] = False
            yield from self._buy(visits, category, sampler, trip, bound * self._random.random(len(trip)), None)

    def _max_utility(self, category: int) -> float:
        own = self.base_rate[category] + np.sqrt(FACTORS) * np.linalg.norm(self.loading[category])
        return own + abs(self.season[category]) + max(self.weekend[category], 0)

    def _bernoulli_indices(self, count: int, chance: float) -> np.ndarray:
        """The indices of the successes in `count` Bernoulli trials, drawn through geometric gaps."""
        found = np.array([-1])
        while found[-1] < count:
            gaps = self._random.geometric(chance, int(1.05 * chance * (count - found[-1])) + 16)
            found = np.append(found, found[-1] + np.minimum(gaps, count + 1).cumsum())
        return found[1 : np.searchsorted(found, count)]

    def _buy(
        self,
        visits: ShopTrips,
        category: int,
        sampler: CategorySimulator,
        trips: np.ndarray,
        draw: np.ndarray,
        habit: np.ndarray | None,
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """The purchases of the `trips` whose `draw` is below their probability. `habit` holds rows of the habits."""
        nesting = self.nesting[category]
        for start in range(0, len(trips), _BLOCK_TRIPS):
            block = slice(start, start + _BLOCK_TRIPS)
            trip = visits.take(trips[block])
            utility = self.category_utility(trip, category)
            favourite, item_habit = np.full(len(utility), self._starts[category]), np.zeros(len(utility))
            if habit is not None:
                utility += self.habits.category_habit[habit[block]]
                favourite, item_habit = self.habits.item[habit[block]], self.habits.item_habit[habit[block]]
            sensitivity = self._sensitivity[category] * self.household_sensitivity[trip.household]
            # Most trips would not buy at the best prices either, and need no inclusive value.
            close = np.flatnonzero(draw[block] < expit(utility + nesting * sampler.max_gain(sensitivity)))
            household = trip.household[close]
            candidates = CandidateTrips(
                self.zone_of[household],
                trip.day[close],
                self.taste.take(household, axis=0),
                sensitivity[close],
                favourite[close],
                item_habit[close],
            )
            weights, gain = sampler.exp_utilities(candidates)
            buyers = np.flatnonzero(draw[block][close] < expit(utility[close] + nesting * gain))
            yield trips[block][close[buyers]], sampler.choose(candidates, weights, buyers, self._random)
