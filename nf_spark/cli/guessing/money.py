"""Which columns hold a line's quantity, and what was paid for it."""

from collections.abc import Iterator

import numpy as np

from nf_spark.cli.guessing.checks import (
    ENOUGH,
    agreement,
    close,
    counts_lines,
    is_product,
    kappa,
    neighbours,
    scales_with_quantity,
)
from nf_spark.cli.guessing.columns import Column
from nf_spark.cli.guessing.evidence import Candidate, Evidence, percent


def number_candidates(evidence: Evidence, role: str, opaque: bool = True) -> list[Candidate]:
    candidates = list(evidence.candidates(role, opaque))
    for candidate in candidates:
        if (numbers := candidate.column.numbers) is None:
            candidate.rule_out("it holds no numbers")
        elif evidence.is_large and not np.nan_to_num(numbers).any():
            candidate.rule_out("it is always 0")
    return candidates


def positive(column: Column) -> np.ndarray:
    """NaN for all but the numbers above 0."""
    numbers = np.full(len(column.codes), np.nan) if column.numbers is None else column.numbers
    return np.where(numbers > 0, numbers, np.nan)


def unit_prices(candidate: Candidate, evidence: Evidence) -> np.ndarray:
    quantity = evidence.quantity
    return positive(candidate.column) / (quantity if candidate.is_total and quantity is not None else 1)


def _rounded(prices: np.ndarray) -> np.ndarray:
    """To three significant digits, since a total over a weight is not exact."""
    scale = 10.0 ** (2 - np.floor(np.log10(prices)))
    return (prices * scale + 1e-6).round() / scale


def _looks_like_money(column: Column, evidence: Evidence) -> bool:
    """Whole numbers may be ids, unless they are multiples of the quantity, as totals in cents are."""
    if column.has_fractions or (quantity := evidence.quantity) is None:
        return column.has_fractions
    several = quantity > 1
    return bool(several.sum() >= ENOUGH and (positive(column)[several] % quantity[several] == 0).mean() > 0.9)


def money_readings(evidence: Evidence) -> Iterator[tuple[Column, np.ndarray]]:
    """Every way to get unit prices that the names and the kinds of values allow."""
    for candidate in number_candidates(evidence, "money"):
        if not candidate.fault and (candidate.named or _looks_like_money(candidate.column, evidence)):
            yield candidate.column, _rounded(positive(candidate.column))
            if evidence.quantity is not None:
                yield candidate.column, _rounded(positive(candidate.column) / evidence.quantity)


def describes_receipt(values: np.ndarray, evidence: Evidence) -> bool:
    """Whether a receipt's lines all repeat one value, or only one of them has any."""
    earlier, later = lines = evidence.lines_of_baskets()
    if (kappa(lines, values) or 0) > 0.9:
        return True
    given = ~np.isnan(values)
    is_once = (given[earlier] | given[later]).sum() >= ENOUGH and not (given[earlier] & given[later]).any()
    return bool(is_once and not (given[earlier].any() and given[later].any()))


def rank_quantities(evidence: Evidence) -> list[Candidate]:
    candidates = number_candidates(evidence, "quantity")
    baskets, items = evidence.baskets(), evidence.keys("item_id")
    for candidate in (candidate for candidate in candidates if not candidate.fault):
        units = positive(candidate.column)
        candidate.score += 3 * (evidence.coverage(units) - 1)
        if describes_receipt(units, evidence):
            candidate.rule_out("it is the same for all lines of a receipt")
        elif baskets is not None and counts_lines(baskets, units):
            candidate.rule_out("it counts the lines of a receipt")
        if not candidate.named:
            values, counts = np.unique(units[~np.isnan(units)], return_counts=True)
            is_mostly_one = len(values) > 1 and values[0] == 1 and counts[0] >= 0.8 * counts.max()
            candidate.require(is_mostly_one and evidence.coverage(units) > 0.9 and not candidate.column.has_fractions)
            candidate.require(items is None or (kappa(neighbours(items), units) or 0) < 0.7)
            candidate.require(is_mostly_one and counts[0] > 0.15 * counts.sum())
            candidate.score += float((units == 1).mean())
    return candidates


