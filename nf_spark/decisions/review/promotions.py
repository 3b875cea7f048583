"""The `promotions` step."""

import logging
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import ndtri

from nf_spark.decisions.intervals import DIP_ERROR, SUBSTITUTION_ERROR, safe_divide
from nf_spark.decisions.outlook.money import Costs
from nf_spark.decisions.outlook.others import known_ids, other_items
from nf_spark.decisions.outlook.outlook import PAST_WEEKS, Outlook
from nf_spark.decisions.outlook.publish import dates, publish
from nf_spark.decisions.review.effects import causes_of, effects_of
from nf_spark.decisions.review.funding import Funding
from nf_spark.decisions.trust import Trust, as_text, flag_notes
from nf_spark.errors import NFSparkError
from nf_spark.evaluation.tables import Tables
from nf_spark.settings.load import SettingsLike, load_settings
from nf_spark.settings.outputs import claims_out
from nf_spark.settings.schema import Settings
from nf_spark.storage import PathLike

log = logging.getLogger(__name__)

VERDICTS = ("paid", "lost", "cannot tell", "no cost")
_ALL_WEEKS = 2**16
_SUMMED = ["units", "baseline_units", "lift_units", "rivals_lost_units", "dip_units", "net_profit"]


@claims_out
def promotions(model: PathLike, panel: PathLike, out: PathLike | None = None, settings: SettingsLike = None) -> Tables:
    """Review each past promotion: its lift by cause, what rivals lost, the dip afterwards, and its net profit.

    The tables are events, categories and total. They are also written to `out` if it is given.
    """
    resolved = load_settings(settings)
    return promotions_of(Outlook.open(model, panel, resolved, 1, weeks_needed(resolved)), out)


def weeks_needed(settings: Settings) -> int:
    """Further weeks before those that are reviewed tell the level of sales."""
    return _ALL_WEEKS if settings.review.weeks is None else settings.review.weeks + PAST_WEEKS


def promotions_of(outlook: Outlook, out: PathLike | None) -> Tables:
    study, settings, wanted = outlook.study, outlook.settings, outlook.settings.review
    if not (study.panel.has_regular_prices or study.panel.promotion_features):
        raise NFSparkError(
            "The panel has neither regular prices nor promotion records, so no promotion can be told from a regular "
            "price. Prepare it with panel.preset=store, or with a section promotions."
        )
    categories, costs = (
        study.categories(wanted.categories, "review.categories"),
        Costs.of(outlook, other_items(outlook)),
    )
    funding = Funding.read(wanted.funding, known_ids(outlook), settings.files)

    log.info("Reviewing the promotions of %s categories", f"{len(categories):,}")
    parts, covered = zip(*outlook.each(partial(effects_of, costs), categories), strict=True)
    found = pd.concat(parts, ignore_index=True)
    if len(found) and wanted.weeks:
        found = found[found.end > outlook.origin - 7 * wanted.weeks].reset_index(drop=True)
    if found.empty:
        raise NFSparkError(
            f"There is no promotion to review: none would have sold {wanted.min_units:g} units at its regular price. "
            "Check review.min_units, review.weeks and review.categories."
        )
    item = found["item"].to_numpy(int)
    labels = study.labels(item)
    found["funding"], found["fixed_cost"], notes = funding.by_event(outlook, found.join(labels))
    flags = Trust(study, settings).flags(item, None, costs.are_assumed(labels.item_id))
    flags["cut_short"] = (found.start == outlook.first) | (found.end == outlook.origin)
    events = labels.join(_events(found, settings.intervals.level)).assign(flags=as_text(flags))
    events = events.sort_values(["start", "category", "item_id"], ascending=[False, True, True], ignore_index=True)

    tables = {"events": events, "categories": _sums(events, events.category).reset_index()}
    tables["total"] = _sums(events, np.zeros(len(events))).reset_index(drop=True)
    reviewed, promoted = np.sum(covered, 0)
    notes.append(
        f"Events that would have sold under {wanted.min_units:g} units anyway are left out. They have "
        f"{1 - safe_divide(reviewed, promoted):.0%} of the units that were sold on promotion."
    )
    if unused := [
        name for name in causes_of(study.panel.promotion_features)[1:] if name not in outlook.model.promotion_features
    ]:
        notes.append(
            f"The model does not use {', '.join(unused)}, so their lift is put down to price or is unexplained."
        )
    notes += [
        *costs.notes(labels.item_id.drop_duplicates()),
        *flag_notes(flags, labels.item_id.to_numpy(), "promoted items"),
    ]
    metrics = tables["total"].iloc[0].to_dict()
    period = {"first_day": str(events.start.min()), "last_day": str(events.end.max()), "weeks": None}
    facts = {**period, "level": settings.intervals.level}
    return publish("promotions", outlook, tables, out, notes, metrics, facts, exact=["events"])


def _events(found: pd.DataFrame, level: float) -> pd.DataFrame:
    lift, causes = found.units - found.baseline_units, found.filter(like="lift_")
    rivals = lift * found.diversion
    dip, margin = (lift - rivals) * found.dip_share, found.regular_price - found.cost
    money = pd.DataFrame(
        {
            "profit": found.revenue - found.units * found.cost,
            "baseline_profit": found.baseline_units * margin,
            "rivals_lost_profit": rivals * found.rival_margin,
            "dip_profit": dip * found.usual_margin,
        }
    ).where(found.cost.notna(), axis=0)
    net = money.profit - money.drop(columns="profit").sum(axis=1) + found.funding - found.fixed_cost
    # What it changes if one more of the units would have been sold anyway.
    each = margin - found.diversion * found.rival_margin - (1 - found.diversion) * found.dip_share * found.usual_margin
    errors = each * found.baseline_error, SUBSTITUTION_ERROR * money.rivals_lost_profit, DIP_ERROR * money.dip_profit
    half = ndtri((1 + level) / 2) * np.linalg.norm(errors, axis=0)
    return found[["zones"]].assign(
        start=dates(found.start),
        end=dates(found.end - 1),
        **found[["regular_price", "price", "cost", "units", "baseline_units"]],
        lift_units=lift,
        **causes,
        lift_unexplained=lift - causes.sum(axis=1),
        rivals_lost_units=rivals,
        dip_units=dip,
        revenue=found.revenue,
        **money,
        **found[["funding", "fixed_cost"]],
        net_profit=net,
        net_profit_lower=net - half,
        net_profit_upper=net + half,
        verdict=np.select([net > half, net < -half, net.notna()], VERDICTS[:3], VERDICTS[3]),
    )


def _sums(events: pd.DataFrame, group: pd.Series | np.ndarray) -> pd.DataFrame:
    counts = pd.DataFrame({"events": 1} | {name.replace(" ", "_"): events.verdict == name for name in VERDICTS})
    return counts.join(events[_SUMMED]).groupby(group).sum(min_count=1)
