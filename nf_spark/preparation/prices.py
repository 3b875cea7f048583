"""Spark steps for the calendar of prices: their periods, and the weekday on which they change."""

import datetime
from statistics import median

from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F

from nf_spark.panel.calendar import Calendar, weekday
from nf_spark.preparation.changes import series_keys

# Best sellers are seen on most days, so they show when a change happened.
_BEST_SELLERS = 300
# How far the busiest weekday must stand above the typical one for prices to count as weekly.
_CLEAR_RATIO = 1.5
# A line's kind is the sum of these, so that a member's single unit comes first.
MULTI, ANONYMOUS = 1, 2


def period_start(weekly: Calendar | None, test_from: datetime.date | None) -> Column:
    """The `date` itself, or the first day of its price week in the calendar `weekly`.

    A week is cut in two at `test_from`, so that no sale of the test weeks sets an earlier price.
    """
    start = F.date_from_unix_date(weekly.price_week_start(F.unix_date("date"))) if weekly else F.col("date")
    return F.greatest(start, F.when(F.col("date") >= test_from, test_from)) if test_from else start


def is_early(test_from: datetime.date | None) -> Column:
    """Whether the `date` is before any test weeks."""
    return F.lit(True) if test_from is None else F.col("date") < test_from


def kind_of_line() -> Column:
    """Only lines of one kind are compared, since multi-buys and shoppers without a card may pay other prices."""
    several = (F.col("quantity") >= 2) & (F.col("quantity") % 1 == 0)
    return (several.cast("int") * MULTI + F.col("household_id").isNull().cast("int") * ANONYMOUS).alias("kind")


def change_rates_in_sales(sales: DataFrame) -> DataFrame:
    """For each weekday, the `rate` at which a best seller's median price differs from the one before.

    Two observations some days apart spread their weight evenly over the days between them.
    """
    best = sales.groupBy("item_id").count().orderBy(F.desc("count"), "item_id").limit(_BEST_SELLERS)
    days = sales.join(F.broadcast(best), "item_id", how="left_semi").groupBy("item_id", "zone", kind_of_line(), "date")
    daily = days.agg(F.median("price").alias("price"))
    in_time = Window.partitionBy("item_id", "zone", "kind").orderBy("date")
    steps = daily.select(
        F.unix_date("date").alias("day"),
        F.datediff("date", F.lag("date").over(in_time)).alias("gap"),
        (F.abs(F.col("price") / F.lag("price").over(in_time) - 1) > 0.01).cast("int").alias("changed"),
    )
    spanned = F.explode(F.sequence(F.col("day") - F.col("gap") + 1, "day")).alias("spanned")
    # Integer weights make the sums independent of their order, and 60 is a multiple of every gap.
    votes = steps.where(F.col("gap") < 7).select(spanned, "changed", (60 / F.col("gap")).cast("long").alias("weight"))
    rate = F.sum(F.col("changed") * F.col("weight")) / F.sum("weight")
    return votes.groupBy(weekday(F.col("spanned")).alias("weekday")).agg(rate.alias("rate"))


def change_rates_in_list(prices: DataFrame) -> DataFrame:
    """For each weekday, the number of changes in a price table, as `rate`."""
    before = F.lag("price").over(Window.partitionBy(*series_keys(prices)).orderBy("date"))
    later = prices.withColumn("before", before).where(F.col("price") != F.col("before"))
    return later.groupBy(weekday(F.unix_date("date")).alias("weekday")).agg(F.count("*").alias("rate"))


def busiest_weekday(rates: DataFrame) -> tuple[int, bool]:
    """The weekday with most price changes, and whether it stands out clearly."""
    found = {row["weekday"]: row["rate"] for row in rates.collect()}
    by_day = [found.get(day, 0) for day in range(7)]
    return by_day.index(max(by_day)), max(by_day) > _CLEAR_RATIO * median(by_day)
