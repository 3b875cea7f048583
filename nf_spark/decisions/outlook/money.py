"""Costs for decisions about real money: from a dated table, the product table, or a margin that the user states."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from nf_spark.decisions.change_files import FAR_DAY, days_or
from nf_spark.decisions.outlook.outlook import Outlook
from nf_spark.errors import NFSparkError
from nf_spark.tables import SmallTable

NO_COSTS = "Give the products a cost column, or set costs.path or costs.margin."


@dataclass(frozen=True, eq=False)
class Costs:
    """`dated` has item_id, day and cost, in order of day. `listed` and `assumed` are by item id, and may be NaN."""

    dated: pd.DataFrame
    listed: pd.Series
    assumed: pd.Series

    @staticmethod
    def of(outlook: Outlook, others: pd.DataFrame) -> "Costs":
        """`others` has the item_id, price and cost of the items that the model lacks."""
        study, settings = outlook.study, outlook.settings
        ids = pd.Index(np.append(study.catalogue.items.item_id, others.item_id))
        listed = pd.Series(np.append(study.item_column("cost").to_numpy(float), others.cost), ids)
        assumed = pd.Series(np.nan, ids)
        if settings.costs.margin is not None:
            prices = np.where(np.isnan(outlook.prices), study.market.listed_prices(), outlook.prices)
            assumed[:] = np.append(prices, others.price) * (1 - settings.costs.margin)
        dated = pd.DataFrame({"item_id": [], "day": [], "cost": []})
        if settings.costs.path is not None:
            known = ["item_id", "cost", "date"]
            dated = _read(SmallTable(settings.costs.path, "costs", known, known[:2], settings.files), ids)
        return Costs(dated, listed, assumed)

    def _stated(self, ids: pd.Series, day: int) -> np.ndarray:
        """Before its first dated cost an item has that of the product table, or else that first one."""
        by_item = self.dated[self.dated.item_id.isin(ids)]
        in_force = by_item[by_item.day <= day].groupby("item_id").cost.last().reindex(ids)
        earliest = by_item.groupby("item_id").cost.first().reindex(ids)
        return in_force.fillna(self.listed.reindex(ids)).fillna(earliest).to_numpy(float)

    def on(self, ids: pd.Series, day: int) -> np.ndarray:
        """[items] NaN where none is known."""
        stated = self._stated(ids, day)
        return np.where(np.isnan(stated), self.assumed.reindex(ids), stated)

    def on_days(self, ids: pd.Series, days: np.ndarray) -> np.ndarray:
        """[days, items]"""
        changes = self.dated.day[self.dated.item_id.isin(ids)].to_numpy()
        _, first, spell = np.unique(np.searchsorted(changes, days, side="right"), True, return_inverse=True)
        return np.stack([self.on(ids, day) for day in days[first]])[spell]

    def mean(self, ids: pd.Series, days: np.ndarray) -> np.ndarray:
        """[items]"""
        costs = self.on_days(ids, days)
        return np.where((costs == costs[0]).all(0), costs[0], costs.mean(0))

    def are_assumed(self, ids: pd.Series) -> np.ndarray:
        return np.isnan(self._stated(ids, 0)) & self.assumed.reindex(ids).notna().to_numpy()

    def require(self, ids: pd.Series, purpose: str, advice: str = "") -> None:
        if np.isnan(self.on(ids, 0)).all():
            raise NFSparkError(f"{purpose} needs costs, and no item has one. {NO_COSTS} {advice}".strip())

    def notes(self, ids: pd.Series) -> list[str]:
        lacking, assumed, notes = int(np.isnan(self.on(ids, 0)).sum()), int(self.are_assumed(ids).sum()), []
        if lacking:
            which = "No item has a cost" if lacking == len(ids) else f"{lacking:,} of {len(ids):,} items have no cost"
            notes.append(f"{which}, so they have no profit. {NO_COSTS}")
        if assumed:
            notes.append(f"The costs of {assumed:,} of {len(ids):,} items are assumed, from costs.margin.")
        return notes


def _read(given: SmallTable, ids: pd.Index) -> pd.DataFrame:
    day = days_or(given.dates("date"), -FAR_DAY)
    rows = pd.DataFrame({"item_id": given.ids("item_id", True), "day": day, "cost": given.numbers("cost", True)})
    given.refuse(rows.cost < 0, "the cost is below zero.")
    twice = rows.drop_duplicates().duplicated(["item_id", "day"]).reindex(rows.index, fill_value=False)
    given.refuse(twice, "the item has a second cost for the same date. Keep one: costs do not differ by zone.")
    if not rows.item_id.isin(ids).any():
        raise NFSparkError(f"costs.path has none of the panel's items, such as '{ids[0]}'. Were leading zeros lost?")
    return rows.sort_values("day", kind="stable")


def for_rivals(cost: np.ndarray, price: np.ndarray) -> np.ndarray:
    """[..., items] An item without a cost still takes sales from others. It counts at its category's median margin."""
    share = (cost / price)[np.isfinite(cost / price)]
    return np.where(np.isnan(cost), price * (np.median(share) if len(share) else np.nan), cost)
