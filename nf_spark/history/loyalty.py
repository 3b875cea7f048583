"""A household's loyalty to items. Every feature is 0 for an item that it has never bought."""

from typing import NamedTuple

import numpy as np

from nf_spark.history.basis import ITEM_WEIGHT
from nf_spark.history.records import Baskets
from nf_spark.simd.lanes import kernel

LOYALTY = (
    "shrunk share",
    "shrunk share at 60 days",
    "shrunk share at 14 days",
    "share at 60 days",
    "purchases",
    "ever bought",
    "bought last time",
    "bought last time, lately",
    "just bought",
)
# Everyone's share counts as this many of the household's purchases.
_PSEUDO_PURCHASES = 3.0


class Queries(NamedTuple):
    """`household`, `day` and `zone` are [trips], with -1 for an unknown one. `order` sorts them by the first two.

    `edges` [trips + 1] cuts the rows' `option`, which is -1 for one that the basis lacks.
    """

    household: np.ndarray
    day: np.ndarray
    zone: np.ndarray
    order: np.ndarray
    edges: np.ndarray
    option: np.ndarray


def decay_table(*half_lives: float) -> np.ndarray:
    """[days, half-lives]"""
    return (0.5 ** (np.arange(2048)[:, None] / np.array(half_lives))).astype(np.float32)


def scratch(options: int, *counts: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each option: the household that the entry is of, its last purchase's day, and its counts on that day."""
    return np.full(options, -1), np.zeros(options, np.int64), np.zeros((options, *counts))


def loyalty(baskets: Baskets, queries: Queries, category: np.ndarray, share: np.ndarray) -> np.ndarray:
    """[features, rows] `category` and `share` are the basis's."""
    out, asked = np.zeros((len(LOYALTY), len(queries.option)), np.float32), queries.option[queries.option >= 0]
    if len(asked):
        # Only the asked items' categories are replayed.
        low, high = np.searchsorted(category, [category[asked.min()], category[asked.max()] + 1])
        states = scratch(high - low, 3), scratch(category[high - 1] + 1 - category[low])
        _replay(baskets, queries, category, share, low, *states, _DECAY, out)
    return out


_DECAY = decay_table(60, 14, 5)


@kernel
def _replay(
    baskets: Baskets,
    queries: Queries,
    category: np.ndarray,
    share: np.ndarray,
    low: int,
    by_item: tuple[np.ndarray, ...],
    by_category: tuple[np.ndarray, ...],
    decay: np.ndarray,
    out: np.ndarray,
) -> None:
    """Goes through each household's trips in order, and answers its queries on the way. Items start at `low`."""
    (owner, last, counts), (category_owner, category_last, total) = by_item, by_category
    high, first, longest = low + len(owner), category[low], len(decay) - 1
    current, trip = -1, 0
    for query in queries.order:
        household = queries.household[query]
        if household < 0:
            continue
        if household != current:
            current, trip = household, baskets.edges[household]
        today = min(queries.day[query], baskets.until[household])
        while trip < baskets.edges[household + 1] and baskets.day[trip] < today:
            day = baskets.day[trip]
            for purchase in range(baskets.basket_edges[trip], baskets.basket_edges[trip + 1]):
                if low <= baskets.item[purchase] < high:
                    j, c = baskets.item[purchase] - low, category[baskets.item[purchase]] - first
                    if owner[j] != household:
                        owner[j], last[j], counts[j, 0], counts[j, 1], counts[j, 2] = household, day, 0, 0, 0
                    if category_owner[c] != household:
                        category_owner[c], category_last[c], total[c] = household, day, 0
                    weight, gap = baskets.facts[purchase, ITEM_WEIGHT], min(day - last[j], longest)
                    counts[j, 0] += weight
                    counts[j, 1] = counts[j, 1] * decay[gap, 0] + weight
                    counts[j, 2] = counts[j, 2] * decay[gap, 1] + weight
                    total[c] = total[c] * decay[min(day - category_last[c], longest), 0] + weight
                    last[j] = category_last[c] = day
            trip += 1
        for row in range(queries.edges[query], queries.edges[query + 1]):
            item = queries.option[row]
            if item < 0 or owner[item - low] != household:
                continue
            j, c, prior = item - low, category[item] - first, _PSEUDO_PURCHASES * share[item]
            gap = min(today - last[j], longest)
            recent, latest = counts[j, 1] * decay[gap, 0], last[j] == category_last[c]
            out[0, row] = np.log1p(counts[j, 0] / prior)
            out[1, row] = np.log1p(recent / prior)
            out[2, row] = np.log1p(counts[j, 2] * decay[gap, 1] / prior)
            out[3, row] = recent / (total[c] * decay[min(today - category_last[c], longest), 0] + 1)
            out[4, row] = np.log1p(counts[j, 0])
            out[5, row] = 1
            out[6, row] = latest
            out[7, row] = latest * decay[gap, 1]
            out[8, row] = decay[gap, 2]
