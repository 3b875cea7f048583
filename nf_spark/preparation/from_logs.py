"""From receipt lines to a panel. This orders the steps, and keeps held-out purchases from leaking into them."""

import datetime
import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import reduce

import pandas as pd
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from nf_spark.ingest.logs import Logs
from nf_spark.panel.calendar import Calendar
from nf_spark.panel.findings import Finding, record
from nf_spark.preparation.availability import (
    availability_changes,
    pause_closures,
    range_closures,
    retirement_closures,
    stockout_closures,
)
from nf_spark.preparation.category_rules import judge_categories, measure_categories, with_flags
from nf_spark.preparation.changes import compress, in_every_zone, spells_on_offer
from nf_spark.preparation.checks import refuse, repeated
from nf_spark.preparation.funnel import Rule, count_cases, count_removals, funnel_table, refuse_empty
from nf_spark.preparation.items import commonest_category, rank_items
from nf_spark.preparation.lines import in_trips_zone, judge_lines, mark_window, with_line_rules
from nf_spark.preparation.price_record import (
    always_bought,
    always_bought_findings,
    constant_for_members,
    price_findings,
    price_record,
)
from nf_spark.preparation.price_zones import MANY_STORES, group_stores, price_sample
from nf_spark.preparation.prices import busiest_weekday, change_rates_in_list, change_rates_in_sales
from nf_spark.preparation.promotions import PreparedPromotions, prepare_promotions
from nf_spark.preparation.sales import daily_sales, other_sales, sums_by
from nf_spark.preparation.shelf_prices import ShelfPrices, find_shelf_prices, with_regular
from nf_spark.preparation.side_tables import check_category_names, check_side_tables, require_shared_ids
from nf_spark.preparation.successors import join_successors
from nf_spark.preparation.trips import (
    TRIP,
    find_trips,
    first_test_day,
    holiday_dates,
    select_trips,
    trains_in_any_calendar,
)
from nf_spark.preparation.write import PanelTables
from nf_spark.preparation.zones import PriceZones, has_zones, pool_stores
from nf_spark.settings.panel import WEEKDAYS, PanelSettings

log = logging.getLogger(__name__)

Keep = Callable[[DataFrame], DataFrame]

_OTHER_SALES_KEPT = datetime.timedelta(weeks=26)


@dataclass(frozen=True)
class _Sample:
    """The lines and trips, each with the first rule that removes its trip, and their place in time."""

    lines: DataFrame
    all_trips: DataFrame
    calendar: Calendar
    weekly_prices: bool
    test_from: datetime.date | None
    last_day: datetime.date
    any_multi_zone: bool
    stores: list[str]
    price_zones: PriceZones

    @property
    def trips(self) -> DataFrame:
        return self.all_trips.where(F.col("rule").isNull())

    @property
    def sales_in_stores(self) -> DataFrame:
        """Prices, items and availability are derived from these lines alone, and none of them is held out.

        Those of the test weeks decide only those weeks' prices and availability.
        """
        usable = ~F.col("held_out") & F.col("price").isNotNull() & F.col("item_id").isNotNull()
        return self.lines.where(usable)

    @property
    def sales(self) -> DataFrame:
        return self.price_zones.from_stores(self.sales_in_stores)


