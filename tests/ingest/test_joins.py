import pandas as pd
import pytest

from nf_spark import NFSparkError, load_settings
from nf_spark.ingest.logs import read_logs
from nf_spark.ingest.reader import Reader
from nf_spark.panel.findings import collecting
from tests.helpers import assert_rows, at

LINES = (
    "id,order_id,sku,group,price,created\n"
    "1,10,tea,Tea,2.50,never\n"
    "2,10,jam,Jam,3.00,never\n"
    "3,11,tea,Tea,2.50,never\n"
    "4,12,tea,Tea,free,never\n"
    "5,13,jam,Jam,3.00,never\n"
    "6,99,jam,Jam,3.00,never\n"
)
# An order is repeated, one is a guest's, and one has an address of two lines before its key.
ORDERS = (
    "address;ID;customer_id;created;status\n"
    '"1 High St\nLeeds";10;7.0;13.01.2024 10:00;paid\n'
    "x;11;;14.01.2024 11:00;paid\n"
    "y;11;;14.01.2024 11:00;paid\n"
    "x;12;7.0;15.01.2024 12:00;cancelled\n"
    "x;13;8.0;16.01.2024 13:00;paid\n"
)
CUSTOMERS = pd.DataFrame(
    {"customer_id": [7, 7, 8], "email": ["old", "new", "staff"], "current": [False, True, False]},
)
CONF = """
transactions:
  path: lines.csv
  join:
    - {path: orders.csv, key: {order_id: id}}
    - {path: customers.parquet, key: customer_id, where: {current: true}}
  columns: {household_id: email, time: orders.created, item_id: sku, category: group, price: price, receipt: order_id}
  where_not: {status: cancelled}
  max_rejected_share: 0.5
"""


def joined(reader, folder, conf=CONF):
    for name, text in {"lines.csv": LINES, "orders.csv": ORDERS, "conf.yaml": conf}.items():
        (folder / name).write_text(text)
    CUSTOMERS.to_parquet(folder / "customers.parquet")
    return read_logs(reader, load_settings(folder / "conf.yaml"))


def test_lines_take_their_time_and_household_from_orders_and_customers(reader, tmp_path):
    with collecting() as findings:
        logs = joined(reader, tmp_path)
    expected = [("new", at(13, 10), "tea", "10"), ("new", at(13, 10), "jam", "10"), (None, at(14, 11), "tea", "11")]
    assert_rows(logs.lines, expected, "household_id string, time timestamp_ntz, item_id string, receipt string")
    unmatched = [(one.count, one.example) for one in findings if one.name == "unmatched_lines"]
    assert unmatched == [(1, "order_id '99'")]
    assert list(reader.rejects.table.reason) == [
        "column 'orders.created' is empty. orders has no row for its order_id '99'."
    ]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (", where: {current: true}", "", r"customer_id '7\.0' differ in email: 'new' and 'old'.*join\.1\.where"),
        ("{order_id: id}", "{order_id: status}", "No line has a row in orders.*order_id '10'.*status 'cancelled'"),
        ("orders.created", "created", "columns.time, write 'transactions.created' or 'orders.created'"),
        ("email", "mail", "None of transactions, orders, customers has a column 'mail'. Did you mean 'email'"),
        ("key: customer_id", "key: {customer_id: no}", r"customers has no column 'no'.*join\.1\.key"),
        ("customers.parquet", "old/orders.parquet", "two tables are called 'orders'"),
    ],
    ids=["repeated key", "no match", "ambiguous", "unknown column", "unknown key", "one name"],
)
def test_a_join_that_cannot_be_right_names_the_cause(reader, tmp_path, old, new, message):
    with pytest.raises(NFSparkError, match=message):
        joined(reader, tmp_path, CONF.replace(old, new))


def test_frames_are_joined_on_several_columns_and_a_ragged_row_is_unreadable(reader, tmp_path):
    (tmp_path / "heads.csv").write_text("till,no,card,at\n1,1,a,1705140000\n2,1,b,1705143600\n2,2,Lee, Jo,1705143600\n")
    frames = {
        "transactions": pd.DataFrame({"till": [1, 2, 2], "no": [1, 1, 2], "sku": "tea"}),
        "items": pd.DataFrame({"sku": ["tea"], "Item Group": "Tea", "price": 2.5, "since": at(1), "sold": True}),
    }
    source = {
        "join": [{"path": str(tmp_path / "heads.csv"), "key": ["till", "no"]}, {"name": "items", "key": "sku"}],
        "columns": {"household_id": "card", "time": "at", "item_id": "sku", "category": "item group", "price": "price"},
        "where": {"sold": True, "since": "2024-01-01 12:00:00"},
        "max_rejected_share": 0.5,
    }
    reader = Reader(reader.spark, tmp_path / "scratch", frames, "UTC")
    lines = read_logs(reader, load_settings({"transactions": source})).lines
    expected = [("a", at(13, 10), "Tea"), ("b", at(13, 11), "Tea")]
    assert_rows(lines, expected, "household_id string, time timestamp_ntz, category string")
    assert list(reader.rejects.table.file) == [str(tmp_path / "heads.csv")]
