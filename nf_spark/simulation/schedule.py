"""A large shop's promotions and stock-outs, as change points."""

from dataclasses import dataclass

import numpy as np

from nf_spark.simulation.shop import (
    DAYS_TO_FIRST_CHANGE,
    DISCOUNTS,
    PROMOTION_SHARE,
    STOCKOUTS_PER_YEAR,
    price_week,
)

# An item's state is its level of promotion, or this.
SOLD_OUT = len(DISCOUNTS)
_LONGEST_STOCKOUT = 5
_SALES_PER_PROMOTION = 10
_SALES_PER_STOCKOUT = 40


@dataclass(frozen=True)
class ItemSchedule:
    """Rows in order of item, zone and day, which `key` packs. Every item has a row for day 0 in every zone."""

    zones: int
    days: int
    key: np.ndarray
    level: np.ndarray
    state: np.ndarray

    def row(self, zone: np.ndarray, day: np.ndarray, item: np.ndarray) -> np.ndarray:
        """The row in force."""
        return np.searchsorted(self.key, (item * self.zones + zone) * self.days + day, side="right") - 1

    def unpacked(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The item, zone and day of each row."""
        series, day = np.divmod(self.key, self.days)
        return *np.divmod(series, self.zones), day

    def of_items(self, items: slice) -> "ItemSchedule":
        rows = slice(*np.searchsorted(self.key, np.array([items.start, items.stop]) * self.zones * self.days))
        return ItemSchedule(self.zones, self.days, self.key[rows], self.level[rows], self.state[rows])


def draw_schedule(
    sales: np.ndarray, zones: int, days: int, random: np.random.Generator
) -> tuple[ItemSchedule, np.ndarray]:
    """The schedule, and its stock-outs as rows of item, zone, first day and last day.

    Both kinds of event come in proportion to an item's expected `sales`, up to the rates of a small shop. So they are
    rare in the tail, and fewer than the lines.
    """
    in_zone, weeks = np.repeat(sales / zones, zones), int(price_week(days - 1)) + 1

    def draw_series(rate: np.ndarray) -> np.ndarray:
        return np.repeat(np.arange(len(rate)), random.poisson(rate))

    series = draw_series(np.minimum(in_zone / _SALES_PER_PROMOTION, PROMOTION_SHARE * weeks))
    series, week = np.divmod(np.unique(series * weeks + random.integers(weeks, size=len(series))), weeks)
    start, end = (series * days + (7 * (week + n) + DAYS_TO_FIRST_CHANGE).clip(0, days) for n in (-1, 0))
    depth = random.integers(1, len(DISCOUNTS), len(series))

    series = draw_series(np.minimum(in_zone / _SALES_PER_STOCKOUT, STOCKOUTS_PER_YEAR * days / 364))
    first = random.integers(days, size=len(series))
    last = np.minimum(first + random.integers(_LONGEST_STOCKOUT, size=len(series)), days - 1)
    out, back = series * days + first, series * days + last + 1

    # An event that lasts to the last day ends on the next series' day 0, which has a row anyway.
    key = np.unique(np.concatenate([np.arange(len(in_zone) + 1) * days, start, end, out, back]))[:-1]
    level = _in_force(key, start, end, depth)
    state = np.where(_in_force(key, out, back, np.ones(len(out))) > 0, SOLD_OUT, level)
    return ItemSchedule(zones, days, key, level, state), np.column_stack([*np.divmod(series, zones), first, last])


def _in_force(key: np.ndarray, start: np.ndarray, end: np.ndarray, value: np.ndarray) -> np.ndarray:
    """At each key, the sum of the values of the intervals [start, end) that hold it."""
    opened, closed = (np.bincount(np.searchsorted(key, edge), value, len(key) + 1) for edge in (start, end))
    return np.cumsum(opened - closed)[:-1].astype(np.int8)
