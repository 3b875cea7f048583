import datetime

import pytest

from nf_spark import NFSparkError
from nf_spark.panel.calendar import Calendar
from nf_spark.preparation.funnel import Rule
from nf_spark.preparation.trips import find_trips, holiday_dates, select_trips, split_of, trains_in_any_calendar
from nf_spark.settings.panel import Holidays, PanelSettings
from tests.helpers import assert_rows, at, day

WEDNESDAY = Calendar(2)


def test_a_trip_is_a_household_day_with_a_sale(spark):
    lines = [
        ("a", 1, 15, "south", 1.0),
        ("a", 1, 9, "north", 1.0),
        ("a", 2, 9, "north", 1.0),
        ("b", 1, 9, "north", 1.0),
        ("b", 2, 9, "north", None),
        (None, 1, 9, "north", 1.0),
        *(("c", n, 9, "north", 1.0) for n in (1, 2, 3)),
    ]
    rows = [(household, day(n), at(n, hour), zone, price) for household, n, hour, zone, price in lines]
    table = spark.createDataFrame(rows, "household_id string, date date, time timestamp_ntz, zone string, price double")
    trips = [("a", 1, True), ("a", 2, True), ("b", 1, False), ("c", 1, False), ("c", 2, False), ("c", 3, False)]
    assert_rows(
        find_trips(table, PanelSettings(min_trips=2, max_trips=2)),
        [(household, day(n), at(n, 9), "north", kept) for household, n, kept in trips],
        "household_id string, date date, time timestamp_ntz, zone string, in_window boolean",
    )


def test_the_pair_is_kept_except_in_the_week_before_a_holiday(spark):
    other, holiday = Rule.OTHER_DAYS.value, Rule.HOLIDAY_WEEKS.value
    rules = {
        1: other,
        2: None,
        3: None,
        4: other,
        9: holiday,
        10: holiday,
        16: None,
        23: holiday,
        30: holiday,
        37: None,
    }
    trips = spark.createDataFrame(
        [("a", day(n), True) for n in rules], "household_id string, date date, in_window boolean"
    )
    chosen = select_trips(trips, WEDNESDAY, [day(11), day(30)], PanelSettings(days="pair"))
    assert_rows(chosen, [(day(n), rule) for n, rule in rules.items()], "date date, rule int")


@pytest.fixture(scope="module")
def days(spark):
    rows = [(str(household), day(n), (n - 2) // 7) for household in range(200) for n in range(2, 72)]
    return spark.createDataFrame(rows, "household_id string, date date, week_from_tuesday int")


def test_whole_household_weeks_are_held_out_in_the_set_shares(days):
    splits = {f"seed{seed}": split_of(WEDNESDAY, PanelSettings(seed=seed)) for seed in (0, 1)}
    table = days.withColumns(splits).toPandas()
    assert (table.groupby(["household_id", "week_from_tuesday"]).seed0.nunique() == 1).all()
    shares = table.seed0.value_counts(normalize=True).to_dict()
    assert shares == pytest.approx({"train": 0.7, "validation": 0.1, "test": 0.2}, abs=0.03)
    assert (table.seed0 != table.seed1).mean() > 0.3


def test_days_used_to_detect_the_calendar_are_never_held_out(days):
    settings = PanelSettings()
    splits = {str(weekday): split_of(Calendar(weekday), settings) for weekday in range(7)}
    table = days.withColumns({**splits, "safe": trains_in_any_calendar(settings)}).toPandas()
    assert (table.safe == (table[list(splits)] == "train").all(axis=1)).all()


def test_holidays_are_found_by_name():
    wanted = Holidays(names=["Thanksgiving Day", "Halloween"], dates=[day(1)])
    assert set(holiday_dates(wanted, range(2017, 2018))) == {
        day(1),
        datetime.date(2017, 11, 23),
        datetime.date(2017, 10, 31),
    }
    with pytest.raises(NFSparkError, match="Did you mean 'Thanksgiving Day'"):
        holiday_dates(Holidays(names=["Thanksgiving"]), range(2017, 2018))
