import numpy as np
import pandas as pd
import pytest

from nf_spark.panel.calendar import Calendar
from nf_spark.preparation import category_rules
from nf_spark.preparation.funnel import Rule
from nf_spark.settings.panel import CategoryRules
from tests.helpers import assert_rows, day

PURCHASES = "household_id string, date date, item_id string"
PRICES = "item_id string, zone string, date date, price double"
TOP = "item_id string, category string"
PAIRS = "category string, item_id string, zone string, step int, steps int, price double"


def pairs_of(spark, prices):
    """Change points, from each item's (before, after) in each week."""
    rows = []
    for item, weeks in prices.items():
        daily = [price for pair in weeks for price in pair]
        changes = [step for step, price in enumerate(daily) if price != [None, *daily][step]]
        rows += [("tea", item, "n", step, len(daily), daily[step]) for step in changes]
    return spark.createDataFrame(rows, PAIRS)


def test_multi_item_shares_are_of_the_trips_that_buy_in_the_category(spark):
    baskets = ["ab", "ac", "a", "c", "z", "z"]
    purchases = spark.createDataFrame(
        [("h", day(n), item) for n, basket in enumerate(baskets) for item in basket], PURCHASES
    )
    items = [("a", "tea", 1), ("b", "tea", 2), ("c", "tea", 3), ("z", "salt", 1)]
    shares = category_rules.multi_item_shares(
        purchases, spark.createDataFrame(items, "item_id string, category string, rank int"), 2
    )
    schema = "category string, multi_item_share double, multi_top_item_share double"
    assert_rows(shares, [("tea", 2 / 4, 1 / 4), ("salt", 0.0, 0.0)], schema)


def test_pair_prices_stand_on_either_side_of_the_change(spark):
    top = spark.createDataFrame([("a", "tea")], "item_id string, category string")
    rows = [("a", "n", day(3), 1.0), ("a", "n", day(10), 2.0), ("a", "n", day(11), 9.0)]
    prices = spark.createDataFrame(rows, "item_id string, zone string, date date, price double")
    trips = spark.createDataFrame([("n", day(5)), ("n", day(15))], "zone string, date date")
    pairs = category_rules.pair_prices(top, prices, trips, Calendar(2))
    # The pairs are days 2 and 3, and 9 and 10.
    assert_rows(pairs, [(1, 4, 1.0), (3, 4, 2.0)], "step int, steps int, price double")


def test_price_correlation_is_the_mean_absolute_one_among_prices_that_move(spark):
    prices = {"a": [(1.0, 2.0), (3.0, 3.0)], "b": [(4.0, 3.0), (1.0, 2.0)], "c": [(1.0, 5.0), (1.0, 2.0)]}
    matrix = np.corrcoef([np.ravel(weeks) for weeks in prices.values()])
    expected = round(float(np.abs(matrix[np.triu_indices(3, 1)]).mean()), 8)
    pairs = pairs_of(spark, prices | {"flat": [(0.1, 0.1)] * 2})
    top = spark.createDataFrame([(item, "tea") for item in [*prices, "flat"]], TOP)
    found = category_rules.price_correlation(pairs, top)
    assert_rows(found, [("tea", expected)], "category string, price_correlation double")


