"""Joining an item's old codes to its newest, by the product table's `successor`."""

from dataclasses import replace

import pyarrow as pa
from pyspark.sql import DataFrame, Window
from pyspark.sql import functions as F

from nf_spark.errors import NFSparkError
from nf_spark.ingest.logs import Logs
from nf_spark.preparation.changes import series_keys


def newest_codes(links: list[tuple[str, str]]) -> dict[str, tuple[str, int]]:
    """From pairs of a code and its successor: each old code's newest one, and the number of steps to it."""
    successor: dict[str, str] = {}
    for old, new in sorted(links):
        if old != new and successor.setdefault(old, new) != new:
            raise NFSparkError(
                f"products: the item '{old}' has two successors, '{successor[old]}' and '{new}'. Keep one in "
                "products.columns.successor."
            )
    newest: dict[str, tuple[str, int]] = {}
    for code in successor:
        chain: dict[str, None] = {}
        while code in successor and code not in newest:
            if code in chain:
                cycle = " -> ".join([*list(chain)[list(chain).index(code) :], code])
                raise NFSparkError(
                    f"products: successors form a cycle, {cycle}. Leave products.columns.successor blank for the code "
                    "that is in use."
                )
            chain[code], code = None, successor[code]
        last, steps = newest.get(code, (code, 0))
        newest |= {old: (last, steps + n) for n, old in enumerate(reversed(chain), 1)}
    return newest


def join_successors(logs: Logs) -> Logs:
    """Give every table the newest codes. Where an old and a newer code both speak, the newer one holds."""
    if logs.products is None or "successor" not in logs.products.columns:
        return logs
    links = logs.products.select("item_id", "successor").dropna().distinct().collect()
    products, newest = logs.products.drop("successor"), newest_codes([(old, new) for old, new in links])
    if not newest:
        return replace(logs, products=products)
    rows = pa.table([list(newest), *map(list, zip(*newest.values(), strict=True))], ["item_id", "__newest", "__age"])
    codes = F.broadcast(products.sparkSession.createDataFrame(rows))
    age = F.col("__age")

    def aged(table: DataFrame) -> DataFrame:
        renamed = {"item_id": F.coalesce("__newest", "item_id"), "__age": F.coalesce(age, F.lit(0))}
        return table.join(codes, "item_id", how="left").withColumns(renamed).drop("__newest")

    def youngest(table: DataFrame, *keys: str) -> DataFrame:
        first = F.min("__age").over(Window.partitionBy(*keys))
        return table.withColumn("__first", first).where(age == F.col("__first")).drop("__first", "__age")

    listed = logs.price_list and aged(logs.price_list)
    if listed is not None:
        newer = Window.partitionBy(*series_keys(listed)).orderBy("__age").rangeBetween(Window.unboundedPreceding, -1)
        listed = listed.withColumn("__replaced", F.min("date").over(newer))
        listed = listed.where(F.col("__replaced").isNull() | (F.col("date") < F.col("__replaced")))
        # Two old codes may have one successor.
        same_day = Window.partitionBy(*series_keys(listed), "date").orderBy(*listed.columns)
        listed = listed.withColumn("__row", F.row_number().over(same_day)).where(F.col("__row") == 1)
    # An old code that is still out of stock has been replaced.
    stockouts = logs.stockouts and aged(logs.stockouts).where((age == 0) | F.col("end").isNotNull())
    return replace(
        logs,
        lines=aged(logs.lines).drop("__age"),
        products=youngest(aged(products), "item_id"),
        price_list=listed and listed.drop("__age", "__replaced", "__row"),
        stockouts=stockouts and stockouts.drop("__age"),
        promotions=logs.promotions and aged(logs.promotions).drop("__age"),
    )
