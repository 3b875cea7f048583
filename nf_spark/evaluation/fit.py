"""Predictive fit: the paper's log-likelihood and squared error, both per purchase."""

import numpy as np

from nf_spark.estimator import Probabilities
from nf_spark.evaluation.sums import Sums, ratio, ratio_sums
from nf_spark.panel.market import Catalogue
from nf_spark.panel.shard import Trips

MEASURES = ("total_ll", "item_ll", "category_ll", "squared_error", "predicted_over_actual")
# No single outcome may cost more than the log of this.
LEAST_PROBABILITY = 1e-12


def safe_log(probability: np.ndarray) -> np.ndarray:
    return np.log(np.maximum(probability, LEAST_PROBABILITY))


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


def add_fit(sums: Sums, split: str, trips: Trips, by_trip: np.ndarray) -> None:
    """A household is a cluster."""
    purchases = np.bincount(trips.household, trips.basket_size)
    for measure, values in zip(MEASURES, by_trip, strict=True):
        sums.add(("fit", split, measure), ratio_sums(np.bincount(trips.household, values), purchases))


def fit_row(sums: Sums, split: str) -> dict[str, object]:
    row: dict[str, object] = {"split": split}
    for measure in MEASURES:
        mean, error, purchases = ratio(sums["fit", split, measure])
        row |= {"purchases": purchases, measure: mean, f"{measure}_se": error}
    return row
