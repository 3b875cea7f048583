"""How options are sampled: one from each stratum, which stands for all of that stratum."""

from typing import NamedTuple

import numpy as np


class Strata(NamedTuple):
    """Options come in families: a category's items, or all categories.

    `order` [options] lists them stratum by stratum, `edges` [strata + 1] cuts that list, and `first` [families + 1]
    cuts the strata. `of` [options] is each one's stratum.
    """

    order: np.ndarray
    edges: np.ndarray
    first: np.ndarray
    of: np.ndarray

    @property
    def exact(self) -> bool:
        return len(self.edges) > len(self.order)

    def size_of(self, option: np.ndarray) -> np.ndarray:
        return self.edges[self.of[option] + 1] - self.edges[self.of[option]]


def stratify(purchases: np.ndarray, widths: np.ndarray, most: int | None) -> Strata:
    """Cut each family that is wider than `most` into that many strata, of like popularity and about equal weight.

    An option that would outweigh a stratum has one to itself, and so is never left out.
    """
    order, opens = np.arange(len(purchases), dtype=np.int32), np.ones(len(purchases), bool)
    ends = np.cumsum(widths)
    for family in np.flatnonzero(widths > (most or np.inf)):
        own = slice(ends[family] - widths[family], ends[family])
        order[own] = order[own][np.argsort(-purchases[own], kind="stable")]
        # The power spreads draws toward the tail, where a household's own taste may lie.
        opens[own] = _openings(np.cumsum((purchases[order[own]] + 1.0) ** 0.75), most or 0)
    edges, of = np.flatnonzero(np.append(opens, True)), np.empty_like(order)
    of[order] = np.cumsum(opens) - 1
    return Strata(order, edges, np.searchsorted(edges, np.append(0, ends)), of)


def _openings(cumulative: np.ndarray, count: int) -> np.ndarray:
    """Whether each option opens a stratum. Each stratum takes its share of the weight that is still left."""
    opens, place = np.zeros(len(cumulative), bool), 0
    for left in range(count, 0, -1):
        opens[place], before = True, cumulative[place - 1] if place else 0.0
        wanted = int(cumulative.searchsorted(before + (cumulative[-1] - before) / left, "right"))
        place = min(max(wanted, place + 1), len(cumulative) - left + 1)
    return opens
