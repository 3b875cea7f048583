"""Spark steps for the category rules of the paper's data appendix.

`purchases` has one row per training trip and item. `top` lists each category's top items, which the first rule
defines and the other four use.
"""

from collections.abc import Callable

from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F

from nf_spark.panel.calendar import Calendar
from nf_spark.preparation.funnel import Rule, first_rule
from nf_spark.preparation.trips import TRIP
from nf_spark.settings.panel import CategoryRules

_MEASURES = {
    "items_with_price_change": "long",
    "price_change_week_share": "double",
    "multi_item_share": "double",
    "multi_top_item_share": "double",
    "price_correlation": "double",
    "seasonality": "double",
}


def measure_categories(
    purchases: DataFrame,
    ranked: DataFrame,
    prices: DataFrame,
    trips: DataFrame,
    calendar: Calendar,
    rules: CategoryRules,
    keep: Callable[[DataFrame], DataFrame],
) -> DataFrame:
    """Each category's measures. Those of a rule that is switched off are not computed, and are null."""
    top = ranked.where(F.col("rule").isNull() & (F.col("rank") <= rules.top_items)).select("item_id", "category")
    measures = top.select("category").distinct()
    if rules.tests_price_variation or rules.tests_price_correlation:
        pairs = keep(pair_prices(top, prices, trips, calendar))
    if rules.tests_price_variation:
        measures = measures.join(price_variation(pairs, rules.min_price_change), "category", how="left").fillna(0)
    if rules.tests_multi_item:
        measures = measures.join(multi_item_shares(purchases, ranked, rules.top_items), "category", how="left")
    if rules.tests_price_correlation:
        measures = measures.join(price_correlation(pairs, top), "category", how="left")
    if rules.tests_seasonality:
        measures = measures.join(seasonality(purchases, top), "category", how="left")
    skipped = {name: F.lit(None).cast(kind) for name, kind in _MEASURES.items() if name not in measures.columns}
    return measures.withColumns(skipped).select("category", *_MEASURES)


def _rounded(value: Column) -> Column:
    """Round a floating-point sum, whose last digits depend on Spark's partitioning."""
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
    """The top items' prices on the pairs of days of a zone's weeks with a trip, as change points.

    Those days are numbered from 0 to `steps` - 1, so an odd `step` is a day on which prices change. A price holds from
    its step until the next row's.
    """
    weeks = trips.groupBy("zone").agg(F.collect_set(calendar.week_start(F.unix_date("date"))).alias("weeks"))
    day = F.unix_date("date")
    earlier_days = F.aggregate(
        "weeks", F.lit(0), lambda n, week: n + F.greatest(F.least(day - week, F.lit(2)), F.lit(0))
    )
    rows = prices.join(top, "item_id", how="inner").join(F.broadcast(weeks), "zone", how="inner")
    rows = rows.withColumns({"step": earlier_days, "steps": 2 * F.size("weeks")})
    latest = rows.groupBy("category", "item_id", "zone", "step", "steps").agg(F.max_by("price", "date").alias("price"))
    return latest.where(F.col("step") < F.col("steps"))


def price_correlation(pairs: DataFrame, top: DataFrame) -> DataFrame:
    """The mean absolute correlation between the prices of two top items. Constant prices have none."""
    own, other = F.col("item_id"), F.col("other_id")
    paired = pairs.join(top.select("category", own.alias("other_id")), "category", how="inner").where(own != other)
    paired = paired.withColumns({"one": F.least(own, other), "two": F.greatest(own, other)})
    item_pair = ["category", "zone", "one", "two"]
    in_time = Window.partitionBy(*item_pair).orderBy("step")
    so_far = in_time.rowsBetween(Window.unboundedPreceding, 0)

    def moved(item: str) -> Column:
        """The price minus the first one, which avoids catastrophic cancellation in the covariances."""
        price = F.when(own == F.col(item), F.col("price"))
        return F.last(price, ignorenulls=True).over(so_far) - F.first(price, ignorenulls=True).over(so_far)

    lasts = F.coalesce(F.lead("step").over(in_time), "steps") - F.col("step")
    runs = paired.select(*item_pair, moved("one").alias("x"), moved("two").alias("y"), lasts.alias("days"))
    x, y, days = F.col("x"), F.col("y"), F.col("days")

    def covariance(a: Column, b: Column) -> Column:
        return F.sum(days * a * b) - F.sum(days * a) * F.sum(days * b) / F.sum(days)

    both_move = (F.max(x) > F.min(x)) & (F.max(y) > F.min(y))
    correlation = F.try_divide(covariance(x, y), F.sqrt(F.abs(covariance(x, x) * covariance(y, y))))
    shared = runs.where(x.isNotNull() & y.isNotNull() & (days > 0)).groupBy(*item_pair)
    each = shared.agg(F.abs(F.when(both_move, correlation)).alias("size"), F.sum(days).alias("days"))
    # Weighted by days. Otherwise a zone seen only twice would count as much as the main store.
    mean = F.sum(F.col("size") * days) / F.sum(days)
    return each.dropna().groupBy("category").agg(_rounded(mean).alias("price_correlation"))