def panel_from_logs(logs: Logs, settings: PanelSettings, keep: Keep) -> PanelTables:
    """`keep` materialises a table that several later steps read."""
    written = check_side_tables(logs)
    logs = join_successors(written)
    logs, pooling = pool_stores(logs) if settings.shared_prices is True else (logs, "")
    all_trips = keep(find_trips(logs.lines, settings))
    if all_trips.isEmpty():
        rule = F.when(F.col("price").isNull(), Rule.NOT_A_SALE.value).otherwise(Rule.ANONYMOUS.value)
        refuse_empty(funnel_table(count_removals(logs.lines.withColumn("rule", rule)), {}, count_cases(logs)))
    require_shared_ids(written)
    sample = _select_sample(logs, all_trips, settings, keep)
    trips, zones = sample.trips, sample.price_zones

    log.info("Choosing items and categories")
    listed = logs.price_list and in_every_zone(logs.price_list, _zones_of(zones.from_stores(all_trips)))
    ranked, measures, shelf = _choose_items(logs, sample, listed, settings, keep)
    items = ranked.where(F.col("rule").isNull()).select("item_id", "category")
    if logs.products is not None:
        items = items.join(logs.products.drop("category").distinct(), "item_id", how="left")
    items = keep(items)

    log.info("Finding what was on offer, and each trip's choices")
    points = _of(shelf.points, items)
    prices = compress(points, "price")
    availability, judged = _find_choices(sample, ranked, points, logs.stockouts, settings, keep)
    promotions = PreparedPromotions({}, {}, [])
    if logs.promotions and logs.promotion_source and not items.isEmpty():
        log.info("Finding where promotions change")
        rows, source, sold = logs.promotions, logs.promotion_source, judged.select("item_id").distinct()
        promotions = prepare_promotions(rows, source, items, sold, trips, sample.last_day, keep)
    notes = _notes(ranked) | {
        max(Rule): ". ".join(filter(None, [pooling or zones.note(sample.stores), *promotions.notes]))
    }
    funnel = funnel_table(count_removals(judged), notes, count_cases(logs) | promotions.cases, sums_by(judged, "rule"))
    refuse_empty(funnel)
    records = _of(shelf.records, items)
    always = always_bought(judged.where(F.col("rule").isNull()), trips).collect()
    findings = [
        *price_findings(records),
        *always_bought_findings(always, funnel.categories.iloc[0]),
        *_dropped_purchases(funnel),
    ]

    values = ["quantity", "amount"] if settings.every_line else []
    choices = judged.where(F.col("rule").isNull()).select(*TRIP, "item_id", *values)
    optional = promotions.tables | {"receipts": sums_by(judged, "category", "date")}
    optional["price_record"] = price_record(items, records, [row.category for row in always])

    def in_stores(table: DataFrame) -> DataFrame:
        return table.drop("zone") if zones.one else zones.to_stores(table, _zones_of(trips))

    by_time = settings.split.test_weeks is not None
    if by_time or promotions.tables or settings.every_line:
        optional["sales"] = daily_sales(choices, trips, None if settings.every_line else in_stores(prices))
    if by_time:
        optional["other_sales"] = other_sales(judged, items, logs.products, sample.last_day - _OTHER_SALES_KEPT)
    stated = any(table is not None and "regular_price" in table.columns for table in (listed, logs.lines))
    if stated or by_time or promotions.tables:
        prices = with_regular(points, listed, sample.test_from, sample.last_day)

    if logs.products is not None:
        refuse((repeated(items, ["item_id"]), "products has rows for one item that differ in more than category."))
    members = trips.select("household_id").distinct()
    return PanelTables(
        trips=trips.select(*TRIP, "zone", "split"),
        choices=choices,
        items=items,
        prices=in_stores(prices),
        availability=availability,
        households=logs.households and logs.households.join(members, "household_id", how="left_semi"),
        categories=logs.categories,
        calendar=sample.calendar,
        reports={"funnel": funnel, "category_rules": _category_report(measures)},
        split_by_time=by_time,
        optional=optional,
        findings=findings,
    )


def _select_sample(logs: Logs, all_trips: DataFrame, settings: PanelSettings, keep: Keep) -> _Sample:
    summary = all_trips.agg(
        F.min("date"), F.max("date"), F.bool_and("in_window"), F.bool_or("multi_zone"), F.collect_set("zone")
    )
    first_day, last_day, all_in_window, any_multi_zone, stores = summary.collect()[0]
    test_from = first_test_day(first_day, last_day, settings.split)
    # A line's split and rule follow from its household and date, so lines are never joined with all trips.
    outsiders = None if all_in_window else keep(all_trips.where(~F.col("in_window")).select("household_id").distinct())
    lines = mark_window(logs.lines, outsiders)
    # The calendar decides the split, so until it is known only these lines are surely not held out.
    sales = _before(lines, test_from).dropna(subset=["price", "item_id"])
    sales = sales.where(~F.col("in_window") | trains_in_any_calendar(settings))
    zones = _find_price_zones(sales, stores, logs.price_list, settings)
    listed = logs.price_list and _before(logs.price_list, test_from)
    calendar, weekly = _find_calendar(zones.from_stores(sales), listed, settings)
    holiday_days = holiday_dates(settings.holidays, range(first_day.year, last_day.year + 2))
    lines, all_trips = (select_trips(one, calendar, holiday_days, settings, test_from) for one in (lines, all_trips))
    return _Sample(
        with_line_rules(lines),
        all_trips,
        calendar,
        weekly,
        test_from,
        last_day,
        any_multi_zone,
        stores,
        zones,
    )


