"""What suppliers paid towards promotions, and what these cost to run."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from nf_spark.decisions.change_files import FAR_DAY, days_or
from nf_spark.decisions.outlook.others import all_sales_factor
from nf_spark.decisions.outlook.outlook import Outlook
from nf_spark.errors import NFSparkError, suggest
from nf_spark.settings.sources import FileSettings
from nf_spark.tables import SmallTable

_AMOUNTS = ["funding", "funding_per_unit", "fixed_cost"]
_KNOWN = ["item_id", "start", "end", *_AMOUNTS, "name", "category", "note"]


@dataclass(frozen=True, eq=False)
class Funding:
    """`rows` has item_id, the `first` and `last` day, the amounts, and `where` each was written."""

    rows: pd.DataFrame

    @staticmethod
    def read(path: str | None, items: pd.Index, files: FileSettings) -> "Funding":
        given = SmallTable(
            pd.DataFrame(columns=["item_id"]) if path is None else path, "review.funding", _KNOWN, ["item_id"], files
        )
        if unknown := [name for name in given.columns if name not in _KNOWN]:
            raise NFSparkError(f"{path} has an unknown column '{unknown[0]}'. {suggest(unknown[0], _KNOWN)}")
        rows = pd.DataFrame({"item_id": given.ids("item_id", True)} | {name: given.numbers(name) for name in _AMOUNTS})
        rows["first"], rows["last"] = days_or(given.dates("start"), -FAR_DAY), days_or(given.dates("end"), FAR_DAY)
        given.refuse(~rows.item_id.isin(items), "the panel has no such item. Were leading zeros lost?")
        given.refuse(rows[_AMOUNTS].isna().all(axis=1), "there is no funding, funding_per_unit or fixed_cost.")
        given.refuse((rows[_AMOUNTS] < 0).any(axis=1), "an amount is below zero. Give costs, too, without a sign.")
        given.refuse(rows["last"] < rows["first"], "the end is before the start.")
        return Funding(rows.fillna(0).assign(where=[given.where(row) for row in range(len(rows))]))

    def _promoted_units(self, outlook: Outlook) -> pd.Series:
        """[rows] Those of its item within its dates, whether or not their events are reviewed."""
        market, ids, sales = outlook.study.market, outlook.study.catalogue.items.item_id, outlook.sales.table
        sales = sales[ids.isin(self.rows.item_id).to_numpy()[sales["item"]]]
        cut, features = market.offer_at(*(sales[name].to_numpy() for name in ("zone", "day", "item")))
        sales = sales[np.any([one != 0 for one in (cut, *features.values()) if one is not None], 0)]
        pairs = self.rows.reset_index(names="row").merge(sales.assign(item_id=ids.to_numpy()[sales["item"]]))
        within = pairs[pairs.day.between(pairs["first"], pairs["last"])]
        return within.groupby("row").units.sum().reindex(self.rows.index, fill_value=0)

    def by_event(self, outlook: Outlook, events: pd.DataFrame) -> tuple[np.ndarray, np.ndarray, list[str]]:
        """[events] The funding and the fixed cost, and notes. `events` has the labels, start, end and units.

        A lump sum is spread over the units that its item sold on promotion within its dates. It is for all sales, and
        so is divided by the `all_sales_factor`.
        """
        if self.rows.empty:
            return np.zeros(len(events)), np.zeros(len(events)), []
        factor = all_sales_factor(outlook)
        scale = factor.reindex(events.category).fillna(1).to_numpy(float)
        events = events[["item_id", "start", "end", "units"]].assign(event=np.arange(len(events)), factor=scale)
        pairs = self.rows.assign(promoted=self._promoted_units(outlook)).reset_index(names="row").merge(events)
        pairs = pairs[(pairs["first"] < pairs.end) & (pairs["last"] >= pairs.start)]
        weight = pairs.units + 1e-9
        share = weight / np.maximum(weight.groupby(pairs.row).transform("sum"), pairs.promoted) / pairs.factor
        amounts = pairs.funding * share + pairs.funding_per_unit * pairs.units, pairs.fixed_cost * share
        funding, cost = (np.bincount(pairs.event.to_numpy(int), one.to_numpy(float), len(events)) for one in amounts)
        idle = self.rows["where"].drop(pairs.row.unique())
        notes = [f"{len(idle):,} rows of review.funding, such as {one}, match no reviewed event." for one in idle[:1]]
        if factor.empty and self.rows[["funding", "fixed_cost"]].any(axis=None):
            notes.append("The panel's share of all sales is not known, so lump sums count in full for its households.")
        return funding, cost, notes
