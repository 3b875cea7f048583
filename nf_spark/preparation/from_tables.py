"""From ready-made tables to a panel: no filtering, and an error for any contradiction."""

import datetime

import pandas as pd
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from nf_spark.errors import NFSparkError
from nf_spark.ingest.files import column
from nf_spark.ingest.logs import ONE_ZONE
from nf_spark.panel.calendar import STORED_SPLITS, Calendar
from nf_spark.preparation.changes import compress, offers, series_keys
from nf_spark.preparation.checks import Check, absent, refuse, repeated
from nf_spark.preparation.funnel import UNITS, funnel_row
from nf_spark.preparation.prices import busiest_weekday, change_rates_in_list
from nf_spark.preparation.promotion_features import encode_features
from nf_spark.preparation.regular_prices import with_regular_prices
from nf_spark.preparation.sales import daily_sales, total
from nf_spark.preparation.trips import TRIP, first_test_day, split_of
from nf_spark.preparation.write import PanelTables
from nf_spark.settings.panel import WEEKDAYS, PanelSettings
from nf_spark.settings.sources import PromotionFeature

_CHANGE_POINTS = ("prices", "availability", "promotions")
# Quantities and promotion features are stored in single precision.
_SMALLEST, _LARGEST = 1e-6, 1e12


def panel_from_tables(
    tables: dict[str, DataFrame], settings: PanelSettings, exported: dict[str, object]
) -> PanelTables:
    """`exported` is the manifest that `export` left with the tables, if any."""
    trips, choices, items, prices = (tables[name] for name in ("trips", "choices", "items", "prices"))
    availability = tables.get("availability")
    if "zone" not in trips.columns:
        for name in (*_CHANGE_POINTS, "promotion_coverage"):
            if name in tables and "zone" in tables[name].columns:
                raise NFSparkError(f"{name} has a zone column, but trips has none. Add each trip's zone.")
        trips = trips.withColumn("zone", F.lit(ONE_ZONE))

    change_day = exported.get("price_change_day") if settings.price_change_day == "auto" else settings.price_change_day
    calendar = Calendar(WEEKDAYS.index(change_day) if change_day else busiest_weekday(change_rates_in_list(prices))[0])
    split = F.lower("split") if "split" in trips.columns else split_of(calendar, settings, _test_weeks(trips, settings))
    trips = trips.select(*TRIP, "zone", split.alias("split"))
    tables = tables | {"trips": trips}
    joint = _joint_checks(trips, choices, items, prices, availability)
    refuse(*_own_checks(tables), *joint, *_promotion_checks(tables))

    untested_by_time = bool(exported.get("split_by_time")) or settings.split.test_weeks is not None
    by_time, test_from, last_day = _order_of_splits(trips, untested_by_time)
    if "quantity" not in choices.columns and _has_further_items(choices, items):
        choices = choices.withColumn("quantity", F.lit(1.0))
    sales = daily_sales(choices, trips, prices)
    optional, notes = _promotions(tables)
    if by_time or optional or {"quantity", "amount"} & set(choices.columns):
        optional["sales"] = sales
    if "regular_price" in prices.columns:
        prices = prices.withColumn("regular_price", F.coalesce("regular_price", "price"))
    elif by_time or "promotions" in tables:
        prices = with_regular_prices(prices, test_from, last_day)

    sizes = (choices, trips.select("household_id").distinct(), items, items.select("category").distinct())
    counts = {unit: table.count() for unit, table in zip(UNITS, sizes, strict=True)}
    funnel = funnel_row("input", "ready-made tables, unfiltered", "", dict.fromkeys(UNITS, 0), counts, ". ".join(notes))
    funnel |= sales.agg(total("units").alias("units"), total("revenue").alias("revenue")).collect()[0].asDict()
    return PanelTables(
        trips=trips,
        choices=choices,
        items=items,
        prices=prices,
        availability=availability,
        households=tables.get("households"),
        categories=tables.get("categories"),
        calendar=calendar,
        reports={"funnel": pd.DataFrame([funnel])},
        split_by_time=by_time,
        optional=optional,
    )


def _test_weeks(trips: DataFrame, settings: PanelSettings) -> datetime.date | None:
    if settings.split.test_weeks is None:
        return None
    first_day, last_day = trips.agg(F.min("date"), F.max("date")).collect()[0]
    return first_day and first_test_day(first_day, last_day, settings.split)


def _order_of_splits(trips: DataFrame, untested_by_time: bool) -> tuple[bool, datetime.date | None, datetime.date]:
    """Whether all test trips follow all others, the first test day if they do, and the last day of all."""
    late, date = F.col("split").isin("test", "unscored"), F.col("date")
    facts = F.max(F.when(~late, date)), F.min(F.when(late, date)), F.max(date), F.bool_or(F.col("split") == "unscored")
    last_early, first_late, last_day, any_unscored = trips.agg(*facts).collect()[0]
    if last_early is None:
        raise NFSparkError("The panel has no training purchases. Check the trips' split, or panel.split.")
    if first_late is None:
        return untested_by_time, None, last_day
    if any_unscored and first_late <= last_early:
        raise NFSparkError(
            "trips: unscored trips belong to a split by time, so they and the test must follow all others."
        )
    return first_late > last_early, first_late if first_late > last_early else None, last_day


def _has_further_items(choices: DataFrame, items: DataFrame) -> bool:
    categorised = choices.join(items.select("item_id", "category"), "item_id", how="inner")
    return not repeated(categorised, [*TRIP, "category"]).isEmpty()


