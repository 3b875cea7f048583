"""From receipt lines to a panel. This orders the steps, and keeps held-out purchases from leaking into them."""

import datetime
import logging
from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce

import pandas as pd
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from nf_spark.ingest.logs import Logs
from nf_spark.panel.calendar import Calendar
from nf_spark.preparation.availability import availability_changes, retirement_closures, stockout_closures
from nf_spark.preparation.category_rules import judge_categories, measure_categories, with_flags
from nf_spark.preparation.changes import in_every_zone, spells_on_offer
from nf_spark.preparation.checks import refuse, repeated
from nf_spark.preparation.funnel import Rule, count_cases, count_removals, first_rule, funnel_table, refuse_empty
from nf_spark.preparation.items import commonest_category, merge_repeated_items, pick_one_per_category, rank_items
from nf_spark.preparation.prices import busiest_weekday, change_rates_in_list, change_rates_in_sales, price_changes
from nf_spark.preparation.promotions import PreparedPromotions, prepare_promotions
from nf_spark.preparation.regular_prices import with_listed_regular_prices, with_regular_prices
from nf_spark.preparation.sales import daily_sales, sums_by
from nf_spark.preparation.side_tables import check_category_names, check_side_tables, require_shared_ids
from nf_spark.preparation.trips import (
    TRIP,
    find_trips,
    first_test_day,
    holiday_dates,
    select_trips,
    trains_in_any_calendar,
)
from nf_spark.preparation.write import PanelTables
from nf_spark.preparation.zones import has_zones, in_one_zone, pool_stores
from nf_spark.settings.panel import WEEKDAYS, PanelSettings

log = logging.getLogger(__name__)

Keep = Callable[[DataFrame], DataFrame]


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
    shared_prices: bool

    @property
    def trips(self) -> DataFrame:
        return self.all_trips.where(F.col("rule").isNull())

    @property
    def sales(self) -> DataFrame:
        """Prices, items and availability are derived from these lines alone, and none of them is held out.

        Those of the test weeks decide only those weeks' prices and availability.
        """
        usable = ~F.col("held_out") & F.col("price").isNotNull() & F.col("item_id").isNotNull()
        return self.in_price_zones(self.lines.where(usable))

    def in_price_zones(self, table: DataFrame) -> DataFrame:
        return in_one_zone(table) if self.shared_prices else table


def panel_from_logs(logs: Logs, settings: PanelSettings, keep: Keep) -> PanelTables:
    """`keep` materialises a table that several later steps read."""
    written = check_side_tables(logs)
    logs, pooling = pool_stores(written) if settings.shared_prices else (written, "")
    all_trips = keep(find_trips(logs.lines, settings))
    if all_trips.isEmpty():
        rule = F.when(F.col("price").isNull(), Rule.NOT_A_SALE.value).otherwise(Rule.ANONYMOUS.value)
        refuse_empty(funnel_table(count_removals(logs.lines.withColumn("rule", rule)), {}, count_cases(logs)))
    require_shared_ids(written)
    sample = _select_sample(logs, all_trips, settings, keep)
    trips = sample.trips

    log.info("Choosing items and categories")
    listed = logs.price_list and in_every_zone(logs.price_list, _zones_of(sample.in_price_zones(all_trips)))
    ranked, measures, prices = _choose_items(logs, sample, listed, settings, keep)
    items = ranked.where(F.col("rule").isNull()).select("item_id", "category")
    if logs.products is not None:
        items = items.join(logs.products.drop("category").distinct(), "item_id", how="left")
    items = keep(items)

    log.info("Finding what was on offer, and each trip's choices")
    prices = _of(prices, items)
    availability, judged = _find_choices(sample, ranked, prices, logs.stockouts, settings, keep)
    promotions = PreparedPromotions({}, {}, [])
    if logs.promotions and logs.promotion_source and not items.isEmpty():
        log.info("Finding where promotions change")
        rows, source, sold = logs.promotions, logs.promotion_source, judged.select("item_id").distinct()
        promotions = prepare_promotions(rows, source, items, sold, trips, sample.last_day, keep)
    notes = _notes(ranked) | {max(Rule): ". ".join(filter(None, [pooling, *promotions.notes]))}
    funnel = funnel_table(count_removals(judged), notes, count_cases(logs) | promotions.cases, sums_by(judged, "rule"))
    refuse_empty(funnel)
    _warn_of_dropped_purchases(funnel)

    values = ["quantity", "amount"] if settings.every_line else []
    choices = judged.where(F.col("rule").isNull()).select(*TRIP, "item_id", *values)
    optional = promotions.tables | {"receipts": sums_by(judged, "category", "date")}
    by_time = settings.split.test_weeks is not None
    if by_time or promotions.tables or settings.every_line:
        shelf = prices.drop("zone") if settings.shared_prices else prices
        optional["sales"] = daily_sales(choices, trips, None if settings.every_line else shelf)
    if listed and "regular_price" in listed.columns:
        prices = with_listed_regular_prices(with_regular_prices(prices, sample.test_from, sample.last_day), listed)
    elif by_time or promotions.tables:
        prices = with_regular_prices(prices, sample.test_from, sample.last_day)

    if logs.products is not None:
        refuse((repeated(items, ["item_id"]), "products has rows for one item that differ in more than category."))
    members = trips.select("household_id").distinct()
    return PanelTables(
        trips=trips.select(*TRIP, "zone", "split"),
        choices=choices,
        items=items,
        prices=prices,
        availability=availability,
        households=logs.households and logs.households.join(members, "household_id", how="left_semi"),
        categories=logs.categories,
        calendar=sample.calendar,
        reports={"funnel": funnel, "category_rules": _category_report(measures)},
        split_by_time=by_time,
        optional=optional,
    )


