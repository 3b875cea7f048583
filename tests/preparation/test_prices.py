import pytest
from pyspark.sql import functions as F

from nf_spark.preparation.changes import as_of
from nf_spark.preparation.prices import busiest_weekday, change_rates_in_list, change_rates_in_sales
from tests.helpers import assert_rows, day

SCHEMA = "item_id string, zone string, date date, price double"


def dated(rows):
    return [(item, zone, day(n), price) for item, zone, n, price in rows]


def test_a_price_is_carried_forward_and_never_backward(spark):
    changes = spark.createDataFrame(dated([("a", "n", 2, 1.0), ("a", "n", 5, 2.0)]), SCHEMA)
    expected = dated(
        [("a", "n", 1, None), ("a", "n", 2, 1.0), ("a", "n", 4, 1.0), ("a", "n", 5, 2.0), ("a", "s", 5, None)]
    )
    assert_rows(as_of(spark.createDataFrame(expected, SCHEMA).drop("price"), changes, "price"), expected, SCHEMA)


@pytest.mark.parametrize("rates", [change_rates_in_sales, change_rates_in_list])
def test_the_weekday_of_price_changes_is_detected(spark, rates):
    def lines(rows):
        return spark.createDataFrame(dated(rows), SCHEMA).withColumns(
            {"household_id": F.lit("h"), "quantity": F.lit(1)}
        )

    on_fridays = [("a", "n", n, 2.0 + (n - 5) // 7 % 2) for n in range(1, 90) if n % 5]
    assert busiest_weekday(rates(lines(on_fridays))) == (4, True)
    daily = [("a", "n", n, 2.0 + n % 2) for n in range(1, 90)]
    assert not busiest_weekday(rates(lines(daily)))[1]
