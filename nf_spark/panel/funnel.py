"""The funnel: how many lines, households, items and categories each rule removes."""

from enum import IntEnum

import pandas as pd
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from nf_spark.errors import NFSparkError

UNITS = {"lines": None, "households": "household_id", "items": "item_id", "categories": "category"}


class Rule(IntEnum):
    """In the order of application. A line is charged to the first rule that removes it."""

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


_RULES = "panel.category_rules"
# What each rule removes, and the settings that govern it.
_DESCRIPTIONS = {
    Rule.NOT_A_SALE: ("quantity or amount missing, zero or negative", "transactions.columns"),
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
        f"{_RULES}.min_items_with_price_change, {_RULES}.min_price_change_week_share",
    ),
    Rule.SEASONALITY: ("category is among the most seasonal", f"{_RULES}.drop_seasonal_share"),
    Rule.UNAVAILABLE: ("bought while marked unavailable", "panel.max_stockout_share, panel.retire_after_days"),
    Rule.ONE_PER_CATEGORY: ("further line of a category on one trip", "panel.seed"),
}
_KEPT = len(Rule) + 1


def first_rule(*tests: tuple[Rule, Column]) -> Column:
    """The first rule whose test holds, or null."""
    return F.coalesce(*(F.when(test, rule.value) for rule, test in tests))


def count_removals(lines: DataFrame) -> DataFrame:
    """Count by unit and `rule`. A household, item or category falls to the rule that takes its last line."""
    staged = lines.withColumn("rule", F.coalesce("rule", F.lit(_KEPT)))
    counts = staged.groupBy(F.lit("lines").alias("unit"), "rule").count()
    for unit, key in UNITS.items():
        if key is not None:
            last = staged.where(F.col(key).isNotNull()).groupBy(key).agg(F.max("rule").alias("rule"))
            counts = counts.unionByName(last.groupBy(F.lit(unit).alias("unit"), "rule").count())
    return counts


def funnel_table(removals: DataFrame, notes: dict[Rule, str]) -> pd.DataFrame:
    """One row for the input and one per rule, with what it removed and what remains."""
    counts = {(row["unit"], row["rule"]): row["count"] for row in removals.collect()}
    left = {unit: sum(count for (name, _), count in counts.items() if name == unit) for unit in UNITS}
    rows = [funnel_row("input", "all lines read", "", dict.fromkeys(UNITS, 0), left)]
    for rule in Rule:
        removed = {unit: counts.get((unit, rule.value), 0) for unit in UNITS}
        left = {unit: left[unit] - removed[unit] for unit in UNITS}
        rows.append(funnel_row(rule.name.lower(), *_DESCRIPTIONS[rule], removed, left, notes.get(rule, "")))
    return pd.DataFrame(rows)


def funnel_row(
    rule: str, meaning: str, setting: str, removed: dict[str, int], left: dict[str, int], note: str = ""
) -> dict[str, object]:
    removals = {f"{unit}_removed": count for unit, count in removed.items()}
    return {"rule": rule, "meaning": meaning, **removals, **left, "setting": setting, "note": note}


def refuse_empty(funnel: pd.DataFrame) -> None:
    """Stop if no line is left, and name the rule that took the last one and every other that took some."""
    if funnel.lines.iloc[0] == 0:
        raise NFSparkError("transactions: the log has no rows.")
    if funnel.lines.iloc[-1] > 0:
        return
    active = funnel[funnel.lines_removed > 0]
    steps = [f"  {row.lines_removed:,} lines: {row.meaning} ({row.setting})" for row in active.itertuples()]
    last = active.iloc[-1]
    raise NFSparkError(
        f"The filters leave nothing. The last lines fell to the rule '{last.meaning}'; change {last.setting}.\n"
        f"Of {funnel.lines.iloc[0]:,} lines, the rules removed:\n" + "\n".join(steps)
    )
