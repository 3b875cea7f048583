"""Spark steps for availability. A closure is an item_id and zone that is off sale from `first` to `last`."""

import datetime

from pyspark.sql import DataFrame, Window
from pyspark.sql import functions as F

from nf_spark.panel.changes import compress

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

    # Only the first and last day of an interval can be partly covered, so only they meet the trips.
    edge = F.explode(F.array_distinct(F.array(F.col("start").cast("date"), F.col("end").cast("date"))))
    edges = intervals.select(*_SERIES, "start", "end", edge.alias("date"))
    midnight = F.col("date").cast("timestamp_ntz")
    # A trip known only by its date is placed at noon.
    time = F.when(F.col("time") == midnight, F.timestamp_add("HOUR", F.lit(12), midnight)).otherwise(F.col("time"))
    visits = trips.select("zone", "date", "household_id", time.alias("time"))
    during = (F.col("time") >= F.col("start")) & (F.col("time") < F.col("end"))
    met = edges.join(visits, ["zone", "date"], how="inner").groupBy(*_SERIES, "date", "household_id")
    missed = met.agg(F.max(during.cast("int")).alias("missed"))
    shares = missed.groupBy(*_SERIES, "date").agg(F.avg("missed").alias("share"))
    partial = shares.where(F.col("share") > max_share)
    whole = whole.where((F.col("first") <= F.col("last")) & F.lit(max_share < 1))
    return whole.unionByName(partial.select(*_SERIES, F.col("date").alias("first"), F.col("date").alias("last")))


def retirement_closures(sales: DataFrame, after_days: int, last_day: datetime.date) -> DataFrame:
    """Close an item for good once `after_days` have passed since its last sale in the zone."""
    closing = sales.groupBy(*_SERIES).agg(F.date_add(F.max("date"), after_days + 1).alias("first"))
    return closing.where(F.col("first") <= last_day).select(*_SERIES, "first", F.lit(None).cast("date").alias("last"))


def availability_changes(closures: DataFrame) -> DataFrame:
    """Merge closures, which may overlap or have no `last` day, into change points."""
    closing = closures.select(*_SERIES, F.col("first").alias("date"), F.lit(1).alias("step"))
    opening = closures.select(*_SERIES, F.date_add("last", 1).alias("date"), F.lit(-1).alias("step")).dropna()
    steps = closing.unionByName(opening).groupBy(*_SERIES, "date").agg(F.sum("step").alias("step"))
    so_far = Window.partitionBy(*_SERIES).orderBy("date").rowsBetween(Window.unboundedPreceding, 0)
    return compress(steps.withColumn("available", F.sum("step").over(so_far) == 0), "available", initial=True)
