"""The funnel: how many lines, households, items and categories each rule removes, and the units and revenue left."""

from collections.abc import Sequence
from enum import IntEnum

import pandas as pd
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from nf_spark.errors import NFSparkError
from nf_spark.ingest.logs import Logs

UNITS = {"lines": None, "households": "household_id", "items": "item_id", "categories": "category"}


class Rule(IntEnum):
    """In the order of application. A line is attributed to the first rule that removes it."""

    NOT_A_SALE = 1
    ANONYMOUS = 2
    TRIP_WINDOW = 3
    OTHER_DAYS = 4
    HOLIDAY_WEEKS = 5
    NO_CATEGORY = 6
    EXCLUDED_CATEGORY = 7
    RARE_ITEM = 8
    ITEM_LIMIT = 9
    MULTI_ITEM = 10
    PRICE_CORRELATION = 11
    PRICE_VARIATION = 12
    SEASONALITY = 13
    UNAVAILABLE = 14
    ONE_PER_CATEGORY = 15
    REPEATED_ITEM = 16


_RULES = "panel.category_rules"
# What each rule removes, and the settings that govern it.
_DESCRIPTIONS = {
    Rule.NOT_A_SALE: ("quantity or amount missing, zero, negative or voided", "transactions.columns"),
    Rule.ANONYMOUS: ("no household id", "transactions.columns.household_id"),
    Rule.TRIP_WINDOW: ("household has too few or too many trips", "panel.min_trips, panel.max_trips"),
    Rule.OTHER_DAYS: ("outside the pair of days", "panel.days"),
    Rule.HOLIDAY_WEEKS: ("holiday week", "panel.holidays"),
    Rule.NO_CATEGORY: ("unknown product, or no category", "products.columns, transactions.columns.category"),
    Rule.EXCLUDED_CATEGORY: ("excluded category", f"{_RULES}.exclude"),
    Rule.RARE_ITEM: ("item has too few training purchases", "panel.min_item_purchases"),
    Rule.ITEM_LIMIT: ("item is beyond its category's limit", "panel.max_items_per_category"),
    Rule.MULTI_ITEM: (
        "category often has several items in a basket",
        f"{_RULES}.max_multi_item_share, {_RULES}.max_multi_top_item_share",
    ),
    Rule.PRICE_CORRELATION: ("category's prices move together", f"{_RULES}.max_price_correlation"),
    Rule.PRICE_VARIATION: (
        "category's prices move too little",
        f"{_RULES}.min_price_change, {_RULES}.min_items_with_price_change, {_RULES}.min_price_change_week_share",
    ),
    Rule.SEASONALITY: ("category is among the most seasonal", f"{_RULES}.drop_seasonal_share"),
    Rule.UNAVAILABLE: ("bought while marked unavailable", "panel.max_stockout_share, panel.retire_after_days"),
    Rule.ONE_PER_CATEGORY: ("further line of a category on one trip", "panel.seed"),
    Rule.REPEATED_ITEM: ("further line of an item on one trip, added to the first", "panel.every_line"),
}
_KEPT = len(Rule) + 1
# Rows that count a kind of case and remove nothing themselves, by the rule that they follow.
_CASES = {
    Rule.NOT_A_SALE: {
        "returns": "returns, with a negative quantity or amount: not a sale, and no earlier sale is undone",
        "voids": "voids, and the scans that they cancel in full: not a sale",
        "zero_quantity": "lines with a quantity of zero: not a sale",
        "weighed": "weighed goods, with a fractional quantity: one purchase, priced per unit of weight",
    },
    Rule.NO_CATEGORY: {
        "unknown_products": "lines of items that the product table lacks: kept if the log gives their category",
        "duplicate_products": "further rows of an item in the product table: merged",
    },
}
# Such rows follow the last rule, if there are promotions.
_PROMOTION_CASES = {
    "promotions_overlapping": "days on which an item has several promotion rows in a zone: merged",
    "promotions_unknown_items": "promotion rows of items that no receipt has: left out",
    "promotions_unknown_zones": "promotion rows of zones without a trip: left out",
    "promotions_uncovered_zones": "trips in zones with no promotion row: price cuts there count as unrecorded",
    "promotions_uncovered_days": "trips before a zone's first promotion row or after its last: price cuts then count "
    "as unrecorded",
    "promotions_gaps": "trips on days in between with no promotion row for any item or zone: no promotion",
}


def first_rule(*tests: tuple[Rule, Column]) -> Column:
    """The first rule whose test holds, or null."""
    return F.coalesce(*(F.when(test, rule.value) for rule, test in tests))


def count_removals(lines: DataFrame) -> DataFrame:
    """Count by unit and `rule`. A household, item or category counts for the rule that removes its last line."""
    staged = lines.withColumn("rule", F.coalesce("rule", F.lit(_KEPT)))
    counts = staged.groupBy(F.lit("lines").alias("unit"), "rule").count()
    for unit, key in UNITS.items():
        if key is not None:
            last = staged.where(F.col(key).isNotNull()).groupBy(key).agg(F.max("rule").alias("rule"))
            counts = counts.unionByName(last.groupBy(F.lit(unit).alias("unit"), "rule").count())
    return counts


