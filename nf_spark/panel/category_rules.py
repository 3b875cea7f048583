"""Spark steps for the category rules of the paper's data appendix.

`purchases` has one row per training trip and item. `top` lists each category's top items, which the first rule
defines and the other four use.
"""

from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F

from nf_spark.panel.calendar import Calendar
from nf_spark.panel.changes import as_of
from nf_spark.panel.funnel import Rule, first_rule
from nf_spark.panel.trips import TRIP
from nf_spark.settings.panel import CategoryRules


def _steady(value: Column) -> Column:
    """Round away the last digits of a float sum, which depend on Spark's partitioning."""
    return F.round(value, 8)


def multi_item_shares(purchases: DataFrame, items: DataFrame, top_items: int) -> DataFrame:
    """Among trips that buy in a category, the shares with several of its items and with several of its top items."""
    baskets = purchases.join(items, "item_id", how="inner").groupBy("category", *TRIP)
    sizes = baskets.agg(F.count("*").alias("any"), F.count_if(F.col("rank") <= top_items).alias("top"))
    return sizes.groupBy("category").agg(
        F.avg((F.col("any") > 1).cast("int")).alias("multi_item_share"),
        F.avg((F.col("top") > 1).cast("int")).alias("multi_top_item_share"),
    )


def pair_prices(top: DataFrame, prices: DataFrame, trips: DataFrame, calendar: Calendar) -> DataFrame:
    """Each top item's price `before` and `after` the change, in every zone and `week` with a trip."""
    weeks = trips.select("zone", calendar.week_start(F.unix_date("date")).alias("week")).distinct()
    days = weeks.withColumn("side", F.explode(F.array(F.lit(0), F.lit(1))))
    days = days.withColumn("date", F.date_from_unix_date(F.col("week") + F.col("side")))
    priced = as_of(top.select("item_id", "category").crossJoin(F.broadcast(days)), prices, "price")
    return priced.groupBy("category", "item_id", "zone", "week").agg(
        F.max(F.when(F.col("side") == 0, F.col("price"))).alias("before"),
        F.max(F.when(F.col("side") == 1, F.col("price"))).alias("after"),
    )


def price_correlation(pairs: DataFrame) -> DataFrame:
    """The mean absolute correlation between the prices of two top items. Constant prices have none."""
    day = ["category", "zone", "week", "side"]
    daily = pairs.select(*day[:3], "item_id", F.posexplode(F.array("before", "after")).alias("side", "price")).dropna()
    others = daily.withColumnsRenamed({"item_id": "other_id", "price": "other"})
    couples = daily.join(others, day, how="inner").where(F.col("item_id") < F.col("other_id"))
    both_move = (F.max("price") > F.min("price")) & (F.max("other") > F.min("other"))
    correlation = F.try_divide(F.covar_pop("price", "other"), F.stddev_pop("price") * F.stddev_pop("other"))
    each = couples.groupBy("category", "zone", "item_id", "other_id").agg(
        F.abs(F.when(both_move, correlation)).alias("size"), F.count("*").alias("days")
    )
    # By days, or a zone seen only twice would count as much as the main store.
    mean = F.sum(F.col("size") * F.col("days")) / F.sum("days")
    return each.dropna().groupBy("category").agg(_steady(mean).alias("price_correlation"))


def price_variation(pairs: DataFrame, min_change: float) -> DataFrame:
    """How many top items ever change price within the pair, and the highest share of weeks with a large change.

    An item's weeks are pooled over the zones that ever price it.
    """
    change = F.round(F.abs(F.col("after") - F.col("before")), 6)
    large = F.count_if((change >= min_change) & (change > 0)) / F.count("*")
    stocked = F.count("after").over(Window.partitionBy("item_id", "zone")) > 0
    items = pairs.withColumn("stocked", stocked).where("stocked").groupBy("category", "item_id")
    series = items.agg(F.bool_or(change > 0).alias("moves"), large.alias("share"))
    return series.groupBy("category").agg(
        F.count_distinct(F.when(F.col("moves"), F.col("item_id"))).alias("items_with_price_change"),
        F.max("share").alias("price_change_week_share"),
    )


def seasonality(purchases: DataFrame, top: DataFrame) -> DataFrame:
    """The top items' mean percentile, among all items, of the Herfindahl index of daily demand."""
    daily = purchases.groupBy("item_id", "date").agg(F.count("*").alias("sold"))
    index = daily.groupBy("item_id").agg((F.sum(F.col("sold") ** 2) / F.sum("sold") ** 2).alias("herfindahl"))
    ranked = index.withColumn("percentile", F.percent_rank().over(Window.orderBy("herfindahl")))
    by_category = ranked.join(top, "item_id", how="inner").groupBy("category")
    return by_category.agg(_steady(F.avg("percentile")).alias("seasonality"))


def judge_categories(measures: DataFrame, rules: CategoryRules) -> DataFrame:
    """Add the first rule that removes each category, if any. Seasonality is judged among those still left."""
    multi_item = (F.col("multi_item_share") > rules.max_multi_item_share) | (
        F.col("multi_top_item_share") > rules.max_multi_top_item_share
    )
    static = (F.col("items_with_price_change") < rules.min_items_with_price_change) | (
        F.col("price_change_week_share") < rules.min_price_change_week_share
    )
    rule = first_rule(
        (Rule.MULTI_ITEM, multi_item),
        (Rule.PRICE_CORRELATION, F.col("price_correlation") > rules.max_price_correlation),
        (Rule.PRICE_VARIATION, static),
    )
    peers = Window.partitionBy("rule")
    place = F.row_number().over(peers.orderBy(F.desc("seasonality"), "category"))
    seasonal = place <= _steady(F.count("*").over(peers) * rules.drop_seasonal_share)
    judged = measures.withColumn("rule", rule)
    return judged.withColumn("rule", F.coalesce("rule", first_rule((Rule.SEASONALITY, seasonal))))
