import pytest

from nf_spark.preparation.regular_prices import with_listed_regular_prices, with_regular_prices
from tests.helpers import assert_rows, day

TEST_FROM, LAST = 200, 260
# Each series' price from a day on, and the regular price that it should have from a day on.
CASES = {
    "a cut that ends": ({1: 4, 50: 3, 64: 4}, {1: 4}),
    "a cut in two steps": ({1: 4, 50: 3.5, 57: 3, 64: 4}, {1: 4}),
    "a cut of five weeks": ({1: 4, 50: 3, 85: 4}, {1: 4}),
    "a fall that lasts": ({1: 4, 50: 3, 86: 4}, {1: 4, 50: 3, 86: 4}),
    "a rise": ({1: 4, 50: 5}, {1: 4, 50: 5}),
    "a cut that leads to a lower price": ({1: 4, 50: 3, 57: 3.6}, {1: 4, 57: 3.6}),
    "a cut that leads to a higher price": ({1: 4, 50: 3, 57: 5}, {1: 4, 57: 5}),
    "a new price that is cut in its second week": ({1: 4, 50: 5, 57: 4.2, 64: 5}, {1: 4, 50: 5}),
    "a cut soon after a fall": ({1: 4, 50: 3.4, 57: 2.7, 64: 3.4}, {1: 4, 50: 3.4}),
    "a new price that the test confirms": ({1: 4, 186: 5, 193: 4.2, 200: 5}, {1: 4, 186: 5, 193: 4.2, 200: 5}),
    "two spikes of a week": ({1: 4, 50: 9, 57: 4, 71: 9, 78: 4}, {1: 4, 50: 9, 57: 4, 71: 9, 78: 4}),
    "a dip of 2%": ({1: 4, 50: 3.92, 57: 4}, {1: 4, 50: 3.92, 57: 4}),
    "two spikes": ({1: 4, 50: 9, 51: 4, 60: 9, 61: 4}, {1: 4, 50: 9, 51: 4, 60: 9, 61: 4}),
    "a spike just before the test": ({1: 4, 190: 9, 191: 4}, {1: 4, 190: 9, 191: 4}),
    "a dip that ends in the test": ({1: 4, 190: 3, 205: 4}, {1: 4}),
    "a dip that goes on through the test": ({1: 4, 190: 3}, {1: 4, 225: 3}),
    "a fall in the test": ({1: 4, 210: 3}, {1: 4, 245: 3}),
    "a dip at the very end": ({1: 4, 250: 3}, {1: 4}),
}


@pytest.fixture(scope="module")
def found(spark):
    rows = [(name, day(n), float(price)) for name, (prices, _) in CASES.items() for n, price in prices.items()]
    prices = spark.createDataFrame(rows, "item_id string, date date, price double")
    return with_regular_prices(prices, day(TEST_FROM), day(LAST)).toPandas().sort_values("date")


@pytest.mark.parametrize("case", CASES)
def test_a_short_dip_is_a_cut_and_the_test_weeks_are_never_looked_into(found, case):
    series = found[found.item_id == case].set_index("date")
    for name, expected in zip(("price", "regular_price"), CASES[case], strict=True):
        changes = series[name][series[name].diff() != 0]
        assert changes.to_dict() == {day(n): price for n, price in expected.items()}


def test_listed_regular_prices_replace_inferred_ones_and_a_blank_is_no_cut(spark):
    schema = "item_id string, date date, price double, regular_price double"
    inferred = spark.createDataFrame([("a", day(1), 3.0, 3.0), ("unlisted", day(1), 1.0, 2.0)], schema)
    listed = [("a", day(1), 3.0, 4.0), ("a", day(9), 3.0, None), ("not in the panel", day(1), 5.0, 6.0)]
    expected = [("a", day(1), 3.0, 4.0), ("a", day(9), 3.0, 3.0), ("unlisted", day(1), 1.0, 2.0)]
    assert_rows(with_listed_regular_prices(inferred, spark.createDataFrame(listed, schema)), expected, schema)
