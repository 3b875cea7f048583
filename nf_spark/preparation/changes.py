"""Spark steps on change points: rows of item_id, zone, date and a value that holds until the next row."""

from functools import reduce

from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F

from nf_spark.ingest.files import column


def series_keys(changes: DataFrame) -> list[str]:
    """A table without zones applies to all of them."""
    return ["item_id", "zone"] if "zone" in changes.columns else ["item_id"]


def compress(series: DataFrame, *values: str, initial: bool | float | None = None) -> DataFrame:
    """Drop the rows that repeat all the values before them. `initial` is each value before an item's first row."""
    keys, columns = series_keys(series), [column(name) for name in values]
    in_time = Window.partitionBy(*keys).orderBy("date")
    same = reduce(Column.__and__, (one.eqNullSafe(F.lag(one, 1, initial).over(in_time)) for one in columns))
    return series.withColumn("__same", same).where(~F.col("__same")).select(*keys, "date", *columns)


def as_of(days: DataFrame, changes: DataFrame, value: str) -> DataFrame:
    """An as-of join: add to each row of `days` the value in force on its date, or null before the first change."""
    keys = series_keys(changes)
    queries = days.withColumn("is_query", F.lit(True))
    updates = changes.select(*keys, "date", value, F.lit(False).alias("is_query"))
    so_far = Window.partitionBy(*keys).orderBy("date", "is_query").rowsBetween(Window.unboundedPreceding, 0)
    both = queries.unionByName(updates, allowMissingColumns=True)
    return both.withColumn(value, F.last(value, ignorenulls=True).over(so_far)).where("is_query").drop("is_query")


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


def spells_on_offer(prices: DataFrame, availability: DataFrame | None) -> DataFrame:
    """When each item_id had a price and was available in a zone: `since` a day, and `until` a later one or null."""
    keys = ["item_id", "zone"]
    launches = prices.groupBy(*keys).agg(F.min("date").alias("since"))
    if availability is None:
        return launches.withColumn("until", F.lit(None).cast("date"))
    # A null date sorts first, and stands for the time before any change.
    opening = launches.select(*keys, "since", F.lit(True).alias("available"))
    rows = opening.unionByName(availability, allowMissingColumns=True)
    in_time = Window.partitionBy(*keys).orderBy("date")
    launch = F.first("since").over(in_time.rowsBetween(Window.unboundedPreceding, 0))
    spells = rows.withColumns({"since": launch, "until": F.lead("date").over(in_time)})
    spells = spells.where(F.col("available") & F.col("since").isNotNull())
    spells = spells.select(*keys, F.greatest("since", "date").alias("since"), "until")
    return spells.where(F.col("until").isNull() | (F.col("since") < F.col("until")))


def in_every_zone(table: DataFrame, zones: DataFrame) -> DataFrame:
    return table if "zone" in table.columns else table.crossJoin(F.broadcast(zones))
