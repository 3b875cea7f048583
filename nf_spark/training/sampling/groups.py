"""A block's trips as groups, and the cells, or household-option pairs, that a step computes for them.

In the item stage a group is a household in one category, and its occasions are its purchases there. In the category
stage it is a household, and they are its trips.
"""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from nf_spark.model.stage import History
from nf_spark.panel.shard import ranges
from nf_spark.simd.lanes import inlined, kernel, padded, zeros
from nf_spark.simd.noise import random_below
from nf_spark.training.sampling.strata import Strata


class Groups(NamedTuple):
    """`household`, `family`, the household's usual `home` zone and its training `exposure` are [groups].

    `known_edges` [groups + 1] cuts `known`, the options bought here or in training, and `pair`, their places in the
    history or -1. `edges` [groups + 1] cuts the occasions' `zone` and `day`. `bought_edges` [occasions + 1] cuts
    `bought`, which holds places in `known`.
    """

    household: np.ndarray
    family: np.ndarray
    home: np.ndarray
    exposure: np.ndarray
    known_edges: np.ndarray
    known: np.ndarray
    pair: np.ndarray
    edges: np.ndarray
    zone: np.ndarray
    day: np.ndarray
    bought_edges: np.ndarray
    bought: np.ndarray

    def cut(self, low: int, high: int) -> "Groups":
        known, occasions = (slice(edges[low], edges[high]) for edges in (self.known_edges, self.edges))
        bought_edges = self.bought_edges[occasions.start : occasions.stop + 1]
        return Groups(
            self.household[low:high],
            self.family[low:high],
            self.home[low:high],
            self.exposure[low:high],
            self.known_edges[low : high + 1] - known.start,
            self.known[known],
            self.pair[known],
            self.edges[low : high + 1] - occasions.start,
            self.zone[occasions],
            self.day[occasions],
            bought_edges - bought_edges[0],
            self.bought[bought_edges[0] : bought_edges[-1]] - known.start,
        )


class RunId(NamedTuple):
    """Names a run: consecutive groups of a block, which make one batch."""

    block: int
    split: int
    number: int


class SortedOccasions(NamedTuple):
    """In order of family and household. `option` lists what they bought, `basket_size` at a time."""

    household: np.ndarray
    family: np.ndarray
    zone: np.ndarray
    day: np.ndarray
    basket_size: np.ndarray
    option: np.ndarray


def groups_of(occasions: SortedOccasions, history: History, widths: np.ndarray, by_trips: bool) -> Groups:
    """`widths` are the families'. Exposure is the household's trips, or else its purchases in the family."""
    options, starts = int(widths.sum()), np.cumsum(widths) - widths
    opens = np.diff(occasions.family * len(history.trips) + occasions.household, prepend=-1) != 0
    household, family = occasions.household[opens], occasions.family[opens]
    first_cell = household * options + starts[family]
    low, high = (np.searchsorted(history.bought, cell) for cell in (first_cell, first_cell + widths[family]))
    pairs, group = ranges(low, high - low), np.arange(len(household))
    earlier = group.repeat(high - low) * options + history.bought[pairs] % options
    now = (opens.cumsum() - 1).repeat(occasions.basket_size) * options + occasions.option
    known, place = np.unique(np.append(earlier, now), return_inverse=True)
    pair, counted = np.full(len(known), -1), np.append(0, history.count.cumsum())
    pair[place[: len(pairs)]] = pairs
    parts = (
        household,
        family,
        history.zone[household],
        history.trips[household] if by_trips else counted[high] - counted[low],
        np.searchsorted(known, np.arange(len(group) + 1) * options),
        known % options,
        pair,
        np.flatnonzero(np.append(opens, True)),
        occasions.zone,
        occasions.day,
        np.append(0, occasions.basket_size.cumsum()),
        place[len(pairs) :],
    )
    return Groups(*(values.astype(np.int32) for values in parts))


