"""A fitted category as rows of coefficients.csv and category_fits.csv."""

import numpy as np
import pandas as pd

from nf_spark.baselines.logit.alternatives import Alternatives
from nf_spark.baselines.logit.estimation import Estimates
from nf_spark.baselines.logit.promotions import promotions_of
from nf_spark.estimators.design import Design
from nf_spark.settings.panel import WEEKDAYS


def coefficient_table(design: Design, alternatives: Alternatives, fit: Estimates) -> pd.DataFrame:
    """One row for each coefficient that was estimated."""
    names = np.full(len(alternatives), "(pooled)", object)
    top = alternatives.alternative < design.settings.logit.top_items
    names[alternatives.alternative[top]] = design.catalogue.items.item_id[alternatives.items][top]
    slopes = ["price", "hpf_control"][: 1 + design.settings.logit.hpf_controls]
    terms = [
        *(("intercept", name, "") for name in names),
        *((term, "", "") for term in slopes),
        *(("promotion", "", feature) for feature in promotions_of(design)),
        *((term, "", "") for term in ("category_intercept", "nesting")),
        *(("intercept_std", name, "") for name in names),
        ("price_std", "", ""),
    ]
    features = ["", *map(_feature_name, design.encodings["logit.household_features"])]
    weeks = design.reference.weeks.astype("datetime64[D]").astype(str)
    labels = [(term, item, own or feature) for term, item, own in terms for feature in features]
    labels += [*(("weekday", "", day) for day in WEEKDAYS), *(("week", "", week) for week in weeks)]
    table = pd.DataFrame(labels, columns=["term", "item_id", "feature"]).assign(
        coefficient=np.append(fit.weights, fit.controls[0]), standard_error=np.append(fit.errors, fit.controls[1])
    )
    return table.dropna()


def _feature_name(column: dict[str, object]) -> str:
    if "level" not in column:
        return f"{column['feature']} (standardised)"
    return f"{column['feature']} is {'missing' if column['level'] is None else column['level']}"


def fit_row(fit: Estimates, coefficients: pd.DataFrame) -> dict[str, object]:
    value = dict(zip(coefficients.term, coefficients.coefficient, strict=True))
    warnings = {
        "demand rises with price": value.get("price", 0) > 0,
        "the nesting coefficient is outside [0, 1]": not 0 <= value.get("nesting", 1) <= 1,
        "a promotion feature never varies in training, so its effect is unknown and about 0": fit.constant_promotions,
    }
    return {
        "model": fit.model,
        "reason": "; ".join(fit.reasons),
        "note": "; ".join(warning for warning, holds in warnings.items() if holds),
        "log_likelihood": fit.log_likelihood,
        "evaluations": fit.evaluations,
    }
