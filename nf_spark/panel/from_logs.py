"""From receipt lines to a panel. This puts the steps in order, and keeps held-out purchases away from them."""

import datetime
import logging
from collections.abc import Callable
from functools import reduce

import pandas as pd
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from nf_spark.ingest.logs import Logs
from nf_spark.panel import category_rules
from nf_spark.panel.availability import availability_changes, retirement_closures, stockout_closures
from nf_spark.panel.calendar import Calendar
from nf_spark.panel.changes import in_every_zone, offers
from nf_spark.panel.checks import refuse, repeated
from nf_spark.panel.funnel import Rule, count_removals, first_rule, funnel_table, refuse_empty
from nf_spark.panel.items import commonest_category, pick_one_per_category, rank_items
from nf_spark.panel.prices import busiest_weekday, change_rates_in_list, change_rates_in_sales, price_changes
from nf_spark.panel.side_tables import check_category_names, refuse_strangers, tidy
from nf_spark.panel.trips import TRIP, find_trips, holiday_dates, select_trips, trains_in_any_calendar
from nf_spark.panel.write import PanelTables
from nf_spark.settings.panel import WEEKDAYS, PanelSettings

log = logging.getLogger(__name__)

Keep = Callable[[DataFrame], DataFrame]


def panel_from_logs(logs: Logs, settings: PanelSettings, keep: Keep) -> PanelTables:
    """`keep` computes a table once, for those that several later steps read."""
    logs = tidy(logs)
    all_trips = keep(find_trips(logs.lines, settings))
    first_day, last_day = all_trips.agg(F.min("date"), F.max("date")).collect()[0]
    if first_day is None:
        rule = F.when(F.col("price").isNull(), Rule.NOT_A_SALE.value).otherwise(Rule.ANONYMOUS.value)
        refuse_empty(funnel_table(count_removals(logs.lines.withColumn("rule", rule)), {}))
    refuse_strangers(logs)
    calendar, weekly = _find_calendar(logs, all_trips, settings)
    festive = holiday_dates(settings.holidays, range(first_day.year, last_day.year + 2))
    all_trips = select_trips(all_trips, calendar, festive, settings)
    trips = all_trips.where(F.col("rule").isNull())
    lines = keep(_on_trips(logs.lines, all_trips))

    # Prices, items and availability are derived from these two tables alone, and neither has a held-out line.
    sales = lines.where(~F.col("held_out") & F.col("price").isNotNull() & F.col("item_id").isNotNull())
    purchases = keep(sales.where(F.col("rule").isNull()).select(*TRIP, "item_id").distinct())

    log.info("Choosing items and categories")
    ranked = keep(rank_items(commonest_category(sales, logs.products), purchases, settings))
    check_category_names(ranked, logs.categories, settings.category_rules.exclude)
    candidates = ranked.where(F.col("rule").isNull())
    zones = all_trips.select("zone").distinct()
    listed = None if logs.price_list is None else in_every_zone(logs.price_list, zones)
    prices = price_changes(_of(sales, candidates), calendar if weekly else None, listed)
    prices = keep(_of(prices, candidates).join(trips, "zone", how="left_semi"))
    measures = keep(_measure_categories(purchases, ranked, prices, trips, calendar, settings, keep))
    verdicts = measures.select("category", F.col("rule").alias("category_rule"))
    ranked = ranked.join(verdicts, "category", how="left").withColumn("rule", F.coalesce("rule", "category_rule"))
    items = keep(ranked.where(F.col("rule").isNull()).select("item_id", "category"))

    log.info("Finding what was on offer, and each trip's choices")
    prices = _of(prices, items)
    availability = _availability(logs, sales, all_trips, zones, last_day, settings)
    if availability is not None:
        availability = keep(availability.join(prices, ["item_id", "zone"], how="left_semi"))
    judged = _judge_lines(lines, ranked, prices, availability, settings.seed, keep)
    funnel = funnel_table(count_removals(judged), _notes(ranked))
    refuse_empty(funnel)
    _warn_of_dropped_purchases(funnel)

    if logs.products is not None:
        items = items.join(logs.products.drop("category").distinct(), "item_id", how="left")
        refuse((repeated(items, ["item_id"]), "products has rows for one item that differ in more than category."))
    return PanelTables(
        trips=trips.select(*TRIP, "zone", "split"),
        choices=judged.where(F.col("rule").isNull()).select(*TRIP, "item_id"),
        items=items,
        prices=prices,
        availability=availability,
        households=logs.households and logs.households.join(trips, "household_id", how="left_semi"),
        categories=logs.categories,
        calendar=calendar,
        reports={"funnel": funnel, "category_rules": _category_report(measures)},
    )


def _of(table: DataFrame, items: DataFrame) -> DataFrame:
    return table.join(items, "item_id", how="left_semi")