def _promotion_features(promotions: DataFrame) -> list[str]:
    return [name for name in promotions.columns if name not in ("item_id", "zone", "date")]


def _promotions(tables: dict[str, DataFrame]) -> tuple[dict[str, DataFrame], list[str]]:
    """The promotions as numeric change points, with any coverage, and notes for the funnel."""
    if (rows := tables.get("promotions")) is None:
        return {}, []
    columns, _, notes = encode_features(rows, dict.fromkeys(_promotion_features(rows), PromotionFeature()))
    features = (value.cast("float").alias(name) for name, value in columns.items())
    found = {"promotions": compress(rows.select(*series_keys(rows), "date", *features), *columns, initial=0.0)}
    if "promotion_coverage" in tables:
        return found | {"promotion_coverage": tables["promotion_coverage"]}, notes
    if "zone" in rows.columns and (count := tables["trips"].join(rows, "zone", how="left_anti").count()):
        notes.append(
            f"{count:,} trips are in zones with no row in promotions, and count as seeing none. If those zones just "
            "have no records, say so in a promotion_coverage table"
        )
    return found, notes


def _promotion_checks(tables: dict[str, DataFrame]) -> list[Check]:
    rows, coverage = tables.get("promotions"), tables.get("promotion_coverage")
    if rows is None:
        if coverage is not None:
            raise NFSparkError("There is a promotion_coverage table, but no promotions table.")
        return []
    if not (features := _promotion_features(rows)):
        raise NFSparkError(
            "promotions has no feature. Add a column such as display, which is 0 where a promotion ends."
        )
    checks = [(absent(rows, ["item_id"], tables["items"]), "promotions has items that are not in items.")]
    for name in (name for name in features if dict(rows.dtypes)[name] != "string"):
        checks.append((rows.where(F.abs(column(name)) > _LARGEST), f"promotions: {name} is too large for a feature."))
    for name, table in (("promotions", rows), ("promotion_coverage", coverage)):
        if table is not None and "zone" in table.columns:
            unknown = absent(table, ["zone"], _zones(tables["trips"], tables["prices"]))
            checks.append((unknown, f"{name} has zones that neither trips nor prices has."))
    if coverage is not None:
        if "zone" in coverage.columns:
            checks.append((repeated(coverage, ["zone"]), "promotion_coverage must have one row for each zone."))
        elif coverage.count() != 1:
            raise NFSparkError("promotion_coverage must have one row, or a zone column.")
        checks.append((coverage.where(F.col("last") < F.col("first")), "promotion_coverage ends before it begins."))
    return checks


def _zones(trips: DataFrame, prices: DataFrame) -> DataFrame:
    return trips.select("zone").union((prices if "zone" in prices.columns else trips).select("zone"))


def _own_checks(tables: dict[str, DataFrame]) -> list[Check]:
    keys = {"trips": TRIP, "items": ["item_id"], "households": ["household_id"], "categories": ["category"]}
    keys |= {name: [*series_keys(tables[name]), "date"] for name in _CHANGE_POINTS if name in tables}
    keys["choices"] = [*TRIP, "item_id"]
    values = [
        ("choices", "quantity", ~F.col("quantity").between(_SMALLEST, _LARGEST), "must be above zero, and below 1e12"),
        ("choices", "amount", ~F.col("amount").between(0, _LARGEST), "must not be negative, and must be below 1e12"),
        ("prices", "regular_price", F.col("regular_price") < F.col("price"), "must not be below the price"),
    ]
    return [
        *(
            (repeated(tables[name], key), f"{name} must have one row for each {' and '.join(key)}.")
            for name, key in keys.items()
            if name in tables
        ),
        (
            tables["trips"].where(~F.col("split").isin(*STORED_SPLITS)),
            "trips: split must be train, validation or test.",
        ),
        (tables["prices"].where(F.col("price") <= 0), "prices: a price must be above zero."),
        *(
            (tables[name].where(broken), f"{name}: {value} {rule}.")
            for name, value, broken, rule in values
            if value in tables[name].columns
        ),
    ]


def _joint_checks(
    trips: DataFrame, choices: DataFrame, items: DataFrame, prices: DataFrame, availability: DataFrame | None
) -> list[Check]:
    offered = offers(choices.join(trips, TRIP, how="inner"), prices, availability)
    checks = [
        (absent(choices, ["item_id"], items), "choices has items that are not in items."),
        (absent(choices, TRIP, trips), "choices has trips that are not in trips."),
        (absent(prices, ["item_id"], items), "prices has items that are not in items."),
        (absent(items, ["item_id"], prices), "items has items with no row in prices."),
    ]
    if availability is not None:
        checks.append((absent(availability, ["item_id"], items), "availability has items that are not in items."))
    if "zone" in prices.columns:
        checks.append((absent(offered, ["zone"], prices), "choices has purchases in zones with no row in prices."))
    if availability is not None and "zone" in availability.columns:
        zones = _zones(trips, prices)
        checks.append((absent(availability, ["zone"], zones), "availability has zones that no other table has."))
    return [
        *checks,
        (
            offered.where(~F.col("priced")).drop("priced", "available"),
            "choices has purchases from before the item's first row in prices.",
        ),
        (
            offered.where(~F.col("available")).drop("priced", "available"),
            "choices has purchases of items that availability marks as unavailable. "
            "A row of availability holds until the item's next one.",
        ),
    ]