def count_cases(logs: Logs) -> dict[str, int]:
    """Over all lines that were read, whichever rule removes them."""
    kinds = {"returns": "return", "voids": "void", "zero_quantity": "zero_quantity", "weighed": "weighed"}
    counts, lines = [F.count_if(F.col("special") == kind).alias(name) for name, kind in kinds.items()], logs.lines
    if logs.products is not None:
        listed = logs.products.groupBy("item_id").agg(F.count("*").alias("rows"))
        sold = lines.groupBy("item_id").agg(*counts, F.count("*").alias("lines"))
        lines = sold.join(listed, "item_id", how="outer")
        counts = [
            *(F.sum(name).alias(name) for name in kinds),
            F.sum(F.when(F.col("rows").isNull(), F.col("lines"))).alias("unknown_products"),
            F.sum(F.col("rows") - 1).alias("duplicate_products"),
        ]
    found = lines.agg(*counts).collect()[0].asDict()
    return {name: count or 0 for name, count in found.items()} | {"unreadable": logs.rejected}


def funnel_table(
    removals: DataFrame, notes: dict[Rule, str], cases: dict[str, int], sums: DataFrame | None = None
) -> pd.DataFrame:
    """One row for the input and one per rule, with what it removed and what remains. `cases` adds those of its keys.

    `sums` has the units and revenue by rule.
    """
    by_rule = {row["rule"] or _KEPT: row for row in sums.collect()} if sums else {}

    def sales_after(rule: int) -> dict[str, float]:
        later = [by_rule[one] for one in sorted(by_rule) if one > rule]
        return {name: round(sum((row[name] for row in later), 0.0), 4) for name in ("units", "revenue")}

    counts = {(row["unit"], row["rule"]): row["count"] for row in removals.collect()}
    left = {unit: sum(count for (name, _), count in counts.items() if name == unit) for unit in UNITS}
    nothing, unread = dict.fromkeys(UNITS, 0), cases.get("unreadable", 0)
    rows = [funnel_row("input", "all lines read", "", nothing, left | {"lines": left["lines"] + unread})]
    meaning, setting = "unreadable, and listed in rejects.csv", "transactions.max_rejected_share"
    rows.append(funnel_row("unreadable", meaning, setting, nothing | {"lines": unread}, left))
    rows = [row | sales_after(0) for row in rows]
    promoted = any(name in cases for name in _PROMOTION_CASES)
    kinds = _CASES | ({max(Rule): _PROMOTION_CASES} if promoted else {})
    for rule in Rule:
        removed = {unit: counts.get((unit, rule.value), 0) for unit in UNITS}
        left = {unit: left[unit] - removed[unit] for unit in UNITS}
        rows.append(funnel_row(rule.name.lower(), *_DESCRIPTIONS[rule], removed, left, notes.get(rule, "")))
        rows[-1] |= sales_after(rule)
        for name, meaning in kinds.get(rule, {}).items():
            count = cases.get(name, 0)
            note = f"{meaning.capitalize()} ({count:,})" if count else ""
            rows.append(funnel_row(name, meaning, "", nothing, left, note) | {"cases": count} | sales_after(rule))
    return pd.DataFrame(rows)


def funnel_row(
    rule: str, meaning: str, setting: str, removed: dict[str, int], left: dict[str, int], note: str = ""
) -> dict[str, object]:
    removals = {f"{unit}_removed": count for unit, count in removed.items()}
    return {
        "rule": rule,
        "meaning": meaning,
        **removals,
        **left,
        "setting": setting,
        "note": note,
        "cases": removed["lines"],
    }


class NothingLeftError(NFSparkError):
    """The filters of `funnel` removed every line."""

    def __init__(self, funnel: pd.DataFrame) -> None:
        super().__init__(nothing_left(funnel))
        self.funnel = funnel


def nothing_left(funnel: pd.DataFrame, causes: Sequence[str] = ()) -> str:
    """Say any known `causes`, then the rule that removed the last line, and every other that removed some."""
    active = funnel[funnel.lines_removed > 0]
    steps = [f"  {row.lines_removed:,} lines: {row.meaning} ({row.setting})" for row in active.itertuples()]
    last, because = active.iloc[-1], f": {'. Also, '.join(causes)}" if causes else ""
    return (
        f"The filters leave nothing{because}. The last lines were removed by the rule '{last.meaning}'; change "
        f"{last.setting}.\nOf {funnel.lines.iloc[0]:,} lines, the rules removed:\n" + "\n".join(steps)
    )


def refuse_empty(funnel: pd.DataFrame) -> None:
    if funnel.lines.iloc[0] == 0:
        raise NFSparkError("transactions: the log has no rows.")
    if funnel.lines.iloc[-1] == 0:
        raise NothingLeftError(funnel)
