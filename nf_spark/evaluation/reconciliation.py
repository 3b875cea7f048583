"""Predicted units and revenue against what was sold, and the bridge from all receipts down to the model."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from nf_spark.estimators.estimator import Estimator, Probabilities
from nf_spark.estimators.situation import Situation
from nf_spark.evaluation.sample import SampledTrips
from nf_spark.panel.aisle import Aisle
from nf_spark.panel.calendar import STORED_SPLITS, day_numbers
from nf_spark.panel.read import Panel
from nf_spark.panel.series import positions
from nf_spark.panel.shard import Shard

_MEASURES = ("units", "revenue")
_STEPS = {
    "receipts": "all receipts",
    "categories": "in the panel's categories",
    "modelled": "of the panel's items, on its trips",
    "shelf_prices": "the panel's record of them, at shelf prices",
    "predicted": "predicted, at shelf prices",
}


@dataclass(frozen=True, eq=False)
class Reconciliation:
    """Over the trips of `splits`. If predictions are `estimated` from a sample, all weeks count as one."""

    panel: Panel
    splits: list[str]
    estimated: bool

    @cached_property
    def _days(self) -> np.ndarray:
        days = self.panel.days
        return np.unique(days.day[days[self.splits].sum(axis=1) > 0])

    @cached_property
    def _everyones(self) -> bool:
        """Whether these are all the trips of their period, so that they can be set against its receipts."""
        days = self.panel.days[self.panel.days.day.between(self._days[0], self._days[-1])]
        return not days[[split for split in STORED_SPLITS if split not in self.splits]].any(axis=None)

    @property
    def _has_receipts(self) -> bool:
        return self._everyones and self.panel.has_table("receipts") and self.panel.has_table("sales")

    @cached_property
    def _weeks(self) -> np.ndarray:
        """First days. A period's weeks are blocks of seven days from its start."""
        if self.estimated:
            return self._days[:1]
        if self._everyones:
            return np.arange(self._days[0], self._days[-1] + 1, 7)
        return np.unique(self.panel.calendar.week_start(self._days))

    @property
    def shape(self) -> tuple[int, int]:
        return len(self._weeks), len(self.panel.catalogue.categories)

    def _week_of(self, day: np.ndarray) -> np.ndarray:
        return np.searchsorted(self._weeks, day, side="right") - 1

    def _summed(self, day: np.ndarray, category: np.ndarray, *values: np.ndarray) -> np.ndarray:
        """[values, weeks, categories]"""
        weeks, categories = self.shape
        cell = self._week_of(day) * categories + category
        return np.stack([np.bincount(cell, one, weeks * categories).reshape(self.shape) for one in values])

    def observed(self, shard: Shard) -> np.ndarray:
        """[3, weeks, categories] The shard's purchases, their units, and those at shelf prices."""
        trips = shard.trips.take(np.isin(shard.trips.split, [STORED_SPLITS.index(split) for split in self.splits]))
        day, category = trips.day[trips.buyer], self.panel.catalogue.category_of[trips.item]
        price, _ = self.panel.market.at(trips.zone[trips.buyer], day, trips.item)
        return self._summed(day, category, np.ones(len(day)), trips.units, trips.units * price)

    def add_predicted(
        self, totals: np.ndarray, aisle: Aisle, block: SampledTrips, situation: Situation, found: Probabilities
    ) -> None:
        """Add these trips' expected units, and their revenue at shelf prices, to `totals` [2, weeks, categories]."""
        weeks, week = np.unique(self._week_of(block.trips.day), return_inverse=True)
        weights, units = (week == np.arange(len(weeks))[:, None]) * block.weight, found.units
        price = np.where(situation.shelves.available, situation.shelves.price, 0)[situation.shelf]
        for total, values in zip(totals, (units, units * price), strict=True):
            total[weeks, aisle.categories] += weights @ aisle.catalogue.by_category(values)

    def _in_period(self, name: str, key: str) -> pa.Table:
        table = self.panel.table(name, [key, "date", *_MEASURES])
        day = day_numbers(table["date"])
        return table.filter((day >= self._days[0]) & (day <= self._days[-1]))

    def _by_week(self, table: pa.Table, category: np.ndarray) -> np.ndarray:
        """[2, weeks, categories] Units and revenue, without the rows whose `category` is -1."""
        table = table.filter(category >= 0)
        values = (table[name].fill_null(0).to_numpy() for name in _MEASURES)
        return self._summed(day_numbers(table["date"]), category[category >= 0], *values)

    @cached_property
    def _receipts(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Units and money paid: in all [2], and [2, weeks, categories] for every item and for the panel's."""
        catalogue = self.panel.catalogue
        receipts, sales = self._in_period("receipts", "category"), self._in_period("sales", "item_id")
        return (
            np.array([receipts[name].fill_null(0).to_numpy().sum() for name in _MEASURES]),
            self._by_week(receipts, positions(receipts["category"], catalogue.categories.category)),
            self._by_week(sales, catalogue.category_of[positions(sales["item_id"], catalogue.items.item_id)]),
        )

    def tables(self, model: Estimator, observed: np.ndarray, predicted: np.ndarray) -> dict[str, pd.DataFrame]:
        """From the totals of `observed` and of `add_predicted`."""
        steps = {"shelf_prices": observed[1:], "predicted": predicted}
        if self._has_receipts:
            steps = dict(zip(_STEPS, (*self._receipts, *steps.values()), strict=True))
        sold, every_item = (
            steps.get("modelled", observed[1:]),
            steps.get("categories", np.full_like(predicted, np.nan)),
        )
        columns = {
            **{f"receipts_{name}": values for name, values in zip(_MEASURES, every_item, strict=True)},
            "purchases": observed[0].astype(int),
            **dict(zip(_MEASURES, sold, strict=True)),
            "shelf_revenue": observed[2],
            **{f"predicted_{name}": values for name, values in zip(_MEASURES, predicted, strict=True)},
        }
        cells = [self.panel.catalogue.categories.category, _dates(self._weeks)]
        weekly = pd.MultiIndex.from_product(cells, names=["category", "week"]).to_frame(index=False)
        weekly = weekly.assign(**{name: values.T.ravel() for name, values in columns.items()})
        bridge = pd.DataFrame(
            [(step, _STEPS[step], *values.reshape(2, -1).sum(1)) for step, values in steps.items()],
            columns=["step", "meaning", *_MEASURES],
        )
        summary = pd.DataFrame([self._summary(model, sold.sum(1), predicted.sum(1))])
        return {"reconciliation": summary, "reconciliation_by_week": weekly, "bridge": bridge}

    def _summary(self, model: Estimator, sold: np.ndarray, predicted: np.ndarray) -> dict[str, object]:
        """`sold` and `predicted` are [2, categories]."""
        knows_units = self.panel.has_quantities or self._has_receipts
        first, last = _dates(self._days[[0, -1]])
        row: dict[str, object] = {"first_day": first, "last_day": last, "modelled_revenue_share": self._share()}
        row["share_of"] = "these days" if self._has_receipts else "the whole log"
        for name, actual, expected in zip(_MEASURES, sold, predicted, strict=True):
            errors = np.abs(expected[actual > 0] / actual[actual > 0] - 1)
            row |= {
                name: actual.sum(),
                f"predicted_{name}": expected.sum(),
                f"{name}_error": expected.sum() / actual.sum() - 1,
                f"median_category_{name}_error": np.nan if self.estimated else np.median(errors),
            }
        return row | {
            "sold_in": "units" if knows_units else "purchases",
            "predicted_in": "units" if model.has_quantities else "purchases",
            "revenue_at": "prices paid" if self._has_receipts else "shelf prices",
            "estimated": self.estimated,
            "note": _caveat(knows_units, model.has_quantities),
        }

    def _share(self) -> float:
        """The panel's share of all revenue. Ready-made tables do not tell."""
        if self._has_receipts:
            return float(self._receipts[2][1].sum() / self._receipts[0][1])
        if not self.panel.has_table("receipts"):
            return np.nan
        paid = pd.to_numeric(self.panel.funnel.revenue).iloc[-1]
        return float(paid / self.panel.table("receipts", ["revenue"])["revenue"].fill_null(0).to_numpy().sum())


def headline_figures(row: Mapping[str, Any]) -> dict[str, float]:
    """The known figures in a row of the summary. Errors against mere purchases must not pass for errors in sales."""
    names = {"modelled_revenue_share": "modelled_revenue_share"}
    for scope in ("", "median_category_"):
        if row["sold_in"] == "units":
            names |= {f"{scope}{name}_error": f"{scope}{name}_error" for name in _MEASURES}
        else:
            names[f"{scope}purchases_error"] = f"{scope}units_error"
    return {name: row[column] for name, column in names.items() if np.isfinite(row[column])}


def _dates(days: np.ndarray) -> list[str]:
    return [str(day) for day in days.astype("datetime64[D]")]


def _caveat(knows_units: bool, predicts_units: bool) -> str:
    if knows_units and predicts_units:
        return ""
    if knows_units:
        return (
            "A model without quantities predicts purchases: one unit of one item, for each category that a trip buys "
            "from. Its units and revenue fall short of what was sold."
        )
    return (
        'The panel has no quantities, so its "units" are purchases and not what was sold, and its revenue is that of '
        "one unit a purchase. panel.preset=store keeps them, as does a column quantity in ready-made choices."
    )
