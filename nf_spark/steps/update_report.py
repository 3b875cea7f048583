"""What an update reports: how the old model and its forecast fared, what moved, and whether to fit afresh."""

import logging
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from nf_spark.estimators.folder import StoredEstimator
from nf_spark.panel.read import Panel
from nf_spark.steps.update_checks import RecentTrips, compare_elasticities, score_new_weeks
from nf_spark.steps.update_forecast import STEADY_UNITS, review_forecast
from nf_spark.storage import write_text
from nf_spark.tables.csv_files import write_csv
from nf_spark.tracking.runs import Run
from nf_spark.training.curves import read_records

log = logging.getLogger(__name__)

# An elasticity has moved if it changes by both of these: in itself, and as a share.
_LEAST_MOVE, _LEAST_RELATIVE_MOVE = 0.2, 0.15
# A fresh fit is due past these shares: of purchases since the last one, of recent purchases that are of new items, of
# the best sellers whose elasticities moved, and of the old model's trips that the panel lacks.
_MOST_UNSEEN, _MOST_NEW_ITEMS, _MOST_MOVED, _MOST_LOST = 0.4, 0.2, 0.5, 0.25


def last_trained_day(model: StoredEstimator) -> int:
    """A model of an earlier release does not record it, and may then be taken to end up to six days late."""
    if day := model.manifest.get("last_trained_day"):
        return int(np.datetime64(day, "D").astype(int))
    return model.design.recall.basis.last_day if model.design.recall else int(model.design.reference.weeks[-1]) + 6


class Lineage(NamedTuple):
    """`new_share` of the training purchases are new in this update, and `since_fresh_fit` in all of them together."""

    from_model: str
    new_share: float
    since_fresh_fit: float

    @staticmethod
    def of(old: StoredEstimator, new: StoredEstimator) -> "Lineage":
        shares = [record["new_share"] for record in read_records(new.path) if "new_share" in record]
        if not shares:
            return Lineage(old.manifest["id"], 0.0, 0.0)
        before = old.manifest.get("update", {}).get("since_fresh_fit", 0.0)
        return Lineage(old.manifest["id"], shares[0], 1 - (1 - before) * (1 - shares[0]))


@dataclass
class _Report:
    """`reasons` are those to fit afresh."""

    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    metrics: dict[str, float] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    reasons: list[str] = field(default_factory=list)


def write_report(
    old: StoredEstimator, panel: Panel, new: StoredEstimator, run: Run, forecast: pd.DataFrame | None
) -> dict[str, Any]:
    """Write the folder `update` in the new model's, and return what its manifest says."""
    log.info("Comparing the old model with the new weeks and the new model")
    report, recent = _Report(), RecentTrips(panel, old, last_trained_day(new))
    _changes(report, old, new)
    _new_weeks(report, old, recent)
    if forecast is not None:
        _forecast(report, forecast, panel)
    if new.has_price_term:
        _elasticities(report, compare_elasticities(old, new, recent))
    _verdict(report, old, new)
    (folder := new.path / "update").mkdir()
    for name, table in report.tables.items():
        write_csv(table, folder / f"{name}.csv")
    write_text(folder / "notes.txt", "".join(f"{note}\n" for note in report.notes))
    run.log_metrics({f"update/{name}": float(value) for name, value in report.metrics.items() if np.isfinite(value)})
    run.log_tables(folder, "update")
    run.log_file(folder / "notes.txt", "update")
    return {"fit_afresh": bool(report.reasons), "notes": report.notes}


def _changes(report: _Report, old: StoredEstimator, new: StoredEstimator) -> None:
    def parts(model: StoredEstimator) -> dict[str, pd.Index]:
        found = {
            "households": model.households.ids,
            "items": model.items.item_id,
            "categories": model.catalogue.categories.category,
            "zones": model.design.zones,
            "promotion features": list(model.promotion_features),
        }
        return {name: pd.Index(values, object) for name, values in found.items()}

    rows = [
        (name, len(before), len(after.difference(before)), len(before.difference(after)), len(after))
        for (name, before), after in zip(parts(old).items(), parts(new).values(), strict=True)
    ]
    report.tables["changes"] = pd.DataFrame(rows, columns=["what", "before", "new", "gone", "after"])
    before, now = (np.datetime64(last_trained_day(model), "D") for model in (old, new))
    report.notes.append(f"The model is now trained up to {now}. The old one was trained up to {before}.")
    trips, kept = (model.households.trips().sum() for model in (old, new))
    if kept < (1 - _MOST_LOST) * trips:
        note = (
            f"The panel has only {kept / trips:.0%} as much history as the old model had. The new model's purchase "
            "history, quantities and price effects rest on this panel alone, so prepare it from the earlier logs too."
        )
        log.warning(note)
        report.notes.append(note)
        report.reasons.append("the panel lacks much of the old model's history")