def runs_of(groups: Groups, strata: Strata, run_cells: int, whole_families: bool) -> Iterator[Groups]:
    """Cut the groups into runs of about `run_cells` cells. With `whole_families`, no two runs share an option."""
    work = np.diff(strata.first)[groups.family] * (1 + np.diff(groups.edges) / 8)
    may_open = np.flatnonzero(np.diff(groups.family, prepend=-1) | (not whole_families))
    # An even number of runs suits two threads.
    count = 2 * -(-work.sum() // (2 * run_cells)) if work.sum() > run_cells / 2 else 1
    run = ((work.cumsum() - work) * count // max(work.sum(), 1))[may_open]
    for low, high in pairwise([*may_open[np.diff(run, prepend=-1) > 0], len(work)]):
        yield groups.cut(low, high)


class Cells(NamedTuple):
    """Group g has `size[g]` cells from `start[g]`, and then padding up to `start[g + 1]`. The first are its strata's.

    `option`, the `weight` of what it stands for, and its share of time `offered` in the household's zone are [cells].
    `of_known` [known] holds cells. `teams` [teams + 1] cuts the groups into those with the same options.
    """

    household: np.ndarray
    start: np.ndarray
    size: np.ndarray
    option: np.ndarray
    weight: np.ndarray
    offered: np.ndarray
    of_known: np.ndarray
    teams: np.ndarray


def cells_of(groups: Groups, strata: Strata, offered: np.ndarray, key: int) -> Cells:
    """One draw from each stratum, and every known option. Weighted sums over them are unbiased for sums over all."""
    apart = np.append(0, (strata.size_of(groups.known) > 1).cumsum())[groups.known_edges]
    first, last = strata.first[groups.family], strata.first[groups.family + 1]
    count = last - first + np.diff(apart)
    start = np.append(0, padded(count).cumsum())
    by_cell = np.zeros(start[-1], np.int32), zeros(start[-1]), zeros(start[-1])
    whole = strata.edges[last] - strata.edges[first] == last - first
    teams = np.flatnonzero(np.append(~whole | (np.diff(groups.family, prepend=-1) != 0), True))
    cells = Cells(groups.household, start, count, *by_cell, np.empty(len(groups.known), np.int64), teams)
    _draw(groups, strata, offered, key, cells)
    return cells


@inlined
def gather(cells: Cells, g: int, by_option: np.ndarray, out: np.ndarray) -> None:
    """Copy a value for each of the group's cells."""
    start = np.uint64(cells.start[g])
    for place in range(np.uint64(cells.size[g])):
        out[place] = by_option[np.uint32(cells.option[start + place])]


@inlined
def mark_purchases(groups: Groups, cells: Cells, g: int, occasion: int, value: float, out: np.ndarray) -> None:
    """Set the places among the group's cells in which this occasion bought."""
    for purchase in range(groups.bought_edges[occasion], groups.bought_edges[occasion + 1]):
        out[cells.of_known[groups.bought[purchase]] - cells.start[g]] = value


@kernel
def _draw(groups: Groups, strata: Strata, offered: np.ndarray, key: int, cells: Cells) -> None:
    for g in range(len(groups.family)):
        first, cell = strata.first[groups.family[g]], cells.start[g]
        for stratum in range(first, strata.first[groups.family[g] + 1]):
            size = strata.edges[stratum + 1] - strata.edges[stratum]
            cells.option[cell] = strata.order[strata.edges[stratum] + random_below(key, cell, size)]
            cells.weight[cell] = size
            cell += 1
        for k in range(groups.known_edges[g], groups.known_edges[g + 1]):
            option = groups.known[k]
            stratum = strata.of[option]
            cells.of_known[k] = drawn = cells.start[g] + stratum - first
            if strata.edges[stratum + 1] - strata.edges[stratum] > 1:
                # It has a cell of its own, so a draw that hits it counts for nothing.
                cells.weight[drawn] *= cells.option[drawn] != option
                cells.of_known[k], cells.option[cell], cells.weight[cell] = cell, option, 1
                cell += 1
        for cell in range(cells.start[g], cells.start[g] + cells.size[g]):
            cells.offered[cell] = offered[groups.home[g], cells.option[cell]]


@kernel
def mark_options(cells: Cells, first: int, flags: np.ndarray) -> None:
    for g in range(len(cells.size)):
        for cell in range(cells.start[g], cells.start[g] + cells.size[g]):
            flags[np.uint32(cells.option[cell] - first)] = True
