"""Each trip's likeliest items in a large catalogue, without going through all of it.

An item is no likelier than its category. So a trip skips any category whose chance is below that of its k-th item so
far. That chance is estimated without the items, so the search is approximate. Its probabilities are exact.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from nf_spark.estimators.situation import Situation
from nf_spark.panel.shard import spans
from nf_spark.progress import counted

if TYPE_CHECKING:
    from nf_spark.estimators.estimator import Estimator

# Smaller catalogues are searched in full.
SCREENED_FROM = 50_000
# How far the day's prices and promotions are allowed to have raised a category's odds.
_MARGIN = 1.5
# Trips times categories that are screened at once.
_SCREENED_CELLS = 2**26

# From rows of the trips and a slice of the items, to those trips with those items on their shelves.
Facing = Callable[[np.ndarray, slice], Situation]
# From the same and that result, to the items [rows, items] that may be listed.
Allowed = Callable[[np.ndarray, slice, Situation], np.ndarray]


class TopItems(NamedTuple):
    """Each is [trips, k], in falling order of `probability`, which is -1 where a trip has too few items."""

    item: np.ndarray
    category_probability: np.ndarray
    probability: np.ndarray
    units: np.ndarray


def is_screened(model: "Estimator", items: int, exact: bool) -> bool:
    """`items` is how many may be listed."""
    return not exact and items >= SCREENED_FROM and model.has_category_odds


@dataclass(frozen=True, eq=False)
class Search:
    """`wanted` [categories] says which have items that may be listed."""

    model: "Estimator"
    facing: Facing
    allowed: Allowed
    wanted: np.ndarray
    k: int

    def top(self, trips: int) -> TopItems:
        shape, catalogue = (trips, self.k), self.model.catalogue
        found = TopItems(np.zeros(shape, np.int64), np.zeros(shape), np.full(shape, -1.0), np.zeros(shape))
        part_of = cache(lambda category: self.model.within(slice(category, category + 1)))
        for rows in np.array_split(np.arange(trips), -(-trips * len(self.wanted) // _SCREENED_CELLS) or 1):
            bound = self._bounds(rows)
            # First a trip's likeliest categories, whose items set the bar for all others.
            count = min(self.k, len(bound))
            likeliest = np.partition(bound, -count, axis=0)[-count]
            order = np.argsort(catalogue.widths, kind="stable")
            turns = [(first, category) for first in (True, False) for category in order[self.wanted[order]].tolist()]
            for first, category in counted(turns):
                due = ((bound[category] >= likeliest) == first) & (bound[category] >= found.probability[rows, -1])
                if due.any():
                    self._visit(part_of(category), catalogue.items_of(category), rows[due], found)
        return found

    def _bounds(self, rows: np.ndarray) -> np.ndarray:
        """[categories, rows] An unknown household skips nothing."""
        bound = np.full((len(self.wanted), len(rows)), np.inf, np.float32)
        trips = self.facing(rows, self.model.catalogue.items_of(0))
        self.model.preload(trips.household_id)
        self.model.preload_history(trips.household_id, trips.past)
        known = np.flatnonzero(self.model.knows(trips.household_id))
        for span in spans(len(known), len(self.wanted)):
            bound[:, known[span]] = _MARGIN * self.model.category_odds(trips.take(known[span])).T
        bound[~self.wanted] = -1
        return bound

    def _visit(self, part: "Estimator", items: slice, trips: np.ndarray, found: TopItems) -> None:
        for rows in (trips[span] for span in spans(len(trips), len(part.items))):
            new = part.probabilities_of_anyone(situation := self.facing(rows, items))
            chance = np.where(self.allowed(rows, items, situation), new.item, -1.0)
            best = highest(chance, self.k)
            leaders = [items.start + best, new.category.repeat(best.shape[1], 1)]
            leaders += (np.take_along_axis(values, best, 1) for values in (chance, new.units))
            rivals = TopItems(*(np.hstack([old[rows], one]) for old, one in zip(found, leaders, strict=True)))
            order = np.lexsort((rivals.item, -rivals.probability))[:, : self.k]
            for whole, values in zip(found, rivals, strict=True):
                whole[rows] = np.take_along_axis(values, order, 1)


def highest(values: np.ndarray, count: int) -> np.ndarray:
    """[rows, count or fewer] The columns of each row's highest values, in ascending order. Ties go to the earlier."""
    count = min(count, values.shape[1])
    least = np.partition(values, -count, axis=1)[:, -count, None]
    above, tied = values > least, values == least
    chosen = above | (tied & (tied.cumsum(1, np.int32) <= count - above.sum(1, keepdims=True)))
    return chosen.nonzero()[1].reshape(-1, count)
