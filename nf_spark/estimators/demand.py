"""An estimator's answer for one category and fixed households, which decisions ask for at many prices."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from nf_spark.estimators.situation import distinct

# Blocks of this many cells stay in the processor's cache.
_BLOCK_CELLS = 2**17
# The change in log price for a finite difference.
_STEP = 1e-6


@dataclass(frozen=True, eq=False)
class Visits:
    """Trips as one category sees them.

    `household`, `day`, `weight` and `shelf` are [trips]. The last holds rows of `price` and `available`, which are
    [shelves, items]. An item that is unavailable may have NaN for its price.
    """

    household: np.ndarray
    day: np.ndarray
    weight: np.ndarray
    shelf: np.ndarray
    price: np.ndarray
    available: np.ndarray

    def __len__(self) -> int:
        return len(self.day)

    def take(self, rows: np.ndarray | slice) -> "Visits":
        seen, shelf = distinct(self.shelf[rows])
        return Visits(
            self.household[rows], self.day[rows], self.weight[rows], shelf, self.price[seen], self.available[seen]
        )

    def spans(self) -> Iterator[slice]:
        step = max(1, _BLOCK_CELLS // self.price.shape[1])
        return (slice(start, start + step) for start in range(0, len(self), step))


@dataclass(frozen=True)
class Response:
    """Expected `units`, and their derivatives in the item's `own` log price, both [trips, items].

    `cross` [items, items] sums the derivatives over trips, with their weights. Row k is for the log price of item k.
    """

    units: np.ndarray
    own: np.ndarray
    cross: np.ndarray


# From price and availability [shelves, items] to the probability [trips, items] of each purchase.
Curve = Callable[[np.ndarray, np.ndarray], np.ndarray]


class Demand(ABC):
    """`Visits.household` holds places in the list of households for which this was made."""

    @abstractmethod
    def curve(self, visits: Visits) -> Curve:
        """These trips' demand, with all that prices do not move worked out once."""

    def units(self, visits: Visits) -> np.ndarray:
        return self.curve(visits)(visits.price, visits.available)

    def response(self, visits: Visits) -> Response:
        """By finite differences. An estimator with a closed form overrides this."""
        curve, width = self.curve(visits), visits.price.shape[1]
        units = curve(visits.price, visits.available)
        own, cross = np.empty_like(units), np.empty((width, width))
        for item in range(width):
            raised = visits.price * np.exp(_STEP * (np.arange(width) == item))
            change = (curve(raised, visits.available) - units) / _STEP
            own[:, item], cross[item] = change[:, item], visits.weight @ change
        return Response(units, own, cross)

    def draws(self, count: int) -> Iterator["Demand"]:
        """Demand under draws of the parameters. Draw n of a term is the same for every category and household."""
        return iter([self] * count)


def nested_response(
    share: np.ndarray, buys: np.ndarray, pull: np.ndarray, slope: np.ndarray, weight: np.ndarray
) -> Response:
    """The response of units = buys * share, where the shares [trips, items] are a softmax.

    `slope` [trips, items] is d utility / d log price, and `pull` [trips] is d buys / d inclusive value. Then
    d units(j) / d log price(k) = slope(k) * share(k) * (buys * [j = k] - (buys - pull) * share(j)).
    """
    moved, diverted = slope * share, (buys - pull)[:, None] * share
    cross = np.diag((weight * buys) @ moved) - (moved * weight[:, None]).T @ diverted
    return Response(buys[:, None] * share, moved * (buys[:, None] - diverted), cross)


@dataclass(frozen=True)
class SlicedDemand(Demand):
    """For any estimator: offer this category's `items` alone, and read their columns of the whole prediction."""

    predict: Callable[[np.ndarray, np.ndarray, np.ndarray, np.ndarray], np.ndarray]
    household_id: np.ndarray
    items: slice
    catalogue_size: int

    def curve(self, visits: Visits) -> Curve:
        def at(price: np.ndarray, available: np.ndarray) -> np.ndarray:
            shape = len(visits), self.catalogue_size
            prices, offered = np.full(shape, np.nan), np.zeros(shape, bool)
            prices[:, self.items], offered[:, self.items] = price[visits.shelf], available[visits.shelf]
            return self.predict(self.household_id[visits.household], visits.day, prices, offered)[:, self.items]

        return at


@dataclass(frozen=True)
class WithStrangers(Demand):
    """Gives a household whose `place` [households] in `known` is -1 the mean demand of those at `population`."""

    known: Demand
    place: np.ndarray
    population: np.ndarray

    def curve(self, visits: Visits) -> Curve:
        parts = _Parts(self, visits)
        own, borrowed = self.known.curve(parts.own), self.known.curve(parts.borrowed)
        return lambda price, available: parts.joined(own(price, available), borrowed(price, available))

    def response(self, visits: Visits) -> Response:
        parts = _Parts(self, visits)
        own, borrowed = self.known.response(parts.own), self.known.response(parts.borrowed)
        return Response(
            parts.joined(own.units, borrowed.units), parts.joined(own.own, borrowed.own), own.cross + borrowed.cross
        )

    def draws(self, count: int) -> Iterator[Demand]:
        return (replace(self, known=draw) for draw in self.known.draws(count))


class _Parts:
    """The known households' `own` trips, and the population's `borrowed` ones for each shelf and day of a stranger."""

    def __init__(self, demand: WithStrangers, visits: Visits) -> None:
        self._visits, self._population = visits, demand.population
        place = demand.place[visits.household]
        self._known, self._strangers = np.flatnonzero(place >= 0), np.flatnonzero(place < 0)
        self.own = self._trips(place[self._known], self._known, visits.weight[self._known])
        keys = visits.shelf[self._strangers] * 2**32 + visits.day[self._strangers]
        _, self._first, self._occasion = np.unique(keys, return_index=True, return_inverse=True)

    def _trips(self, household: np.ndarray, rows: np.ndarray, weight: np.ndarray) -> Visits:
        visits = self._visits
        return Visits(household, visits.day[rows], weight, visits.shelf[rows], visits.price, visits.available)

    @cached_property
    def borrowed(self) -> Visits:
        size, weight = len(self._population), np.bincount(self._occasion, self._visits.weight[self._strangers])
        rows = self._strangers[self._first].repeat(size)
        return self._trips(np.tile(self._population, len(self._first)), rows, weight.repeat(size) / size)

    def joined(self, own: np.ndarray, borrowed: np.ndarray) -> np.ndarray:
        values = np.empty((len(self._visits), own.shape[1]))
        values[self._known] = own
        values[self._strangers] = borrowed.reshape(-1, len(self._population), own.shape[1]).mean(1)[self._occasion]
        return values
