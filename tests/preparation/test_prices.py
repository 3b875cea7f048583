import pytest

from nf_spark.panel.calendar import Calendar
from nf_spark.preparation.changes import as_of
from nf_spark.preparation.prices import busiest_weekday, change_rates_in_list, change_rates_in_sales, price_changes
from tests.helpers import assert_rows, day

SCHEMA = "item_id string, zone string, date date, price double"


def dated(rows):
    return [(item, zone, day(n), price) for item, zone, n, price in rows]


@pytest.fixture
def sales(spark):
    north = [(1, 1.0), (1, 2.0), (1, 9.0), (2, 2.0), (4, 3.0), (4, 4.0), (9, 4.0)]
    return spark.createDataFrame(dated([*(("a", "n", *sale) for sale in north), ("a", "s", 2, 5.0)]), SCHEMA)


def test_daily_prices_are_medians_per_zone_kept_as_change_points(sales):
    expected = [("a", "n", 1, 2.0), ("a", "n", 4, 3.5), ("a", "n", 9, 4.0), ("a", "s", 2, 5.0)]
    assert_rows(price_changes(sales, None, None), dated(expected), SCHEMA)


def test_weekly_prices_start_on_the_change_day(sales):
    expected = [("a", "n", -4, 2.0), ("a", "n", 3, 4.0), ("a", "s", -4, 5.0)]
    assert_rows(price_changes(sales, Calendar(2), None), dated(expected), SCHEMA)


def test_the_price_list_replaces_sales_where_it_speaks(spark, sales):
    listed = spark.createDataFrame(dated([("a", "n", 1, 7.0), ("a", "n", 2, 7.0)]), SCHEMA)
    assert_rows(price_changes(sales, None, listed), dated([("a", "n", 1, 7.0), ("a", "s", 2, 5.0)]), SCHEMA)


def test_a_price_is_carried_forward_and_never_backward(spark):
    changes = spark.createDataFrame(dated([("a", "n", 2, 1.0), ("a", "n", 5, 2.0)]), SCHEMA)
    expected = dated(
        [("a", "n", 1, None), ("a", "n", 2, 1.0), ("a", "n", 4, 1.0), ("a", "n", 5, 2.0), ("a", "s", 5, None)]
    )
    assert_rows(as_of(spark.createDataFrame(expected, SCHEMA).drop("price"), changes, "price"), expected, SCHEMA)


@pytest.mark.parametrize("rates", [change_rates_in_sales, change_rates_in_list])
def test_the_weekday_of_price_changes_is_detected(spark, rates):
    on_fridays = [("a", "n", n, 2.0 + (n - 5) // 7 % 2) for n in range(1, 90) if n % 5]
    assert busiest_weekday(rates(spark.createDataFrame(dated(on_fridays), SCHEMA))) == (4, True)
    daily = [("a", "n", n, 2.0 + n % 2) for n in range(1, 90)]
    assert not busiest_weekday(rates(spark.createDataFrame(dated(daily), SCHEMA)))[1]
