"""Writing a panel with Spark. docs/formats.md describes the format."""

import hashlib
import math
from dataclasses import dataclass, field
from functools import reduce
from typing import Any

import pandas as pd
from pyspark.sql import DataFrame, Window
from pyspark.sql import functions as F

from nf_spark.errors import NFSparkError
from nf_spark.ingest.files import column
from nf_spark.ingest.hadoop import materialise
from nf_spark.ingest.logs import ONE_ZONE
from nf_spark.panel.calendar import SPLITS, STORED_SPLITS, Calendar
from nf_spark.panel.findings import Finding
from nf_spark.preparation.changes import compress, series_keys
from nf_spark.preparation.trips import TRIP
from nf_spark.settings.panel import WEEKDAYS, PanelSettings
from nf_spark.storage import Place, part_name
from nf_spark.storage.files import files_under, move_file
from nf_spark.tables.csv_files import write_csv

_SHARD = "__shard"
_MIN_SHARDS = 16
_TRIPS_PER_SHARD = 200_000
# The tables that only some panels have, and their sort keys, of which `zone` may be absent.
_OPTIONAL = {
    "promotions": ["item_id", "zone", "date"],
    "promotion_coverage": ["zone", "first"],
    "sales": ["item_id", "zone", "date"],
    "receipts": ["category", "date"],
    "other_sales": ["item_id", "category", "date"],
    "price_record": ["item_id"],
}
# Like the funnel, these describe the log and not the panel, so the fingerprint leaves them out.
_OF_THE_LOG = ("receipts", "other_sales", "price_record")


@dataclass(frozen=True)
class PanelTables:
    """A panel's content as consistent tables with the users' ids, and reports on how it was made.

    `choices` may have a quantity, and `prices` a regular_price. `optional` has any of the tables in `_OPTIONAL`.
    """

    trips: DataFrame
    choices: DataFrame
    items: DataFrame
    prices: DataFrame
    availability: DataFrame | None
    households: DataFrame | None
    categories: DataFrame | None
    calendar: Calendar
    reports: dict[str, pd.DataFrame]
    split_by_time: bool = False
    optional: dict[str, DataFrame] = field(default_factory=dict)
    findings: list[Finding] = field(default_factory=list)


def choice_tensors(trips: DataFrame, choices: DataFrame, items: DataFrame) -> DataFrame:
    """Give each trip the sorted list of its `items`, as row numbers of the item table, and any `quantities`."""
    position = F.row_number().over(Window.orderBy("category", "item_id")) - 1
    numbered = choices.join(items.select("item_id", position.alias("item")), "item_id", how="inner")
    line, lists = F.col("item"), {"items": (F.col("lines"), "int")}
    if "quantity" in choices.columns:
        line = F.struct("item", F.col("quantity").cast("float").alias("quantity"))
        lists = {"items": (F.col("lines.item"), "int"), "quantities": (F.col("lines.quantity"), "float")}
    baskets = numbered.groupBy(*TRIP).agg(F.sort_array(F.collect_list(line)).alias("lines"))
    bought = (F.coalesce(one, F.array().cast(f"array<{kind}>")).alias(name) for name, (one, kind) in lists.items())
    return trips.join(baskets, TRIP, how="left").select(*TRIP, "zone", "split", *bought)


