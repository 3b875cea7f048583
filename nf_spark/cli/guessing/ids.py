"""Which columns name the receipt, the household, the item, its category and the store."""

import numpy as np

from nf_spark.cli.guessing.checks import (
    ENOUGH,
    agreement,
    combined,
    counts_lines,
    distinct,
    kappa,
    neighbours,
    returning_share,
)
from nf_spark.cli.guessing.evidence import Candidate, Evidence, percent
from nf_spark.cli.guessing.money import money_readings

# In a shorter sample, it is no surprise if nobody comes back.
_DAYS_TO_COME_BACK = 7


def _id_candidates(evidence: Evidence, role: str, opaque: bool = True) -> list[Candidate]:
    """Ids are better the more lines have one."""
    candidates = list(evidence.candidates(role, opaque))
    for candidate in candidates:
        column = candidate.column
        filled = evidence.coverage(column.keys)
        candidate.score += 3 * (filled - 1)
        # A code may be written 1.2, so a good name outweighs this.
        candidate.require(column.looks_like_ids)
        candidate.score -= column.has_fractions
        if evidence.is_large and len(column.labels) == 1 and role != "category":
            candidate.rule_out("it has one value")
        if filled < 0.95:
            candidate.facts.append(f"{percent(1 - filled)} of the lines have none")
    return candidates


def rank_receipts(evidence: Evidence) -> list[Candidate]:
    candidates = _id_candidates(evidence, "receipt")
    days, households = evidence.days, evidence.keys("household_id")
    for candidate in (candidate for candidate in candidates if not candidate.fault):
        keys = candidate.column.keys
        receipts = evidence.receipts(keys)
        count, lines = distinct(receipts), int((~np.isnan(receipts)).sum())
        one_household = None if households is None else agreement(neighbours(receipts), households)
        one_day = None if days is None else agreement(neighbours(keys), days)
        if evidence.coverage(keys) < 0.9:
            candidate.rule_out("too many lines have none")
        elif count == lines:
            candidate.rule_out("no two lines share one")
        elif one_household is not None and one_household < 0.95:
            candidate.rule_out("one of them has several households on a day")
        elif households is not None and distinct(keys) == distinct(households) == distinct(combined(keys, households)):
            candidate.require(False)
            if (one_day or 1) < 0.9:
                candidate.rule_out("it has one value for each household")
        candidate.require((one_day or 0) > 0.98 and count >= ENOUGH and _is_brief(keys, evidence))
        candidate.score += count / max(1, lines) / 2
        candidate.facts.append(f"{lines / max(1, count):.1f} lines each")
    return candidates


def _is_brief(keys: np.ndarray, evidence: Evidence) -> bool:
    """Whether each group's lines are within minutes, and many groups share a day: a receipt, and not a shift."""
    times = evidence.times
    if times is None:
        return False
    earlier, later = neighbours(keys, times)
    gaps = 24 * 60 * (times[later] - times[earlier])
    return bool(np.nanquantile(gaps, 0.9) < 5 and distinct(keys) > 1.2 * distinct(np.floor(times)))


