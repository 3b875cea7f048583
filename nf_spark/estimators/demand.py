"""One category's demand among fixed households, which decisions evaluate at many prices."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from nf_spark.estimators.situation import Shelves, Situation

# Blocks of this many cells fit in the CPU cache.
_BLOCK_CELLS = 2**17
# The change in log price for a finite difference.
_STEP = 1e-6


@dataclass(frozen=True, eq=False)
class WeightedTrips(Situation):
    """Trips whose shelves hold one category's items, with a `weight` [trips] each.

    `row` [trips] is the household's position in the list for which the `Demand` was made.
    """

    row: np.ndarray
    weight: np.ndarray

    @staticmethod
    def of(situation: Situation, row: np.ndarray) -> "WeightedTrips":
        """With a weight of 1 each."""
        fields: dict[str, Any] = vars(situation) | {"row": row, "weight": np.ones(len(row))}
        return WeightedTrips(**fields)

    def spans(self) -> Iterator[slice]:
        step = max(1, _BLOCK_CELLS // self.shelves.width)
        return (slice(start, start + step) for start in range(0, len(self), step))


@dataclass(frozen=True, eq=False)
class Standpoint:
    """Households as they stand at the start of a `day`. `household_id` and their usual `zone` are [households].

    `trips` are their recent ones, at least one each, in order of household and day. Their shelves are not read.
    """

    household_id: np.ndarray
    zone: np.ndarray
    day: int
    trips: WeightedTrips


@dataclass(frozen=True)
class CrossTerms:
    """A matrix [items, items] that need not be formed: its `diagonal`, plus left.T @ right for all `factors`.

    An estimator that has no such form adds a `dense` part.
    """

    diagonal: np.ndarray
    factors: tuple[tuple[np.ndarray, np.ndarray], ...] = ()
    dense: np.ndarray | None = None

    @staticmethod
    def of(matrix: np.ndarray) -> "CrossTerms":
        return CrossTerms(np.zeros(len(matrix)), dense=matrix)

    def __add__(self, other: "CrossTerms") -> "CrossTerms":
        parts = [one.dense for one in (self, other) if one.dense is not None]
        dense = sum(parts[1:], parts[0]) if parts else None
        return CrossTerms(self.diagonal + other.diagonal, self.factors + other.factors, dense)

    def row_sums(self) -> np.ndarray:
        found = self.diagonal + sum(right.sum(1) @ left for left, right in self.factors)
        return found if self.dense is None else found + self.dense.sum(1)

    def columns(self, items: np.ndarray) -> np.ndarray:
        """[items, these items], which are in rising order."""
        found = np.zeros((len(self.diagonal), len(items))) if self.dense is None else self.dense[:, items]
        if self.factors:
            chosen = slice(None) if len(items) == len(self.diagonal) else items
            lefts, rights = zip(*((left, right[:, chosen]) for left, right in self.factors), strict=True)
            found += np.vstack(lefts).T @ np.vstack(rights)
        found[items, np.arange(len(items))] += self.diagonal[items]
        return found


@dataclass(frozen=True)
class Response:
    """Expected `units`, and their derivatives in the item's `own` log price, both [trips, items].

    `cross` sums the derivatives over trips, with their weights. Row k is for the log price of item k.
    In these the regular price moves along. A model with a cut term also gives `own_cut`, in which that stays.
    """

    units: np.ndarray
    own: np.ndarray
    cross: CrossTerms
    own_cut: np.ndarray | None = None


class Slopes(NamedTuple):
    """[trips, items] The derivatives in each item's log price of its own `utility`, and of two logarithms: of the
    expected number of items from its `category`, and of the units on its own `line`.
    """

    utility: np.ndarray
    category: np.ndarray
    line: np.ndarray | float = 0.0


class Moves(NamedTuple):
    """What happens if one of the `items` alone changes: the change in its `own` units [trips, these items], and in the
    `rivals` [measures, trips, these items], which is the sum of the other items' units times their worth.
    """

    items: np.ndarray
    own: np.ndarray
    rivals: np.ndarray


# From shelves, numbered as the trips' own are, to the expected units [trips, items].
Curve = Callable[[Shelves], np.ndarray]


class Demand(ABC):
    """One category's demand, among a fixed list of households."""

    @property
    def carry_over(self) -> np.ndarray:
        """[weeks] The share of one week's extra units that is bought the less in that week, and in each later one."""
        return np.zeros(1)

    @abstractmethod
    def curve(self, trips: WeightedTrips) -> Curve:
        """These trips' demand as a function of the shelves. What does not depend on those is computed once."""

    def units(self, trips: WeightedTrips) -> np.ndarray:
        return self.curve(trips)(trips.shelves)

    def response(self, trips: WeightedTrips) -> Response:
        """By finite differences. An estimator with a closed form overrides this."""
        curve, shelves, width = self.curve(trips), trips.shelves, trips.shelves.width
        units = curve(shelves)
        own, cross = np.empty_like(units), np.empty((width, width))
        for item in range(width):
            raised = replace(shelves, price=shelves.price * np.exp(_STEP * (np.arange(width) == item)))
            change = (curve(raised) - units) / _STEP
            own[:, item], cross[item] = change[:, item], trips.weight @ change
        return Response(units, own, CrossTerms.of(cross))

    def one_at_a_time(self, trips: WeightedTrips, worth: np.ndarray) -> tuple[np.ndarray, Callable[[Shelves], Moves]]:
        """The units [trips, items], and the `Moves` of the items that differ on other shelves, which offer no further
        item. `worth` is [measures, shelves, items]. An estimator with a closed form overrides this.
        """
        curve, shelves = self.curve(trips), trips.shelves
        units, values = curve(shelves), worth[:, trips.shelf]

        def moves(after: Shelves) -> Moves:
            items = np.flatnonzero(shelves.differs(after).any(0))
            own, rivals = np.empty((len(trips), len(items))), np.empty((len(worth), len(trips), len(items)))
            for column, item in enumerate(items):
                change = curve(shelves.mixed(np.arange(shelves.width) == item, after)) - units
                own[:, column], change[:, item] = change[:, item], 0
                rivals[..., column] = np.einsum("mtj,tj->mt", values, change)
            return Moves(items, own, rivals)

        return units, moves

    def tilted(self, offsets: np.ndarray) -> "Demand":
        """With these `offsets` [items] added to the items' utilities. An estimator that cannot returns itself."""
        return self

    def draws(self, count: int) -> Iterator["Demand"]:
        """Demand under draws of the parameters. Draw n of a term is the same for every category and household."""
        return iter([self] * count)


