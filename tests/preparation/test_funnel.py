import pytest

from nf_spark import NFSparkError
from nf_spark.preparation.funnel import Rule, count_removals, funnel_table, refuse_empty

SCHEMA = "household_id string, item_id string, category string, rule int"


def test_an_entity_is_charged_to_the_rule_that_takes_its_last_line(spark):
    rows = [
        (None, "a", "tea", Rule.ANONYMOUS.value),
        ("h1", "b", "salt", Rule.TRIP_WINDOW.value),
        ("h2", "b", "salt", Rule.RARE_ITEM.value),
        ("h2", "a", "tea", None),
    ]
    funnel = funnel_table(count_removals(spark.createDataFrame(rows, SCHEMA)), {}, {}).set_index("rule")
    units = ["lines", "households", "items", "categories"]
    removed = funnel[[f"{unit}_removed" for unit in units]]
    assert funnel.loc["input", units].tolist() == [4, 2, 2, 2]
    assert removed.loc[["anonymous", "trip_window", "rare_item"]].to_numpy().tolist() == [
        [1, 0, 0, 0],
        [1, 1, 0, 0],
        [1, 0, 1, 1],
    ]
    assert funnel[units].iloc[-1].tolist() == [1, 1, 1, 1]


def test_an_empty_result_names_the_last_rule_and_its_setting(spark):
    rows = [("h1", "a", "tea", Rule.TRIP_WINDOW.value), ("h2", "a", "tea", Rule.PRICE_CORRELATION.value)]
    with pytest.raises(NFSparkError, match=r"change panel\.category_rules\.max_price_correlation"):
        refuse_empty(funnel_table(count_removals(spark.createDataFrame(rows, SCHEMA)), {}, {}))
