import pytest

from nf_spark.preparation.funnel import Rule
from nf_spark.preparation.items import commonest_category, pick_one_per_category, rank_items
from nf_spark.settings.panel import PanelSettings
from tests.helpers import assert_rows, day

ITEMS = "item_id string, category string"


def test_an_item_takes_its_commonest_category_and_the_product_table_outranks_the_log(spark):
    sold = [("a", "tea"), ("a", "tea"), ("a", "coffee"), ("b", "tea"), ("b", "tea"), ("c", "tea"), ("d", None)]
    products = spark.createDataFrame([("b", "soup"), ("c", "tea"), ("c", "soup"), ("e", "soup")], ITEMS)
    expected = [("a", "tea", 2), ("b", "soup", 2), ("c", "tea", 2), ("e", "soup", 1)]
    assert_rows(commonest_category(spark.createDataFrame(sold, ITEMS), products), expected, f"{ITEMS}, listings long")


def test_items_are_ranked_and_removed_by_training_purchases(spark):
    categories = spark.createDataFrame([*((item, "tea") for item in "abcde"), ("f", "fuel")], ITEMS)
    purchases = spark.createDataFrame([(item,) for item in "aabbbccdfff"], "item_id string")
    settings = PanelSettings(min_item_purchases=2, max_items_per_category=2, category_rules={"exclude": ["fuel"]})
    rules = [None, None, Rule.ITEM_LIMIT, Rule.RARE_ITEM, Rule.RARE_ITEM, Rule.EXCLUDED_CATEGORY]
    expected = [
        (item, rank, rule and rule.value) for item, rank, rule in zip("abcdef", [2, 1, 3, 4, 5, 1], rules, strict=True)
    ]
    assert_rows(rank_items(categories, purchases, settings), expected, "item_id string, rank int, rule int")


def test_one_available_item_is_picked_evenly_and_by_the_seed(spark):
    basket = [("a", None), ("a", None), ("a", None), ("b", None), ("gone", Rule.UNAVAILABLE.value)]
    rows = [(str(household), day(1), item, "tea", rule) for household in range(1000) for item, rule in basket]
    lines = spark.createDataFrame(rows, f"household_id string, date date, {ITEMS}, rule int")

    def picks(table, seed):
        return sorted(
            pick_one_per_category(table, seed).where("rule is null").select("household_id", "item_id").collect()
        )

    first = picks(lines, 0)
    assert [household for household, _ in first] == sorted(map(str, range(1000)))
    assert {item for _, item in first} == {"a", "b"}
    assert sum(item == "a" for _, item in first) == pytest.approx(500, abs=50)
    assert picks(lines.repartition(5), 0) == first
    assert picks(lines, 1) != first
