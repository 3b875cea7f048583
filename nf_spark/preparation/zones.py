"""Stores and their price zones. Stores that share their prices may still differ in promotions and stock."""

from collections import Counter
from dataclasses import dataclass, replace
from functools import reduce

import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from nf_spark.errors import NFSparkError
from nf_spark.ingest.logs import ONE_ZONE, Logs

_POOLED = "other"


def has_zones(table: DataFrame | None) -> bool:
    return table is not None and "zone" in table.columns


@dataclass(frozen=True)
class PriceZones:
    """Either all stores are `one` price zone, or `pooled` has the zone of each store that shares one."""

    one: bool
    pooled: dict[str, str]

    @staticmethod
    def of(zones: dict[str, str]) -> "PriceZones":
        """From the price zone of every store."""
        sizes = Counter(zones.values())
        if len(sizes) == 1 < len(zones):
            return PriceZones(True, {})
        return PriceZones(False, {store: zone for store, zone in zones.items() if sizes[zone] > 1})

    def note(self, stores: list[str]) -> str:
        """What was pooled, or nothing."""
        count = 1 if self.one else len({self.pooled.get(store, store) for store in stores})
        return f"Price zones among the {len(stores):,} stores: {count:,}" if count < len(stores) else ""

    def from_stores(self, table: DataFrame) -> DataFrame:
        """Put each row in its store's price zone."""
        if self.one:
            return table.withColumn("zone", F.lit(ONE_ZONE))
        return self._renamed(table, "zone", "other_zone")

    def to_stores(self, table: DataFrame, stores: DataFrame) -> DataFrame:
        """Copy each row of a price zone to those of the `stores` that are in it."""
        if self.one:
            return table.drop("zone").crossJoin(F.broadcast(stores))
        if not self.pooled:
            return table
        return self._renamed(table, "other_zone", "zone").join(F.broadcast(stores), "zone", how="left_semi")

    def _renamed(self, table: DataFrame, *names: str) -> DataFrame:
        """`names` are for the store and its price zone. The table's `zone` becomes the `other_zone`."""
        if not self.pooled:
            return table
        pairs = table.sparkSession.createDataFrame(
            pa.table([list(self.pooled), list(self.pooled.values())], list(names))
        )
        joined = table.join(F.broadcast(pairs), "zone", how="left")
        return joined.withColumn("zone", F.coalesce("other_zone", "zone")).drop("other_zone")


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
