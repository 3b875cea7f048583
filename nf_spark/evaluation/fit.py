"""Predictive fit: the paper's log-likelihood and squared error, both per purchase."""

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


def fit_by_trip(trips: Trips, found: Probabilities, catalogue: Catalogue) -> np.ndarray:
    """[measures, trips] Each trip's share of the sums in `MEASURES`."""
    bought = trips.buyer, catalogue.category_of[trips.item]
    of_item, of_category = found.item[trips.buyer, trips.item], found.category[bought]
    outcome = 1 - found.category
    outcome[bought] = of_category
    category_ll = safe_log(outcome).sum(1)
    item_ll = np.bincount(trips.buyer, safe_log(of_item / np.maximum(of_category, 1e-300)), len(trips))
    squared_error = np.einsum("ij,ij->i", found.item, found.item) + np.bincount(
        trips.buyer, 1 - 2 * of_item, len(trips)
    )
    return np.stack([item_ll + category_ll, item_ll, category_ll, squared_error, found.category.sum(1)])


def fit_by_household(split: str, totals: np.ndarray, purchases: np.ndarray) -> ByHousehold:
    """From the results of `fit_by_trip`, summed to [measures, households], and each household's purchases."""
    return {("fit", split, name): np.stack([total, purchases]) for name, total in zip(MEASURES, totals, strict=True)}


def fit_row(sums: Sums, split: str) -> dict[str, object]:
    row: dict[str, object] = {"split": split}
    for measure in MEASURES:
        mean, error, purchases = ratio(sums["fit", split, measure])
        row |= {"purchases": purchases, measure: mean, f"{measure}_se": error}
    return row
