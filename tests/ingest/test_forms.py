"""Logs as people save them, through Spark's reader."""

import csv
import gzip
import io
from datetime import datetime

import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import nf_spark as nf
from nf_spark.ingest.columns import PROBLEM, WRITTEN
from nf_spark.ingest.dialects import HEAD_BYTES
from nf_spark.ingest.rejects import count_problems, remove_list
from tests.helpers import at
from tests.ingest.test_logs import COLUMNS, read

LONG = "9007199254740993123"
HEADER = "CARD,SOLD_AT,UPC,GROUP,QTY,TOTAL\n"
FIRST, SECOND = "007,2024-01-02 10:00,0042,Café,2,2469.00\n", f"{LONG},2024-01-13 17:00,43,Tea,1,0.50\n"
CLEAN = HEADER + FIRST + SECOND
LINES = [("007", at(2, 10), "0042", "Café", 1234.5), (LONG, at(13, 17), "43", "Tea", 0.5)]
EUROPEAN = CLEAN.replace(",", ";").replace("2469.00", "2.469,00 €").replace("0.50", "0,50 €")
NOTED = CLEAN.replace("\n", ",x\n")


def workbook(text, **options):
    frame = pd.read_csv(io.StringIO(text), dtype={"CARD": str, "UPC": str}, parse_dates=["SOLD_AT"])
    frame.to_excel(buffer := io.BytesIO(), index=False, **options)
    return buffer.getvalue()


def dated(first, second):
    return CLEAN.replace("2024-01-02 10:00", f'"{first}"').replace("2024-01-13 17:00", f'"{second}"')


