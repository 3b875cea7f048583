"""The `forecast` step."""

import logging

import numpy as np
import pandas as pd

from nf_spark.decisions.change_files import Horizon, read_changes
from nf_spark.decisions.forecasting.backtest import backtest, of_last_weeks
from nf_spark.decisions.forecasting.offers import Planned
from nf_spark.decisions.forecasting.predicted import Predicted
from nf_spark.decisions.forecasting.tables import ForecastTables
from nf_spark.decisions.outlook.money import Costs
from nf_spark.decisions.outlook.others import all_sales_factor, other_items
from nf_spark.decisions.outlook.outlook import Outlook
from nf_spark.decisions.outlook.publish import publish
from nf_spark.decisions.outlook.steady import MEASURES
from nf_spark.decisions.trust import Trust, flag_notes
from nf_spark.errors import NFSparkError
from nf_spark.evaluation.tables import Tables
from nf_spark.settings.load import SettingsLike, load_settings
from nf_spark.settings.outputs import claims_out
from nf_spark.storage import PathLike
from nf_spark.tables import TableLike

log = logging.getLogger(__name__)

# The most rows of the table by zone that are written unasked.
_ZONE_ROWS = 20_000_000
_IDLE = "{:,} rows of the plan, such as {}, are for items that are off sale. Set available to true to bring one back."


@claims_out
def forecast(
    model: PathLike,
    panel: PathLike,
    out: PathLike | None = None,
    settings: SettingsLike = None,
    *,
    weeks: int = 4,
    plan: TableLike | None = None,
) -> Tables:
    """Units, revenue and profit in the `weeks` after the panel's last trip, with predictive intervals.

    A `plan` is a what-if's table of changes. What it leaves out is at its regular price, with no promotion, which is
    also the baseline. The tables are items, categories, weeks and total; zones if the panel has several; and backtest
    if `forecast.backtest` asks for it. They are also written to `out` if it is given.
    """
    return forecast_of(Outlook.open(model, panel, load_settings(settings), weeks), plan, out)


def forecast_of(
    outlook: Outlook, plan: TableLike | None, out: PathLike | None, tested: Outlook | None = None
) -> Tables:
    """The backtest is of `tested`, if that is given: an earlier model's, which has not seen the last weeks."""
    study, settings = outlook.study, outlook.settings
    categories, others = study.categories(settings.forecast.categories, "forecast.categories"), other_items(outlook)
    costs, items, offers = Costs.of(outlook, others), study.items_of(categories), Planned()
    idle: list[str] = []
    if plan is not None:
        horizon = Horizon(outlook.origin, outlook.origin + 7 * outlook.weeks - 1, others.item_id)
        offers = Planned(changes := read_changes(plan, study, outlook.model, settings.files, horizon))
        if len(beyond := changes.table["where"][~changes.table.category.isin([-1, *categories])]):
            raise NFSparkError(f"In {beyond.iloc[0]}, the item's category is not among forecast.categories.")
        rows = changes.table[changes.table["item"] >= 0]
        gone = np.isnan(outlook.prices[rows["item"]]) & ~rows["item"].isin(rows["item"][rows.available.notna()])
        idle = [_IDLE.format(gone.sum(), where) for where in rows["where"][gone][:1]]
    if settings.forecast.categories != "all":
        others = others[others.category.isin(settings.forecast.categories)]
    too_many = len(items) * len(outlook.zones) * outlook.weeks > _ZONE_ROWS
    by_zone = (
        len(outlook.zones) > 1 and not too_many if settings.forecast.by_zone == "auto" else settings.forecast.by_zone
    )

    log.info("Forecasting %s items for %d weeks", f"{len(items):,}", outlook.weeks)
    predicted = Predicted.of(outlook, categories, offers, bool(by_zone))
    found = ForecastTables(outlook, predicted, items, others, costs, Trust(study, settings))
    tables = {"items": found.items(), "categories": found.categories(), "weeks": found.weeks(), "total": found.total()}
    notes = [_scale(outlook, tables), *idle, *_notes(found, tables), *costs.notes(found.labels.item_id)]
    if by_zone:
        tables["zones"] = found.zones()
    elif len(outlook.zones) > 1 and settings.forecast.by_zone:
        notes.append(f"The table by zone would have over {_ZONE_ROWS:,} rows. forecast.by_zone=true writes it.")
    metrics = {name: tables["total"][name].iloc[0] for name in MEASURES}
    if tested or settings.forecast.backtest:
        if past := of_last_weeks(tested or outlook):
            log.info("Backtest on the last %d weeks", past.weeks)
            ours = (table := backtest(past, categories)).iloc[0]
            tables["backtest"] = table
            metrics |= {f"backtest_{name}": ours[name] for name in ("total_error", "relative_deviance", "coverage")}
        else:
            notes.append(
                "There is no backtest: the model was trained on the panel's last week, or the panel is too short."
            )
    facts = {"level": settings.forecast.level, "planned": plan is not None}
    return publish("forecast", outlook, tables, out, notes, metrics, facts, exact=["items"], large=["zones"])


def _scale(outlook: Outlook, tables: Tables) -> str:
    """Adds all_sales_factor to the categories and the total, and says what it is."""
    factor, categories = all_sales_factor(outlook), tables["categories"]
    categories["all_sales_factor"] = factor.reindex(categories.category).fillna(factor.median()).to_numpy()
    whole = tables["total"]["all_sales_factor"] = (
        categories.revenue @ categories.all_sales_factor / max(categories.revenue.sum(), 1e-300)
    )
    if np.isnan(whole):
        return "The figures are of the panel's households. The panel does not say what share of all sales is theirs."
    return (
        f"The figures are of the panel's households. Over the last weeks, all receipts in the log came to {whole:.2f} "
        "times theirs: multiply by all_sales_factor. Sales that are not in the log are not in that factor."
    )


def _notes(found: ForecastTables, tables: Tables) -> list[str]:
    weeks, items, notes = tables["weeks"], tables["items"], []
    if len(new := weeks[weeks.no_precedent != ""]):
        what = ", ".join(pd.unique(new.no_precedent.str.split(", ").explode()))
        notes.append(
            f"There is no precedent for {len(new)} of the {len(weeks)} weeks: the panel has never seen {what}."
        )
    if len(found.others):
        share = 1 - tables["total"].share_in_model.iloc[0]
        notes.append(
            f"{len(found.others):,} items, with {share:.1%} of revenue, are outside the model and get a recent mean."
        )
    # Doubt about prices matters only where the plan changes them.
    lifted = found.repriced
    return notes + flag_notes(
        found.flags.drop(columns="no_precedent")[lifted], items.item_id.to_numpy()[lifted], "planned items"
    )
