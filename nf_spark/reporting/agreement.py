"""Setting the model's own-price elasticities beside the plain regression's."""

import numpy as np
import pandas as pd

from nf_spark.reporting.wording import Z

# A gap must also pass this share of the regression's figure, or of 1 if that is more, to matter.
MATERIAL_GAP = 0.25
_FITS = ("without_promotions", "with_promotions")


def compared(regression: pd.DataFrame, weights: pd.DataFrame, own: pd.DataFrame) -> pd.DataFrame:
    """By category: the columns of `regression`, the `model`'s figure, the `reference` that judges it, and `disagrees`.

    The model's figure is the mean of its items' elasticities with the regression's own weights, which also say how
    much of the price variation was temporary cuts. The reference has promotions wherever the panel has them.
    """
    items = weights.merge(own.filter(["item_id", "elasticity", "cut_elasticity"]), on="item_id").dropna(
        subset="elasticity"
    )
    extra = (items.get("cut_elasticity", items.elasticity) - items.elasticity).fillna(0)
    items["weighted"] = items.weight * items.elasticity + items.cut_weight * extra
    sums = items.groupby("category")[["weighted", "weight"]].sum()
    fit = _FITS[int(regression.with_promotions.notna().any())]
    table = regression.set_index("category").assign(model=sums.weighted / sums.weight)
    return _judged(table.assign(reference=table[fit], reference_se=table[f"{fit}_se"]))


def checked(table: pd.DataFrame) -> pd.DataFrame:
    """The rows of `compared` that have both figures."""
    return table[table.model.notna() & (table.reference_se > 0)] if len(table) else table


def pooled(table: pd.DataFrame) -> pd.Series:
    """All `checked` categories as one row: means that are weighted by the reference's precision."""
    weight = table.reference_se**-2 / (table.reference_se**-2).sum()
    means = {name: weight @ table[name] for name in ("model", "reference", *_FITS)}
    errors = {f"{name}_se": np.linalg.norm(weight * table[f"{name}_se"]) for name in ("reference", *_FITS)}
    return _judged(pd.DataFrame([means | errors])).iloc[0]


def _judged(table: pd.DataFrame) -> pd.DataFrame:
    gap = (table.model - table.reference).abs()
    material = gap > MATERIAL_GAP * table.reference.abs().clip(lower=1)
    return table.assign(disagrees=material & (gap > Z * table.reference_se))
