"""One category of a large shop: exact inclusive values and choices, at a cost that does not depend on its width.

Items of one style share their attributes, and all share a price sensitivity. So a household's sum of exp(utility) needs
only the total popularity of each style at each level of promotion, which changes when an item's state does.
"""

from dataclasses import dataclass

import numpy as np

from nf_spark.simulation.shelves import SOLD_OUT, Shelves
from nf_spark.simulation.shop import DISCOUNTS

_LOG_PRICE_RATIO = np.log1p(-DISCOUNTS)
_PROPOSALS = 2**10


@dataclass(frozen=True)
class Shoppers:
    """One row per trip. Without a habit, `item_habit` is 0 and `favourite` is any item."""

    zone: np.ndarray
    day: np.ndarray
    taste: np.ndarray
    sensitivity: np.ndarray
    favourite: np.ndarray
    item_habit: np.ndarray


class Aisle:
    """`popularity` is exp(appeal) in whole numbers, so its running sums are exact. Items are in order of `style`."""

    def __init__(
        self, items: slice, popularity: np.ndarray, style: np.ndarray, attributes: np.ndarray, shelves: Shelves
    ) -> None:
        """`popularity` and `style` are of the whole shop, and `attributes` [styles, factors] of this category."""
        self._items, self._popularity, self._style, self._attributes = items, popularity, style, attributes
        self._shelves = shelves.of_items(items)
        self._cumulative = np.cumsum(popularity[items])
        self._total = np.bincount(style[items], popularity[items], len(attributes))

        item, zone, day = self._shelves.unpacked()
        self._moments, moment = np.unique(zone * shelves.days + day, return_inverse=True)
        shape = (len(self._moments), len(attributes), SOLD_OUT + 1)
        state, later = self._shelves.state, np.flatnonzero(day > 0)
        steps = np.zeros(shape)
        np.add.at(steps, (moment, style[item], state), popularity[item])
        np.subtract.at(steps, (moment[later], style[item[later]], state[later - 1]), popularity[item[later]])
        by_zone = np.split(steps, np.flatnonzero(self._moments % shelves.days == 0)[1:])
        # [moments, styles, levels] The popularity in stock.
        self._mass = np.concatenate([part[..., :SOLD_OUT].cumsum(0) for part in by_zone])

    def greatest_gain(self, sensitivity: np.ndarray | float) -> np.ndarray:
        """A bound on IV - IV0."""
        return -sensitivity * _LOG_PRICE_RATIO[self._shelves.level.max()]

    def weigh(self, shoppers: Shoppers) -> tuple[np.ndarray, np.ndarray]:
        """Sums of exp(utility) [trips, styles + 1], the last being what the habit adds, and IV - IV0 [trips]."""
        rows, favourite = np.arange(len(shoppers.day)), shoppers.favourite
        moment = np.searchsorted(self._moments, shoppers.zone * self._shelves.days + shoppers.day, side="right") - 1
        liking, lift = np.exp(shoppers.taste @ self._attributes.T), _lift(shoppers.sensitivity)
        styles = liking * np.einsum("tsl,tl->ts", self._mass.take(moment, axis=0), lift[:, :SOLD_OUT])
        habit = np.expm1(shoppers.item_habit) * self._popularity[favourite] * liking[rows, self._style[favourite]]
        state = self._state(shoppers.zone, shoppers.day, favourite)
        weights = np.column_stack([styles, habit * lift[rows, state]])
        with np.errstate(divide="ignore"):
            return weights, np.log(weights.sum(1) / (liking @ self._total + habit))

    def choose(
        self, shoppers: Shoppers, weights: np.ndarray, buyers: np.ndarray, random: np.random.Generator
    ) -> np.ndarray:
        """The item of each of the trips `buyers`: a column of `weights`, and within a style, an item by rejection."""
        cumulative = weights[buyers].cumsum(1)
        style = (cumulative > random.random((len(buyers), 1)) * cumulative[:, -1:]).argmax(1)
        chosen, lift = shoppers.favourite[buyers], _lift(shoppers.sensitivity[buyers])
        lift /= lift[:, [self._shelves.level.max()]]
        total = self._total.astype(np.int64)
        before, waiting = np.cumsum(total) - total, np.flatnonzero(style < len(total))
        while len(waiting):
            # The last few get many tries a round.
            tries, own, trip = max(1, _PROPOSALS // len(waiting)), style[waiting, None], buyers[waiting, None]
            ticket = before[own] + random.integers(total[own], size=(len(waiting), tries))
            item = self._items.start + np.searchsorted(self._cumulative, ticket, side="right")
            state = self._state(shoppers.zone[trip], shoppers.day[trip], item)
            accepted = random.random(item.shape) < lift[waiting[:, None], state]
            chosen[waiting] = item[np.arange(len(waiting)), accepted.argmax(1)]
            waiting = waiting[~accepted.any(1)]
        return chosen

    def _state(self, zone: np.ndarray, day: np.ndarray, item: np.ndarray) -> np.ndarray:
        return self._shelves.state[self._shelves.row(zone, day, item)]


def _lift(sensitivity: np.ndarray) -> np.ndarray:
    """[trips, states] What an item's state multiplies its exp(utility) by."""
    return np.column_stack([np.exp(-np.outer(sensitivity, _LOG_PRICE_RATIO)), np.zeros(len(sensitivity))])
