import pytest

from nf_spark import NFSparkError
from nf_spark.ingest.logs import Logs
from nf_spark.preparation.successors import join_successors, newest_codes
from tests.helpers import assert_rows, at, day


def test_a_chain_leads_to_its_last_code_and_a_code_may_name_itself():
    links = [("b", "c"), ("a", "b"), ("z", "a"), ("c", "c"), ("x", "c")]
    assert newest_codes(links) == {"z": ("c", 3), "a": ("c", 2), "b": ("c", 1), "x": ("c", 1)}


@pytest.mark.parametrize(
    ("links", "message"),
    [
        ([("a", "b"), ("b", "c"), ("c", "b")], "cycle, b -> c -> b"),
        ([("a", "b"), ("a", "c")], "'a' has two successors"),
    ],
)
def test_successors_that_lead_to_no_one_code_are_refused(links, message):
    with pytest.raises(NFSparkError, match=message):
        newest_codes(links)


def test_every_table_gets_the_new_code_and_the_new_codes_rows_hold(spark):
    products = [("old", "new", "Old"), ("new", None, "New"), ("lone", "unlisted", "Lone")]
    listed = [("old", day(1), 1.0), ("old", day(5), 2.0), ("old", day(9), 3.0), ("new", day(5), 4.0)]
    stockouts = [("old", at(2), at(3)), ("old", at(5), None), ("new", at(8), None)]
    schemas = "item_id string, date date, price double", "item_id string, start timestamp_ntz, end timestamp_ntz"
    lines = spark.createDataFrame([("old",), ("new",), ("lone",), ("other",)], "item_id string")
    logs = join_successors(
        Logs(
            lines,
            spark.createDataFrame(products, "item_id string, successor string, name string"),
            households=None,
            categories=None,
            stockouts=spark.createDataFrame(stockouts, schemas[1]),
            price_list=spark.createDataFrame(listed, schemas[0]),
            promotions=lines,
        )
    )
    for table in (logs.lines, logs.promotions):
        assert_rows(table, [("new",), ("new",), ("unlisted",), ("other",)], "item_id string")
    assert sorted(map(tuple, logs.products.collect())) == [("new", "New"), ("unlisted", "Lone")]
    assert_rows(logs.price_list, [("new", day(1), 1.0), ("new", day(5), 4.0)], schemas[0])
    assert_rows(logs.stockouts, [("new", at(2), at(3)), ("new", at(8), None)], schemas[1])
