"""One category's demand in the weeks ahead."""

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Generic, TypeVar

import numpy as np
import pandas as pd
from scipy import sparse

from nf_spark.decisions.intervals import safe_divide
from nf_spark.decisions.outlook.level import PastWeeks, Stockpiling
from nf_spark.decisions.outlook.sales import weekly, without_bulk
from nf_spark.decisions.outlook.shoppers import Shoppers
from nf_spark.decisions.study import add_by_household
from nf_spark.estimators.demand import Demand, Demands, WeightedTrips
from nf_spark.estimators.situation import Shelves, Situation

if TYPE_CHECKING:
    from nf_spark.decisions.outlook.outlook import Outlook

# The past weeks of a whole store are replayed on about this many pairs of a trip and an item, or on this many trips
# a week if that is more.
_REPLAYED_CELLS, _LEAST_REPLAYED = 3e7, 180
_MOST_CORRECTED = 4.0
_DEEPEST_DEAL = 0.5
# An item's spread of amounts is shrunk to its category's by this many purchases.
_PSEUDO_PURCHASES = 10

Value = TypeVar("Value")


class lazy(Generic[Value]):
    """As `cached_property`, whose lock before Python 3.12 lets only one instance compute at a time."""

    def __init__(self, compute: Callable[[Any], Value]) -> None:
        self._compute = compute

    def __get__(self, instance: Any, owner: type | None = None) -> Value:
        value = vars(instance)[self._compute.__name__] = self._compute(instance)
        return value


