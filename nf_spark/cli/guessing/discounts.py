"""Which column gives a line's regular price, or its discount. Either is mapped only where the values bear it out."""

import numpy as np

from nf_spark.cli.guessing.checks import ENOUGH, close, scales_with_quantity
from nf_spark.cli.guessing.columns import Column
from nf_spark.cli.guessing.evidence import Candidate, Evidence, percent
from nf_spark.cli.guessing.money import describes_receipt, is_before_discounts, number_candidates, positive, unit_prices

GROSS = "the price is before this discount"


def rank_regular_prices(evidence: Evidence) -> list[Candidate]:
    if "money" not in evidence.guesses:
        return []
    paid, candidates = unit_prices(evidence.guesses["money"], evidence), []
    sales, quantity = evidence.sales_of(evidence.keys("item_id")), evidence.quantity
    for candidate in number_candidates(evidence, "regular_price"):
        regular, is_explicit = positive(candidate.column), "regular" in candidate.column.concepts
        # A blank means no cut.
        filled = np.where(np.isnan(regular) & is_explicit, paid, regular)
        is_total = quantity is not None and scales_with_quantity(sales, regular, quantity)
        if not is_total and is_before_discounts(filled, paid, evidence):
            cut = (regular > paid) & ~close(regular, paid)
            candidate.facts.append(f"{percent(cut.mean())} of the lines are below it")
        elif is_explicit:
            candidate.rule_out("it is not the price of one unit, with cuts from time to time")
        else:
            continue
        candidates.append(candidate)
    return candidates


def rank_discounts(evidence: Evidence) -> list[Candidate]:
    if "money" not in evidence.guesses:
        return []
    candidates = number_candidates(evidence, "discount", opaque=False)
    for candidate in candidates:
        if not candidate.fault and candidate.column.numbers is not None:
            _check_discount(candidate, np.abs(np.nan_to_num(candidate.column.numbers)), evidence)
    return candidates


def _check_discount(candidate: Candidate, off: np.ndarray, evidence: Evidence) -> None:
    shares = _restores(off, evidence)
    best = max(shares, key=shares.__getitem__)
    if shares["net"] < 0.4 and describes_receipt(np.where(off > 0, off, np.nan), evidence):
        candidate.rule_out("it is a receipt's discount, and not a line's")
    elif shares[best] < 0.4:
        candidate.rule_out("the sample does not show that it comes off the regular price")
    elif best == "gross" and _can_be_added(candidate.column, evidence):
        candidate.is_added = True
    elif best != "net":
        faults = {"gross": GROSS, "rate": "it is a rate, and not money", "unit": "it is per unit, and not per line"}
        candidate.rule_out(faults[best])
    elif "regular_price" in evidence.guesses:
        candidate.rule_out("the regular price says the same")
    candidate.score += shares["net"]
    candidate.facts.append(f"{percent((off > 0).mean())} of the lines have one")


def _can_be_added(discount: Column, evidence: Evidence) -> bool:
    """`amount` may list columns to add up, so a discount that is written below 0 can come off it."""
    paid = evidence.guesses["money"]
    is_negative = np.isnan(positive(discount) + positive(paid.column)).all()
    return bool(paid.is_total and is_negative and "regular_price" not in evidence.guesses)


def _restores(off: np.ndarray, evidence: Evidence) -> dict[str, float]:
    """For each way to undo a discount, how often it gives the same price before and after the discount changed."""
    paid = unit_prices(evidence.guesses["money"], evidence)
    per_unit = off / (1 if evidence.quantity is None else evidence.quantity)
    earlier, later = evidence.sales_of(evidence.keys("item_id"))
    changed = (off[earlier] != off[later]) & (np.abs(per_unit[earlier] - per_unit[later]) > 0.005)
    changed &= ~np.isnan(paid[earlier] + paid[later])
    rate = off / (1 if off.max(initial=0) <= 1 else 100)
    regular = {"net": paid + per_unit, "gross": paid, "rate": paid / np.where(rate < 1, 1 - rate, np.nan)}
    regular["unit"] = paid + off
    if changed.sum() < ENOUGH // 4:
        return dict.fromkeys(regular, 0.0)
    return {way: float(close(price[earlier], price[later])[changed].mean()) for way, price in regular.items()}
