"""The `whatif` step."""

import logging
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from nf_spark.decisions.change_files import read_changes
from nf_spark.decisions.changes import Changes, Scenario
from nf_spark.decisions.costs import LOWEST, cost_note, costs_of
from nf_spark.decisions.intervals import interval, safe_divide, sample_of
from nf_spark.decisions.outcomes import MEASURES, sales, surplus_change, with_profit
from nf_spark.decisions.output import described, write_tables
from nf_spark.decisions.study import Study, add_by_household, open_panel, open_priced
from nf_spark.decisions.trust import Trust, as_text, flag_notes
from nf_spark.estimators.demand import Demand, WeightedTrips
from nf_spark.estimators.estimator import Estimator
from nf_spark.evaluation.sums import Sums
from nf_spark.evaluation.tables import Tables
from nf_spark.settings.load import SettingsLike, load_settings
from nf_spark.settings.outputs import claims_out
from nf_spark.storage import PathLike, staged_folder, write_manifest
from nf_spark.tables import TableLike

log = logging.getLogger(__name__)


@claims_out
def whatif(
    model: PathLike, panel: PathLike, changes: TableLike, out: PathLike | None = None, settings: SettingsLike = None
) -> Tables:
    """Replay the panel's trips with other prices, stock or promotions, for the categories that the `changes` name.

    A change has item_id, and price, price_factor, available or some of the model's promotion features. `temporary`
    makes its price a cut from the regular one. It may be limited by start, end, zone or household_id.
    The tables total, categories, items and households give units, revenue, profit and consumer surplus, and are
    also written to `out` if it is given.
    """
    resolved, opened = load_settings(settings), open_panel(panel)
    estimator = open_priced(model, opened)
    study = Study(opened, estimator.catalogue)
    read = read_changes(changes, study, estimator, resolved.files)
    items = study.items_of(read.categories)
    costs = costs_of(study, items).set_axis(items)
    # An item that the change launches has no price but its new ones.
    costs["cost"] = costs.cost.fillna(read.table.groupby("item").price.min()).fillna(0.0)
    work = _WhatIfTask(study, estimator, read, costs.cost, resolved.whatif.price_cap, resolved.intervals.draws)
    total = study.map_reduce(work, read.categories)
    tables = _tables(work, total, costs, resolved.intervals.level)
    estimator.warn_of_unknown(tables["households"].household_id.to_numpy())
    if len(idle := read.table["where"][total["trips",] == 0]):
        log.warning(
            "%d of the changes, such as %s, make no difference to any trip. The item may be off sale then, or already "
            "as the change has it. To launch an item, give both a price and available.",
            *(len(idle), idle.iloc[0]),
        )
    flags = Trust(study, resolved).flags(
        items, _new_prices(study, read, items), (costs.cost_source == LOWEST).to_numpy()
    )
    changed = tables["items"].changed.to_numpy()
    flags.loc[~changed, flags.columns.drop("assumed_cost")] = False
    tables["items"]["flags"] = as_text(flags)
    doubts = flag_notes(flags, tables["items"].item_id.to_numpy(), "changed items")
    for doubt in doubts:
        log.warning("%s", doubt)
    if out is not None:
        with staged_folder(out, "whatif") as folder:
            write_tables(folder, tables, exact=tables, sheets=("total", "categories", "items"))
            facts = {"whatif": dict(resolved.whatif), "intervals": dict(resolved.intervals)}
            notes = [cost_note(costs.cost_source), *doubts]
            write_manifest(folder, "whatif", **described(estimator), panel=opened.fingerprint, **facts, notes=notes)
    return tables


def _new_prices(study: Study, changes: Changes, items: np.ndarray) -> np.ndarray:
    """[2, items] The lowest and the highest, or NaN. A factor applies to the item's mean price."""
    rows = changes.table
    price = rows.price.fillna(rows.price_factor * study.market.listed_prices()[rows["item"]])
    return price.groupby(rows["item"]).agg(["min", "max"]).reindex(items).to_numpy(float).T


