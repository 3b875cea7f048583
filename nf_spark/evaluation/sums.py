"""Sufficient statistics that shards compute separately, and the means and standard errors from their total."""

from typing import Any

import numpy as np

Key = tuple[Any, ...]
# For each score, its total and its number of observations in every household: [2, households].
ByHousehold = dict[Key, np.ndarray]


class Sums(dict[Key, Any]):
    """Arrays, numbers or further sums by key, which add up key by key."""

    def add(self, key: Key, values: Any) -> None:
        self[key] = self[key] + values if key in self else values

    def __add__(self, other: "Sums") -> "Sums":
        total = Sums(self)
        for key, values in other.items():
            total.add(key, values)
        return total


def clustered(scores: ByHousehold, less: ByHousehold | None = None) -> Sums:
    """`ratio_sums` of one model's scores, or of their differences from another's. A household is a cluster."""
    return Sums(
        {key: ratio_sums(totals - (less[key][0] if less else 0), counts) for key, (totals, counts) in scores.items()}
    )


def ratio_sums(totals: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """What `ratio` needs, from the total and the number of observations in each independent cluster."""
    used = (counts > 0) | (totals != 0)
    return np.array([totals.sum(), counts.sum(), totals @ totals, totals @ counts, counts @ counts, used.sum()], float)


def ratio(sums: np.ndarray) -> tuple[float, float, int]:
    """The mean per observation, its cluster-robust standard error, and the number of observations."""
    total, count, total_squares, products, count_squares, clusters = sums.tolist()
    if count == 0:
        return np.nan, np.nan, 0
    mean = total / count
    squares = max(total_squares - 2 * mean * products + mean**2 * count_squares, 0)
    return mean, (squares * clusters / (clusters - 1)) ** 0.5 / count if clusters > 1 else np.nan, round(count)
