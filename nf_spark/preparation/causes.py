"""Why the filters leave nothing: what it is about the log that makes a rule remove so much. Run only on failure."""

import pandas as pd
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from nf_spark.ingest.logs import Logs
from nf_spark.panel.findings import recorded
from nf_spark.preparation.funnel import Rule
from nf_spark.preparation.trips import TRIP
from nf_spark.settings.panel import PanelSettings


def causes(funnel: pd.DataFrame, logs: Logs, settings: PanelSettings) -> list[str]:
    """A clause for each error among the findings, and for each rule that removed most of the lines that reached it."""
    sales = logs.lines.where(F.col("price").isNotNull())
    carded = sales.where(F.col("household_id").isNotNull())
    explain = {
        Rule.NOT_A_SALE: lambda: _no_sales(logs.lines),
        Rule.ANONYMOUS: lambda: _anonymous(sales),
        Rule.TRIP_WINDOW: lambda: _trips(carded, settings),
        Rule.NO_CATEGORY: lambda: _no_categories(sales, logs.products),
        Rule.RARE_ITEM: lambda: _rare_items(carded, settings),
        Rule.MULTI_ITEM: lambda: "baskets often hold several items of a category, which panel.preset: store allows",
        Rule.PRICE_CORRELATION: lambda: "a category's prices move together, which panel.preset: store allows",
        Rule.PRICE_VARIATION: lambda: _static_prices(sales if logs.price_list is None else logs.price_list, settings),
    }
    decisive = set(funnel.rule[funnel.lines_removed > funnel.lines])
    errors = [one.message[0].lower() + one.message[1:].rstrip(".") for one in recorded() if one.severity == "error"]
    return [*errors, *(cause() for rule, cause in explain.items() if rule.name.lower() in decisive)]


def _lines(count: int, total: int) -> str:
    return "every line" if count == total else f"{count / total:.0%} of lines"


def _no_sales(lines: DataFrame) -> str:
    negative = F.col("special").isin("return", "void")
    tests = {
        "the quantity or the amount is negative": negative,
        "the quantity is zero or missing": F.coalesce("quantity", F.lit(0.0)) == 0,
        "the amount is zero or missing": F.coalesce("amount", F.lit(0.0)) == 0,
    }
    total, *counts = lines.agg(F.count("*"), *map(F.count_if, tests.values())).collect()[0]
    return f"{list(tests)[counts.index(max(counts))]} on {_lines(max(counts), total)}"


def _anonymous(sales: DataFrame) -> str:
    total, carded = sales.agg(F.count("*"), F.count("household_id")).collect()[0]
    return f"the household is blank, or a default card, on {_lines(total - carded, total)}"


def _trips(sales: DataFrame, settings: PanelSettings) -> str:
    trips = sales.select(*TRIP).distinct().groupBy("household_id").agg(F.count("*").alias("trips"), F.min("date"))
    summary = trips.agg(F.count("*"), F.min("trips"), F.median("trips"), F.max("trips"), F.count_distinct("min(date)"))
    households, fewest, usual, most, first_days = summary.collect()[0]
    if most == 1 and first_days == 1:
        return "every household has one trip, since all sales are on one day; check transactions.columns.time"
    if most == 1:
        return "every household has one trip, so transactions.columns.household_id may be an order's key"
    if settings.max_trips and fewest > settings.max_trips:
        return (
            f"each of the {households:,} households has at least {fewest:,} trips, and panel.max_trips is "
            f"{settings.max_trips:,}; check that transactions.columns.household_id is no store or till"
        )
    window = f"{settings.min_trips:,} " + (f"to {settings.max_trips:,}" if settings.max_trips else "or more")
    return (
        f"households have {fewest:,} to {most:,} trips, with a median of {usual:,.0f}, and panel.min_trips and "
        f"max_trips ask for {window}"
    )


def _no_categories(sales: DataFrame, products: DataFrame | None) -> str:
    total, named = sales.agg(F.count("*"), F.count("item_id")).collect()[0]
    if named < total / 2:
        return f"the item is blank on {_lines(total - named, total)}"
    if products is not None and (unknown := sales.join(products, "item_id", how="left_anti").count()) > total / 2:
        return f"the product table lacks the item of {_lines(unknown, total)}"
    return "the category's column is blank for most items"


def _rare_items(sales: DataFrame, settings: PanelSettings) -> str:
    items = sales.select(*TRIP, "item_id").distinct().groupBy("item_id").count()
    usual, most = items.agg(F.median("count"), F.max("count")).collect()[0]
    if most == 1:
        return "every item is bought once, so transactions.columns.item_id may be a line's key"
    return (
        f"the median item has {usual:,.0f} purchases and the best seller {most:,}, and panel.min_item_purchases asks "
        f"for {settings.min_item_purchases:,} on training trips"
    )


def _static_prices(prices: DataFrame, settings: PanelSettings) -> str:
    least, setting = settings.category_rules.min_price_change, "panel.category_rules.min_price_change"
    items = prices.groupBy("item_id").agg(F.min("price").alias("low"), F.max("price").alias("high"))
    usual, widest = items.agg(F.median("high"), F.max(F.round(F.col("high") - F.col("low"), 9))).collect()[0]
    if not widest:
        return "no item's price ever changes"
    # A promotion seldom takes off more than a third.
    if widest < least or usual < 3 * least:
        return (
            f"the median item costs {usual:.3g}, and a change counts from {least:g}; set {setting} in the unit of "
            "your prices, or use panel.preset: store"
        )
    return (
        f"too few prices change by {setting} ({least:g}) on the weekly change day; check panel.price_change_day, or "
        "use panel.preset: store"
    )
