"""Spark steps for availability. A closure is the days `first` to `last` on which an item_id is off sale in a zone."""

import datetime

from pyspark.sql import DataFrame, Window
from pyspark.sql import functions as F

from nf_spark.preparation.changes import compress

_SERIES = ["item_id", "zone"]


def stockout_closures(stockouts: DataFrame, trips: DataFrame, max_share: float, last_day: datetime.date) -> DataFrame:
    """Close the days on which an item is out of stock during more than `max_share` of its zone's trips.

    An interval includes its start and excludes its end. One without an end lasts to `last_day`.
    """
    horizon = F.lit(last_day + datetime.timedelta(days=1)).cast("timestamp_ntz")
    intervals = stockouts.withColumn("end", F.least("end", horizon)).where(F.col("start") < F.col("end"))
    first_whole = F.date_add(F.timestamp_add("MICROSECOND", F.lit(-1), "start").cast("date"), 1)
    last_whole = F.date_sub(F.col("end").cast("date"), 1)
    whole = intervals.select(*_SERIES, first_whole.alias("first"), last_whole.alias("last"))
    whole = whole.where((F.col("first") <= F.col("last")) & F.lit(max_share < 1))
    partial = _shares_missed(_parts_of_days(intervals), trips).where(F.col("share") > max_share)
    return whole.unionByName(partial.select(*_SERIES, F.col("date").alias("first"), F.col("date").alias("last")))


def _parts_of_days(intervals: DataFrame) -> DataFrame:
    """The `start` and `end` of each interval within a `date` that it covers in part: its first or its last."""
    edge = F.explode(F.array_distinct(F.array(F.col("start").cast("date"), F.col("end").cast("date"))))
    edges = intervals.select(*_SERIES, "start", "end", edge.alias("date"))
    opens, closes = F.col("date").cast("timestamp_ntz"), F.date_add("date", 1).cast("timestamp_ntz")
    parts = edges.withColumns({"start": F.greatest("start", opens), "end": F.least("end", closes)})
    return parts.where((F.col("start") < F.col("end")) & ((F.col("start") > opens) | (F.col("end") < closes)))


def _shares_missed(parts: DataFrame, trips: DataFrame) -> DataFrame:
    """The `share` of a zone's trips on a date that fall in any of an item's `parts`.

    A sweep line avoids a range join: the parts' endpoints are sorted with the trips, and take a running count of them.
    """
    day = ["zone", "date"]
    midnight = F.col("date").cast("timestamp_ntz")
    # A trip known only by its date is placed at noon.
    time = F.when(F.col("time") == midnight, F.timestamp_add("HOUR", F.lit(12), midnight)).otherwise(F.col("time"))
    visits = trips.select(*day, time.alias("time"), F.lit(1).alias("trip"))
    visits = visits.join(parts.select(*day).distinct(), day, how="left_semi")
    ends = F.posexplode(F.array("start", "end")).alias("is_end", "time")
    both = parts.select("item_id", *day, ends, F.lit(0).alias("trip")).unionByName(visits, allowMissingColumns=True)
    of_day = Window.partitionBy(*day).orderBy("time", "trip")
    counts = {
        "earlier": F.sum("trip").over(of_day.rowsBetween(Window.unboundedPreceding, 0)),
        "trips": F.sum("trip").over(of_day.rowsBetween(Window.unboundedPreceding, Window.unboundedFollowing)),
    }
    marks = both.withColumns(counts).where((F.col("trip") == 0) & (F.col("trips") > 0))

    of_item = Window.partitionBy("item_id", *day).orderBy("time")
    open_parts = F.sum(1 - 2 * F.col("is_end")).over(of_item.rowsBetween(Window.unboundedPreceding, 0))
    missed = F.when(open_parts > 0, F.lead("earlier").over(of_item) - F.col("earlier"))
    by_day = marks.withColumn("missed", missed).groupBy("item_id", *day)
    return by_day.agg((F.sum("missed") / F.max("trips")).alias("share"))


def retirement_closures(
    sales: DataFrame, after_days: int, last_day: datetime.date, test_from: datetime.date | None = None
) -> DataFrame:
    """Close an item once `after_days` have passed since its last sale in the zone.

    A sale from `test_from` on changes no earlier day: it reopens the item from its own day.
    """
    test_day = F.when(F.col("date") >= F.lit(test_from).cast("date"), F.col("date")).alias("test_day")
    seen = sales.groupBy(*_SERIES, test_day).agg(F.max("date").alias("date"))
    last = F.date_sub(F.lead("date").over(Window.partitionBy(*_SERIES).orderBy("date")), 1)
    gaps = seen.select(*_SERIES, F.date_add("date", after_days + 1).alias("first"), last.alias("last"))
    return gaps.where(F.col("first") <= F.least("last", F.lit(last_day)))


def availability_changes(closures: DataFrame) -> DataFrame:
    """Merge closures, which may overlap or have no `last` day, into change points."""
    closing = closures.select(*_SERIES, F.col("first").alias("date"), F.lit(1).alias("step"))
    opening = closures.select(*_SERIES, F.date_add("last", 1).alias("date"), F.lit(-1).alias("step")).dropna()
    steps = closing.unionByName(opening).groupBy(*_SERIES, "date").agg(F.sum("step").alias("step"))
    so_far = Window.partitionBy(*_SERIES).orderBy("date").rowsBetween(Window.unboundedPreceding, 0)
    return compress(steps.withColumn("available", F.sum("step").over(so_far) == 0), "available", initial=True)
