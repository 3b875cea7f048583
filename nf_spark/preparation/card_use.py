"""Spark steps that measure how each card is used. The checks of cards and amounts share this one pass over the log."""

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from nf_spark.preparation.trips import TRIP
from nf_spark.preparation.visits import seconds

_SLOT_SECONDS = 600


def bitmap(number: Column) -> Column:
    """The set of numbers modulo 64, as the bits of a long. Unlike a set, it needs no sort to aggregate."""
    return F.bit_or(F.call_function("shiftleft", F.lit(1).cast("long"), F.pmod(number, F.lit(64)).cast("int")))


def card_days(lines: DataFrame, count_items: bool) -> DataFrame:
    """One row per card and day.

    `visits` is a lower bound, from the times, zones and receipts. A `basket` has several items, and it is `uniform` if
    all its priced lines have one amount, or one price. `items` is the number of lines, unless they are counted.
    """
    slots = bitmap(F.floor(seconds() / _SLOT_SECONDS))
    # Adjacent slots are one visit, which spans at most two.
    runs = F.bit_count(slots.bitwiseAND(F.bitwise_not(F.shiftleft(slots, 1))))
    places = (F.bit_count(bitmap(F.hash(name))) for name in ("zone", "receipt") if name in lines.columns)
    taken = (F.col("quantity") > 0) & (F.col("special").isNull() | (F.col("special") == "weighed"))
    item = F.when(taken & F.col("item_id").isNotNull(), F.xxhash64("item_id"))
    amount = F.when(F.col("price").isNotNull(), F.col("amount"))
    days = lines.where(F.col("household_id").isNotNull()).groupBy(*TRIP)
    return days.agg(
        F.count("*").alias("lines"),
        F.greatest(runs, F.floor(F.bit_count(slots) / 2), *places).alias("visits"),
        (F.size(F.collect_set(F.hash("item_id"))) if count_items else F.count("*")).alias("items"),
        (F.min(item) < F.max(item)).alias("basket"),
        ((F.min(amount) == F.max(amount)) | (F.min("price") == F.max("price"))).alias("uniform"),
    )


def card_use(days: DataFrame) -> DataFrame:
    """One row per card. `span` is the days from its first to its last, and `repeats` its lines per item and day."""
    return days.groupBy("household_id").agg(
        F.count("*").alias("days"),
        (F.datediff(F.max("date"), F.min("date")) + 1).alias("span"),
        F.sum("lines").alias("lines"),
        F.sum("visits").alias("visits"),
        F.round(F.avg("lines"), 2).alias("daily_lines"),
        F.round(F.avg("visits"), 2).alias("daily_visits"),
        F.round(F.sum("lines") / F.sum("items"), 2).alias("repeats"),
        F.count_if(F.col("lines") == 1).alias("single_lines"),
        F.count_if("basket").alias("baskets"),
        F.count_if(F.col("basket") & F.col("uniform")).alias("uniform"),
    )


def overall_use(cards: DataFrame) -> DataFrame:
    """One row, with the totals over all cards, and the median card's figures as `usual_...`."""
    totals = (F.sum(name).alias(name) for name in ("days", "lines", "visits", "single_lines", "baskets", "uniform"))
    medians = ("lines", "visits", "daily_lines", "daily_visits", "repeats")
    return cards.agg(
        F.count("*").alias("cards"),
        F.min("household_id").alias("example"),
        F.percentile("lines", 0.99).alias("most_lines"),
        *totals,
        *(F.median(name).alias(f"usual_{name}") for name in medians),
    )
