"""Stores that share their prices, and may still differ in promotions and stock."""

from dataclasses import replace
from functools import reduce

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from nf_spark.errors import NFSparkError
from nf_spark.ingest.logs import ONE_ZONE, Logs

_POOLED = "other"


def has_zones(table: DataFrame | None) -> bool:
    return table is not None and "zone" in table.columns


def in_one_zone(table: DataFrame) -> DataFrame:
    return table.withColumn("zone", F.lit(ONE_ZONE))


def pool_stores(logs: Logs) -> tuple[Logs, str]:
    """Merge the stores that neither promotions nor stock-outs tell apart, and say so. A fit's cost grows with zones."""
    if has_zones(logs.price_list):
        raise NFSparkError("price_list has zones, but panel.shared_prices says that all share one price. Drop either.")
    named = [table.select("zone") for table in (logs.promotions, logs.stockouts) if table and has_zones(table)]
    own = {row.zone for row in reduce(DataFrame.union, named).distinct().collect()} if named else set()
    stores = [row.zone for row in logs.lines.select("zone").distinct().collect() if row.zone not in own]
    if len(stores) < 2:
        return logs, ""
    pooled = _POOLED if named else ONE_ZONE
    while pooled in own:
        pooled += "_"
    lines = logs.lines.withColumn("zone", F.when(F.col("zone").isin(stores), pooled).otherwise(F.col("zone")))
    note = f"Stores with no promotions or stock-outs of their own, which are now the zone '{pooled}': {len(stores):,}"
    return replace(logs, lines=lines), note
