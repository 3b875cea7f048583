import pandas as pd
import pytest

from nf_spark import NFSparkError, load_settings
from nf_spark.ingest.logs import read_logs
from nf_spark.ingest.reader import Reader
from nf_spark.panel.findings import collecting
from tests.helpers import assert_rows, at, day

COLUMNS = {
    "household_id": "CARD",
    "time": "SOLD_AT",
    "item_id": "UPC",
    "category": "GROUP",
    "quantity": "QTY",
    "amount": "TOTAL",
}
CLEAN = (
    "CARD,SOLD_AT,UPC,GROUP,QTY,TOTAL\n007,2024-01-02 10:00,0042,Café,2,3.50\n,2024-01-13 11:00,0042,Café,-1,-1.75\n"
)
LINES = [("007", at(2, 10), "0042", "Café", 1.75), (None, at(13, 11), "0042", "Café", None)]
SCHEMA = "household_id string, time timestamp_ntz, item_id string, category string, price double"


def read(reader, path, content=None, sections=None, **source):
    if content is not None:
        path.write_bytes(content.encode() if isinstance(content, str) else content)
    transactions = {"path": str(path), "columns": COLUMNS, **source}
    return read_logs(reader, load_settings({"transactions": transactions, **(sections or {})}))


def test_a_spelling_may_be_set(reader, tmp_path):
    content = CLEAN.replace(",", "::").replace(".", ",").replace("2024-01-", "24/01/").encode("mac-roman")
    spelling = {"delimiter": "::", "decimal": ",", "encoding": "MacRoman", "date_order": "year-first"}
    assert_rows(read(reader, tmp_path / "lines.csv", content, **spelling).lines, LINES, SCHEMA)


@pytest.mark.parametrize("zone", [None, "Europe/Paris"])
def test_pandas_parquet_keeps_its_times_and_whole_number_ids(reader, tmp_path, zone):
    times = pd.to_datetime([at(2, 10), at(13, 11)]).as_unit("ns").tz_localize(zone)
    frame = {"CARD": [7, None], "SOLD_AT": times, "UPC": 42, "GROUP": "Café", "QTY": [2, -1], "TOTAL": [3.5, -1.75]}
    pd.DataFrame(frame).to_parquet(tmp_path / "lines.parquet")
    in_paris = Reader(reader.spark, tmp_path / "scratch", {}, "Europe/Paris")
    expected = [("7", at(2, 10), "42", "Café", 1.75), (None, at(13, 11), "42", "Café", None)]
    assert_rows(read(in_paris, tmp_path / "lines.parquet").lines, expected, SCHEMA)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (
            CLEAN.replace("TOTAL", "TOTALS"),
            "no column 'TOTAL'. Did you mean 'TOTALS'. Check transactions.columns.amount",
        ),
        (CLEAN.replace("2024-01-13 11:00", "yesterday"), "1 of 2 rows.*'SOLD_AT' holds 'yesterday'.*date_order"),
        (CLEAN.replace("2024-01-13 11:00", ""), "'SOLD_AT' is empty"),
        (CLEAN.replace("3.50", "3.5.0"), "'TOTAL' holds '3.5.0'.*transactions.decimal"),
        (CLEAN.replace("3.50", "3,50"), "another number of fields"),
        (CLEAN.encode().replace("é".encode(), b"\xe9", 1), "transactions.encoding"),
        ("", "is empty"),
        (b"PAR1 but cut short", "Cannot read transactions"),
        (None, "does not exist. Check transactions.path"),
    ],
    ids=["column", "date", "no date", "number", "ragged", "encoding", "empty", "damaged", "absent"],
)
def test_bad_input_names_the_cause_and_the_setting(reader, tmp_path, content, message):
    with pytest.raises(NFSparkError, match=message):
        read(reader, tmp_path / "lines.csv", content)


def test_the_order_of_dates_is_found_when_the_first_rows_do_not_need_one(reader, tmp_path):
    header, first, _ = CLEAN.split("\n", 2)
    rows = [header, *[first] * 1500, *(first.replace("2024-01-02", late) for late in ("01/03/2024", "01/13/2024"))]
    lines = read(reader, tmp_path / "lines.csv", "\n".join(rows)).lines
    assert_rows(lines.groupBy("date").count(), [(day(2), 1500), (day(3), 1), (day(13), 1)], "date date, count long")