@dataclass(frozen=True)
class _WhatIfTask:
    """Sums [before and change, measures, ...] by item and by household, and [draws, measures, items] of the change."""

    study: Study
    model: Estimator
    changes: Changes
    cost: pd.Series
    cap: float
    draws: int

    def __call__(self, group_number: int, categories: list[int]) -> Sums:
        group, sums = self.study.read_group(group_number), Sums()
        demands, by_household = group.demands(self.model), np.zeros((2, len(MEASURES), len(group.ids)))
        for category in categories:
            trips, demand = group.trips(category), demands(category)
            scenario = self.changes.scenario(group, category, trips)
            cost = self.cost.loc[self.study.items_of([category])].to_numpy()
            found = self._totals(demand, trips, scenario, len(group.ids))
            totals = np.stack([with_profit(side, cost) for side in found])
            by_household += totals.sum(3)
            sums |= {("items", category): totals.sum(2), ("draws", category): self._draws(demand, scenario, cost)}
            sums.add(("trips",), scenario.trips)
        # Tasks that share a group both know its ids, and adding them would concatenate the strings.
        if categories[0] == self.changes.categories[0]:
            sums["ids", group_number] = group.ids
        sums["households", group_number] = by_household
        return sums

    def _totals(self, demand: Demand, trips: WeightedTrips, scenario: Scenario, households: int) -> np.ndarray:
        """[before and change, 3, households, items] Units, revenue and surplus."""
        totals, untouched = np.zeros((2, 3, households, trips.shelves.width)), np.ones(len(trips), bool)
        untouched[scenario.rows] = False
        for sides in ([scenario.before, scenario.after], [trips.take(untouched)]):
            for span in sides[0].spans():
                before, *after = (side.take(span) for side in sides)
                curve = demand.curve(before)
                emptied = replace(before.shelves, available=np.zeros_like(before.shelves.available))
                # The level of surplus is what households would lose if the whole category were removed.
                found = [*sales(curve, before), -surplus_change(curve, before, emptied, self.cap)]
                if after:
                    moved = list(map(np.subtract, sales(curve, after[0]), found))
                    found += [*moved, surplus_change(curve, before, after[0].shelves, self.cap)]
                for total, values in zip(totals.reshape(6, households, -1), found, strict=False):
                    add_by_household(total, before.row, values)
        return totals

    def _draws(self, demand: Demand, scenario: Scenario, cost: np.ndarray) -> np.ndarray:
        sums, before, after = np.zeros((self.draws, len(MEASURES), len(cost))), scenario.before, scenario.after
        if not len(before):
            return sums
        weight = sample_of(before, before.shelves.available | after.shelves.available)
        samples = [replace(side, weight=weight).take(weight > 0) for side in (before, after)]
        blocks = [[sample.take(span) for sample in samples] for span in samples[0].spans()]
        for total, drawn in zip(sums, demand.draws(self.draws), strict=True):
            for before, after in blocks:
                curve = drawn.curve(before)
                moved = map(np.subtract, sales(curve, after), sales(curve, before))
                change = [*moved, surplus_change(curve, before, after.shelves, self.cap, rough=True)]
                total += with_profit(np.stack([before.weight @ values for values in change]), cost)
        return sums


def _tables(work: _WhatIfTask, total: Sums, costs: pd.DataFrame, level: float) -> Tables:
    study, categories, items = work.study, work.changes.categories, costs.index.to_numpy()
    by_item, draws = (np.concatenate([total[name, one] for one in categories], -1) for name in ("items", "draws"))
    starts = np.searchsorted(study.catalogue.category_of[items], categories)
    by_category, category_draws = (np.add.reduceat(values, starts, -1) for values in (by_item, draws))
    changed, units = np.isin(items, work.changes.table["item"]), by_item[1, 0]
    displaced = -np.add.reduceat(units * changed, starts)
    groups = range(len(study.groups))
    ids = np.concatenate([total["ids", group_number] for group_number in groups])
    by_household = np.concatenate([total["households", group_number] for group_number in groups], -1)
    return {
        "total": pd.DataFrame(_columns(by_item.sum(-1, keepdims=True), draws.sum(-1, keepdims=True), level)),
        "categories": study.catalogue.categories[["category"]]
        .iloc[categories]
        .reset_index(drop=True)
        .assign(
            **_columns(by_category, category_draws, level),
            units_displaced=displaced,
            diversion_outside=safe_divide(-by_category[1, 0], displaced),
        ),
        "items": study.labels(items).assign(
            changed=changed,
            **_columns(by_item, draws, level),
            diversion=safe_divide(units * ~changed, displaced.repeat(study.catalogue.widths[categories])),
            **{name: column.to_numpy() for name, column in costs.items()},
        ),
        "households": pd.DataFrame(
            {"household_id": ids, "known_household": work.model.knows(ids), **_columns(by_household, None, level)}
        ).sort_values("household_id", ignore_index=True),
        "changes": work.changes.written.assign(trips=total["trips",].astype(int)),
    }


def _columns(sums: np.ndarray, draws: np.ndarray | None, level: float) -> dict[str, np.ndarray]:
    columns: dict[str, np.ndarray] = {}
    for n, name in enumerate(MEASURES):
        before, change = sums[:, n]
        # A removed item's sales are zero, and not what rounding leaves of the difference.
        after = np.where(np.abs(before + change) > 1e-10 * np.abs(before), before + change, 0.0)
        columns |= {f"{name}_before": before, f"{name}_after": after, f"{name}_change": change}
        if draws is not None:
            lower, upper = interval(change, draws[:, n], level)
            columns |= {f"{name}_change_lower": lower, f"{name}_change_upper": upper}
    return columns
