"""Receipts that have their card on one line alone."""

import math
from collections.abc import Callable

from pyspark.sql import Column, DataFrame, Row, Window, WindowSpec
from pyspark.sql import functions as F

from nf_spark.panel.findings import Finding, record
from nf_spark.preparation.visits import seconds, with_visits

_SETTING = "transactions.columns.receipt"
_RECEIPT = ["receipt", "zone"]
# Receipt numbers repeat within a day, as those of several tills do, if this share of them has several cards.
_REPEATING = 0.01
# Then only lines that are at most this many seconds apart are on one receipt.
_SCAN_GAP = 60
_FEWEST_LINES = 20


def mend_receipt_cards(lines: DataFrame, has_clock: bool, keep: Callable[[DataFrame], DataFrame]) -> DataFrame:
    """Give a receipt's card to its lines that have none."""
    card = F.when(F.col("household_id").isNotNull(), F.xxhash64("household_id"))
    by_number = lines.where(F.col("receipt").isNotNull()).groupBy(*_RECEIPT, "date")
    numbers = by_number.agg((F.min(card) < F.max(card)).alias("several"), (F.count(card) < F.count("*")).alias("blank"))
    carded = numbers.where(F.col("several").isNotNull())
    total, several, partly = carded.agg(F.count("*"), F.count_if("several"), F.count_if("blank")).collect()[0]
    if not partly:
        return lines
    repeating = several > _REPEATING * total
    spread = keep(spread_cards(lines, repeating))
    where = F.concat_ws(" ", F.lit("receipt"), "receipt", F.lit("on"), F.col("date").cast("string"))
    outcomes = spread.where(F.col("given").isNotNull()).groupBy("given").agg(F.count("*"), F.min(where))
    for given, count, example in outcomes.collect():
        if not given:
            message = (
                "Some lines without a card share their receipt number and time with several cards, so they stay "
                "anonymous. If each till counts its own receipts, map the till's column too: receipt: [TILL, NUMBER]."
            )
            record(Finding("ambiguous_receipts", "warning", message, count, "lines", example, _SETTING))
        elif repeating and not has_clock:
            message = (
                "Lines without a card took the card of their receipt number. But numbers repeat within a day, so some "
                "may be another shopper's. Map the till's column too: receipt: [TILL, NUMBER]."
            )
            record(Finding("cards_from_receipts", "warning", message, count, "lines", example, _SETTING))
        else:
            message = "Lines without a card took the card of their receipt."
            record(Finding("cards_from_receipts", "note", message, count, "lines", example, _SETTING))
    return spread.drop("given")


def spread_cards(lines: DataFrame, repeating: bool) -> DataFrame:
    """Add `given`, which is true where a line took its receipt's card, and false where that has several.

    A receipt is a number in one zone on one day, and may run past midnight. If numbers are `repeating` within a day,
    it ends at a pause, and a card with the line's very time comes first.
    """
    own = F.col("household_id")
    numbered = with_visits(lines.where(F.col("receipt").isNotNull()), _RECEIPT, _SCAN_GAP, F.lit(not repeating))
    receipt, moment = (Window.partitionBy(*_RECEIPT, name) for name in ("visit", "time"))

    def only_card(group: WindowSpec) -> Column:
        return F.when(F.min(own).over(group) == F.max(own).over(group), F.min(own).over(group))

    card = F.coalesce(own, only_card(moment), only_card(receipt))
    given = F.when(own.isNull() & (F.count(own).over(receipt) > 0), card.isNotNull())
    spread = numbered.withColumns({"household_id": card, "given": given}).drop("visit")
    return spread.unionByName(lines.where(F.col("receipt").isNull()), allowMissingColumns=True)


def check_first_lines(lines: DataFrame, overall: Row, anonymous: int, has_clock: bool) -> None:
    """Without a receipt column, warn if cards have one line a day while anonymous lines seem to belong with them."""
    single = overall.single_lines / overall.days
    if anonymous < max(_FEWEST_LINES, 0.1 * overall.lines) or single < (0.5 if has_clock else 0.8):
        return
    if has_clock and not _follow_cards(lines, overall.lines, anonymous):
        return
    message = (
        f"{anonymous / (anonymous + overall.lines):.0%} of lines have no card, and a card has one line on {single:.0%} "
        "of its days. The card seems to be on each receipt's first line alone, so the rest of the basket counts as "
        "anonymous. Map the receipt column to give those lines their household."
    )
    record(Finding("card_on_first_line", "warning", message, anonymous, "lines", f"card {overall.example}", _SETTING))


def _follow_cards(lines: DataFrame, carded: int, anonymous: int) -> bool:
    """Whether a card's line has more anonymous lines in its minute than other shoppers would put there by chance."""
    minutes = lines.groupBy("zone", F.floor(seconds() / 60)).agg(
        F.count("household_id").alias("cards"), F.count_if(F.col("household_id").isNull()).alias("blanks")
    )
    cards = F.col("cards")
    beside, pairs = minutes.agg(F.sum(cards * F.col("blanks")), F.sum(cards * (cards - 1))).collect()[0]
    # How often two cards share a minute says how busy the tills are.
    odds = anonymous / carded
    excess, noise = beside - pairs * odds, math.sqrt(beside + 2 * pairs * odds**2)
    return bool(excess > max(0.05 * carded, 0.05 * beside, 3 * noise))