class CategoryOutlook:
    """The model's `demand` among the shoppers, and the `level` by which each item's is multiplied.

    `usual` has a trip for each household and zone, weighted by its share of all trips. Its shelves, one for each of
    the outlook's zones, have the last day's stock and regular prices.
    """

    def __init__(self, outlook: "Outlook", number: int, shoppers: Shoppers, demands: Demands) -> None:
        self.outlook, self.number, self.shoppers = outlook, number, shoppers
        self.items = outlook.study.catalogue.items_of(number)
        self.width, self.demands = self.items.stop - self.items.start, demands
        self.market, pairs = outlook.study.market.within(self.items), self.shoppers.pairs
        self.usual = shoppers.trips(pairs, np.searchsorted(outlook.zones, pairs.zone), outlook.regular(self.market))
        self.ids = outlook.study.catalogue.items.item_id.iloc[self.items]

    @lazy
    def demand(self) -> Demand:
        return self.demands(self.number, None)

    @lazy
    def _lowest_price(self) -> np.ndarray:
        """[zones, items] Half the regular price, or the lowest before the origin if that is less."""
        _, series, day, price = self.market.change_points(stock=False)
        seen, known = np.full(self.width, np.inf), day < self.outlook.origin
        np.fmin.at(seen, series[known] % self.width, price[known])
        return np.nan_to_num(np.minimum(seen, _DEEPEST_DEAL * self.usual.shelves.price))

    def within_evidence(self, shelves: Shelves, zone: np.ndarray) -> Shelves:
        """As demand is to see them, since it would grow without bound as a price falls. `zone` [shelves] has rows of
        the usual shelves.
        """
        price = np.maximum(shelves.price, self._lowest_price[zone])
        spared = np.nan_to_num(np.log(price / shelves.price))
        return replace(shelves, price=price, cut=None if shelves.cut is None else (shelves.cut - spared).clip(min=0))

    def facing_the_market(self, visits: pd.DataFrame) -> WeightedTrips:
        """These visits, at the prices, stock and promotions that they met."""
        found = Situation.in_market(self.market, *(visits[name].to_numpy() for name in ("row", "day", "zone")))
        return self.shoppers.trips(visits, found.shelf, found.shelves)

    @lazy
    def usual_units(self) -> np.ndarray:
        """[usual trips, items] The model's, on one trip."""
        return units_of(self.demand, self.usual)

    @lazy
    def by_zone(self) -> np.ndarray:
        """[zones, items] The model's units for each trip to the whole shop."""
        return self.usual_sums(self.usual.shelf, np.arange(len(self.usual)), self.usual.weight, len(self.usual.shelves))

    def usual_sums(self, group: np.ndarray, pair: np.ndarray, weight: np.ndarray, groups: int) -> np.ndarray:
        """[groups, items] Weighted sums of rows of `usual_units`."""
        return sparse.csr_array((weight, (group, pair)), (groups, len(self.usual))) @ self.usual_units

    def season(self, day: np.ndarray) -> np.ndarray:
        seasons = self.outlook.seasons
        return seasons.factor[day - seasons.first, self.number]

    @lazy
    def traffic(self) -> np.ndarray:
        """[days ahead] Trips, times the category's season."""
        trips = self.outlook.seasons.trips
        return trips * self.season(self.outlook.origin + np.arange(len(trips)))

    @lazy
    def sales(self) -> pd.DataFrame:
        """Before the origin, and without one-off bulk purchases."""
        rows = self.outlook.sales.within(self.items)
        return without_bulk(rows[rows.day < self.outlook.origin])

    @lazy
    def amounts(self) -> tuple[np.ndarray, np.ndarray]:
        """[items] The mean units of a purchase, and their mean square over that."""
        rows = self.sales

        def total(values: pd.Series) -> np.ndarray:
            return np.bincount(rows["item"], values, self.width)

        count, overall = total(rows.purchases), rows.units.sum() / rows.purchases.sum() if len(rows) else 1.0
        mean = np.where(count > 0, safe_divide(total(rows.units), count), overall)
        # A row sums its purchases, so its squared deviation estimates the variance of one, times their number.
        squares = total((rows.units / mean[rows["item"]] - rows.purchases) ** 2 / rows.purchases)
        freedom = (total(rows.purchases > 0) - 1).clip(min=0)
        pooled = squares.sum() / max(freedom.sum(), 1)
        return mean, mean * (1 + (squares + _PSEUDO_PURCHASES * pooled) / (freedom + _PSEUDO_PURCHASES))

    @property
    def replayed_trips(self) -> float:
        return max(_REPLAYED_CELLS / len(self.outlook.study.catalogue.items), _LEAST_REPLAYED * self.outlook.past_weeks)

    @lazy
    def _replayed(self) -> tuple[np.ndarray, np.ndarray]:
        """[past weeks, items] The model's units on the trips that were made: as they were, and at `usual` shelves.

        The former is a ratio estimate, from a sample of trips in proportion to their demand.
        """
        visits, pair, weeks = self.shoppers.visits, self.shoppers.pair, self.outlook.past_weeks
        day = visits.day.to_numpy()
        week, weight = (day - self.outlook.first) // 7, visits.weight.to_numpy() * self.season(day)
        kept, boosted = thinned(weight, self.usual_units.sum(1)[pair], self.replayed_trips)
        trips = self.facing_the_market(visits.iloc[kept].assign(weight=boosted))
        sampled = summed(self.demand, trips, week[kept], weeks)
        whole, part = (
            self.usual_sums(week, pair, weight, weeks),
            self.usual_sums(week[kept], pair[kept], boosted, weeks),
        )
        correction = np.where(part > 0, safe_divide(whole, part), 1).clip(1 / _MOST_CORRECTED, _MOST_CORRECTED)
        return sampled * correction, whole

    @lazy
    def past_demand(self) -> np.ndarray:
        """[past weeks] The category's, against that at `usual` shelves."""
        actual, usual = (units.sum(1) for units in self._replayed)
        return np.where(usual > 0, safe_divide(actual, usual), 1)

    @lazy
    def stockpiling(self) -> Stockpiling:
        return Stockpiling(self.demand.carry_over, float(self.past_demand.mean()))

    @lazy
    def unit(self) -> np.ndarray:
        """[items] The units in one of the model's. A model without quantities counts purchases."""
        return np.ones(self.width) if self.outlook.model.has_quantities else self.amounts[0]

    @lazy
    def past(self) -> PastWeeks:
        (actual, usual), outlook = self._replayed, self.outlook
        expected = actual * self.stockpiling.factors(self.past_demand)[:, None] * self.unit
        sold = weekly(self.sales, "units", outlook.first, outlook.past_weeks, self.width)
        return PastWeeks(sold, expected, log_lift(actual, usual), self.amounts[1])

    def level_at(self, age: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """As `PastWeeks.level`, in units for each of the model's."""
        level, variance = self.past.level(age)
        return level * self.unit, variance

    @lazy
    def level(self) -> np.ndarray:
        return self.level_at(self.outlook.ages)[0]


def units_of(demand: Demand, trips: WeightedTrips) -> np.ndarray:
    """[trips, items]"""
    return np.vstack([demand.units(trips.take(span)) for span in trips.spans()])


def summed(demand: Demand, trips: WeightedTrips, group: np.ndarray, groups: int) -> np.ndarray:
    """[groups, items] Weighted units. The trips are in order of `group`."""
    total = np.zeros((groups, trips.shelves.width))
    for span in trips.spans():
        add_by_household(total, group[span], demand.units(trips.take(span)) * trips.weight[span, None])
    return total


def thinned(weight: np.ndarray, demand: np.ndarray, wanted: float) -> tuple[np.ndarray, np.ndarray]:
    """The rows of a systematic sample in proportion to weighted `demand`, and their new weights."""
    size = weight * (demand + 0.1 * demand.mean() + 1e-300)
    chance = np.ones(len(size)) if len(size) <= wanted or not size.any() else (wanted * size / size.sum()).clip(max=1)
    kept = np.flatnonzero(np.diff(np.floor(chance.cumsum() + 0.5), prepend=0))
    return kept, weight[kept] / chance[kept]


def log_lift(units: np.ndarray, usual: np.ndarray) -> np.ndarray:
    """0 where either is 0."""
    return np.log(np.where((units > 0) & (usual > 0), safe_divide(units, usual), 1))
