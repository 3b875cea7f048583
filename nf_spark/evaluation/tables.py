"""From the sums over all shards to tidy tables."""

from itertools import combinations

import numpy as np
import pandas as pd

from nf_spark.evaluation.breakdowns import category_table, decile_rows, rank_table
from nf_spark.evaluation.fit import MEASURES, fit_row
from nf_spark.evaluation.personalisation import never_buyer_rows, personalisation_row
from nf_spark.evaluation.scoring import Scoring
from nf_spark.evaluation.sums import Sums, ratio

Tables = dict[str, pd.DataFrame]

_COLUMNS = {
    "fit_differences": ["model", "versus", "measure", "difference", "standard_error"],
    "counterfactual_differences": [
        *("model", "versus", "event", "level", "items"),
        *("difference", "standard_error", "observations", "note"),
    ],
    "personalisation": ["level", "households", "coefficient_of_variation", "slope", "slope_se"],
    "never_buyers": ["level", "decile", "pairs", "trips", "purchases", "purchase_rate", "predicted_rate"],
}


def build_tables(scoring: Scoring, total: Sums) -> Tables:
    """Every table ends with what each model `predicts_from`, the items that are `compared`, and what was `scored`."""
    by_model = {}
    for name, model in scoring.models.items():
        sums, pairs = total["model", name], {} if scoring.sample else _pairs(scoring, total, name)
        rows = {
            "fit": _fit_rows(scoring, sums),
            "counterfactuals": scoring.events.rows(sums, scoring.events.aggregate_scores(sums)),
            "fit_by_category": category_table(sums, scoring.basis),
            "fit_by_item_popularity": decile_rows(sums, "popularity"),
            "fit_by_household_frequency": decile_rows(sums, "frequency"),
            "personalisation": [{"level": level, **personalisation_row(*one[:3])} for level, one in pairs.items()],
            "never_buyers": [{"level": level, **row} for level, one in pairs.items() for row in never_buyer_rows(*one)],
            **scoring.reconciliation.tables(model, total["sales",], sums["sales",]),
        }
        by_model[name] = {table: pd.DataFrame(found, columns=_COLUMNS.get(table)) for table, found in rows.items()}
    tables = {
        table: pd.concat({name: one[table] for name, one in by_model.items()}, names=["model"])
        .reset_index(level=0)
        .reset_index(drop=True)
        for table in rows
    }
    tables |= {"ranks": rank_table(tables["fit_by_category"]), **_differences(scoring, total)}
    sources = {name: model.predicts_from for name, model in scoring.models.items()}
    scope = {
        "compared": "all" if scoring.basis.compared.all() else "top",
        "scored": "sample" if scoring.sample else "all",
    }
    tables = {name: one.assign(predicts_from=one.model.map(sources), **scope) for name, one in tables.items()}
    tables["fit"].loc[tables["fit"].split.isin(list(scoring.census.shares)), "scored"] = "sample"
    return tables


def fit_table(scoring: Scoring, total: Sums) -> pd.DataFrame:
    """The scores of the table `fit` alone."""
    return pd.DataFrame(
        {"model": name, **row} for name in scoring.models for row in _fit_rows(scoring, total["model", name])
    )


def _fit_rows(scoring: Scoring, sums: Sums) -> list[dict[str, object]]:
    return [fit_row(sums, split, scoring.basis.panel.total(f"{split}_purchases")) for split in scoring.splits]


def _pairs(scoring: Scoring, total: Sums, name: str) -> dict[str, list[np.ndarray]]:
    """By level, [households, options]: predicted and actual purchases, trips on offer, and training purchases."""
    sums = total["model", name]
    shards = sorted(key[1] for key in sums if key[0] == "predicted")
    ids, observed = zip(*(total["observed", shard] for shard in shards), strict=True)
    # In order of id, so that the tables do not depend on the number of shards.
    order = np.argsort(np.concatenate(ids))
    predicted = np.concatenate([sums["predicted", shard] for shard in shards])[order].astype(float)
    matrices = predicted, *np.concatenate(observed, axis=1)[:, order].astype(float)
    return {level: [values[:, options] for values in matrices] for level, options in scoring.pairs.levels.items()}


def _differences(scoring: Scoring, total: Sums) -> Tables:
    """For each pair of models, the first's score less the second's."""
    aggregates = {name: scoring.events.aggregate_scores(total["model", name]) for name in scoring.models}
    fit, events = [], []
    for first, second in combinations(scoring.models, 2):
        sums, gains = (
            total["versus", first, second],
            {key: one - aggregates[second][key] for key, one in aggregates[first].items()},
        )
        fit += [(first, second, one, *ratio(sums["fit", scoring.splits[-1], one])[:2]) for one in MEASURES]
        events += [(first, second, *row.values()) for row in scoring.events.rows(sums, gains)]
    rows = {"fit_differences": fit, "counterfactual_differences": events}
    return {name: pd.DataFrame(found, columns=_COLUMNS[name]) for name, found in rows.items()}
