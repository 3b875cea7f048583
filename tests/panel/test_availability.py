from nf_spark.panel.availability import availability_changes, retirement_closures, stockout_closures
from tests.helpers import assert_rows, at, day

CHANGES = "item_id string, date date, available boolean"


def test_an_item_is_out_when_more_than_three_quarters_of_trips_miss_it(spark):
    visits = [(str(hour), "n", day(n), at(n, hour)) for n in range(1, 7) for hour in (8, 9, 10, 20)]
    trips = spark.createDataFrame(visits, "household_id string, zone string, date date, time timestamp_ntz")
    intervals = [
        ("exactly 75%", at(1, 7), at(1, 19)),
        ("the same trips twice", at(1, 7), at(1, 11)),
        ("the same trips twice", at(1, 7), at(1, 12)),
        ("two short gaps", at(2, 7), at(2, 11)),
        ("two short gaps", at(2, 19), at(2, 21)),
        ("several days", at(2, 15), at(5, 21)),
        ("still out", at(4, 0), None),
    ]
    rows = [(item, "n", start, end) for item, start, end in intervals]
    stockouts = spark.createDataFrame(rows, "item_id string, zone string, start timestamp_ntz, end timestamp_ntz")
    closed = {"two short gaps": (2, 3), "several days": (3, 6), "still out": (4, 7)}
    expected = [(item, day(n), n == back) for item, (out, back) in closed.items() for n in (out, back)]
    assert_rows(availability_changes(stockout_closures(stockouts, trips, 0.75, day(6))), expected, CHANGES)


def test_an_item_retires_long_after_its_last_sale(spark):
    rows = [("old", "n", day(1)), ("old", "n", day(5)), ("new", "n", day(25))]
    sales = spark.createDataFrame(rows, "item_id string, zone string, date date")
    assert_rows(availability_changes(retirement_closures(sales, 10, day(30))), [("old", day(16), False)], CHANGES)


def test_overlapping_and_adjacent_closures_merge(spark):
    rows = [("a", "n", day(first), day(last)) for first, last in [(1, 4), (3, 5), (6, 6), (9, 9)]]
    closures = spark.createDataFrame(rows, "item_id string, zone string, first date, last date")
    expected = [("a", day(1), False), ("a", day(7), True), ("a", day(9), False), ("a", day(10), True)]
    assert_rows(availability_changes(closures), expected, CHANGES)
