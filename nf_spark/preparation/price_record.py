"""The record of how well the receipts tell each item's prices, and the findings that follow from it."""

import math

from pyspark.sql import Column, DataFrame, Row
from pyspark.sql import functions as F

from nf_spark.panel.findings import Finding, Severity
from nf_spark.panel.price_record import WELL_KNOWN
from nf_spark.preparation.trips import TRIP

_SET_ASIDE = ("outliers", "multi_buys", "anonymous", "outvoted")
# An item has two prices at once if this share of its compared lines is of another size, or the second a multiple.
_OTHER_SIZES, _MULTIPLES = 0.12, 0.3
# And if this many periods have both side by side. Goods that are priced by the piece have ever new prices instead.
_MIN_PERIODS, _NEW_PRICES = 5, 0.25
# Nobody walks away from a category in which this share of the trips buys.
_ALWAYS = 0.98
_NAMED = 10
# These are a warning once their items have this share of the purchases, or of the items. All else is a note.
_MATERIAL = {"thin": (0.25, 1.0), "two_prices": (0.01, 0.002)}


def item_records(sightings: DataFrame, doubts: DataFrame) -> DataFrame:
    """By item_id: the share of purchases whose price is `known`, whether it has `two_prices`, and the lines set aside.

    `doubts` has each sighting's `doubt`. Only the counts of lines include the test weeks.
    """
    rows = sightings.unionByName(doubts, allowMissingColumns=True)

    def early(value: Column | str) -> Column:
        return F.coalesce(F.sum(F.when(F.col("early"), F.col(value) if isinstance(value, str) else value)), F.lit(0))

    def share(part: Column, whole: str) -> Column:
        return part / F.greatest(early(whole), F.lit(1))

    two = (share(early("other_sizes"), "compared") >= _OTHER_SIZES) | (
        share(early("multiples"), "compared") >= _MULTIPLES
    )
    two &= (early("interleaved") >= _MIN_PERIODS) & (share(early("further_prices"), "further") < _NEW_PRICES)
    confirmed = 1 - share(F.coalesce(F.sum("doubt"), F.lit(0.0)), "trips")
    example = F.format_string(
        "%s for %s, usually %s, from %s", "outlier", "item_id", "usual", F.col("date").cast("string")
    )
    return rows.groupBy("item_id").agg(
        F.round(confirmed * (1 - share(early("outvoted"), "compared")), 3).alias("known"),
        two.alias("two_prices"),
        early("trips").alias("trips"),
        *(F.sum(name).alias(name) for name in _SET_ASIDE),
        F.min(F.when(F.col("outliers") > 0, example)).alias("outlier"),
    )


def always_bought(choices: DataFrame, trips: DataFrame) -> DataFrame:
    """The categories in which nearly every trip buys, with whether their items are `varied`, and all `trips`."""
    buyers = choices.groupBy("category", *TRIP).agg(F.min("item_id").alias("item_id")).groupBy("category")
    varied = (F.min("item_id") != F.max("item_id")).alias("varied")
    counts = buyers.agg(F.count("*").alias("buyers"), varied).crossJoin(trips.agg(F.count("*").alias("trips")))
    return counts.where(F.col("buyers") >= _ALWAYS * F.col("trips"))


def price_record(items: DataFrame, records: DataFrame, always: list[str]) -> DataFrame:
    """The panel's table. An item without a record has its prices from the price list."""
    two_prices = F.coalesce("two_prices", F.lit(False))
    return (
        items.select("item_id", "category")
        .join(records, "item_id", how="left")
        .select(
            "item_id",
            F.when(two_prices, 0.0).otherwise(F.coalesce("known", F.lit(1.0))).alias("prices_known"),
            two_prices.alias("two_prices"),
            F.col("category").isin(always).alias("always_bought"),
        )
    )


