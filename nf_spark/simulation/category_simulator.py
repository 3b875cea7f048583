"""One category of a large shop: exact inclusive values and choices, at a cost that does not depend on its width.

A style is a group of items with the same attributes, and all items share a price sensitivity. So a household's sum of
exp(utility) needs only each style's total popularity at each promotion level, which changes when an item's state does.
"""

from dataclasses import dataclass

import numpy as np

from nf_spark.simulation.schedule import SOLD_OUT, ItemSchedule
from nf_spark.simulation.shop import DISCOUNTS

_LOG_PRICE_RATIO = np.log1p(-DISCOUNTS)
_PROPOSALS = 2**10


@dataclass(frozen=True)
class CandidateTrips:
    """One row per trip. Without a habit, `item_habit` is 0 and `favourite` is any item."""

    zone: np.ndarray
    day: np.ndarray
    taste: np.ndarray
    sensitivity: np.ndarray
    favourite: np.ndarray
    item_habit: np.ndarray


class CategorySimulator:
    """`popularity` is exp(appeal) as integers, so its cumulative sums are exact. Items are sorted by `style`."""

    def __init__(
        self, items: slice, popularity: np.ndarray, style: np.ndarray, attributes: np.ndarray, schedule: ItemSchedule
    ) -> None:
        """`popularity` and `style` are of the whole shop, and `attributes` [styles, factors] of this category."""
        self._items, self._popularity, self._style, self._attributes = items, popularity, style, attributes
        self._schedule = schedule.of_items(items)
        self._cumulative = np.cumsum(popularity[items])
        self._total = np.bincount(style[items], popularity[items], len(attributes))

        item, zone, day = self._schedule.unpacked()
        self._change_keys, change = np.unique(zone * schedule.days + day, return_inverse=True)
        shape = (len(self._change_keys), len(attributes), SOLD_OUT + 1)
        state, later = self._schedule.state, np.flatnonzero(day > 0)
        steps = np.zeros(shape)
        np.add.at(steps, (change, style[item], state), popularity[item])
        np.subtract.at(steps, (change[later], style[item[later]], state[later - 1]), popularity[item[later]])
        by_zone = np.split(steps, np.flatnonzero(self._change_keys % schedule.days == 0)[1:])
        # [changes, styles, levels] The popularity in stock.
        self._mass = np.concatenate([part[..., :SOLD_OUT].cumsum(0) for part in by_zone])

    def max_gain(self, sensitivity: np.ndarray | float) -> np.ndarray:
        """An upper bound on IV - IV0."""
        return -sensitivity * _LOG_PRICE_RATIO[self._schedule.level.max()]

    def exp_utilities(self, candidates: CandidateTrips) -> tuple[np.ndarray, np.ndarray]:
        """Sums of exp(utility) [trips, styles + 1], the last being what the habit adds, and IV - IV0 [trips]."""
        rows, favourite = np.arange(len(candidates.day)), candidates.favourite
        change = (
            np.searchsorted(self._change_keys, candidates.zone * self._schedule.days + candidates.day, side="right") - 1
        )
        liking, lift = np.exp(candidates.taste @ self._attributes.T), _lift(candidates.sensitivity)
        styles = liking * np.einsum("tsl,tl->ts", self._mass.take(change, axis=0), lift[:, :SOLD_OUT])
        habit = np.expm1(candidates.item_habit) * self._popularity[favourite] * liking[rows, self._style[favourite]]
        state = self._state(candidates.zone, candidates.day, favourite)
        weights = np.column_stack([styles, habit * lift[rows, state]])
        with np.errstate(divide="ignore"):
            return weights, np.log(weights.sum(1) / (liking @ self._total + habit))

    def choose(
        self, candidates: CandidateTrips, weights: np.ndarray, buyers: np.ndarray, random: np.random.Generator
    ) -> np.ndarray:
        """The item of each of the trips `buyers`: draw a column of `weights`, then an item by rejection sampling."""
        cumulative = weights[buyers].cumsum(1)
        style = (cumulative > random.random((len(buyers), 1)) * cumulative[:, -1:]).argmax(1)
        chosen, lift = candidates.favourite[buyers], _lift(candidates.sensitivity[buyers])
        lift /= lift[:, [self._schedule.level.max()]]
        total = self._total.astype(np.int64)
        before, waiting = np.cumsum(total) - total, np.flatnonzero(style < len(total))
        while len(waiting):
            # When few trips are left, each gets many proposals per round.
            tries, own, trip = max(1, _PROPOSALS // len(waiting)), style[waiting, None], buyers[waiting, None]
            quantile = before[own] + random.integers(total[own], size=(len(waiting), tries))
            item = self._items.start + np.searchsorted(self._cumulative, quantile, side="right")
            state = self._state(candidates.zone[trip], candidates.day[trip], item)
            accepted = random.random(item.shape) < lift[waiting[:, None], state]
            chosen[waiting] = item[np.arange(len(waiting)), accepted.argmax(1)]
            waiting = waiting[~accepted.any(1)]
        return chosen

    def _state(self, zone: np.ndarray, day: np.ndarray, item: np.ndarray) -> np.ndarray:
        return self._schedule.state[self._schedule.row(zone, day, item)]


def _lift(sensitivity: np.ndarray) -> np.ndarray:
    """[trips, states] What an item's state multiplies its exp(utility) by."""
    return np.column_stack([np.exp(-np.outer(sensitivity, _LOG_PRICE_RATIO)), np.zeros(len(sensitivity))])