def _new_weeks(report: _Report, old: StoredEstimator, recent: RecentTrips) -> None:
    after = last_trained_day(old)
    everyones, scores = recent.after(after), score_new_weeks(old, recent, after)
    if not scores.sold.sum():
        report.notes.append("There are no later purchases on which to score the old model.")
        return
    weeks = scores.assign(week=after + 1 + (scores.day - after - 1) // 7 * 7, trips=1).groupby("week")
    table = weeks[["trips", "purchases", "log_likelihood", "sold", "predicted"]].sum().reset_index()
    report.tables["new_weeks"] = table.assign(
        week=table.week.to_numpy().astype("datetime64[D]").astype(object),
        purchases=table.purchases.astype(int),
        log_likelihood=table.log_likelihood / table.purchases.replace(0, np.nan),
        error=table.predicted / table.sold.replace(0, np.nan) - 1,
    )
    own = scores.groupby("household")[["sold", "predicted"]].sum()
    ratio, score = own.predicted.sum() / own.sold.sum(), scores.log_likelihood.sum() / scores.purchases.sum()
    spread = np.sqrt(np.square(own.predicted - ratio * own.sold).sum()) / own.sold.sum()
    new_items = 1 - np.isin(everyones.item, recent.numbers_in_panel(old)).mean()
    new_households = 1 - recent.known(everyones)[everyones.buyer].mean()
    report.metrics |= {"old_total_ll": score, "old_sales_error": ratio - 1, "new_items_share": new_items}
    report.notes.append(
        f"On {len(scores):,} of the new trips, one trip ahead, the old model's "
        f"{'units' if old.has_quantities else 'purchases'} were off by {ratio - 1:+.1%} (standard error {spread:.1%}), "
        f"and its log-likelihood per purchase was {score:.3f}. That leaves out the items and households that it did "
        f"not know, which have {new_items:.1%} and {new_households:.1%} of the new purchases."
    )
    if new_items > _MOST_NEW_ITEMS:
        report.reasons.append(f"{new_items:.0%} of the new purchases are of new items")


def _forecast(report: _Report, forecast: pd.DataFrame, panel: Panel) -> None:
    if (review := review_forecast(forecast, panel)) is None:
        report.notes.append("The panel has no week of the forecast in full, so the forecast is not checked.")
        return
    report.tables |= {"forecast_weeks": review.weeks, "forecast_items": review.items}
    total = review.weeks.drop(columns="week").sum().replace({0: np.nan})
    units, revenue = (total[f"forecast_{name}"] / total[f"sold_{name}"] - 1 for name in ("units", "revenue"))
    coverage = review.weeks.within_interval.sum() / total.steady_rows
    report.metrics |= {"forecast_units_error": units, "forecast_revenue_error": revenue, "forecast_coverage": coverage}
    note = (
        f"In {len(review.weeks)} of its {forecast.day.nunique()} weeks, the forecast was off by {units:+.1%} in units "
        f"and {revenue:+.1%} in revenue, which includes any departure from its plan."
    )
    if np.isfinite(coverage):
        note += (
            f" Its intervals held {coverage:.0%} of the {total.steady_rows:,.0f} item-weeks with a forecast of "
            f"{STEADY_UNITS} units or more."
        )
    if review.left_out:
        note += f" The panel lacks items with {review.left_out:.1%} of its units, so those are left out."
    report.notes.append(note)


def _elasticities(report: _Report, table: pd.DataFrame) -> None:
    if table.empty:
        report.notes.append("The two models share no item with recent sales, so no elasticities are compared.")
        return
    table = table.assign(moved=table.change.abs() > (_LEAST_RELATIVE_MOVE * table.before.abs()).clip(_LEAST_MOVE))
    report.tables["elasticities"] = table.sort_values("change", key=np.abs, ascending=False, ignore_index=True)
    before, after, moved = table.before.median(), table.after.median(), table.moved
    report.metrics |= {"elasticity_before": before, "elasticity_after": after, "elasticities_moved": moved.sum()}
    report.notes.append(
        f"The elasticities of {moved.sum()} of the {len(table)} best sellers moved by more than {_LEAST_MOVE} and "
        f"{_LEAST_RELATIVE_MOVE:.0%}. Their median went from {before:.2f} to {after:.2f}."
    )
    if moved.mean() > _MOST_MOVED:
        report.reasons.append("most best sellers' elasticities moved")


def _verdict(report: _Report, old: StoredEstimator, new: StoredEstimator) -> None:
    if new.design.settings.estimator != "nested-factorization":
        report.reasons.clear()
        report.notes.append("This preset has no warm start, so the update was a fresh fit.")
        return
    unseen = Lineage.of(old, new).since_fresh_fit
    since = f"{unseen:.0%} of the training purchases have come since the last fresh fit"
    report.reasons += [since] if unseen > _MOST_UNSEEN else []
    for record in read_records(new.path):
        if record.get("unconverged"):
            report.reasons.append(f"the {record['stage']} stage's price coefficients were still moving")
    report.metrics |= {"since_fresh_fit": unseen, "fit_afresh": bool(report.reasons)}
    if report.reasons:
        report.notes.append(f"Fit afresh with `train`: {'; '.join(report.reasons)}.")
    else:
        report.notes.append(f"There is no need to fit afresh: {since}, and one is due at {_MOST_UNSEEN:.0%}.")
