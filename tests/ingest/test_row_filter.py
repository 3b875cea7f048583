import logging

import pandas as pd
import pytest

from nf_spark import NFSparkError, load_settings
from nf_spark.ingest.dialects import HEAD_BYTES
from nf_spark.ingest.reader import Reader
from tests.ingest.test_logs import read

HEADER = "CARD,SOLD_AT,UPC,GROUP,QTY,TOTAL,Event Type,status\n"


def log_of(*rows):
    return HEADER + "".join(f"{card},2024-01-02 10:00,1,Tea,1,2.50,{rest}\n" for card, rest in rows)


def cards(logs):
    return sorted(row.household_id for row in logs.lines.collect())


def test_rows_are_selected_by_text_and_those_dropped_are_not_unreadable(reader, tmp_path, caplog):
    content = log_of(
        ("a", "purchase,paid"),
        ("b", " PURCHASE ,"),
        ("c", "Re order,1.0"),
        ("d", "purchase,Cancelled"),
        ("e", "purchase,9.0"),
        ("f", ",paid"),
        ("g", "purchase,-9"),
    )
    content += "h,some time,4.0128E+10,Tea,many,,view,\n"
    filters = {"where": {"event_type": ["Purchase", "reorder"]}, "where_not": {"status": ["cancelled", 9, "refnded"]}}
    with caplog.at_level(logging.INFO, "nf_spark"):
        logs = read(reader, tmp_path / "lines.csv", content, **filters)
    assert (cards(logs), logs.rejected) == (["a", "b", "c", "g"], 0)
    assert "dropped 4 of 8 rows" in caplog.text
    assert "no row has 'refnded'" in caplog.text
    assert "'Cancelled' (1)" in caplog.text


def test_a_damaged_row_is_unreadable_and_never_silently_dropped(reader, tmp_path):
    filler = [("x", "view," + "x" * 1000)] * (HEAD_BYTES // 1000 + 1)
    content = log_of(*filler, ("a", "payé,"), ("b", "50,payé,")).encode("cp1252")
    logs = read(reader, tmp_path / "lines.csv", content, where={"Event Type": "PAYÉ"}, max_rejected_share=0.5)
    assert (cards(logs), logs.rejected) == (["a"], 1)


@pytest.mark.parametrize(
    ("where", "message"),
    [
        ({"event_type": "buy"}, r"keeps none of the 3 rows.*where lists 'buy'.*'view' \(2\), 'purchase' \(1\)"),
        ({"event": "view"}, "no column 'event'. Did you mean 'Event Type'. Check transactions.where"),
    ],
)
def test_a_filter_that_cannot_be_meant_says_what_the_log_holds(reader, tmp_path, where, message):
    content = log_of(("a", "view,"), ("b", "view,"), ("c", "purchase,"))
    with pytest.raises(NFSparkError, match=message):
        read(reader, tmp_path / "lines.csv", content, where=where)


def test_a_side_table_is_filtered_by_flags_numbers_and_blanks(reader, tmp_path):
    columns = {"live": [True, True, False, True], "chain": [2e7, None, 2e7, 3], "size": ["1", "2", "3", "4"]}
    products = pd.DataFrame({"item_id": list("abcd"), **columns})
    section = {"products": {"where": {"live": True, "chain": [20_000_000, None]}}}
    with_frame = Reader(reader.spark, tmp_path / "scratch", {"products": products}, None)
    found = read(with_frame, tmp_path / "lines.csv", log_of(("a", ",")), section).products
    assert sorted(map(tuple, found.collect())) == [("a",), ("b",)]


def test_a_filter_lists_at_least_one_value():
    with pytest.raises(NFSparkError, match=r"products\.where\.state"):
        load_settings(None, ["products.where.state=[]"])
    assert load_settings(None, ["products.where_not.state=NO"]).products.where_not == {"state": ["NO"]}
