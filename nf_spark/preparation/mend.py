"""Mending the receipts before a panel is made of them. This orders the steps, which record what they find.

No line is added or removed, and units and revenue keep their totals, so the funnel still starts from the raw log.
"""

from collections.abc import Callable
from dataclasses import replace

from pyspark.sql import DataFrame, Row
from pyspark.sql import functions as F

from nf_spark.ingest.logs import Logs
from nf_spark.panel.findings import Finding, record
from nf_spark.preparation.card_use import bitmap, card_days, card_use, overall_use
from nf_spark.preparation.float_ids import mend_float_ids
from nf_spark.preparation.receipt_cards import check_first_lines, mend_receipt_cards
from nf_spark.preparation.receipt_totals import check_receipt_totals
from nf_spark.preparation.shared_cards import find_shared_cards, without_cards
from nf_spark.preparation.voids import mend_voids
from nf_spark.settings.receipts import ReceiptSettings

_FEWEST_CARDS = 20


def mend_logs(logs: Logs, settings: ReceiptSettings, keep: Callable[[DataFrame], DataFrame]) -> Logs:
    """A clean log is shuffled once, by card and day. Each further step runs only if there is a sign of its fault."""
    logs = mend_float_ids(logs, settings.float_ids, keep)
    lines, has_receipts = logs.lines, "receipt" in logs.lines.columns
    survey = lines.agg(F.count("*"), F.count_if(F.col("special") == "return"), F.bit_count(bitmap(F.hour("time"))))
    total, negative, hours = survey.collect()[0]
    # Dates alone have one hour, or two if they were converted across daylight saving time.
    has_clock = (hours or 0) > 2

    def measure(table: DataFrame) -> tuple[DataFrame, Row]:
        cards = keep(card_use(card_days(table, count_items=not has_clock and not has_receipts)))
        return cards, overall_use(cards).collect()[0]

    cards, overall = measure(lines)
    if not overall.cards:
        return logs
    # A default card may fill the lines after a receipt's first, and a void's line may lack its card. Hence this order.
    if shared := find_shared_cards(cards, overall, settings):
        lines = without_cards(lines, shared)
    if has_receipts and (shared or overall.lines < total):
        lines = mend_receipt_cards(lines, has_clock, keep)
    if lines is not logs.lines:
        _, overall = measure(lines)
    if negative and settings.void_minutes is not None:
        lines = mend_voids(lines, settings.void_minutes, keep)

    if overall.cards:
        check_receipt_totals(lines, card_days(lines, count_items=False), overall)
        _check_that_households_return(overall)
        if not has_receipts:
            check_first_lines(lines, overall, total - overall.lines, has_clock)
    return replace(logs, lines=lines)


def _check_that_households_return(overall: Row) -> None:
    if overall.days == overall.cards >= _FEWEST_CARDS:
        message = (
            "Every household has one trip, so nothing can be learned about any of them. The household's column may be "
            "an order's key."
        )
        setting = "transactions.columns.household_id"
        record(Finding("one_trip_each", "warning", message, overall.cards, "households", overall.example, setting))
