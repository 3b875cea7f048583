"""Voids: negative lines that cancel a scan of the same visit. Units and revenue keep their totals."""

from collections.abc import Callable

from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F

from nf_spark.panel.findings import Finding, record
from nf_spark.preparation.sales import exact
from nf_spark.preparation.visits import with_visits

# On a receipt, a negative line that refunds less than this share of the scan's price is a coupon, and not a void.
_LEAST_REFUND = 0.6
# Without one, a line whose price differs by more than rounding returns some earlier purchase.
_ROUNDING = 0.02


def mend_voids(lines: DataFrame, minutes: int, keep: Callable[[DataFrame], DataFrame]) -> DataFrame:
    """Only the lines that share their keys with a negative one are sorted."""
    keyed = lines.withColumn("key", F.xxhash64(*_keys(lines)))
    negative = keep(keyed.where((F.col("special") == "return") & F.col("item_id").isNotNull()).select("key").distinct())
    netted = keep(cancel_voids(keyed.join(negative, "key", how="left_semi").drop("key"), minutes))
    where = F.concat_ws(" ", F.lit("item"), "item_id", F.lit("at"), F.col("time").cast("string"))
    count, example = netted.where(F.col("special") == "void").agg(F.count("*"), F.min(where)).collect()[0]
    if not count:
        return lines
    message = "Some scans were voided during the same visit. The voided units are not purchases."
    record(Finding("voids", "note", message, count, "lines", example, "panel.receipts.void_minutes"))
    return keep(keyed.join(negative, "key", how="left_anti").drop("key").unionByName(netted))


def _keys(lines: DataFrame) -> list[str]:
    return [name for name in ("item_id", "zone", "household_id", "receipt") if name in lines.columns]


def cancel_voids(lines: DataFrame, minutes: int) -> DataFrame:
    """Cancel each void against the latest scans before it, and first against those at its own price.

    Without a receipt, a void follows its scan within `minutes`. On a receipt, order and time of day do not matter.
    Voids and wholly cancelled scans have no price, and their `special` is void. A partly cancelled scan keeps the rest
    of its units and amount, and the cancelled part moves to the void's line.
    """
    on_receipt = F.col("receipt").isNotNull() if "receipt" in lines.columns else F.lit(False)
    visit = [*_keys(lines), "visit"]
    whole = Window.partitionBy(*visit)
    scan, negative = F.col("price").isNotNull(), F.col("special").eqNullSafe("return")
    units, unit_price = exact(F.abs("quantity")), F.abs(F.try_divide("amount", "quantity"))
    # All columns break ties, so that the result does not depend on the partitioning.
    order = whole.orderBy(on_receipt & negative, "time", negative, *lines.columns)
    table = with_visits(lines, _keys(lines), 60 * minutes, on_receipt).withColumns(
        {
            "place": F.row_number().over(order),
            "cheapest": F.min("price").over(whole),
            "dearest": F.max("price").over(whole),
            "level": F.round(F.log(F.nullif(unit_price, F.lit(0.0))), 5),
            "open": F.when(scan | negative, units),
        }
    )
    near = unit_price.between((1 - _ROUNDING) * F.col("cheapest"), (1 + _ROUNDING) * F.col("dearest"))
    unpriced = F.coalesce(unit_price, F.lit(0.0)) == 0
    refunds = unpriced | near | (on_receipt & (unit_price >= _LEAST_REFUND * F.col("cheapest")))
    table = _net(table, [*visit, "level"], negative)
    table = _net(table, visit, negative & (F.col("quantity") < 0) & refunds)

    matched, partly = F.col("open") < units, scan & (F.col("open") > 0) & (F.col("open") < units)
    void = matched & ~partly
    left = {"quantity": F.col("open").cast("double"), "amount": F.col("open").cast("double") * F.col("price")}
    takes = F.col("place") == F.min(F.when(negative & matched, F.col("place"))).over(whole)

    def moved(name: str) -> Column:
        cancelled = F.sum(F.when(partly, exact(F.col(name) - left[name]))).over(whole).cast("double")
        taken = F.coalesce(name, F.lit(0.0)) + cancelled
        return F.when(partly, left[name]).when(takes & cancelled.isNotNull(), taken).otherwise(F.col(name))

    changed = {
        "price": F.when(void, None).otherwise(F.col("price")),
        "special": F.when(void, "void").otherwise(F.col("special")),
        **{name: moved(name) for name in left},
    }
    return table.withColumns(changed).select(*lines.columns)


def _net(table: DataFrame, group: list[str], void: Column) -> DataFrame:
    """Reduce the `open` units of scans and voids by matching them last in, first out.

    With a running balance of units, a scan survives as far as the balance never falls back below it, and a void stays
    unmatched as far as it takes the balance to a new low.
    """
    scan, units, balance = F.col("price").isNotNull(), F.col("open"), F.col("balance")
    forward, backward = (Window.partitionBy(*group).orderBy(order("place")) for order in (F.asc, F.desc))
    signed = F.when(scan, units).when(void, -units).otherwise(0)
    table = table.withColumn("balance", exact(F.sum(signed).over(forward)))
    low_after = F.min(balance).over(backward)
    low_before = F.least(F.min(balance).over(forward.rowsBetween(Window.unboundedPreceding, -1)), F.lit(0))
    left = F.when(scan, low_after - balance + units).when(void, low_before - balance).otherwise(units)
    return table.withColumn("open", exact(F.when(left < 0, 0).otherwise(left)))
