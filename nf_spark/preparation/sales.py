"""Spark steps that add up units and money. Sums are decimal, so they do not depend on Spark's partitioning."""

import datetime

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from nf_spark.preparation.changes import as_of
from nf_spark.preparation.trips import TRIP


def exact(value: Column | str) -> Column:
    return (F.col(value) if isinstance(value, str) else value).try_cast("decimal(28,8)")


def total(value: Column | str, digits: int = 4) -> Column:
    """The sum as a double, and 0 if there is nothing to add."""
    return F.coalesce(F.round(F.sum(exact(value)), digits).cast("double"), F.lit(0.0))


def sums_by(lines: DataFrame, *keys: str) -> DataFrame:
    """The units and revenue of receipt lines."""
    return lines.groupBy(*keys).agg(total("quantity", 6).alias("units"), total("amount").alias("revenue"))


def other_sales(lines: DataFrame, items: DataFrame, products: DataFrame | None, since: datetime.date) -> DataFrame:
    """The units and revenue, by date, of the items that a panel lacks, with any name and cost."""
    others = lines.where(F.col("date") >= since).dropna(subset=["item_id"]).join(items, "item_id", how="left_anti")
    sums = sums_by(others, "item_id", "category", "date")
    if products is None or not (facts := [name for name in ("name", "cost") if name in products.columns]):
        return sums
    return sums.join(products.groupBy("item_id").agg(*(F.min(one).alias(one) for one in facts)), "item_id", how="left")


def daily_sales(choices: DataFrame, trips: DataFrame, prices: DataFrame | None) -> DataFrame:
    """The purchases, units and revenue of each item_id, zone and date.

    A choice without a `quantity` is one unit, and one without an `amount` was bought at its price in `prices`.
    """
    # Trips store their quantities in single precision.
    quantity = F.col("quantity").cast("float").cast("string").cast("double")
    lines = choices.join(trips.select(*TRIP, "zone"), TRIP, how="inner").select(
        "item_id",
        "zone",
        "date",
        (quantity if "quantity" in choices.columns else F.lit(1.0)).alias("quantity"),
        (F.col("amount") if "amount" in choices.columns else F.lit(None).cast("double")).alias("amount"),
    )
    if prices is not None:
        lines = as_of(lines, prices, "price")
        lines = lines.withColumn("amount", F.coalesce("amount", F.col("quantity") * F.col("price")))
    return lines.groupBy("item_id", "zone", "date").agg(
        F.count("*").alias("purchases"), total("quantity", 6).alias("units"), total("amount").alias("revenue")
    )
