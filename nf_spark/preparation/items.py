"""Spark steps for items: their category, their rank in it, and a trip's choices among them."""

from pyspark.sql import DataFrame, Window
from pyspark.sql import functions as F

from nf_spark.preparation.funnel import Rule, first_rule
from nf_spark.preparation.sales import exact
from nf_spark.preparation.trips import TRIP
from nf_spark.settings.panel import PanelSettings


def commonest_category(sales: DataFrame, products: DataFrame | None) -> DataFrame:
    """Give each item one category, and count its `listings`. The product table takes precedence over the log.

    The category with most rows wins. A tie goes to the one with most sales, and then to the first by name.
    """
    votes = sales.select("item_id", "category", F.lit(0).alias("listed"), F.lit(1).alias("sold"))
    if products is not None and "category" in products.columns:
        listings = products.select("item_id", "category", F.lit(1).alias("listed"), F.lit(0).alias("sold"))
        votes = votes.unionByName(listings)
    tally = (
        votes.dropna().groupBy("item_id", "category").agg(F.sum("listed").alias("listed"), F.sum("sold").alias("sold"))
    )
    winner = F.min(F.struct(-F.col("listed"), -F.col("sold"), "category"))["category"]
    return tally.groupBy("item_id").agg(winner.alias("category"), F.count("*").alias("listings"))


def rank_items(categories: DataFrame, purchases: DataFrame, settings: PanelSettings) -> DataFrame:
    """Rank each category's items by training purchases, and add the first rule that removes an item, if any."""
    counts = purchases.groupBy("item_id").agg(F.count("*").alias("purchases"))
    items = categories.join(counts, "item_id", how="left").fillna({"purchases": 0})
    rank = F.row_number().over(Window.partitionBy("category").orderBy(F.desc("purchases"), "item_id"))
    rule = first_rule(
        (Rule.EXCLUDED_CATEGORY, F.col("category").isin(settings.category_rules.exclude)),
        (Rule.RARE_ITEM, F.col("purchases") < settings.min_item_purchases),
        (Rule.ITEM_LIMIT, F.col("rank") > F.lit(settings.max_items_per_category)),
    )
    return items.withColumn("rank", rank).withColumn("rule", rule)


def _values_of(lines: DataFrame) -> list[str]:
    """These break ties between an item's lines."""
    return [name for name in ("quantity", "amount") if name in lines.columns]


def merge_repeated_items(lines: DataFrame) -> DataFrame:
    """Of a trip's remaining lines of an item, the first takes the quantity and amount of all."""
    same = Window.partitionBy(*TRIP, "item_id", "rule")
    further = F.row_number().over(same.orderBy(*_values_of(lines))) > 1
    sums = {
        name: F.when(further, 0.0).otherwise(F.coalesce(F.sum(exact(name)).over(same).cast("double"), name))
        for name in _values_of(lines)
    }
    rule = F.coalesce("rule", first_rule((Rule.REPEATED_ITEM, further)))
    return lines.repartition("household_id").withColumns({**sums, "rule": rule})


def pick_one_per_category(lines: DataFrame, seed: int) -> DataFrame:
    """Of a trip's remaining lines in a category keep one, each distinct item being equally likely."""
    draw = F.xxhash64(F.lit(seed).cast("long"), *TRIP, "item_id")
    basket = Window.partitionBy(*TRIP, "category", "rule")
    further = F.row_number().over(basket.orderBy(draw, "item_id", *_values_of(lines))) > 1
    # Partitioning by household makes the result quick to write and to group into baskets.
    by_household = lines.repartition("household_id")
    return by_household.withColumn("rule", F.coalesce("rule", first_rule((Rule.ONE_PER_CATEGORY, further))))