def rank_money(evidence: Evidence) -> list[Candidate]:
    """The candidates for `amount` and for `price` together, since the values say which of the two a column is."""
    candidates = number_candidates(evidence, "money")
    for candidate in (candidate for candidate in candidates if not candidate.fault):
        candidate.require(_looks_like_money(candidate.column, evidence))
        if describes_receipt(positive(candidate.column), evidence):
            candidate.rule_out("it is a receipt's total, and not a line's")
    fit = [candidate for candidate in candidates if not candidate.fault]
    sales = evidence.sales_of(evidence.keys("item_id"))
    for candidate in fit:
        _tell_total_from_price(candidate, fit, evidence)
        prices = _rounded(unit_prices(candidate, evidence))
        steady, same = kappa(sales, prices), agreement(sales, prices)
        candidate.score += 3 * (evidence.coverage(positive(candidate.column)) - 1) + 0.25 * candidate.is_total
        # A cost or a list price is steadier than what was paid, so being steady enough earns the full score.
        candidate.score += 2 * (1 if steady is None else min(1, steady / 0.4))
        candidate.require((steady or 0) > 0.15)
        if same is not None and steady is not None and steady < 0.15 and same < 0.3:
            candidate.doubts.append(
                f"an item sells at its last price in only {percent(same)} of its sales, so this or item_id may be wrong"
            )
        elif same is not None:
            candidate.facts.append(f"an item sells at its last price in {percent(same)} of its sales")
        if "cost" in candidate.column.concepts and not (evidence.export and evidence.export.usual.get("money")):
            candidate.doubts.append("it must be what the customer paid, and not what the shop did")
    _prefer_what_was_paid([candidate for candidate in fit if not candidate.fault], evidence)
    return candidates


def _tell_total_from_price(candidate: Candidate, rivals: list[Candidate], evidence: Evidence) -> None:
    concepts, money, quantity = candidate.column.concepts, positive(candidate.column), evidence.quantity
    by_name = "total" in concepts or not concepts & {"price", "unit", "cost"}
    if quantity is None:
        several = _has_multiples(evidence, money)
        candidate.doubts += ["it seems to be a total of several units, and no column gives their number"] * several
        return
    others = [positive(rival.column) for rival in rivals if rival is not candidate]
    shown = scales_with_quantity(evidence.sales_of(evidence.keys("item_id")), money, quantity)
    if shown is None and any(is_product(money, other, quantity) for other in others):
        shown = True
    elif shown is None and any(is_product(other, money, quantity) for other in others):
        shown = False
    candidate.is_total = by_name if shown is None else shown
    if shown is not None:
        candidate.facts.append("it grows with the quantity" if shown else "it does not grow with the quantity")
    elif (quantity[~np.isnan(quantity)] != 1).any():
        candidate.doubts.append("only its name says whether it is a line's total (amount) or for one unit (price)")


def _has_multiples(evidence: Evidence, money: np.ndarray) -> bool:
    """Whether an item's successive sales are often exactly two or three times as much as each other."""
    earlier, later = evidence.sales_of(evidence.keys("item_id"))
    low, high = np.minimum(money[earlier], money[later]), np.maximum(money[earlier], money[later])
    return len(low) >= ENOUGH and bool((close(high, 2 * low) | close(high, 3 * low)).mean() > 0.15)


def _prefer_what_was_paid(fit: list[Candidate], evidence: Evidence) -> None:
    """Of two prices that are often equal, the one that is sometimes lower is after discounts."""
    prices = [unit_prices(candidate, evidence) for candidate in fit]
    typical = [np.nanmedian(price) if evidence.coverage(price) else 0 for price in prices]
    for candidate, own, usual in zip(fit, prices, typical, strict=True):
        pairs = zip(fit, prices, strict=True)
        paid = next((other for other, price in pairs if is_before_discounts(own, price, evidence)), None)
        if paid and evidence.coverage(positive(paid.column)) > 0.9 and "cost" not in paid.column.concepts:
            candidate.score -= 2.5
            candidate.facts.insert(0, f'it is before the discounts in "{paid.column.name}"')
        # Without names, a cost and a tax differ from the price only in being smaller.
        candidate.score += 0 if candidate.named else 2 * usual / max(typical)


def is_before_discounts(regular: np.ndarray, paid: np.ndarray, evidence: Evidence) -> bool:
    """Whether `regular` is the steadier price, and at times the higher. With tax, the same items are always higher."""
    both = ~np.isnan(regular + paid)
    equal = close(regular, paid)
    cut = both & ~equal & (regular > paid)
    if not cut.any() or (equal | cut).sum() < 0.97 * both.sum() or equal.sum() < 0.1 * both.sum():
        return False
    sales = evidence.sales_of(evidence.keys("item_id"))
    is_steady = (agreement(sales, _rounded(regular)) or 0) >= (agreement(sales, _rounded(paid)) or 0) - 0.05
    return is_steady and agreement(sales, np.where(both, cut, np.nan)) != 1