FORMS = {
    "clean.csv": CLEAN,
    **{f"{name}.csv": CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")},
    "quoted-after-mark.csv": CLEAN.replace("CARD", '"CARD"').encode("utf-8-sig"),
    "crlf.csv": CLEAN.replace("\n", "\r\n"),
    "tabs.txt": CLEAN.replace(",", "\t"),
    "european.csv": EUROPEAN.encode("cp1252"),
    "declared.csv": "sep=;\n" + EUROPEAN,
    "quoted-commas.csv": CLEAN.replace("2469.00", '"2469,00"').replace("0.50", '"0,5"'),
    "dollars.csv": CLEAN.replace("2469.00", '"$2,469"').replace("0.50", "$0.50"),
    "packed.csv.gz": gzip.compress(CLEAN.encode()),
    "packed-utf-16.csv.gz": gzip.compress(CLEAN.encode("utf-16")),
    "packed-unmarked.csv": gzip.compress(CLEAN.encode()),
    "title.csv": "Sales export\nJanuary; all stores,,,,,\n,by till 4\n\n" + CLEAN,
    "blank-rows.csv": "\n" + CLEAN.replace("\n", "\n\n,,,,,\n  \n"),
    "headers.csv": CLEAN.replace("CARD,SOLD_AT", " card ,Sold At").replace(",0042,", ', "0042",'),
    "unnamed.csv": CLEAN.replace("\n", ",\n"),
    "joined.csv": HEADER + FIRST + "\ufeff" + HEADER + SECOND,
    "sorted.csv": FIRST + HEADER + SECOND,
    "protected.csv": CLEAN.replace("007,", '="007",', 1),
    "line-breaks.csv": NOTED.replace("2469.00,x", '2469.00,"two\r\nlines, ""quoted"""'),
    "inch-mark.csv": NOTED.replace("2469.00,x", '2469.00,12" tin'),
    "day-first.csv": dated("02/01/2024 10:00", "13/01/2024 17:00"),
    "month-first.csv": dated("1/2/24 10:00 AM", "1/13/24 5:00 PM"),
    "month-names.csv": dated("Tue, Jan 2, 2024 10 am", "13-JAN-2024 17:00:00"),
    "offsets.csv": dated("2024-01-02T10:00:00+01:00", "2024-01-13T17:00:00.000-05:00"),
    "sheet.xlsx": workbook(CLEAN, startrow=2),
}


def rows_of(logs):
    return sorted(map(tuple, logs.lines.select("household_id", "time", "item_id", "category", "price").collect()))


@pytest.mark.parametrize("name", FORMS)
def test_every_form_gives_the_same_lines(reader, tmp_path, name):
    assert rows_of(read(reader, tmp_path / name, FORMS[name], max_rejected_share=0)) == LINES


def test_a_folder_may_mix_forms_and_orders_of_columns(reader, tmp_path):
    files = {
        "a [1].csv": CLEAN.encode("utf-16"),
        "2024/b.csv": "Shop B\n" + EUROPEAN.replace("2.469,00", "2469.0").replace("0,50", "0.5"),
        "c.csv": pd.read_csv(io.StringIO(CLEAN), dtype=str).iloc[:, ::-1].rename(columns=str.lower).to_csv(),
        "empty.csv": "",
        "_SUCCESS": "",
    }
    (tmp_path / "logs/2024").mkdir(parents=True)
    for name, content in files.items():
        (tmp_path / "logs" / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    assert rows_of(read(reader, tmp_path / "logs")) == sorted(3 * LINES)
    (tmp_path / "logs/d.csv").write_text(CLEAN.replace("QTY", "WEIGHT"))
    with pytest.raises(nf.NFSparkError, match=r"d\.csv has no column 'QTY'"):
        read(reader, tmp_path / "logs")


def test_a_subfolders_name_is_a_column(reader, tmp_path):
    for store, encoding in (("007", "utf-8"), ("8", "utf-16")):
        (tmp_path / f"logs/store={store}").mkdir(parents=True)
        (tmp_path / f"logs/store={store}/lines.csv").write_text(HEADER + FIRST, encoding=encoding)
    lines = read(reader, tmp_path / "logs", columns=COLUMNS | {"zone": "store"}).lines
    assert sorted(row.zone for row in lines.collect()) == ["007", "8"]


def test_a_spelling_may_show_only_after_the_first_lines(reader, tmp_path):
    count = HEAD_BYTES // len(SECOND) + 1
    late = FIRST.replace("Café", '"Café\nau lait"').replace("2469.00", '"2469,00"')
    content = (HEADER + count * SECOND.replace("0.50", "1") + late).encode("cp1252")
    found = rows_of(read(reader, tmp_path / "lines.csv", content, max_rejected_share=0))
    assert found == [("007", at(2, 10), "0042", "Café\nau lait", 1234.5), *count * [(*LINES[1][:4], 1.0)]]


def test_a_clean_file_is_split_among_tasks_and_read_once(reader, tmp_path, spark):
    spark.conf.set("spark.sql.files.maxPartitionBytes", "4k")
    try:
        lines = read(reader, tmp_path / "lines.csv", HEADER + 300 * FIRST).lines
    finally:
        spark.conf.unset("spark.sql.files.maxPartitionBytes")
    assert (lines.count(), len(lines.inputFiles())) == (300, 4)
    assert len(list((tmp_path / "scratch").iterdir())) == 1


def test_unreadable_lines_are_set_aside_with_their_reasons(reader, tmp_path):
    bad = {
        FIRST.replace("0042", "4.0128E+10"): "an id that has been rounded",
        FIRST.replace("2469.00", "free"): "'TOTAL' holds 'free'",
        FIRST.replace("2024-01-02", "2024-02-30"): "not a readable date",
        FIRST.replace("Café", '"Café'): "another number of fields",
    }
    logs = read(reader, tmp_path / "lines.csv", HEADER + "".join(bad) + 396 * SECOND)
    assert (rows_of(logs), logs.rejected) == (396 * LINES[1:], 4)
    listed = reader.rejects.table
    assert set(listed.file) == {str(tmp_path / "lines.csv")}
    assert all(part in reason for part, reason in zip(bad.values(), listed.reason, strict=True))
    assert '"UPC":"4.0128E+10"' in listed.row[0]


def test_an_unreadable_row_counts_as_the_lines_that_it_spans(spark):
    rows = [(None, None), ("quote", "a\r\n\nb\r\n\r\n"), ("date", "c\n"), ("date", "d")]
    assert count_problems(spark.createDataFrame(rows, [PROBLEM, WRITTEN])) == (6, 5, "date")


def test_past_the_set_share_the_job_stops_and_lists_the_lines(spark, tmp_path):
    (tmp_path / "lines.csv").write_text(CLEAN + FIRST.replace("2469.00", "free"))
    transactions = {"path": str(tmp_path / "lines.csv"), "columns": COLUMNS, "max_rejected_share": 0.3}
    with pytest.raises(nf.NFSparkError, match=r"(?s)1 of 3 rows, more than.*max_rejected_share.*panel\.rejects\.csv"):
        nf.prepare({"transactions": transactions}, tmp_path / "panel")
    assert {path.name for path in tmp_path.iterdir()} == {"lines.csv", "panel.rejects.csv"}
    assert "holds 'free'" in pd.read_csv(tmp_path / "panel.rejects.csv").reason.item()

    (tmp_path / "own.rejects.csv").write_text("source,file,reason,row,my notes\n")
    for name in ("panel", "own"):
        remove_list(tmp_path / f"{name}.rejects.csv")
    assert {path.name for path in tmp_path.iterdir()} == {"lines.csv", "own.rejects.csv"}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (dated("01/02/2024", "03/04/2024"), r"fits both orders\. Set transactions\.date_order"),
        (CLEAN.replace("2469.00", '"2,469"').replace("0.50", "5"), r"either decimal mark.*transactions\.decimal"),
        (EUROPEAN.replace("2.469,00", "2.469").replace("0,50", "5"), "either decimal mark"),
        (CLEAN.replace("GROUP", "Total"), "no column 'GROUP'"),
        (NOTED.replace("TOTAL,x", "TOTAL,TOTAL"), "2 columns named 'TOTAL'"),
    ],
    ids=["dates", "comma", "point", "absent", "twice"],
)
def test_an_ambiguous_column_is_an_error(reader, tmp_path, content, message):
    with pytest.raises(nf.NFSparkError, match=message):
        read(reader, tmp_path / "lines.csv", content)


