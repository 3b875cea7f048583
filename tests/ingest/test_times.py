import datetime

import pytest
from pyspark.sql import functions as F

from nf_spark import NFSparkError
from nf_spark.ingest.times import detect_order, simple_time, stamp_parts, written_time


def column(spark, values):
    return spark.createDataFrame([(value,) for value in values], "value string")


@pytest.mark.parametrize(
    ("last", "order"), [("13/02/2024 10:00", "day-first"), ("02/13/2024", "month-first"), ("13.2.2024", "day-first")]
)
def test_one_row_anywhere_in_the_column_settles_the_order(spark, last, order):
    assert detect_order(column(spark, ["01/02/2024"] * 2000 + [last]), "log", "log") == order


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (["01/02/2024", "03/04/2024"], "fits both orders. Set log.date_order"),
        (["13/02/2024", "02/13/2024"], "mix two orders"),
        (["24/01/31"], "two-digit year"),
    ],
)
def test_an_unclear_order_is_never_guessed(spark, values, message):
    with pytest.raises(NFSparkError, match=message):
        detect_order(column(spark, values), "log", "log")


def test_two_digit_years_are_told_from_days_by_their_range(spark):
    for spelling, order in (("{:02d}/01/24", "day-first"), ("24/01/{:02d}", "year-first"), ("{}-Jan-24", "day-first")):
        assert detect_order(column(spark, map(spelling.format, range(10, 31))), "log", "log") == order


def test_stamps_become_the_stores_wall_clock(spark):
    expected = {
        "2024-03-01 02:30:00": "2024-02-29 21:30",
        "2024-07-01 02:30": "2024-06-30 22:30",
        "2024-03-01T02:30:00.250Z": "2024-02-29 21:30",
        "2024-03-01T02:30:00+05:30": "2024-02-29 16:00",
        "2024-03-01 02:30:00-0500": "2024-03-01 02:30",
        "1/3/2024 12:05 AM": "2024-02-29 19:05",
        "1/3/2024 5:05:00 pm": "2024-03-01 12:05",
        "Fri, 01 Mar 2024 02:30:00 GMT": "2024-02-29 21:30",
        "March 1st, 2024 at 5 p.m.": "2024-03-01 12:00",
        "20240301T023000Z": "2024-02-29 21:30",
        # A bare date is the stores' own.
        "2024-03-01": "2024-03-01 00:00",
        "20240301": "2024-03-01 00:00",
        "01.03.24": "2024-03-01 00:00",
        "30/02/2024": None,
        "2024-03-01 25:00": None,
        "2024|03|01": None,
        "soon": None,
    }
    parts = column(spark, expected).select(stamp_parts(F.col("value")).alias("parts"))
    times = parts.select(written_time(F.col("parts"), "day-first", "UTC", "America/New_York")).collect()
    assert [row[0] for row in times] == [text and datetime.datetime.fromisoformat(text) for text in expected.values()]


def test_the_fast_path_agrees_with_the_general_parser_or_gives_null(spark):
    quick = ["2024-03-01 02:30:00", "2024-07-01T02:30:59", "2024-03-01"]
    others = ["2024-02-30", "2024-03-01 24:00:00", "2024-03-01 02:30:60", "2024-03-01T02:30:00Z", "2024", "today"]
    value, zones = F.col("value"), ("UTC", "America/New_York")
    table = column(spark, quick + others).withColumn("parts", stamp_parts(value))
    rows = table.select(simple_time(value, *zones), written_time(F.col("parts"), "auto", *zones)).collect()
    assert [row[0] for row in rows] == [row[1] for row in rows[:3]] + [None] * len(others)
    assert rows[0][0] == datetime.datetime(2024, 2, 29, 21, 30)


def test_two_digit_years_come_first_if_the_user_says_so(spark):
    parts = column(spark, ["24/03/15"]).select(stamp_parts(F.col("value")).alias("parts"))
    assert parts.select(written_time(F.col("parts"), "year-first", None, None)).first()[0] == datetime.datetime(
        2024, 3, 15
    )
