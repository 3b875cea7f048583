"""The items that the model lacks, and the sales that the panel lacks."""

import numpy as np
import pandas as pd

from nf_spark.decisions.intervals import safe_divide
from nf_spark.decisions.outlook.outlook import Outlook
from nf_spark.panel.calendar import day_numbers

_WEEKS = 8
_TYPES = {"item_id": object, "category": object, "name": object, "cost": float, "units": float, "price": float}


def _recent(outlook: Outlook, name: str) -> pd.DataFrame:
    table = outlook.study.panel.table(name)
    day = day_numbers(table["date"])
    return table.filter((day >= outlook.origin - 7 * recent_weeks(outlook)) & (day < outlook.origin)).to_pandas()


def recent_weeks(outlook: Outlook) -> int:
    return min(_WEEKS, outlook.past_weeks)


def all_sales_factor(outlook: Outlook) -> pd.Series:
    """By category, its items' revenue on all receipts over that on the panel's trips. Empty if that is not known."""
    if not outlook.study.panel.has_table("other_sales"):
        return pd.Series(dtype=float)
    everyone, others = (
        _recent(outlook, name).groupby("category").revenue.sum() for name in ("receipts", "other_sales")
    )
    catalogue, sales = outlook.study.catalogue, outlook.sales.table
    sales = sales[sales.day.between(outlook.origin - 7 * recent_weeks(outlook), outlook.origin - 1)]
    ours = np.bincount(catalogue.category_of[sales["item"]], sales.revenue, len(catalogue.categories))
    theirs = everyone.sub(others, fill_value=0).reindex(catalogue.categories.category, fill_value=0)
    # A category with few sales has about the whole shop's factor.
    prior = ours.mean() / 10
    return (theirs + prior * safe_divide(theirs.sum(), ours.sum())) / (ours + prior)


def known_ids(outlook: Outlook) -> pd.Index:
    """Of the model's items, and of all others that the panel has sales of."""
    panel = outlook.study.panel
    others = (
        panel.table("other_sales", ["item_id"])["item_id"].unique().to_pylist()
        if panel.has_table("other_sales")
        else []
    )
    return pd.Index([*outlook.study.catalogue.items.item_id, *others]).unique()


def other_items(outlook: Outlook) -> pd.DataFrame:
    """The item_id, category, name, cost, mean weekly units, price and dispersion of those that have sold lately.

    Units are scaled down to the panel's households. Categories that the settings exclude are left out.
    """
    panel = outlook.study.panel
    rows = _recent(outlook, "other_sales") if panel.has_table("other_sales") else pd.DataFrame()
    rows = rows.reindex(columns=["item_id", "category", "name", "cost", "units", "revenue"]).astype({"name": object})
    excluded = panel.manifest["settings"]["category_rules"]["exclude"]
    kept = rows.category.notna() & ~rows.category.isin(excluded) & ~rows.item_id.isin(outlook.model.items.item_id)
    sums = {name: (name, "sum") for name in ("units", "revenue")} | {"days": ("units", "size")}
    items = (
        rows[kept].groupby("item_id").agg(**{name: (name, "first") for name in ("category", "name", "cost")}, **sums)
    )
    items, factor = items[(items.units > 0) & (items.revenue > 0)].reset_index(), all_sales_factor(outlook)
    scale = factor.reindex(items.category).fillna(factor.median()).fillna(1).to_numpy()
    items = items.assign(price=items.revenue / items.units, dispersion=items.units / items.days / scale)
    items["units"] /= recent_weeks(outlook) * scale
    return items.astype(_TYPES)[[*_TYPES, "dispersion"]].sort_values(["category", "item_id"], ignore_index=True)
