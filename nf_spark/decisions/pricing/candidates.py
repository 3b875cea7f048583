"""The prices that each group may take, and the conflicts that leave it none."""

from dataclasses import dataclass
from functools import cached_property
from typing import NoReturn

import numpy as np

from nf_spark.decisions.pricing.bounds import TOLERANCE, Bound, Groups, PricePoints, first_largest
from nf_spark.decisions.pricing.ladders import Ladders, Room
from nf_spark.errors import NFSparkError
from nf_spark.settings.optimise import OptimiseSettings

# Candidates of all groups, and of those on ladders, beyond which each keeps an evenly spaced sample of its own.
_MOST, _MOST_ON_LADDERS, _LEAST_EACH = 800_000, 30_000, 10
# Ladders are tested for conflicts on this many prices of a group.
_MOST_EACH = 2_000
_SHOWN = 10


@dataclass(frozen=True, eq=False)
class Candidates:
    """[candidates] Sorted by group and then by price. `changed` counts the group's cells for which the price is new."""

    group: np.ndarray
    price: np.ndarray
    changed: np.ndarray

    def __len__(self) -> int:
        return len(self.price)

    @cached_property
    def starts(self) -> np.ndarray:
        return np.flatnonzero(np.diff(self.group, prepend=-1))

    @cached_property
    def ends(self) -> np.ndarray:
        return np.append(self.starts[1:], len(self))

    @cached_property
    def log_price(self) -> np.ndarray:
        return np.log(self.price)

    @cached_property
    def stay(self) -> np.ndarray:
        """[groups] The candidate that changes nothing, or -1."""
        stay = np.full(len(self.starts), -1)
        stay[self.group[self.changed == 0]] = np.flatnonzero(self.changed == 0)
        return stay

    def take(self, kept: np.ndarray) -> "Candidates":
        return Candidates(self.group[kept], self.price[kept], self.changed[kept])

    def best(self, value: np.ndarray) -> np.ndarray:
        """[groups] The candidate with the highest value."""
        return first_largest(value, self.group, self.starts)

    def of(self, groups: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Every candidate of these groups, which may repeat: its group's position among them, and its own number."""
        position, rank = _runs((self.ends - self.starts)[groups])
        return position, self.starts[groups][position] + rank


def _runs(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For runs of these lengths, each element's run and its rank in it."""
    run = np.repeat(np.arange(len(counts)), counts)
    return run, np.arange(len(run)) - (np.cumsum(counts) - counts)[run]


def _spread(counts: np.ndarray, most: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The same for at `most` so many evenly spaced elements of each run, with its first and last."""
    taken = np.minimum(counts, most)
    run, rank = _runs(taken)
    return run, rank * (counts - 1)[run] // np.maximum(taken - 1, 1)[run]


def candidates_of(settings: OptimiseSettings, groups: Groups, ladders: Ladders) -> Candidates:
    """Raises if no plan obeys the bounds, families and ladders."""
    linked = np.isin(np.arange(len(groups)), np.r_[ladders.cheap.group, ladders.dear.group])
    most = np.clip(np.where(linked, _MOST_ON_LADDERS // max(linked.sum(), 1), _MOST // len(groups)), _LEAST_EACH, 400)
    found = _within_bounds(settings, groups, np.where(linked, _MOST_EACH, most))
    if len(empty := np.setdiff1d(np.arange(len(groups)), found.group[found.starts])):
        refuse([_no_price(settings, groups, group) for group in empty[:_SHOWN]], len(empty))
    if not len(ladders):
        return found
    found = _within_ladders(settings, groups, ladders, found)
    group, rank = _spread(found.ends - found.starts, most)
    kept = (found.changed < groups.sizes[found.group]) | ~linked[found.group]
    kept[found.starts[group] + rank] = True
    # The least move either way, since a ladder often needs no more.
    kept[np.clip(np.flatnonzero(found.changed == 0)[:, None] + [-1, 1], 0, len(found) - 1)] = True
    return _within_ladders(settings, groups, ladders, found.take(kept))


def _within_bounds(settings: OptimiseSettings, groups: Groups, most: np.ndarray) -> Candidates:
    points, low, high = PricePoints(settings), groups.low.price * (1 - TOLERANCE), groups.high.price * (1 + TOLERANCE)
    first = points.count_below(np.minimum(low, high))
    group, rank = _spread(points.count_below(high) - first, most)
    group, price = np.r_[group, groups.of], np.r_[points.at(first[group] + rank), groups.today]
    # Complex numbers sort by their real part first.
    order = np.argsort(group + 1j * price, kind="stable")
    group, price = group[order], price[order]
    distinct = np.diff(group, prepend=-1).astype(bool) | np.diff(price, prepend=0).astype(bool)
    every = Candidates(group, price, np.zeros(len(price), int)).take(distinct)

    cell, candidate = every.of(groups.of)
    move = np.abs(every.price[candidate] / groups.today[cell] - 1)
    changed = np.bincount(candidate[move > 0], minlength=len(every))
    allowed = (changed == 0) | points.holds(every.price)
    allowed[candidate[(move > 0) & (move < settings.min_change - TOLERANCE)]] = False
    allowed &= (every.price >= low[every.group]) & (every.price <= high[every.group])
    return Candidates(every.group, every.price, changed).take(allowed)


def _within_ladders(settings: OptimiseSettings, groups: Groups, ladders: Ladders, found: Candidates) -> Candidates:
    """Bounds propagation. Ladders are monotone, so the lowest prices that remain are a plan, as are the highest."""
    pushed = [Room(np.zeros(len(groups)), np.full(len(groups), -1), np.full(len(groups), -1)) for _ in range(2)]
    while True:
        lowest, highest = found.log_price[found.starts], found.log_price[found.ends - 1]
        floor, ceiling = ladders.floors(lowest), ladders.ceilings(highest)
        tighter = floor.bound > lowest + TOLERANCE, ceiling.bound < highest - TOLERANCE
        if not np.any(tighter):
            return found
        for record, room, where in zip(pushed, (floor, ceiling), tighter, strict=True):
            for old, new in zip(record, room, strict=True):
                old[where] = new[where]
        kept = found.log_price >= floor.bound[found.group] - TOLERANCE
        kept &= found.log_price <= ceiling.bound[found.group] + TOLERANCE
        if len(empty := np.flatnonzero(~np.logical_or.reduceat(kept, found.starts))):
            refuse([_no_rung(settings, groups, ladders, pushed, group) for group in empty[:_SHOWN]], len(empty))
        found = found.take(kept)


def refuse(conflicts: list[str], count: int = 1) -> NoReturn:
    more = [f"And {count - len(conflicts):,} more."] if count > len(conflicts) else []
    lines = "".join(f"\n  {line}" for line in (*conflicts, *more))
    raise NFSparkError(f"The rules of optimise conflict. Relax one of those named:{lines}")


def _bound(groups: Groups, bound: Bound, group: int) -> str:
    side = "at least" if bound is groups.low else "at most"
    return f"{bound.rule[group]} needs {groups.names[bound.cell[group]]} to be {side} {bound.price[group]:.6g}"


def _new_prices(settings: OptimiseSettings) -> str:
    rules = [f"endings ({', '.join(settings.endings)})" if settings.endings else f"price_step ({settings.price_step})"]
    return " and ".join(rules + [f"min_change ({settings.min_change})"] * (settings.min_change > 0))


def _no_price(settings: OptimiseSettings, groups: Groups, group: int) -> str:
    text = f"{_bound(groups, groups.low, group)}, and {_bound(groups, groups.high, group)}."
    if groups.low.price[group] <= groups.high.price[group]:
        text += f" No new price in that range fits {_new_prices(settings)}."
    if len(today := np.unique(groups.today[groups.of == group])) > 1:
        return f"{text} The family must share a price, and has {today[0]:.6g} to {today[-1]:.6g} today."
    return f"{text} Today's price is {today[0]:.6g}."


def _no_rung(settings: OptimiseSettings, groups: Groups, ladders: Ladders, pushed: list[Room], start: int) -> str:
    """Follow the ladders that pushed this group's price up, and down, to the bounds behind them."""
    sides = []
    for room, bound, side in zip(pushed, (groups.low, groups.high), ("at least", "at most"), strict=True):
        group, seen, steps = start, set(), []
        while room.ladder[group] >= 0 and group not in seen:
            seen.add(group)
            steps.append(
                f"{ladders.rules[room.ladder[group]]} needs {groups.names[groups.first[group]]} to be {side} "
                f"{np.exp(room.bound[group]):.6g}, given {groups.names[room.cell[group]]}"
            )
            group = groups.of[room.cell[group]]
        sides.append("; ".join(steps if group in seen else [*steps, _bound(groups, bound, group)]))
    return f"{sides[0]}. But {sides[1]}. New prices must fit {_new_prices(settings)}."
