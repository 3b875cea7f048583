"""Cards that are no household: a till's default, or a cashier's own card that is lent to customers."""

from pyspark.sql import Column, DataFrame, Row
from pyspark.sql import functions as F

from nf_spark.panel.findings import Finding, record
from nf_spark.settings.receipts import ReceiptSettings

# Words for nobody, and numbers that tills use for nobody but that may also be a real card's.
_NO_ONE = r"(?i)^(guest|anon(ymous)?|unknown|default|cash|walk[ _-]?in|no[ _-]?(card|customer)|-+|\?+)$"
_FILLER = r"^(0+|9{4,}|(\d)\2{5,}|-1)(\.0)?$"
_FEWEST_VISITS = 30
_LARGE_SHARE = 0.01
_NAMED = 5


def is_shared(overall: Row, ratio: float) -> Column:
    """For a row of `card_use`. Buying much is no evidence: a shared card is on many receipts of one day."""

    def times_usual(name: str) -> Column:
        return F.col(name) / overall[f"usual_{name}"]

    card, enough = F.col("household_id"), F.col("visits") >= _FEWEST_VISITS
    # Among very many cards some real ones are extreme, so a card with a small share of the visits must be more so.
    limit = F.when(F.col("visits") >= _LARGE_SHARE * overall.visits, ratio).otherwise(2 * ratio)
    crowded = (times_usual("daily_visits") > limit) & (times_usual("visits") >= 5) & enough
    # Where neither times nor receipts tell visits apart, many shoppers still buy the same items on one day.
    size, repeats = times_usual("daily_lines"), times_usual("repeats")
    daily = (F.col("days") >= 14) & (F.col("days") >= 0.6 * F.col("span"))
    repeating = daily & (((size > ratio) & (repeats >= 1.5)) | ((size >= 20) & (repeats >= 1.05)))
    largest = (F.col("lines") >= overall.most_lines) & (times_usual("lines") >= 3) & enough
    filler = card.rlike(_FILLER) & largest & (F.greatest(times_usual("daily_visits"), repeats) >= 1.25)
    return card.rlike(_NO_ONE) | crowded | repeating | filler


def find_shared_cards(cards: DataFrame, overall: Row, settings: ReceiptSettings) -> list[str]:
    """The cards to make anonymous: those that the settings list, and those that are found, with a warning."""
    card, listed = F.col("household_id"), settings.anonymous_cards
    shared = F.lit(False) if settings.shared_card_ratio is None else is_shared(overall, settings.shared_card_ratio)
    rows = cards.where(card.isin(listed) | (shared & ~card.isin(settings.real_cards))).collect()
    if found := sorted((row for row in rows if row.household_id not in listed), key=lambda row: (-row.lines, row)):
        names = ", ".join(f"'{row.household_id}'" for row in found[:_NAMED])
        more = f" and {len(found) - _NAMED:,} more" if found[_NAMED:] else ""
        subject = f"The cards {names}{more} are" if found[1:] else f"The card {names} is"
        message = (
            f"{subject} a till's default or shared by many shoppers, so those lines count as anonymous. List such "
            "cards in panel.receipts.anonymous_cards to confirm that, or in real_cards to keep them."
        )
        example = (
            f"card {found[0].household_id} has {found[0].lines:,} lines on {found[0].days:,} days, and the median card "
            f"{overall.usual_lines:,.0f} lines"
        )
        count = sum(row.lines for row in found)
        record(Finding("shared_cards", "warning", message, count, "lines", example, "panel.receipts.anonymous_cards"))
    if absent := sorted(set(listed) - {row.household_id for row in rows}):
        message = "A card that is listed as anonymous is on no line. Write ids with leading zeros in quotes."
        setting = "panel.receipts.anonymous_cards"
        record(Finding("unknown_cards", "note", message, len(absent), "cards", absent[0], setting))
    return [row.household_id for row in rows]


def without_cards(lines: DataFrame, cards: list[str]) -> DataFrame:
    return lines.withColumn("household_id", F.when(~F.col("household_id").isin(cards), F.col("household_id")))
