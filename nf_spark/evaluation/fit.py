"""Predictive fit: the paper's log-likelihood and squared error, both per purchase.

A trip may take several items of a category. Each counts in the item's log-likelihood, and the category counts once.
An item's probability is that of being one such line picked at random, so its other scores are means over that pick.
"""

import numpy as np

from nf_spark.estimators.estimator import Probabilities
from nf_spark.evaluation.sums import ByHousehold, Sums, ratio
from nf_spark.panel.market import Catalogue
from nf_spark.panel.shard import Trips

MEASURES = ("total_ll", "item_ll", "category_ll", "squared_error", "predicted_over_actual")
# Probabilities are floored at this before the log.
MIN_PROBABILITY = 1e-12


def safe_log(probability: np.ndarray) -> np.ndarray:
    return np.log(np.maximum(probability, MIN_PROBABILITY))


def line_shares(trips: Trips, catalogue: Catalogue) -> np.ndarray:
    """[purchases] 1 / the number of items that the trip took from the purchase's category."""
    keys = trips.buyer * len(catalogue.categories) + catalogue.category_of[trips.item]
    _, group, lines = np.unique(keys, return_inverse=True, return_counts=True)
    return 1 / lines[group]


def bernoulli_scores(probability: np.ndarray, trips: Trips, shares: np.ndarray) -> np.ndarray:
    """[trips, items] The log-likelihood of buying each item or not. `shares` [purchases] is from `line_shares`."""
    scores, bought = safe_log(1 - probability).astype(float, copy=False), (trips.buyer, trips.item)
    np.add.at(scores, bought, shares * (safe_log(probability[bought]) - scores[bought]))
    return scores


def fit_by_trip(trips: Trips, found: Probabilities, catalogue: Catalogue) -> np.ndarray:
    """[measures, trips] Each trip's share of the sums in `MEASURES`."""
    bought = trips.buyer, catalogue.category_of[trips.item]
    of_item, of_category = found.item[trips.buyer, trips.item], found.category[bought]
    outcome = 1 - found.category
    outcome[bought] = of_category
    category_ll = safe_log(outcome).sum(1)
    item_ll = np.bincount(trips.buyer, safe_log(of_item / np.maximum(of_category, 1e-300)), len(trips))
    squared_error = np.einsum("ij,ij->i", found.item, found.item) + np.bincount(
        trips.buyer, line_shares(trips, catalogue) * (1 - 2 * of_item), len(trips)
    )
    return np.stack([item_ll + category_ll, item_ll, category_ll, squared_error, found.category.sum(1)])


def counts_by_trip(trips: Trips, shares: np.ndarray) -> np.ndarray:
    """[2, trips] The number of purchases, and of categories bought from."""
    return np.stack([trips.basket_size, np.bincount(trips.buyer, shares, len(trips))])


def fit_by_household(split: str, totals: np.ndarray) -> ByHousehold:
    """From the results of `fit_by_trip` and then `counts_by_trip`, summed to [measures + 2, households]."""
    *scores, purchases, categories = totals
    return {
        ("fit", split, name): np.stack([score, categories if name == "predicted_over_actual" else purchases])
        for name, score in zip(MEASURES, scores, strict=True)
    }


def fit_row(sums: Sums, split: str, purchases: int) -> dict[str, object]:
    row: dict[str, object] = {"split": split, "purchases": purchases}
    for measure in MEASURES:
        mean, error, _ = ratio(sums["fit", split, measure])
        row |= {measure: mean, f"{measure}_se": error}
    return row