def _find_calendar(logs: Logs, trips: DataFrame, settings: PanelSettings) -> tuple[Calendar, bool]:
    """The calendar, and whether prices are to be inferred by the week."""
    if settings.price_change_day != "auto":
        change_day, clear, origin = WEEKDAYS.index(settings.price_change_day), True, "as set"
    else:
        if logs.price_list is not None:
            rates = change_rates_in_list(logs.price_list)
        else:
            sales = logs.lines.dropna(subset=["price", "item_id"]).join(trips.select(*TRIP, "in_window"), TRIP, "left")
            outsider = ~F.coalesce("in_window", F.lit(False))
            rates = change_rates_in_sales(sales.where(outsider | trains_in_any_calendar(settings)))
        change_day, clear = busiest_weekday(rates)
        origin = "detected" if clear else "but no weekday stands out; set panel.price_change_day if there is one"
    weekly = clear if settings.price_period == "auto" else settings.price_period == "week"
    log.info(
        "Prices change on %ss (%s). Prices inferred from sales are medians by the %s",
        WEEKDAYS[change_day].title(),
        origin,
        "week" if weekly else "day",
    )
    return Calendar(change_day), weekly


def _on_trips(lines: DataFrame, trips: DataFrame) -> DataFrame:
    """Add to each line its trip's zone, whether it is held out, and the first line or trip rule that removes it."""
    trip = trips.select(*TRIP, "in_window", "split", "rule", F.col("zone").alias("trip_zone"))
    own_rule = first_rule((Rule.NOT_A_SALE, F.col("price").isNull()), (Rule.ANONYMOUS, F.col("household_id").isNull()))
    return lines.join(trip, TRIP, how="left").select(
        *TRIP,
        "zone",
        "trip_zone",
        "item_id",
        "category",
        "price",
        F.coalesce(F.col("in_window") & (F.col("split") != "train"), F.lit(False)).alias("held_out"),
        F.coalesce(own_rule, "rule").alias("rule"),
    )


def _measure_categories(
    purchases: DataFrame,
    ranked: DataFrame,
    prices: DataFrame,
    trips: DataFrame,
    calendar: Calendar,
    settings: PanelSettings,
    keep: Keep,
) -> DataFrame:
    rules = settings.category_rules
    top = ranked.where(F.col("rule").isNull() & (F.col("rank") <= rules.top_items)).select("item_id", "category")
    pairs = keep(category_rules.pair_prices(top, prices, trips, calendar))
    measures = (
        category_rules.price_variation(pairs, rules.min_price_change)
        .join(top.select("category").distinct(), "category", how="right")
        .fillna(0)
        .join(category_rules.multi_item_shares(purchases, ranked, rules.top_items), "category", how="left")
        .join(category_rules.price_correlation(pairs), "category", how="left")
        .join(category_rules.seasonality(purchases, top), "category", how="left")
    )
    return category_rules.judge_categories(measures, rules)


def _availability(
    logs: Logs, sales: DataFrame, trips: DataFrame, zones: DataFrame, last_day: datetime.date, settings: PanelSettings
) -> DataFrame | None:
    closures = []
    if settings.retire_after_days is not None:
        closures.append(retirement_closures(sales, settings.retire_after_days, last_day))
    if logs.stockouts is not None:
        stockouts = in_every_zone(logs.stockouts, zones)
        closures.append(stockout_closures(stockouts, trips, settings.max_stockout_share, last_day))
    return availability_changes(reduce(DataFrame.unionByName, closures)) if closures else None


def _judge_lines(
    lines: DataFrame, ranked: DataFrame, prices: DataFrame, availability: DataFrame | None, seed: int, keep: Keep
) -> DataFrame:
    """Charge each line to the first rule that removes it. The lines with no rule are the panel's choices."""
    items = ranked.select("item_id", F.col("category").alias("item_category"), F.col("rule").alias("item_rule"))
    category = F.coalesce("item_category", "category")
    unranked = first_rule(
        (Rule.NO_CATEGORY, category.isNull() | F.col("item_id").isNull()),
        (Rule.RARE_ITEM, F.col("item_category").isNull()),
    )
    judged = lines.join(items, "item_id", how="left").select(
        *TRIP,
        F.col("trip_zone").alias("zone"),
        "item_id",
        category.alias("category"),
        F.coalesce("rule", unranked, "item_rule").alias("rule"),
    )
    judged = keep(judged)
    left = judged.where(F.col("rule").isNull())
    off_sale = ~(F.col("priced") & F.col("available"))
    left = left.join(offers(left, prices, availability).where(off_sale), ["item_id", "zone", "date"], how="left")
    left = left.select(*TRIP, "item_id", "category", first_rule((Rule.UNAVAILABLE, off_sale)).alias("rule"))
    removed = judged.where(F.col("rule").isNotNull()).drop("zone")
    return keep(pick_one_per_category(left, seed)).unionByName(removed)


def _notes(ranked: DataFrame) -> dict[Rule, str]:
    count = ranked.where(F.col("listings") > 1).count()
    note = f"Items listed under several categories, and given their commonest: {count:,}"
    return {Rule.NO_CATEGORY: note} if count else {}


def _warn_of_dropped_purchases(funnel: pd.DataFrame) -> None:
    row = funnel.set_index("rule").loc[Rule.UNAVAILABLE.name.lower()]
    if row.lines_removed > 0.05 * row.lines:
        log.warning(
            "%s purchases were dropped because the item seemed not to be on offer. Thinly sampled zones do this: "
            "consider fewer zones or a price_list.",
            f"{row.lines_removed:,}",
        )


def _category_report(measures: DataFrame) -> pd.DataFrame:
    report = pd.DataFrame([row.asDict() for row in measures.collect()]).sort_values("category")
    return report.assign(rule=report.rule.map({rule.value: rule.name.lower() for rule in Rule}))