def _find_price_zones(
    sales: DataFrame, stores: list[str], listed: DataFrame | None, settings: PanelSettings
) -> PriceZones:
    if settings.shared_prices != "auto" or len(stores) < 2 or has_zones(listed):
        return PriceZones(settings.shared_prices is True, {})
    zones = PriceZones.of(group_stores(price_sample(sales).toArrow().to_pandas(), stores))
    log.info("%s", zones.note(stores) or f"Each of the {len(stores):,} zones has prices of its own")
    return zones


def _choose_items(
    logs: Logs, sample: _Sample, listed: DataFrame | None, settings: PanelSettings, keep: Keep
) -> tuple[DataFrame, DataFrame, ShelfPrices]:
    """The items with the rule that removes each, the categories' measures, and the prices that those needed."""
    rules, test_from, trips = settings.category_rules, sample.test_from, sample.price_zones.from_stores(sample.trips)
    earlier = _before(sample.sales, test_from)
    purchases = earlier.where(F.col("rule").isNull()).select(*TRIP, "item_id").distinct()
    if rules.tests_multi_item or rules.tests_seasonality:
        purchases = keep(purchases)
    ranked = keep(rank_items(commonest_category(earlier, logs.products), purchases, settings))
    check_category_names(ranked, logs.categories, rules.exclude)
    candidates = ranked.where(F.col("rule").isNull())
    weekly = sample.calendar if sample.weekly_prices else None

    def shopped(table: DataFrame) -> DataFrame:
        return _of(table, candidates).join(_zones_of(trips), "zone", how="left_semi")

    sales, unseen = _of(sample.sales, candidates), settings.unseen_prices
    shelf = find_shelf_prices(sales, listed, weekly, unseen, test_from, sample.last_day, keep)
    shelf = replace(shelf, points=keep(shopped(shelf.points)))
    # The rules count changes of price, and the step to a gap's expected price is none.
    seen = _before(shopped(shelf.seen), test_from)
    measures = measure_categories(purchases, ranked, seen, _before(trips, test_from), sample.calendar, rules, keep)
    measures = keep(with_flags(judge_categories(measures, rules), rules))
    if rules.remove and (constant := constant_for_members(measures, shelf.records, rules.min_items_with_price_change)):
        record(constant)
        measures = measures.withColumn("rule", F.nullif("rule", F.lit(Rule.PRICE_VARIATION.value)))
    if rules.remove:
        verdicts = measures.select("category", F.col("rule").alias("category_rule"))
        ranked = ranked.join(verdicts, "category", how="left").withColumn("rule", F.coalesce("rule", "category_rule"))
    return ranked, measures, shelf


def _find_choices(
    sample: _Sample,
    ranked: DataFrame,
    prices: DataFrame,
    stockouts: DataFrame | None,
    settings: PanelSettings,
    keep: Keep,
) -> tuple[DataFrame | None, DataFrame]:
    """Availability, and every line with the first rule that removes it."""
    lines, all_trips, zones = sample.lines, sample.all_trips, sample.price_zones
    closures, uncarried = _off_the_shelf(sample, ranked, settings, keep)
    if sample.any_multi_zone:
        lines = in_trips_zone(lines, keep(sample.trips.where("multi_zone").select(*TRIP, "zone")))
    if zones.one and not has_zones(stockouts) and not uncarried:
        lines, all_trips = zones.from_stores(lines), zones.from_stores(all_trips)
    else:
        stores = _zones_of(sample.trips)
        prices = zones.to_stores(prices.groupBy("item_id", "zone").agg(F.min("date").alias("date")), stores)
        closures = [*(zones.to_stores(one, stores) for one in closures), *uncarried]
    availability = _availability(closures, stockouts, all_trips, sample.last_day, settings)
    if availability is not None:
        availability = keep(availability.join(prices, ["item_id", "zone"], how="left_semi"))
    return availability, keep(judge_lines(lines, ranked, spells_on_offer(prices, availability), settings))