def price_findings(records: DataFrame) -> list[Finding]:
    """What was set aside, and whose prices remain in doubt. One Spark job."""
    two, one = F.col("two_prices"), ~F.col("two_prices")
    counts = {name: F.when(one, F.col(name)) for name in _SET_ASIDE}
    counts |= {"two_prices": two.cast("int"), "thin": (one & (F.col("known") < WELL_KNOWN)).cast("int")}
    kinds = (F.struct(F.lit(name).alias("name"), count.cast("long").alias("count")) for name, count in counts.items())
    rows = records.select("item_id", "trips", "outlier", F.inline(F.array(*kinds)))
    concerned = F.col("count") > 0
    size = F.when(F.col("name").isin(*_SET_ASIDE), F.col("count")).otherwise(F.col("trips"))
    ranked = F.sort_array(F.collect_list(F.when(concerned, F.struct((-size).alias("size"), "item_id", "outlier"))))
    summary = rows.groupBy("name").agg(
        F.sum("count").alias("total"),
        F.try_divide(F.sum(F.when(concerned, F.col("trips"))), F.sum("trips")).alias("share"),
        (F.count_if(concerned) / F.count("*")).alias("item_share"),
        F.slice(ranked, 1, _NAMED).alias("items"),
    )
    found = []
    for row in sorted(summary.where(F.col("total") > 0).collect()):
        name, message, unit, setting = _FINDINGS[row.name]
        purchases, items = _MATERIAL.get(row.name, (math.inf, math.inf))
        severity: Severity = "warning" if (row.share or 0) >= purchases or row.item_share >= items else "note"
        example = row["items"][0].outlier if row.name == "outliers" else ", ".join(one.item_id for one in row["items"])
        found.append(Finding(name, severity, message, row.total, unit, example, setting))
    return found


def always_bought_findings(always: list[Row], categories: int) -> list[Finding]:
    """`categories` counts the log's. Beside others, a lone item on every receipt is a bag or a fee."""
    names = sorted(row.category for row in always if row.varied or categories == 1)
    message = (
        "Nearly every trip buys in one category, as in a log that was cut down to it. Nobody is seen to walk away, so "
        "the category's demand is unknown, and its elasticities count only switching. Supply the other lines too."
    )
    trips, setting = always[0].trips if always else 0, "transactions.path"
    return [Finding("one_category", "warning", message, trips, "trips", ", ".join(names), setting)] if names else []


def constant_for_members(measures: DataFrame, records: DataFrame, needed: int) -> Finding | None:
    """A finding if prices differ between shoppers, and no category has the `needed` items whose price changes."""
    if not needed:
        return None
    most, categories = measures.agg(F.max("items_with_price_change"), F.count("*")).collect()[0]
    if not categories or most >= needed or records.where(F.col("anonymous") > 0).isEmpty():
        return None
    message = (
        "Prices differ between shoppers, but members' prices hardly ever change. The categories are kept, although the "
        "rule on price variation would remove them all. An elasticity that is marked as borrowed has no evidence in "
        "this log."
    )
    example, setting = (
        f"at most {most} items of a category change price",
        "panel.category_rules.min_items_with_price_change",
    )
    return Finding("constant_prices", "warning", message, categories, "categories", example, setting)


_FINDINGS = {
    "outliers": (
        "price_outliers",
        "Lines far from their item's usual price, such as errors or cases under the single's code, were set aside. "
        "They count as purchases, and set no shelf price.",
        "lines",
        "price_list",
    ),
    "multi_buys": (
        "multi_buys",
        "Some items cost another price per unit when several are bought. Those lines set no shelf price.",
        "lines",
        "price_list",
    ),
    "anonymous": (
        "two_price_levels",
        "Shoppers without a card pay other prices than members. Their lines set no shelf price.",
        "lines",
        "price_list",
    ),
    "outvoted": (
        "off_shelf_prices",
        "Lines differ from most others of their item and period, as with a coupon or a change within the week. They "
        "set no shelf price.",
        "lines",
        "panel.price_period",
    ),
    "two_prices": (
        "two_prices",
        "Items sell at two prices at once, as when one code covers two sizes. Their elasticities are unreliable, and "
        "flagged. Give each size a code of its own.",
        "items",
        "transactions.columns.item_id",
    ),
    "thin": (
        "uncertain_prices",
        "Items sell too seldom, or at too many prices, for the receipts to tell their shelf price. Their elasticities "
        "are flagged, and have wider intervals.",
        "items",
        "price_list",
    ),
}
