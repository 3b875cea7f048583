import numpy as np

from nf_spark.preparation.availability import (
    availability_changes,
    pause_closures,
    range_closures,
    retirement_closures,
    stockout_closures,
)
from nf_spark.preparation.changes import spells_on_offer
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


def test_days_closed_by_many_overlapping_stockouts_match_a_count_of_the_trips(spark):
    random = np.random.default_rng(0)
    hours = {zone: random.integers(1, 24, 40) + 24 * random.integers(4, size=40) for zone in "ns"}
    starts = random.integers(0, 90, 240)
    out = [(str(n % 20), "ns"[n // 120], start, start + random.integers(1, 20)) for n, start in enumerate(starts)]

    def time(hour):
        return at(int(hour) // 24 + 1, int(hour) % 24)

    visits = [(zone, time(hour).date(), time(hour)) for zone in hours for hour in hours[zone]]
    trips = spark.createDataFrame(visits, "zone string, date date, time timestamp_ntz")
    rows = [(item, zone, time(start), time(end)) for item, zone, start, end in out]
    stockouts = spark.createDataFrame(rows, "item_id string, zone string, start timestamp_ntz, end timestamp_ntz")
    expected = set()
    for item, zone in {row[:2] for row in out}:
        missed = np.any([(hours[zone] >= a) & (hours[zone] < b) for *own, a, b in out if own == [item, zone]], axis=0)
        expected |= {(item, zone, day(n + 1)) for n in range(4) if missed[hours[zone] // 24 == n].mean() > 0.5}
    assert 30 < len(expected) < 130
    assert {row[:3] for row in stockout_closures(stockouts, trips, 0.5, day(4)).collect()} == expected


def test_an_item_is_on_offer_from_its_first_price_except_while_unavailable(spark):
    rows = [("a", "n", day(3)), ("a", "n", day(8)), ("b", "n", day(2))]
    prices = spark.createDataFrame(rows, "item_id string, zone string, date date")
    changes = [("a", 1, False), ("a", 2, True), ("a", 5, False), ("a", 7, True), ("unpriced", 4, True)]
    rows = [(item, day(n), available, "n") for item, n, available in changes]
    spells = spells_on_offer(prices, spark.createDataFrame(rows, f"{CHANGES}, zone string"))
    expected = [("a", day(3), day(5)), ("a", day(7), None), ("b", day(2), None)]
    assert_rows(spells, expected, "item_id string, since date, until date")


def test_an_item_retires_long_after_its_last_sale(spark):
    rows = [("old", "n", day(1)), ("old", "n", day(5)), ("new", "n", day(25))]
    sales = spark.createDataFrame(rows, "item_id string, zone string, date date")
    assert_rows(availability_changes(retirement_closures(sales, 10, day(30))), [("old", day(16), False)], CHANGES)


def test_overlapping_and_adjacent_closures_merge(spark):
    rows = [("a", "n", day(first), day(last)) for first, last in [(1, 4), (3, 5), (6, 6), (9, 9)]]
    closures = spark.createDataFrame(rows, "item_id string, zone string, first date, last date")
    expected = [("a", day(1), False), ("a", day(7), True), ("a", day(9), False), ("a", day(10), True)]
    assert_rows(availability_changes(closures), expected, CHANGES)


def test_an_item_leaves_the_shelf_when_a_pause_is_implausible_at_its_rate(spark):
    days = {
        "stops": range(1, 101),
        "pauses": [*range(1, 101, 2), *range(151, 300, 2)],
        "slow": [1, 30, 45, 110, 130, 200, 280],
        "stops before the test": [*range(1, 236), 290],
        "stops in the test": range(1, 261),
    }
    rows = [(item, "n", day(n)) for item, sold in days.items() for n in sold]
    sales = spark.createDataFrame(rows, "item_id string, zone string, date date")
    # Ten days without a sale are implausible. Half the households are seen in the test weeks, so those count half.
    expected = [
        ("stops", day(101), None),
        ("pauses", day(101), day(149)),
        ("stops before the test", day(240 + 2 * 6), day(289)),
        ("stops in the test", day(261 + 2 * 10), None),
    ]
    assert_rows(pause_closures(sales, day(300), day(240), 0.5), expected, "item_id string, first date, last date")


def test_a_store_keeps_its_own_range_within_a_price_zone(spark):
    days = {"big": range(1, 301), "drops it": [*range(1, 101), 290], "tiny": [150]}
    rows = [("a", "n", store, day(n)) for store, sold in days.items() for n in sold]
    rows += [("b", "n", store, day(n)) for store in ("big", "drops it", "never") for n in range(1, 301)]
    sales = spark.createDataFrame(rows, "item_id string, zone string, store string, date date")
    expected = [("a", "drops it", day(101), day(289)), ("a", "never", day(-6), None)]
    assert_rows(range_closures(sales, day(240)), expected, "item_id string, zone string, first date, last date")