def test_measures_from_change_points_equal_those_from_every_day(spark):
    random = np.random.default_rng(0)
    rows = [
        (item, zone, day(int(n)), float(random.choice([1, 1.05, 2, 3])))
        for item, zone in ["an", "bn", "cn", "as", "bs"]
        for n in random.choice(np.arange(-5, 80), 25, replace=False)
    ]
    weeks = {"n": [2, 9, 23, 30, 37, 51, 58, 65], "s": [16, 23, 44, 51]}
    trips = spark.createDataFrame([(zone, day(n + 3)) for zone in weeks for n in weeks[zone]], "zone string, date date")
    top = spark.createDataFrame([(item, "tea") for item in "abc"], TOP)
    pairs = category_rules.pair_prices(top, spark.createDataFrame(rows, PRICES), trips, Calendar(2))

    listed = pd.DataFrame(rows, columns=["item", "zone", "date", "price"])
    sizes, days, large = [], [], []
    for zone, starts in weeks.items():
        daily = listed[listed.zone == zone].pivot(index="date", columns="item", values="price").ffill()
        daily = daily.reindex([day(n + side) for n in starts for side in (0, 1)], method="ffill")
        couples = np.triu_indices(daily.shape[1], 1)
        sizes += list(daily.corr().abs().to_numpy()[couples])
        days += list((daily.notna().T.astype(int) @ daily.notna().astype(int)).to_numpy()[couples])
        large.append(daily.diff().iloc[1::2].abs().ge(0.1).astype(float))
    (found,) = category_rules.price_correlation(pairs, top).join(category_rules.price_variation(pairs, 0.1)).collect()
    assert found.price_correlation == pytest.approx(np.average(sizes, weights=days), abs=1e-8)
    assert found.price_change_week_share == pytest.approx(pd.concat(large).mean().max())


def test_rules_that_are_off_read_no_purchase_price_or_trip(spark):
    off = {"max_multi_item_share": 1, "max_multi_top_item_share": 1, "max_price_correlation": 1}
    rules = CategoryRules(**off, min_items_with_price_change=0, min_price_change_week_share=0, drop_seasonal_share=0)
    ranked = spark.createDataFrame([("a", "tea", 1, None)], f"{TOP}, rank int, rule int")
    measures = category_rules.measure_categories(None, ranked, None, None, Calendar(2), rules, None)
    assert [tuple(row) for row in category_rules.judge_categories(measures, rules).collect()] == [("tea", *[None] * 7)]


def test_a_change_of_exactly_ten_cents_counts(spark):
    flat = [(1.0, 1.0)] * 3
    pairs = pairs_of(
        spark, {"a": [(1.9, 2.0), (0.2, 0.3), *flat[:2]], "b": [(1.0, 1.05), *flat], "c": [(None, 1.0), *flat]}
    )
    schema = "items_with_price_change long, price_change_week_share double"
    assert_rows(category_rules.price_variation(pairs, 0.10), [(2, 0.5)], schema)


def test_seasonality_is_the_mean_percentile_of_the_herfindahl_index(spark):
    # The indexes are 1, 1/2 and 1/4, so the percentiles are 1, 1/2 and 0.
    days = {"a": [1, 1], "b": [1, 2], "c": [1, 2, 3, 4]}
    purchases = spark.createDataFrame([("h", day(n), item) for item, sold in days.items() for n in sold], PURCHASES)
    top = spark.createDataFrame([("a", "eggnog"), ("b", "eggnog"), ("c", "milk")], "item_id string, category string")
    assert_rows(
        category_rules.seasonality(purchases, top),
        [("eggnog", 0.75), ("milk", 0.0)],
        "category string, seasonality double",
    )


def test_each_category_falls_to_the_first_rule_that_it_breaks(spark):
    limit = {
        "multi_item_share": 0.15,
        "multi_top_item_share": 0.10,
        "price_correlation": 0.75,
        "items_with_price_change": 2,
        "price_change_week_share": 0.10,
        "seasonality": 0.5,
    }
    cases = [
        ({"multi_item_share": 0.16, "price_correlation": 0.9, "seasonality": 1.0}, Rule.MULTI_ITEM),
        ({"multi_top_item_share": 0.11}, Rule.MULTI_ITEM),
        ({"price_correlation": 0.76}, Rule.PRICE_CORRELATION),
        ({"items_with_price_change": 1}, Rule.PRICE_VARIATION),
        ({"price_change_week_share": 0.09}, Rule.PRICE_VARIATION),
        ({"seasonality": 0.9}, Rule.SEASONALITY),
        ({"price_correlation": None}, None),
        *[({}, None)] * 5,
    ]
    measures = spark.createDataFrame([{"category": str(n), **limit, **case} for n, (case, _) in enumerate(cases)])
    expected = [(str(n), rule and rule.value) for n, (_, rule) in enumerate(cases)]
    assert_rows(category_rules.judge_categories(measures, CategoryRules()), expected, "category string, rule int")
