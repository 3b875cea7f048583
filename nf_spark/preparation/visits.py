"""Spark steps that tell visits apart by the gaps between their lines (sessionisation)."""

from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F


def seconds() -> Column:
    """A line's time on the stores' own clock, in seconds since 1970."""
    return F.unix_date("date").cast("long") * 86_400 + F.hour("time") * 3600 + F.minute("time") * 60 + F.second("time")


def with_visits(lines: DataFrame, keys: list[str], gap: int, whole_days: Column) -> DataFrame:
    """Add `visit`, which numbers the runs of a key's lines that are at most `gap` seconds apart.

    Where `whole_days` holds, a run also goes on to the end of its day.
    """
    in_time = Window.partitionBy(*keys).orderBy("second")
    soon = F.col("second") - F.lag("second").over(in_time) <= gap
    same_day = F.col("date") == F.lag("date").over(in_time)
    starts = F.when(soon | (whole_days & same_day), 0).otherwise(1)
    marked = lines.withColumn("second", seconds()).withColumn("visit", starts)
    return marked.withColumn("visit", F.sum("visit").over(in_time)).drop("second")