def rank_households(evidence: Evidence) -> list[Candidate]:
    candidates = _id_candidates(evidence, "household_id")
    fit = [candidate for candidate in candidates if not candidate.fault]
    days = evidence.days
    occasions = evidence.baskets() if "receipt" in evidence.guesses else days
    is_long = days is not None and distinct(days) >= _DAYS_TO_COME_BACK
    counts = [distinct(candidate.column.keys) for candidate in fit]
    shares = [None if occasions is None else returning_share(one.column.keys, occasions) for one in fit]
    most_returning = max((count for count, share in zip(counts, shares, strict=True) if share), default=0)
    for candidate, count, share in zip(fit, counts, shares, strict=True):
        _check_household(candidate, evidence)
        candidate.require(share and count >= ENOUGH // 2)
        candidate.score += 0 if candidate.named else count / max(1, *counts)
        if share:
            candidate.facts.insert(0, f"{percent(share)} of {count:,} come back")
        elif share is not None and is_long:
            candidate.score -= 6
            candidate.doubts.append(f"none of {count:,} comes back, so it may be a key that is new with each order")
        elif share is not None:
            # A few cashiers come back sooner than any household.
            candidate.score -= 2 * (2 * most_returning > count)
            candidate.facts.insert(0, "none comes back within so short a sample")
    return candidates


def _check_household(candidate: Candidate, evidence: Evidence) -> None:
    """A household has whole receipts, buys various items, and stays away on most days."""
    keys, days, items = candidate.column.keys, evidence.days, evidence.keys("item_id")
    has_receipts = "receipt" in evidence.guesses
    is_timed = days is not None and evidence.guesses["time"].column.has_time_of_day
    baskets = evidence.baskets() if has_receipts else evidence.times if is_timed else None
    if baskets is not None and (whole := kappa(neighbours(baskets), keys)) is not None and whole < 0.5:
        candidate.require(False)
        if has_receipts:
            candidate.score -= 2
            candidate.facts.append("it changes within a receipt")
    candidate.require(items is None or (kappa(evidence.sales_of(items), keys) or 0) < 0.5)
    if days is not None and distinct(combined(keys, days)) > 0.6 * distinct(keys) * distinct(days):
        candidate.require(False)
        if distinct(days) >= _DAYS_TO_COME_BACK and evidence.is_large:
            candidate.score -= 2
            candidate.doubts.append("each of them is there on most days, as a cashier or a store would be")


def rank_items(evidence: Evidence) -> list[Candidate]:
    candidates = _id_candidates(evidence, "item_id")
    baskets, prices = evidence.baskets(), list(money_readings(evidence))
    fit = [candidate for candidate in candidates if not candidate.fault]
    for candidate in fit:
        column = candidate.column
        if baskets is not None and column.numbers is not None and counts_lines(baskets, column.numbers):
            candidate.rule_out("it counts the lines of a receipt")
        elif evidence.is_large and column.counts.max() == 1:
            candidate.score -= 4
            candidate.doubts.append("no value occurs twice, so it may number the rows")
        sales = evidence.sales_of(column.keys)
        scores = [kappa(sales, price) for source, price in prices if source is not column]
        steady = max((score for score in scores if score is not None), default=None)
        candidate.require((steady or 0) > 0.3)
        candidate.score += 3 * (0.5 if steady is None else steady)
        if steady is not None and steady < 0.15:
            candidate.facts.append("it does not have one price at a time")
        candidate.facts.insert(0, f"{len(column.labels):,} values")
    return candidates


def rank_categories(evidence: Evidence) -> list[Candidate]:
    candidates = _id_candidates(evidence, "category")
    items = evidence.keys("item_id")
    for candidate in (candidate for candidate in candidates if not candidate.fault):
        column = candidate.column
        count = len(column.labels)
        fixed = None if items is None else kappa(neighbours(items), column.keys)
        is_coarser = items is not None and 1.5 * count <= distinct(items)
        candidate.require((fixed or 0) > 0.95 and is_coarser and (count > 2 or column.numbers is None))
        is_weak = not column.concepts & {"category", "group", "department"}
        if fixed is not None and fixed < 0.7:
            candidate.rule_out("it changes from one sale of an item to the next")
        elif (
            candidate.named and is_weak and "brand" not in column.concepts and not (fixed or "item" in column.concepts)
        ):
            candidate.rule_out("nothing shows that it describes the item")
        elif evidence.is_large and count == 1:
            candidate.score -= 2.75
            candidate.doubts.append("it has one value")
        elif evidence.is_large and items is not None and count >= distinct(items):
            candidate.score -= 2
            candidate.doubts.append("it has as many values as there are items")
        if "brand" in column.concepts:
            candidate.doubts.append("a brand's items are seldom substitutes, so a product table would do better")
        candidate.score += 0 if candidate.named else count / max(1, evidence.rows)
        candidate.facts.insert(0, f"{count:,} values")
    return candidates


def rank_zones(evidence: Evidence) -> list[Candidate]:
    candidates = _id_candidates(evidence, "zone", opaque=False)
    for candidate in (candidate for candidate in candidates if not candidate.fault):
        column = candidate.column
        whole_baskets = kappa(evidence.lines_of_baskets(), column.keys)
        if column.filled.sum() < 0.995 * evidence.rows:
            candidate.rule_out("some lines have none, and would be rejected")
        elif len(column.labels) < 2:
            candidate.rule_out("it has one value")
        elif whole_baskets is not None and whole_baskets < 0.7:
            candidate.rule_out("it changes within a receipt")
        elif evidence.is_large and 4 * len(column.labels) > evidence.rows:
            candidate.rule_out("it has too many values for a store")
        candidate.facts.insert(0, f"{len(column.labels):,} values")
    return candidates