def _select_sample(logs: Logs, all_trips: DataFrame, settings: PanelSettings, keep: Keep) -> _Sample:
    summary = all_trips.agg(F.min("date"), F.max("date"), F.bool_and("in_window"), F.bool_or("multi_zone"))
    first_day, last_day, all_in_window, any_multi_zone = summary.collect()[0]
    test_from = first_test_day(first_day, last_day, settings.split)
    # A line's split and rule follow from its household and date, so lines are never joined with all trips.
    outsiders = None if all_in_window else keep(all_trips.where(~F.col("in_window")).select("household_id").distinct())
    lines = _mark_window(logs.lines, outsiders)
    earlier = _before(in_one_zone(lines) if settings.shared_prices else lines, test_from)
    calendar, weekly = _find_calendar(earlier, logs.price_list and _before(logs.price_list, test_from), settings)
    holiday_days = holiday_dates(settings.holidays, range(first_day.year, last_day.year + 2))
    lines, all_trips = (select_trips(one, calendar, holiday_days, settings, test_from) for one in (lines, all_trips))
    return _Sample(
        _with_line_rules(lines),
        all_trips,
        calendar,
        weekly,
        test_from,
        last_day,
        any_multi_zone,
        settings.shared_prices,
    )


def _choose_items(
    logs: Logs, sample: _Sample, listed: DataFrame | None, settings: PanelSettings, keep: Keep
) -> tuple[DataFrame, DataFrame, DataFrame]:
    """The items with the rule that removes each, the categories' measures, and the prices that those needed."""
    rules, test_from, trips = settings.category_rules, sample.test_from, sample.in_price_zones(sample.trips)
    earlier = _before(sample.sales, test_from)
    purchases = earlier.where(F.col("rule").isNull()).select(*TRIP, "item_id").distinct()
    if rules.tests_multi_item or rules.tests_seasonality:
        purchases = keep(purchases)
    ranked = keep(rank_items(commonest_category(earlier, logs.products), purchases, settings))
    check_category_names(ranked, logs.categories, rules.exclude)
    candidates = ranked.where(F.col("rule").isNull())
    weekly = sample.calendar if sample.weekly_prices else None
    prices = price_changes(_of(sample.sales, candidates), weekly, listed, test_from)
    prices = keep(_of(prices, candidates).join(_zones_of(trips), "zone", how="left_semi"))
    measures = measure_categories(
        purchases, ranked, _before(prices, test_from), _before(trips, test_from), sample.calendar, rules, keep
    )
    measures = keep(with_flags(judge_categories(measures, rules), rules))
    if rules.remove:
        verdicts = measures.select("category", F.col("rule").alias("category_rule"))
        ranked = ranked.join(verdicts, "category", how="left").withColumn("rule", F.coalesce("rule", "category_rule"))
    return ranked, measures, prices


def _find_choices(
    sample: _Sample,
    ranked: DataFrame,
    prices: DataFrame,
    stockouts: DataFrame | None,
    settings: PanelSettings,
    keep: Keep,
) -> tuple[DataFrame | None, DataFrame]:
    """Availability, and every line with the first rule that removes it."""
    lines, all_trips, retired = sample.lines, sample.all_trips, None
    if settings.retire_after_days is not None:
        retired = retirement_closures(sample.sales, settings.retire_after_days, sample.last_day, sample.test_from)
    if sample.any_multi_zone:
        lines = _in_trips_zone(lines, keep(sample.trips.where("multi_zone").select(*TRIP, "zone")))
    # Where prices are shared, only stock-outs can make availability differ by zone.
    if sample.shared_prices and has_zones(stockouts):
        zones = _zones_of(sample.trips)
        prices, retired = (
            in_every_zone(prices.drop("zone"), zones),
            retired and in_every_zone(retired.drop("zone"), zones),
        )
    else:
        lines, all_trips = sample.in_price_zones(lines), sample.in_price_zones(all_trips)
    availability = _availability(retired, stockouts, all_trips, sample.last_day, settings)
    if availability is not None:
        availability = keep(availability.join(prices, ["item_id", "zone"], how="left_semi"))
    return availability, keep(_judge_lines(lines, ranked, spells_on_offer(prices, availability), settings))