def write_panel(tables: PanelTables, folder: Place, scratch: Place, settings: PanelSettings) -> dict[str, Any]:
    """Write the panel into `folder`, through `scratch`, where Spark leaves its own files.

    Returns the entries of the manifest, which the caller writes last.
    """
    shards = settings.shards or max(_MIN_SHARDS, math.ceil(tables.trips.count() / _TRIPS_PER_SHARD))
    households = _with_features(tables.trips.select("household_id").distinct(), tables.households, "outer")
    categories = _with_features(tables.items.select("category").distinct(), tables.categories, "left")
    availability = tables.availability or tables.prices.limit(0).withColumn("available", F.lit(True))
    price_columns = [name for name in ("price", "regular_price") if name in tables.prices.columns]

    trips = choice_tensors(tables.trips, tables.choices, tables.items)
    written = {
        "trips": _write_shards(trips, TRIP, shards, scratch / "trips"),
        "households": _write_shards(households, ["household_id"], shards, scratch / "households"),
    }
    sizes = _shard_sizes(written["trips"], written["households"])
    if not any(size["train_purchases"] for size in sizes):
        raise NFSparkError("The panel has no training purchases. Check the trips' split, or panel.split.")
    splits = STORED_SPLITS if any(size["unscored_trips"] for size in sizes) else SPLITS
    sizes = [{key: n for key, n in size.items() if key.startswith(("shard", "households", *splits))} for size in sizes]
    days = written["trips"].groupBy("zone", "date").pivot("split", list(splits)).count().fillna(0)
    optional = {name: tables.optional[name] for name in _OPTIONAL if name in tables.optional}
    for name, table, order in (
        ("items", tables.items, ["category", "item_id"]),
        ("categories", categories, ["category"]),
        ("days", days, ["zone", "date"]),
        ("prices", *_change_points(compress(_without_lone_zone(tables.prices), *price_columns))),
        ("availability", *_change_points(_without_lone_zone(compress(availability, "available", initial=True)))),
        *((name, one, [key for key in _OPTIONAL[name] if key in one.columns]) for name, one in optional.items()),
    ):
        written[name] = materialise(table.repartition(1).sortWithinPartitions(*order), scratch / name)
    change_day = WEEKDAYS[tables.calendar.change_weekday]
    content = {name: table for name, table in written.items() if name not in _OF_THE_LOG}
    fingerprint = _fingerprint(content, change_day)

    for name in written:
        parts = [part for part in files_under(scratch / name) if part.endswith(".parquet")]
        if name in ("trips", "households"):
            (folder / name).mkdir()
            for part in parts:
                shard = int(part.removeprefix(f"{_SHARD}=").partition("/")[0])
                move_file(scratch / name / part, folder / name / part_name(shard))
        else:
            (part,) = parts
            move_file(scratch / name / part, folder / f"{name}.parquet")
    for name, report in tables.reports.items():
        write_csv(report, folder / f"{name}.csv")
    return {
        "fingerprint": fingerprint,
        "price_change_day": change_day,
        "split_by_time": tables.split_by_time,
        "has_quantities": "quantity" in tables.choices.columns,
        "optional_tables": list(optional),
        "settings": settings.model_dump(mode="json"),
        "shards": sizes,
    }


def _with_features(ids: DataFrame, features: DataFrame | None, how: str) -> DataFrame:
    return ids if features is None else ids.join(features, ids.columns, how=how)


def _without_lone_zone(changes: DataFrame) -> DataFrame:
    """Drop a zone column that holds only the default zone, so that equal panels get equal fingerprints."""
    lone = "zone" in changes.columns and changes.where(F.col("zone") != ONE_ZONE).isEmpty()
    return changes.drop("zone") if lone else changes


def _change_points(changes: DataFrame) -> tuple[DataFrame, list[str]]:
    """The table and its sort order."""
    return changes, [*series_keys(changes), "date"]


def _write_shards(table: DataFrame, order: list[str], shards: int, folder: Place) -> DataFrame:
    sharded = table.withColumn(_SHARD, F.pmod(F.xxhash64("household_id"), F.lit(shards)).cast("int"))
    arranged = sharded.repartition(_SHARD).sortWithinPartitions(_SHARD, *order)
    return materialise(arranged, folder, partition_by=_SHARD)


def _shard_sizes(trips: DataFrame, households: DataFrame) -> list[dict[str, Any]]:
    sizes = []
    for split in STORED_SPLITS:
        in_split = F.col("split") == split
        sizes.append(F.count_if(in_split).alias(f"{split}_trips"))
        sizes.append(F.sum(F.when(in_split, F.size("items"))).alias(f"{split}_purchases"))
    members = households.groupBy(_SHARD).agg(F.count("*").alias("households"))
    table = members.join(trips.groupBy(_SHARD).agg(*sizes), _SHARD, how="left").fillna(0)
    return [row.asDict() for row in sorted(table.withColumnRenamed(_SHARD, "shard").collect())]


def _fingerprint(tables: dict[str, DataFrame], change_day: str) -> str:
    """A hash of the content alone. Row hashes are summed, so neither order nor sharding matters."""

    def row_hashes(name: str, table: DataFrame) -> DataFrame:
        cells = (part for key in sorted(table.drop(_SHARD).columns) for part in (F.lit(key), column(key)))
        return table.select(F.lit(name).alias("table"), F.xxhash64(*cells).cast("decimal(20,0)").alias("hash"))

    hashes = reduce(DataFrame.union, (row_hashes(name, table) for name, table in tables.items()))
    sums = sorted((name, int(total)) for name, total in hashes.groupBy("table").agg(F.sum("hash")).collect())
    return hashlib.sha256(repr((sums, change_day)).encode()).hexdigest()[:16]
