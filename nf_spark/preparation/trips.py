"""Spark steps for trips: finding them, choosing among them, and holding some out."""

import datetime
import logging

from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F

from nf_spark.errors import NFSparkError, suggest
from nf_spark.panel.calendar import Calendar
from nf_spark.panel.holidays import named_holidays
from nf_spark.preparation.funnel import Rule, first_rule
from nf_spark.settings.panel import Holidays, PanelSettings, Split

log = logging.getLogger(__name__)

TRIP = ["household_id", "date"]


def find_trips(lines: DataFrame, settings: PanelSettings) -> DataFrame:
    """One row per household and day with a sale, at the time and in the zone of its first one.

    `in_window` is whether the household has an admissible number of trips. A `multi_zone` trip spans several zones.
    """
    sales = lines.where(F.col("household_id").isNotNull() & F.col("price").isNotNull())
    # The minimum of a struct needs a sort-based aggregation, so first reduce to one row per zone visited.
    stops = sales.groupBy(*TRIP, "zone").agg(F.min("time").alias("time")).repartition("household_id")
    trips = stops.groupBy(*TRIP).agg(
        F.min(F.struct("time", "zone")).alias("first"), (F.count("*") > 1).alias("multi_zone")
    )
    count = F.count("*").over(Window.partitionBy("household_id"))
    in_window = (count >= settings.min_trips) & (count <= settings.max_trips if settings.max_trips else F.lit(True))
    return trips.select(*TRIP, "first.time", "first.zone", "multi_zone", in_window.alias("in_window"))


def first_test_day(first_day: datetime.date, last_day: datetime.date, split: Split) -> datetime.date | None:
    """Where the test weeks begin, given the first and last trips. None if the split has no test weeks."""
    if split.test_weeks is None or split.test == 0:
        return None
    days = (last_day - first_day).days + 1
    if days < 14:
        raise NFSparkError(
            f"The trips span {days} days, and a split by time needs 14. Set panel.split.test_weeks to null, to hold "
            "out household-weeks at random."
        )
    weeks = max(1, min(split.test_weeks, int(split.test * days / 7)))
    start = last_day - datetime.timedelta(days=7 * weeks - 1)
    capped = f", since panel.split.test caps them at {split.test:.0%} of the period" * (weeks < split.test_weeks)
    log.info("Test weeks: the last %d, from %s%s", weeks, start, capped)
    return start


def _draw(settings: PanelSettings, key: Column) -> Column:
    """Uniform on [0, 1), for each household and key."""
    return F.pmod(F.xxhash64(F.lit(settings.seed).cast("long"), "household_id", key), F.lit(10**6)) / 10**6


def _split_in(week: Column, settings: PanelSettings) -> Column:
    draw, shares = _draw(settings, week), settings.split
    test = shares.test if shares.test_weeks is None else 0.0
    return F.when(draw < test, "test").when(draw < test + shares.validation, "validation").otherwise("train")


def split_of(
    calendar: Calendar, settings: PanelSettings, test_from: datetime.date | None = None, unscored: float = 0.0
) -> Column:
    """Hold out whole household-weeks, by a hash of household_id and date alone.

    From `test_from` on, all trips are for the test, but for those of the share `unscored` of households.
    """
    at_random = _split_in(F.floor(calendar.week_start(F.unix_date("date")) / 7), settings)
    if test_from is None:
        return at_random
    late = F.when(_draw(settings, F.lit("unscored")) < unscored, "unscored").otherwise("test")
    return F.when(F.col("date") >= test_from, late).otherwise(at_random)


def trains_in_any_calendar(settings: PanelSettings) -> Column:
    """True where a household-day is for training whichever weekday starts the week.

    The calendar decides the split, so only these days may be used to detect the calendar.
    """
    day = F.unix_date("date")
    earliest, latest = (_split_in(F.floor(start / 7), settings) for start in (day - 6, day))
    return (earliest == "train") & (latest == "train")


def select_trips(
    trips: DataFrame,
    calendar: Calendar,
    holiday_days: list[datetime.date],
    settings: PanelSettings,
    test_from: datetime.date | None = None,
) -> DataFrame:
    """Add to trips, or to their lines, the split and the first rule that removes the trip, if any."""
    day = F.unix_date("date")
    epoch = datetime.date(1970, 1, 1)
    # The holiday's own week, and any whose pair reaches into the days before it.
    ahead = range(settings.holidays.days_before + 2)
    holiday_weeks = sorted(
        {calendar.week_start((date - epoch).days) for date in holiday_days}
        | {
            start
            for date in holiday_days
            for n in ahead
            if calendar.place_in_week(start := (date - epoch).days - n) == 0
        }
    )
    rule = first_rule(
        (Rule.TRIP_WINDOW, ~F.col("in_window")),
        (Rule.OTHER_DAYS, (calendar.place_in_week(day) > 1) & F.lit(settings.days == "pair")),
        (Rule.HOLIDAY_WEEKS, calendar.week_start(day).isin(holiday_weeks)),
    )
    return trips.withColumns({"split": split_of(calendar, settings, test_from, settings.split.unscored), "rule": rule})


def holiday_dates(wanted: Holidays, years: range) -> list[datetime.date]:
    if not wanted.names:
        return wanted.dates
    named = named_holidays(wanted.country, years, "panel.holidays.country")
    for name in wanted.names:
        if name not in dict(named):
            raise NFSparkError(f"panel.holidays.names: unknown holiday '{name}'. {suggest(name, dict(named))}")
    return [*wanted.dates, *(date for name, date in named if name in wanted.names)]
