"""Spark steps that tell a temporary cut from the regular price, in a series of change points.

A price is a cut if it lies between two higher ones that are at most `LONGEST_CUT` days apart. That is a morphological
closing, so a change that lasts is regular from its first day. A cut is from the price just before it, or from the lower
of those two if that is more.
"""

import datetime

from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F

from nf_spark.preparation.changes import compress, series_keys

LONGEST_CUT = 35
# A little under 5%, so that 2.09 to 1.99 counts.
_MIN_DEPTH = 0.045
# A price to cut from must have held for over a week of the last quarter, within 2%, or for over two weeks if the days
# after the cut count too. That rules out spikes, and not a new price that is cut in its second week.
_HELD_DAYS, _QUARTER, _SAME_PRICE = 7, 91, 0.98


def with_regular_prices(prices: DataFrame, test_from: datetime.date | None, last_day: datetime.date) -> DataFrame:
    """Add `regular_price`. A day's value depends on no later price from `test_from` on, or after `last_day`.

    Where that hides a dip's end, the rule is trailing: the dip is a cut until it has lasted `LONGEST_CUT` days.
    """
    keys = series_keys(prices)
    end = F.unix_date(F.lit(last_day)) + 1
    horizon = end if test_from is None else F.unix_date(F.lit(test_from))
    day, price = F.col("day"), F.col("price")
    in_time = Window.partitionBy(*keys).orderBy("day")

    runs = compress(prices, "price").select(*keys, F.unix_date("date").alias("day"), "price")
    ended = F.struct(F.lag("price").over(in_time).alias("price"), (day - F.lag("day").over(in_time)).alias("days"))
    runs = runs.withColumns({"ended": ended, "until": F.least(F.lead("day").over(in_time), end)})
    runs = runs.withColumn("quarter", F.collect_list("ended").over(in_time.rangeBetween(-_QUARTER, 0)))
    seen = F.when(day < horizon, F.struct(price, (F.least("until", horizon) - day).alias("days")))
    runs = runs.withColumn("after", F.collect_list(seen).over(in_time.rangeBetween(0, LONGEST_CUT)))
    before, after = _days_as_high("quarter"), _days_as_high("after")
    held = (before > _HELD_DAYS) | (before + after > 2 * _HELD_DAYS)

    # Earlier prices are dated by their end, and later ones by their start.
    earlier = F.collect_list(F.when(held, F.struct(day, F.col("ended.price").alias("price"))))
    later = F.collect_list(F.when(day < horizon, F.struct(day, price)))
    runs = runs.withColumns(
        {
            "earlier": earlier.over(in_time.rangeBetween(-LONGEST_CUT, 0)),
            "later": later.over(in_time.rangeBetween(1, LONGEST_CUT)),
        }
    )
    higher = (
        F.filter(side, lambda run: price <= (1 - _MIN_DEPTH) * run["price"]).alias(side)
        for side in ("earlier", "later")
    )
    runs = runs.select(*keys, "day", "until", "price", *higher)

    # Under the trailing rule, the regular price also changes on the day that a dip has lasted too long.
    expiries = F.transform("earlier", lambda run: run["day"] + LONGEST_CUT)
    expiries = F.filter(expiries, lambda on: (on > day) & (on >= horizon) & (on < F.col("until")))
    points = runs.withColumn("point", F.explode(F.array_prepend(expiries, day)))
    regular = F.greatest(price, _closing(F.greatest(horizon, F.col("point") + 1)))
    return points.select(*keys, F.date_from_unix_date("point").alias("date"), "price", regular.alias("regular_price"))


def with_listed_regular_prices(prices: DataFrame, listed: DataFrame) -> DataFrame:
    """For the series that the price list has, take its rows in place of those of `prices`. A blank means no cut."""
    keys = series_keys(prices)
    given = listed.withColumn("regular_price", F.coalesce("regular_price", "price")).distinct()
    return prices.join(given, keys, how="left_anti").unionByName(given.join(prices, keys, how="left_semi"))


def _days_as_high(runs: str) -> Column:
    """The days of these `runs` on which the price was about that of the run that has just `ended`, or higher."""
    as_high = F.filter(runs, lambda run: run["price"] >= _SAME_PRICE * F.col("ended.price"))
    return F.aggregate(as_high, F.lit(0), lambda days, run: days + run["days"])


def _closing(unseen_from: Column) -> Column:
    """The highest level that an `earlier` price left and a `later` one regained in time, or still may. Else null."""

    def regained(left: Column) -> Column:
        deadline = left["day"] + LONGEST_CUT
        best = F.array_max(F.filter("later", lambda run: run["day"] <= deadline)["price"])
        level = F.when(left["day"] == F.col("day"), left["price"]).otherwise(F.least(left["price"], best))
        return F.when(unseen_from <= deadline, left["price"]).when(best.isNotNull(), level)

    return F.array_max(F.transform("earlier", regained))