def price_variation(pairs: DataFrame, min_change: float) -> DataFrame:
    """How many top items ever change price within the pair, and the highest share of weeks with a large change.

    An item's weeks are pooled over the zones that ever price it.
    """
    before = F.lag("price").over(Window.partitionBy("category", "item_id", "zone").orderBy("step"))
    change = F.when(F.col("step") % 2 == 1, F.round(F.abs(F.col("price") - F.col("before")), 6))
    weeks = F.sum(F.when(F.col("before").isNull(), F.col("steps") / 2))
    large = F.count_if((change >= min_change) & (change > 0)) / weeks
    items = pairs.withColumn("before", before).groupBy("category", "item_id")
    series = items.agg(F.bool_or(change > 0).alias("moves"), large.alias("share"))
    return series.groupBy("category").agg(
        F.count_if("moves").alias("items_with_price_change"), F.max("share").alias("price_change_week_share")
    )


def seasonality(purchases: DataFrame, top: DataFrame) -> DataFrame:
    """The top items' mean percentile, among all items, of the Herfindahl index of daily demand."""
    daily = purchases.groupBy("item_id", "date").agg(F.count("*").alias("sold"))
    index = daily.groupBy("item_id").agg((F.sum(F.col("sold") ** 2) / F.sum("sold") ** 2).alias("herfindahl"))
    ranked = index.withColumn("percentile", F.percent_rank().over(Window.orderBy("herfindahl")))
    by_category = ranked.join(top, "item_id", how="inner").groupBy("category")
    return by_category.agg(_rounded(F.avg("percentile")).alias("seasonality"))


def _tests(rules: CategoryRules) -> list[tuple[Rule, Column]]:
    multi_item = (F.col("multi_item_share") > rules.max_multi_item_share) | (
        F.col("multi_top_item_share") > rules.max_multi_top_item_share
    )
    static = (F.col("items_with_price_change") < rules.min_items_with_price_change) | (
        F.col("price_change_week_share") < rules.min_price_change_week_share
    )
    return [
        (Rule.MULTI_ITEM, multi_item),
        (Rule.PRICE_CORRELATION, F.col("price_correlation") > rules.max_price_correlation),
        (Rule.PRICE_VARIATION, static),
    ]


def judge_categories(measures: DataFrame, rules: CategoryRules) -> DataFrame:
    """Add the first rule that each category breaks, if any. Seasonality is judged among those still left."""
    rule = first_rule(*_tests(rules))
    peers = Window.partitionBy("rule")
    place = F.row_number().over(peers.orderBy(F.desc("seasonality"), "category"))
    seasonal = place <= _rounded(F.count("*").over(peers) * rules.drop_seasonal_share)
    judged = measures.withColumn("rule", rule)
    return judged.withColumn("rule", F.coalesce("rule", first_rule((Rule.SEASONALITY, seasonal))))


def with_flags(judged: DataFrame, rules: CategoryRules) -> DataFrame:
    """Add `flags`: the names of all the rules that a category breaks, with spaces between them."""
    tests = [*_tests(rules), (Rule.SEASONALITY, F.col("rule") == Rule.SEASONALITY.value)]
    return judged.withColumn("flags", F.concat_ws(" ", *(F.when(test, rule.name.lower()) for rule, test in tests)))