def test_demographics_are_bucketed_and_missing_values_kept(reader, tmp_path):
    rows = "household_id,age,band,size,post.code\na,44,low,1,0101\nb,45,mid,NA,2020\nc,55,high,3,2020\nd,,,2,\n"
    (tmp_path / "households.csv").write_text(rows)
    features = {
        "age": {"buckets": [45, 55]},
        "band": {"groups": {"not high": ["low", "mid"]}},
        "size": None,
        "post.code": None,
    }
    sections = {"households": {"path": str(tmp_path / "households.csv"), "features": features}}
    households = read(reader, tmp_path / "lines.csv", CLEAN, sections).households
    expected = [
        ("a", "under 45", "not high", 1.0, "0101"),
        ("b", "45 to under 55", "not high", None, "2020"),
        ("c", "55 and over", "high", 3.0, "2020"),
        ("d", None, None, 2.0, None),
    ]
    schema = "household_id string, age string, band string, size double, code string"
    assert_rows(households.withColumnRenamed("post.code", "code"), expected, schema)


def test_a_stray_word_among_measurements_is_named_and_one_among_codes_is_not(reader, tmp_path):
    rows = "household_id,spend,visits,size\na,1.5,1,1\nb,about 2,2,2\nc,3.25,#DIV/0!,5+\n"
    (tmp_path / "households.csv").write_text(rows)
    sections = {"households": {"path": str(tmp_path / "households.csv"), "features": ["spend", "visits", "size"]}}
    with collecting() as findings:
        read(reader, tmp_path / "lines.csv", CLEAN, sections)
    assert [(one.setting, one.count, one.example) for one in findings] == [
        ("households.features.spend.kind", 1, "about 2"),
        ("households.features.visits.kind", 1, "#DIV/0!"),
    ]


def test_a_stockout_that_ends_on_a_bare_date_includes_that_day(reader, tmp_path):
    (tmp_path / "out.csv").write_text(
        "item_id,start,end\na,2024-01-02,2024-01-03\nb,2024-01-02,2024-01-03 09:00\nc,2024-01-02,\n"
    )
    stockouts = read(
        reader, tmp_path / "lines.csv", CLEAN, {"stockouts": {"path": str(tmp_path / "out.csv")}}
    ).stockouts
    assert_rows(stockouts, [("a", at(4, 0)), ("b", at(3, 9)), ("c", None)], "item_id string, end timestamp_ntz")


def test_a_listed_date_stored_as_midnight_utc_keeps_its_day(reader, tmp_path):
    listed = pd.DataFrame({"item_id": ["a"], "date": pd.to_datetime(["2024-01-03"], utc=True), "price": [1.0]})
    in_new_york = Reader(reader.spark, tmp_path / "scratch", {"price_list": listed}, "America/New_York")
    assert_rows(
        read(in_new_york, tmp_path / "lines.csv", CLEAN, {"price_list": {}}).price_list, [(day(3),)], "date date"
    )


def test_a_name_may_be_joined_from_several_columns(reader, tmp_path):
    (tmp_path / "products.csv").write_text("item_id,kind,size\n1,Tea,50 g\n2,Salt,\n3,,\n")
    products = {"path": str(tmp_path / "products.csv"), "columns": {"name": ["kind", "size"]}}
    found = read(reader, tmp_path / "lines.csv", CLEAN, {"products": products}).products
    assert_rows(found, [("1", "Tea 50 g"), ("2", "Salt"), ("3", None)], "item_id string, name string")


def test_a_promotion_includes_its_last_day_and_may_have_none(reader, tmp_path):
    rows = "Item_ID;start;end;Mailer\na;13.01.2024;19.01.2024;Yes\nb;13.01.2024;;no\nc;13.01.2024;31.12.9999;\n"
    (tmp_path / "promotions.csv").write_text(rows)
    source = {"path": str(tmp_path / "promotions.csv"), "features": ["mailer"]}
    dated = read(reader, tmp_path / "lines.csv", CLEAN, {"promotions": source}).promotions
    expected = [("a", day(13), day(19), "Yes"), ("b", day(13), None, "no"), ("c", day(13), None, None)]
    assert_rows(dated, expected, "item_id string, start date, end date, mailer string")
    fixed = read(reader, tmp_path / "lines.csv", CLEAN, {"promotions": source | {"days": 3}}).promotions
    assert_rows(fixed, [(day(15),)] * 3, "end date")
