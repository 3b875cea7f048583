"""Spark steps on change points: rows of item_id, zone, date and a value that holds until the next row."""

from pyspark.sql import DataFrame, Window
from pyspark.sql import functions as F


def series_keys(changes: DataFrame) -> list[str]:
    """A table without zones applies to all of them."""
    return ["item_id", "zone"] if "zone" in changes.columns else ["item_id"]


def compress(series: DataFrame, value: str, initial: bool | None = None) -> DataFrame:
    """Drop the rows that repeat the value before them. `initial` is the value before an item's first row."""
    keys = series_keys(series)
    previous = F.lag(value, 1, initial).over(Window.partitionBy(*keys).orderBy("date"))
    changed = series.withColumn("changed", ~F.col(value).eqNullSafe(previous))
    return changed.where("changed").select(*keys, "date", value)


def as_of(days: DataFrame, changes: DataFrame, value: str) -> DataFrame:
    """Add to each row of `days` the value in force on its date, or null before the first change."""
    keys = series_keys(changes)
    asked = days.withColumn("asked", F.lit(True))
    told = changes.select(*keys, "date", value, F.lit(False).alias("asked"))
    so_far = Window.partitionBy(*keys).orderBy("date", "asked").rowsBetween(Window.unboundedPreceding, 0)
    both = asked.unionByName(told, allowMissingColumns=True)
    return both.withColumn(value, F.last(value, ignorenulls=True).over(so_far)).where("asked").drop("asked")


def offers(purchases: DataFrame, prices: DataFrame, availability: DataFrame | None) -> DataFrame:
    """For each item_id, zone and date in `purchases`: whether the item had a price, and whether it was available."""
    days = as_of(purchases.select("item_id", "zone", "date").distinct(), prices, "price")
    days = days.withColumn("available", F.lit(True)) if availability is None else as_of(days, availability, "available")
    return days.select(
        "item_id",
        "zone",
        "date",
        F.col("price").isNotNull().alias("priced"),
        F.coalesce("available", F.lit(True)).alias("available"),
    )


def in_every_zone(table: DataFrame, zones: DataFrame) -> DataFrame:
    return table if "zone" in table.columns else table.crossJoin(F.broadcast(zones))
