"""Marginal costs: the product table's, or else the lowest price, as in the paper."""

import numpy as np
import pandas as pd

from nf_spark.decisions.study import Study

LISTED, LOWEST = "product table", "minimum price"


def costs_of(study: Study, items: np.ndarray) -> pd.DataFrame:
    """cost and cost_source of these items. The cost is NaN only for one that no trip could buy."""
    listed = study.item_column("cost").to_numpy(float)[items]
    lowest = np.concatenate([np.fmin.reduce(price) for _, price in study.offers(items)])
    known = np.isfinite(listed)
    return pd.DataFrame({"cost": np.where(known, listed, lowest), "cost_source": np.where(known, LISTED, LOWEST)})


def cost_note(source: pd.Series) -> str:
    guessed = int((source == LOWEST).sum())
    if not guessed:
        return "Costs come from the product table."
    which = "No item has a cost" if guessed == len(source) else f"{guessed:,} of {len(source):,} items have no cost"
    return f"{which} in the product table, so the minimum price stands in for it. That understates most margins."
