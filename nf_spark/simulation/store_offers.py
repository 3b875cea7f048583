"""A simulated store's prices and promotions. Displays and mailers mostly come with cuts, which confounds the two."""

from dataclasses import dataclass, fields

import numpy as np

# A regular price lasts this many weeks, and lies within this share of the item's base price.
_REGULAR_WEEKS = (6, 14)
_REGULAR_RANGE = 0.2
# The chance that a cut starts in a week, and that it lasts for a second one.
_CUT_STARTS, _SECOND_WEEK = 0.15, 0.3
# By the depth of the cut, from none to the deepest.
_DEPTHS = np.array([0, 0.1, 0.2, 0.3, 0.4])
_DISPLAY_CHANCE = np.array([0.03, 0.45, 0.6, 0.7, 0.8])
_MAILER_CHANCE = np.array([0.03, 0.35, 0.5, 0.6, 0.7])


@dataclass(frozen=True)
class StoreOffers:
    """Arrays of one shape, whose last axis is the item."""

    price: np.ndarray
    regular_price: np.ndarray
    display: np.ndarray
    mailer: np.ndarray

    def at(self, zone: np.ndarray, week: np.ndarray) -> "StoreOffers":
        """From [zones, price weeks, items] to [trips, items]."""
        return StoreOffers(*(getattr(self, one.name)[zone, week] for one in fields(self)))


def draw_offers(base_price: np.ndarray, zones: int, weeks: int, random: np.random.Generator) -> StoreOffers:
    """[zones, price weeks, items] Each zone has a calendar of its own, which takes no notice of demand."""
    shape = zones, len(base_price)
    regular, level = np.zeros((zones, weeks, len(base_price))), np.zeros((zones, weeks, len(base_price)), int)

    def new_price() -> np.ndarray:
        return (base_price * (1 + random.uniform(-_REGULAR_RANGE, _REGULAR_RANGE, shape))).round(2)

    regular[:, 0], due = new_price(), random.integers(2, _REGULAR_WEEKS[1], shape)
    starts = np.zeros(shape, bool)
    for week in range(1, weeks):
        before = level[:, week - 1]
        continues = starts & (random.random(shape) < _SECOND_WEEK)
        starts = (before == 0) & (random.random(shape) < _CUT_STARTS)
        level[:, week] = continues * before + starts * random.integers(1, len(_DEPTHS), shape)
        # A new regular price waits for a cut to end.
        changes = (due <= week) & (level[:, week] == 0)
        regular[:, week] = np.where(changes, new_price(), regular[:, week - 1])
        due = np.where(changes, week + random.integers(*_REGULAR_WEEKS, shape, endpoint=True), due)
    display, mailer = (random.random(level.shape) < chance[level] for chance in (_DISPLAY_CHANCE, _MAILER_CHANCE))
    return StoreOffers((regular * (1 - _DEPTHS[level])).round(2), regular, display, mailer)