def test_an_id_may_be_a_number_in_one_table_and_text_in_another(reader, tmp_path):
    pd.DataFrame({"Household ID": [int(LONG)], "income": ["1.234,5"]}).to_parquet(tmp_path / "households.parquet")
    pd.DataFrame({"item_id": [43], "cost": [0.25]}).to_excel(tmp_path / "products.xlsx", index=False)
    sections = {
        "households": {"path": str(tmp_path / "households.parquet"), "features": {"income": {"kind": "numeric"}}},
        "products": {"path": str(tmp_path / "products.xlsx"), "columns": {"cost": "cost"}},
    }
    logs = read(reader, tmp_path / "lines.csv", CLEAN, sections)
    joined = logs.lines.join(logs.households, "household_id").join(logs.products, "item_id")
    assert list(map(tuple, joined.select("household_id", "income", "cost").collect())) == [(LONG, 1234.5, 0.25)]


def test_a_feature_is_a_number_in_any_clear_spelling(reader, tmp_path, caplog):
    (tmp_path / "homes.csv").write_text("household_id;income;doubt;code\na;1.234,5;1,200;01\nb;2.000;3,400;2\n")
    sections = {"households": {"path": str(tmp_path / "homes.csv"), "features": ["income", "doubt", "code"]}}
    found = read(reader, tmp_path / "lines.csv", CLEAN, sections).households.collect()
    assert sorted(map(tuple, found)) == [("a", 1234.5, "1,200", "01"), ("b", 2000.0, "3,400", "2")]
    assert "doubt fits both decimal marks" in caplog.text


_NAMES = st.text('aé€ ,;"\n\t|', max_size=6).map(lambda middle: f"a{middle}z")
_LINE = st.tuples(
    st.text("0123456789", min_size=1, max_size=19),
    st.datetimes(datetime(2020, 1, 1), datetime(2030, 1, 1)).map(lambda time: time.replace(microsecond=0)),
    st.text("0123456789", min_size=1, max_size=13),
    _NAMES,
    st.integers(1, 10**8).map(lambda cents: cents / 100),
)
_STAMPS = ["%Y-%m-%dT%H:%M:%S", "%d %b %Y %H:%M:%S", "%A, %B %d, %Y %I:%M:%S %p", "%Y%m%d%H%M%S", "%d%b%Y:%H:%M:%S"]


@settings(max_examples=8, derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck))
@given(
    lines=st.lists(_LINE, min_size=1, max_size=25),
    delimiter=st.sampled_from(",;\t|"),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    ending=st.sampled_from(["\n", "\r\n"]),
    marks=st.sampled_from([",.", ".,", " ,", "'."]),
    stamp=st.sampled_from(_STAMPS),
)
def test_random_lines_in_random_forms_are_read_back(reader, tmp_path, lines, delimiter, encoding, ending, marks, stamp):
    writer = csv.writer(text := io.StringIO(), delimiter=delimiter, lineterminator=ending)
    writer.writerow(HEADER.strip().split(","))
    for card, time, item, category, price in lines:
        amount = f"{price:,.2f}".translate(str.maketrans(",.", marks))
        writer.writerow([card, time.strftime(stamp), item, category, 1, amount])
    logs = read(reader, tmp_path / "lines.csv", text.getvalue().encode(encoding), max_rejected_share=0)
    assert rows_of(logs) == sorted(lines)