def _before(table: DataFrame, day: datetime.date | None) -> DataFrame:
    return table if day is None else table.where(F.col("date") < day)


def _zones_of(table: DataFrame) -> DataFrame:
    return table.select("zone").distinct()


def _of(table: DataFrame, items: DataFrame) -> DataFrame:
    return table.join(items, "item_id", how="left_semi")


def _mark_window(lines: DataFrame, outsiders: DataFrame | None) -> DataFrame:
    """Add `in_window`, which is false for anonymous lines and for the households that are `outsiders`."""
    known = F.col("household_id").isNotNull()
    if outsiders is None:
        return lines.withColumn("in_window", known)
    marked = lines.join(outsiders.withColumn("outside", F.lit(True)), "household_id", how="left")
    return marked.withColumn("in_window", known & F.col("outside").isNull()).drop("outside")


def _find_calendar(lines: DataFrame, price_list: DataFrame | None, settings: PanelSettings) -> tuple[Calendar, bool]:
    """The calendar, and whether prices are to be inferred by the week."""
    if settings.price_change_day != "auto":
        change_day, clear, origin = WEEKDAYS.index(settings.price_change_day), True, "as set"
    else:
        if price_list is not None:
            rates = change_rates_in_list(price_list)
        else:
            sales = lines.dropna(subset=["price", "item_id"])
            rates = change_rates_in_sales(sales.where(~F.col("in_window") | trains_in_any_calendar(settings)))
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


def _with_line_rules(lines: DataFrame) -> DataFrame:
    """Add `held_out` to each line, and apply the line's own rules before those of its trip."""
    own_rule = first_rule((Rule.NOT_A_SALE, F.col("price").isNull()), (Rule.ANONYMOUS, F.col("household_id").isNull()))
    return lines.select(
        *TRIP,
        "zone",
        "item_id",
        "category",
        "price",
        "quantity",
        "amount",
        (F.col("in_window") & F.col("split").isin("validation", "test")).alias("held_out"),
        F.coalesce(own_rule, "rule").alias("rule"),
    )


def _in_trips_zone(lines: DataFrame, multi_zone_trips: DataFrame) -> DataFrame:
    """Give all lines of a trip that spans several zones the trip's own zone."""
    moved = lines.join(multi_zone_trips.withColumnRenamed("zone", "trip_zone"), TRIP, how="left")
    return moved.withColumn("zone", F.coalesce("trip_zone", "zone")).drop("trip_zone")


def _availability(
    retired: DataFrame | None,
    stockouts: DataFrame | None,
    trips: DataFrame,
    last_day: datetime.date,
    settings: PanelSettings,
) -> DataFrame | None:
    closures = [] if retired is None else [retired]
    if stockouts is not None:
        stockouts = in_every_zone(stockouts, _zones_of(trips))
        closures.append(stockout_closures(stockouts, trips, settings.max_stockout_share, last_day))
    return availability_changes(reduce(DataFrame.unionByName, closures)) if closures else None


def _judge_lines(lines: DataFrame, ranked: DataFrame, spells: DataFrame, settings: PanelSettings) -> DataFrame:
    """Attribute each line to the first rule that removes it. The lines with no rule are the panel's choices."""
    items = ranked.select("item_id", F.col("category").alias("item_category"), F.col("rule").alias("item_rule"))
    category = F.coalesce("item_category", "category")
    unranked = first_rule(
        (Rule.NO_CATEGORY, category.isNull() | F.col("item_id").isNull()),
        (Rule.RARE_ITEM, F.col("item_category").isNull()),
    )
    judged = lines.join(items, "item_id", how="left").select(
        *TRIP,
        "zone",
        "item_id",
        category.alias("category"),
        "quantity",
        "amount",
        F.coalesce("rule", unranked, "item_rule").alias("rule"),
    )
    removed, left = judged.where(F.col("rule").isNotNull()).drop("zone"), judged.where(F.col("rule").isNull())
    spells = spells.withColumnsRenamed({"item_id": "offered_id", "zone": "offered_in"})
    same_series = (F.col("item_id") == F.col("offered_id")) & (F.col("zone") == F.col("offered_in"))
    during = (F.col("date") >= F.col("since")) & (F.col("until").isNull() | (F.col("date") < F.col("until")))
    off_sale = first_rule((Rule.UNAVAILABLE, F.col("since").isNull()))
    left = left.join(spells, same_series & during, how="left").select(
        *TRIP, "item_id", "category", "quantity", "amount", off_sale.alias("rule")
    )
    chosen = merge_repeated_items(left) if settings.every_line else pick_one_per_category(left, settings.seed)
    return chosen.unionByName(removed)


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
