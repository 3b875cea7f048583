"""From ready-made tables to a panel: no filtering, and an error for any contradiction."""

import pandas as pd
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from nf_spark.errors import NFSparkError
from nf_spark.ingest.logs import ONE_ZONE
from nf_spark.panel.calendar import SPLITS, Calendar
from nf_spark.preparation.changes import offers, series_keys
from nf_spark.preparation.checks import Check, absent, refuse, repeated
from nf_spark.preparation.funnel import UNITS, funnel_row
from nf_spark.preparation.prices import busiest_weekday, change_rates_in_list
from nf_spark.preparation.trips import TRIP, split_of
from nf_spark.preparation.write import PanelTables
from nf_spark.settings.panel import WEEKDAYS, PanelSettings


def panel_from_tables(
    tables: dict[str, DataFrame], settings: PanelSettings, exported: dict[str, object]
) -> PanelTables:
    """`exported` is the manifest that `export` left with the tables, if any."""
    trips, choices, items, prices = (tables[name] for name in ("trips", "choices", "items", "prices"))
    availability = tables.get("availability")
    if "zone" not in trips.columns:
        for name in ("prices", "availability"):
            if name in tables and "zone" in tables[name].columns:
                raise NFSparkError(f"{name} has a zone column, but trips has none. Add each trip's zone.")
        trips = trips.withColumn("zone", F.lit(ONE_ZONE))

    change_day = exported.get("price_change_day") if settings.price_change_day == "auto" else settings.price_change_day
    calendar = Calendar(WEEKDAYS.index(change_day) if change_day else busiest_weekday(change_rates_in_list(prices))[0])
    split = F.lower("split") if "split" in trips.columns else split_of(calendar, settings)
    trips = trips.select(*TRIP, "zone", split.alias("split"))
    refuse(*_own_checks(tables | {"trips": trips}), *_joint_checks(trips, choices, items, prices, availability))

    sizes = (choices, trips.select("household_id").distinct(), items, items.select("category").distinct())
    counts = {unit: table.count() for unit, table in zip(UNITS, sizes, strict=True)}
    funnel = funnel_row("input", "ready-made tables, unfiltered", "", dict.fromkeys(UNITS, 0), counts)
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
    )


def _own_checks(tables: dict[str, DataFrame]) -> list[Check]:
    keys = {"trips": TRIP, "items": ["item_id"], "households": ["household_id"], "categories": ["category"]}
    keys |= {name: [*series_keys(tables[name]), "date"] for name in ("prices", "availability") if name in tables}
    return [
        *(
            (repeated(tables[name], key), f"{name} must have one row for each {' and '.join(key)}.")
            for name, key in keys.items()
            if name in tables
        ),
        (tables["trips"].where(~F.col("split").isin(*SPLITS)), "trips: split must be train, validation or test."),
        (tables["prices"].where(F.col("price") <= 0), "prices: a price must be above zero."),
    ]


def _joint_checks(
    trips: DataFrame, choices: DataFrame, items: DataFrame, prices: DataFrame, availability: DataFrame | None
) -> list[Check]:
    offered = offers(choices.join(trips, TRIP, how="inner"), prices, availability)
    categorised = choices.join(items.select("item_id", "category"), "item_id", how="inner")
    checks = [
        (absent(choices, ["item_id"], items), "choices has items that are not in items."),
        (absent(choices, TRIP, trips), "choices has trips that are not in trips."),
        (absent(prices, ["item_id"], items), "prices has items that are not in items."),
        (absent(items, ["item_id"], prices), "items has items with no row in prices."),
        (repeated(categorised, [*TRIP, "category"]), "choices may hold only one item for each trip and category."),
    ]
    if availability is not None:
        checks.append((absent(availability, ["item_id"], items), "availability has items that are not in items."))
    if "zone" in prices.columns:
        checks.append((absent(offered, ["zone"], prices), "choices has purchases in zones with no row in prices."))
    if availability is not None and "zone" in availability.columns:
        zones = trips.select("zone").union((prices if "zone" in prices.columns else trips).select("zone"))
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