# From a category's number, and some rows of a standpoint's households or None for all, to their demand.
Demands = Callable[[int, np.ndarray | None], Demand]


def nested_response(
    share: np.ndarray, buys: np.ndarray, buys_slope: np.ndarray, slope: np.ndarray, weight: np.ndarray
) -> Response:
    """The response of units = buys * share, where the shares [trips, items] are a softmax.

    `slope` [trips, items] is d utility / d log price, and `buys_slope` [trips] is d buys / d inclusive value. Then
    d units(j) / d log price(k) = slope(k) * share(k) * (buys * [j = k] - (buys - pull) * share(j)).
    """
    moved, diverted = slope * share, (buys - buys_slope)[:, None] * share
    cross = CrossTerms((weight * buys) @ moved, ((moved * -weight[:, None], diverted),))
    return Response(buys[:, None] * share, moved * (buys[:, None] - diverted), cross)


def staged_response(
    share: np.ndarray, units: np.ndarray, by_price: Slopes, by_cut: Slopes | None, weight: np.ndarray
) -> Response:
    """As `nested_response`, where the category has price terms of its own. `by_cut` holds the regular price fixed.

    d log units(j) / d log price(k) = category(k) + utility(k) * ([j = k] - share(k)) + [j = k] * line(k).
    """

    def own(slopes: Slopes) -> np.ndarray:
        return units * (slopes.category + slopes.utility * (1 - share) + slopes.line)

    common = (by_price.category - by_price.utility * share) * weight[:, None]
    cross = CrossTerms(weight @ (units * (by_price.utility + by_price.line)), ((common, units),))
    return Response(units, own(by_price), cross, by_cut and own(by_cut))


@dataclass(frozen=True)
class SlicedDemand(Demand):
    """For any estimator: offer this category's `items` alone, and read their columns of the whole prediction."""

    predict: Callable[[Situation], np.ndarray]
    items: slice
    catalogue_size: int

    def curve(self, trips: WeightedTrips) -> Curve:
        def at(shelves: Shelves) -> np.ndarray:
            if not len(trips):
                return np.empty((0, shelves.width))
            return self.predict(trips.facing(shelves.padded(self.items, self.catalogue_size)))[:, self.items]

        return at


@dataclass(frozen=True)
class WithUnknownHouseholds(Demand):
    """Gives an unknown household the mean demand of the population's representatives.

    `row` [households] holds positions in the list of `known`, and -1 for an unknown household. The representatives
    have the ids `population`, and are at `population_row` in that list.
    """

    known: Demand
    row: np.ndarray
    population: np.ndarray
    population_row: np.ndarray

    def curve(self, trips: WeightedTrips) -> Curve:
        parts = _Partition(self, trips)
        own, borrowed = self.known.curve(parts.own), self.known.curve(parts.borrowed)
        return lambda shelves: parts.joined(own(shelves), borrowed(shelves))

    def response(self, trips: WeightedTrips) -> Response:
        parts = _Partition(self, trips)
        own, borrowed = self.known.response(parts.own), self.known.response(parts.borrowed)
        cut = None if own.own_cut is None or borrowed.own_cut is None else parts.joined(own.own_cut, borrowed.own_cut)
        units, slopes = parts.joined(own.units, borrowed.units), parts.joined(own.own, borrowed.own)
        return Response(units, slopes, own.cross + borrowed.cross, cut)

    def draws(self, count: int) -> Iterator[Demand]:
        return (replace(self, known=draw) for draw in self.known.draws(count))


class _Partition:
    """The known households' `own` trips, and those `borrowed` from the population.

    The latter are one for each representative, in each day, zone and shelf that an unknown household faced.
    """

    def __init__(self, demand: WithUnknownHouseholds, trips: WeightedTrips) -> None:
        row, self._size = demand.row[trips.row], len(demand.population)
        self._known, self._unknown = np.flatnonzero(row >= 0), np.flatnonzero(row < 0)
        self.own, unknown = replace(trips, row=row).select(self._known), trips.select(self._unknown)
        first, self._context = unknown.contexts()
        self.borrowed = replace(
            unknown.select(first).repeated_for(demand.population),
            row=np.tile(demand.population_row, len(first)),
            weight=np.bincount(self._context, unknown.weight).repeat(self._size) / self._size,
        )

    def joined(self, own: np.ndarray, borrowed: np.ndarray) -> np.ndarray:
        values = np.empty((len(self._known) + len(self._unknown), own.shape[1]))
        values[self._known] = own
        values[self._unknown] = borrowed.reshape(-1, self._size, own.shape[1]).mean(1)[self._context]
        return values
