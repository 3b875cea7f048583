"""A receipt's total that is mapped as the amount of its lines."""

from pyspark.sql import DataFrame, Row, Window
from pyspark.sql import functions as F

from nf_spark.panel.findings import Finding, record
from nf_spark.preparation.trips import TRIP

_FEWEST_BASKETS = 20


def check_receipt_totals(lines: DataFrame, days: DataFrame, overall: Row) -> None:
    """Most baskets have one amount, on every line or on one alone, and an item's price changes from sale to sale.

    The second test clears a shop in which everything costs the same. `days` are those of `card_days`.
    """
    if overall.uniform < max(_FEWEST_BASKETS, 0.5 * overall.baskets):
        return
    baskets = days.where(F.col("basket") & F.col("uniform")).select(*TRIP)
    before = F.lag("price").over(Window.partitionBy("item_id").orderBy("zone", "time", "price", "household_id"))
    sales = lines.dropna(subset=["price", "item_id"]).withColumn("moved", F.abs(F.col("price") / before - 1) > 0.001)
    amount = F.format_string("card %s on %s, with %.2f", "household_id", F.col("date").cast("string"), "amount")
    in_baskets = sales.join(baskets, TRIP, how="left_semi")
    moved, example = in_baskets.agg(F.avg(F.col("moved").cast("int")), F.min(amount)).collect()[0]
    if moved is not None and moved > 0.6:
        message = (
            f"The amount seems to be the receipt's total, and not the line's: {overall.uniform / overall.baskets:.0%} "
            "of baskets with several items have a single amount, and an item's price changes from one sale to the "
            "next. Prices and elasticities will be wrong. Map the line's own amount or unit price."
        )
        setting = "transactions.columns.amount"
        record(Finding("receipt_totals", "error", message, overall.uniform, "trips", example, setting))