def _off_the_shelf(
    sample: _Sample, ranked: DataFrame, settings: PanelSettings, keep: Keep
) -> tuple[list[DataFrame], list[DataFrame]]:
    """The closures that follow from sales: those of price zones, and any of single stores in them."""
    if settings.retire_after_days is None:
        return [], []
    candidates, zones, test_from = ranked.where(F.col("rule").isNull()), sample.price_zones, sample.test_from
    sales = _of(sample.sales, candidates)
    closures = [
        retirement_closures(sales, settings.retire_after_days, sample.last_day, test_from),
        pause_closures(sales, sample.last_day, test_from, settings.split.unscored),
    ]
    if settings.shared_prices != "auto" or not (zones.one or zones.pooled) or len(sample.stores) > MANY_STORES:
        return closures, []
    in_stores = zones.from_stores(_of(sample.sales_in_stores, candidates).withColumn("store", F.col("zone")))
    uncarried = keep(range_closures(in_stores, test_from))
    return closures, [] if uncarried.isEmpty() else [uncarried]


def _before(table: DataFrame, day: datetime.date | None) -> DataFrame:
    return table if day is None else table.where(F.col("date") < day)


def _zones_of(table: DataFrame) -> DataFrame:
    return table.select("zone").distinct()


def _of(table: DataFrame, items: DataFrame) -> DataFrame:
    return table.join(items, "item_id", how="left_semi")


def _find_calendar(sales: DataFrame, price_list: DataFrame | None, settings: PanelSettings) -> tuple[Calendar, bool]:
    """The calendar, and whether prices are to be inferred by the week."""
    if settings.price_change_day != "auto":
        change_day, clear, origin = WEEKDAYS.index(settings.price_change_day), True, "as set"
    else:
        rates = change_rates_in_sales(sales) if price_list is None else change_rates_in_list(price_list)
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


def _availability(
    closures: list[DataFrame],
    stockouts: DataFrame | None,
    trips: DataFrame,
    last_day: datetime.date,
    settings: PanelSettings,
) -> DataFrame | None:
    if stockouts is not None:
        stockouts = in_every_zone(stockouts, _zones_of(trips))
        closures = [*closures, stockout_closures(stockouts, trips, settings.max_stockout_share, last_day)]
    return availability_changes(reduce(DataFrame.unionByName, closures)) if closures else None


def _notes(ranked: DataFrame) -> dict[Rule, str]:
    count = ranked.where(F.col("listings") > 1).count()
    note = f"Items listed under several categories, and given their commonest: {count:,}"
    return {Rule.NO_CATEGORY: note} if count else {}


def _dropped_purchases(funnel: pd.DataFrame) -> list[Finding]:
    row = funnel.set_index("rule").loc[Rule.UNAVAILABLE.name.lower()]
    if row.lines_removed <= 0.05 * row.lines:
        return []
    message = (
        "Purchases were dropped because the item seemed not to be on offer. Thinly sampled zones do this: consider "
        "fewer zones or a price list."
    )
    example = f"{row.lines:,} are left"
    return [Finding("dropped_purchases", "warning", message, int(row.lines_removed), "lines", example, "price_list")]


def _category_report(measures: DataFrame) -> pd.DataFrame:
    report = pd.DataFrame([row.asDict() for row in measures.collect()]).sort_values("category")
    return report.assign(rule=report.rule.map({rule.value: rule.name.lower() for rule in Rule}))
