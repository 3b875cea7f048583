"""Where a model fits well: by category, by item popularity and by household frequency."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from nf_spark.estimators.estimator import Probabilities
from nf_spark.evaluation.basis import DECILES, AisleBasis, Basis
from nf_spark.evaluation.fit import bernoulli_scores, line_shares, safe_log
from nf_spark.evaluation.sums import ByHousehold, Sums, ratio
from nf_spark.panel.shard import Trips

_MEASURES = ("log_likelihood", "squared_error")


def break_down(
    by_category: np.ndarray, basis: AisleBasis, trips: Trips, weight: np.ndarray, found: Probabilities
) -> np.ndarray:
    """Add these trips, with their `weight`, to `by_category` [3, categories], and return their own by item decile.

    The result is [3, deciles, trips]: the Bernoulli log-likelihood, the squared error and the purchases.
    """
    catalogue, purchases = basis.aisle.catalogue, (trips.buyer, trips.item)
    shares, category = line_shares(trips, catalogue), catalogue.category_of[trips.item]
    errors, bought = np.square(found.item, dtype=float), np.zeros((len(trips), DECILES))
    np.add.at(errors, purchases, shares * (1 - 2 * found.item[purchases]))
    np.add.at(bought, trips.buyer, basis.item_deciles[trips.item])

    passed = safe_log(1 - found.category)
    passed[trips.buyer, category] = 0
    # Each line's probability includes its category's, which must count only once.
    lines = safe_log(found.item[purchases]) - (1 - shares) * safe_log(found.category[trips.buyer, category])
    chosen, counts = (np.bincount(category, weight[trips.buyer] * one, passed.shape[1]) for one in (lines, 1))
    by_category[:, basis.aisle.categories] += weight @ passed + chosen, catalogue.by_category(weight @ errors), counts
    scores = bernoulli_scores(found.item, trips, shares)
    return np.stack([(scores @ basis.item_deciles).T, (errors @ basis.item_deciles).T, bought.T])


def by_popularity(totals: np.ndarray) -> ByHousehold:
    """From the results of `break_down`, summed to [3, deciles, households]."""
    return {
        ("popularity", decile, measure): totals[[n, 2], decile]
        for decile in range(DECILES)
        for n, measure in enumerate(_MEASURES)
    }


def by_frequency(fit: ByHousehold, split: str, deciles: np.ndarray) -> ByHousehold:
    """From the scores of `fit_by_household`, and each household's decile."""
    return {
        ("frequency", decile, measure): fit["fit", split, source] * (deciles == decile)
        for decile in range(DECILES)
        for measure, source in zip(_MEASURES, ("total_ll", "squared_error"), strict=True)
    }


def decile_rows(sums: Sums, kind: str) -> Iterator[dict[str, object]]:
    for decile in range(DECILES):
        row: dict[str, object] = {"decile": decile + 1}
        for measure in _MEASURES:
            mean, error, purchases = ratio(sums[kind, decile, measure])
            row |= {"purchases": purchases, measure: mean, f"{measure}_se": error}
        if row["purchases"]:
            yield row


def category_table(sums: Sums, basis: Basis) -> pd.DataFrame:
    """Scores per purchase, for the categories that have any."""
    *totals, purchases = sums["categories",]
    table = basis.panel.catalogue.categories[["category"]].assign(purchases=purchases.round().astype(int))
    return table.assign(**dict(zip(_MEASURES, totals / purchases.clip(min=1), strict=True)))[purchases > 0]


def rank_table(by_category: pd.DataFrame) -> pd.DataFrame:
    """Each model's mean rank, where 1 is best, and its share of wins. Tied models share both."""
    columns = {}
    for measure, sign in zip(_MEASURES, (-1, 1), strict=True):
        losses = (sign * by_category[measure]).round(9).groupby(by_category.category)
        best = losses.rank(method="min") == 1
        columns[f"{measure}_rank"] = losses.rank()
        columns[f"{measure}_wins"] = best / best.groupby(by_category.category).transform("sum")
    return pd.DataFrame(columns).groupby(by_category.model, sort=False).mean().reset_index()
