"""Which column says when a line was bought."""

import numpy as np

from nf_spark.cli.guessing.checks import agreement, neighbours
from nf_spark.cli.guessing.columns import Column
from nf_spark.cli.guessing.evidence import Candidate, Evidence, percent

# A date that comes earlier by more days than this is no step of the same order, but a birthday or a launch.
_LONGEST_DELIVERY = 45
_NOT_THE_PURCHASE = {"later", "bookkeeping", "period"}


def rank_times(evidence: Evidence) -> list[Candidate]:
    candidates = list(evidence.candidates("time"))
    for candidate in candidates:
        column = candidate.column
        if column.time_unit is None or (column.time_unit == "days" and column.concepts & _NOT_THE_PURCHASE):
            candidate.rule_out("it holds no dates")
        elif not candidate.named:
            candidate.require(_looks_like_times(column, evidence))
    fit = [candidate for candidate in candidates if not candidate.fault]
    for candidate in fit:
        _weigh(candidate, evidence)
    # A birthday comes first too, so only those that have passed the other checks can precede.
    plausible = [candidate for candidate in fit if not candidate.facts]
    for late in fit:
        for early in plausible:
            if lag := _lag(early.column, late.column):
                late.score -= 1.5
                late.facts.append(f'it comes {lag} after "{early.column.name}"')
                break
    return candidates


def _looks_like_times(column: Column, evidence: Evidence) -> bool:
    """Ids may be as large as serials or counts of seconds, but they are whole numbers that lie close together."""
    if column.time_unit == "days" or evidence.coverage(column.times) < 0.9:
        return False
    moments = np.unique(column.times[~np.isnan(column.times)])
    if column.time_unit == "excel":
        is_sorted = np.mean(np.diff(column.times) >= 0) > 0.95
        return column.has_fractions or bool(is_sorted and 10 * len(moments) < evidence.rows)
    return column.time_unit == "date" or bool(len(moments) > 1 and np.median(np.diff(moments)) > 2 / 86_400)


def _weigh(candidate: Candidate, evidence: Evidence) -> None:
    column = candidate.column
    days, filled = np.floor(column.times), evidence.coverage(column.times)
    candidate.score += 4 * (filled - 1) + 0.5 * column.has_time_of_day
    candidate.score -= 2 if column.time_unit == "days" else 0 if column.time_unit == "date" else 0.25
    if filled < 0.99:
        candidate.doubts.append(f"{percent(1 - filled)} of the lines have no readable time, and would be rejected")
    if column.concepts & _NOT_THE_PURCHASE:
        candidate.doubts.append("its name does not suggest the day of the purchase")
    if fact := _describes_something_else(days, evidence):
        candidate.score -= 3
        candidate.facts.append(fact)


def _describes_something_else(days: np.ndarray, evidence: Evidence) -> str | None:
    """Such as the export, a household, an item or a week."""
    calendar = np.unique(days[~np.isnan(days)])
    if len(calendar) < 2:
        return "it has one day" if evidence.is_large else None
    others = [np.floor(column.times) for column in evidence.columns if column.time_unit not in (None, "days")]
    for role, owner in (("household_id", "household"), ("item_id", "item")):
        keys = evidence.keys(role)
        if keys is not None and any(_never_changes(days, keys, other) for other in others):
            return f"it never changes for one {owner}"
    return "it has one day a week at most" if len(calendar) > 4 and np.diff(calendar).min() >= 7 else None


def _never_changes(days: np.ndarray, owners: np.ndarray, other_days: np.ndarray) -> bool:
    both = ~np.isnan(other_days)
    return (agreement(neighbours(np.where(both, owners, np.nan), apart=other_days), days) or 0) > 0.98


def _lag(early: Column, late: Column) -> str | None:
    """How long after `early` it comes, if the two are steps of one order."""
    first, second = early.times, late.times
    if not (early.has_time_of_day and late.has_time_of_day):
        first, second = np.floor(first), np.floor(second)
    lags = (second - first)[~np.isnan(second - first)]
    if not len(lags) or (lags < 0).mean() > 0.02 or (lags > 0).mean() < 0.3 or np.median(lags) > _LONGEST_DELIVERY:
        return None
    # The same time in another zone is always the same hours later.
    if lags.min() > 0.04 and lags.max() < 0.6 and np.allclose(48 * lags, np.round(48 * lags), atol=1e-4):
        return None
    lag = float(np.median(lags[lags > 0]))
    return f"{lag:.0f} days" if lag >= 1.5 else "up to a day"
