"""A few households that stand in for all, and so for one that the model does not know."""

import numpy as np
import pandas as pd

SIZE = 128
CANDIDATES = 2048
# Beyond this many, neighbouring options are matched by their sum.
_MOST_OPTIONS = 2048


def candidates(household_id: np.ndarray, trips: np.ndarray) -> np.ndarray:
    """The rows of some households with trips. A hash of the id picks them, so their order plays no part."""
    order = np.argsort(pd.util.hash_array(household_id), kind="stable")
    return order[trips[order] > 0][:CANDIDATES]


def profile(category: np.ndarray, item: np.ndarray) -> np.ndarray:
    """[households, options] What is matched, from probabilities [households, categories] and [households, items]."""
    parts = [
        np.add.reduceat(one, np.arange(0, one.shape[1], 1 + one.shape[1] // _MOST_OPTIONS), 1)
        for one in (category, item)
    ]
    return np.hstack([category.sum(1, keepdims=True), *parts])


def representatives(profiles: np.ndarray, trips: np.ndarray) -> np.ndarray:
    """The rows whose plain mean is close to the mean of all, weighted by `trips`.

    Each pick most lowers the chi-squared distance between the two (kernel herding). A random sample of this size
    has too few buyers of the rarer items.
    """
    target = trips @ profiles / trips.sum()
    scaled = (profiles - target) / np.sqrt(target.clip(min=1e-12))
    cost, chosen = np.square(scaled).sum(1) / 2, []
    for _ in range(min(SIZE, len(profiles))):
        chosen.append(row := int(cost.argmin()))
        cost += scaled @ scaled[row]
        cost[row] = np.inf
    return np.array(chosen)
