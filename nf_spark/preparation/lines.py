"""Spark steps for receipt lines: whether each is held out, and the first rule that removes it."""

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from nf_spark.preparation.funnel import Rule, first_rule
from nf_spark.preparation.items import merge_repeated_items, pick_one_per_category
from nf_spark.preparation.trips import TRIP
from nf_spark.settings.panel import PanelSettings


def mark_window(lines: DataFrame, outsiders: DataFrame | None) -> DataFrame:
    """Add `in_window`, which is false for anonymous lines and for the households that are `outsiders`."""
    known = F.col("household_id").isNotNull()
    if outsiders is None:
        return lines.withColumn("in_window", known)
    marked = lines.join(outsiders.withColumn("outside", F.lit(True)), "household_id", how="left")
    return marked.withColumn("in_window", known & F.col("outside").isNull()).drop("outside")


def with_line_rules(lines: DataFrame) -> DataFrame:
    """Add `held_out` to each line, and apply the line's own rules before those of its trip."""
    own_rule = first_rule((Rule.NOT_A_SALE, F.col("price").isNull()), (Rule.ANONYMOUS, F.col("household_id").isNull()))
    return lines.select(
        *TRIP,
        "zone",
        "item_id",
        "category",
        "price",
        "quantity",
        "amount",
        *{"regular_price"} & set(lines.columns),
        (F.col("in_window") & F.col("split").isin("validation", "test")).alias("held_out"),
        F.coalesce(own_rule, "rule").alias("rule"),
    )


def in_trips_zone(lines: DataFrame, multi_zone_trips: DataFrame) -> DataFrame:
    """Give all lines of a trip that spans several zones the trip's own zone."""
    moved = lines.join(multi_zone_trips.withColumnRenamed("zone", "trip_zone"), TRIP, how="left")
    return moved.withColumn("zone", F.coalesce("trip_zone", "zone")).drop("trip_zone")


def judge_lines(lines: DataFrame, ranked: DataFrame, spells: DataFrame, settings: PanelSettings) -> DataFrame:
    """Attribute each line to the first rule that removes it. The lines with no rule are the panel's choices."""
    items = ranked.select("item_id", F.col("category").alias("item_category"), F.col("rule").alias("item_rule"))
    category = F.coalesce("item_category", "category")
    unranked = first_rule(
        (Rule.NO_CATEGORY, category.isNull() | F.col("item_id").isNull()),
        (Rule.RARE_ITEM, F.col("item_category").isNull()),
    )
    judged = lines.join(items, "item_id", how="left").select(
        *TRIP,
        "zone",
        "item_id",
        category.alias("category"),
        "quantity",
        "amount",
        F.coalesce("rule", unranked, "item_rule").alias("rule"),
    )
    removed, left = judged.where(F.col("rule").isNotNull()).drop("zone"), judged.where(F.col("rule").isNull())
    spells = spells.withColumnsRenamed({"item_id": "offered_id", "zone": "offered_in"})
    same_series = (F.col("item_id") == F.col("offered_id")) & (F.col("zone") == F.col("offered_in"))
    during = (F.col("date") >= F.col("since")) & (F.col("until").isNull() | (F.col("date") < F.col("until")))
    off_sale = first_rule((Rule.UNAVAILABLE, F.col("since").isNull()))
    left = left.join(spells, same_series & during, how="left").select(
        *TRIP, "item_id", "category", "quantity", "amount", off_sale.alias("rule")
    )
    chosen = merge_repeated_items(left) if settings.every_line else pick_one_per_category(left, settings.seed)
    return chosen.unionByName(removed)
