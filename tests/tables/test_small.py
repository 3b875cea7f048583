import gzip
import random
import subprocess
import sys
from datetime import date, datetime, timedelta
from decimal import Decimal
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from openpyxl import Workbook

from nf_spark import NFSparkError, load_settings
from nf_spark.settings.sources import FileSettings
from nf_spark.tables import SmallTable

KNOWN = ("item_id", "price", "available", "start", "end", "zone")
LONG = "9007199254740993123"
CLEAN = f"item_id,price,available,start,zone\n007,1234.5,true,2024-03-31,Café\n{LONG},,false,,NA\n"
SEMICOLONS = f"item_id;price;available;start;zone\n007;1.234,50 €;Yes;31.03.2024;Café\n{LONG};;no;;NA\n"
EXPECTED = [["007", 1234.5, True, pd.Timestamp("2024-03-31"), "Café"], [LONG, None, False, None, "NA"]]


def values(source, **files):
    table = SmallTable(source, "changes", KNOWN, ["item_id"], FileSettings(**files))
    columns = [table.ids("item_id", True), table.numbers("price"), table.flags("available"), table.dates("start")]
    rows = pd.concat([*columns, table.ids("zone")], axis=1).astype(object)
    return rows.where(rows.notna(), None).to_numpy().tolist()


def column(kind, *cells, **files):
    return getattr(SmallTable(pd.DataFrame({"x": cells}), "t", ["x"], files=FileSettings(**files)), kind)("x").tolist()


@pytest.fixture
def saved(tmp_path):
    def save(content, name="changes.csv"):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return save


FORMS = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")},
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "semicolons": SEMICOLONS,
    "declared": "sep=:\n" + CLEAN.replace(",", ":"),
    "gzip": gzip.compress(CLEAN.encode()),
    "title": "Price\nMarch, all stores; a draft, by A, B, C, D\n\n" + CLEAN,
    "blank rows": CLEAN.replace("\n", "\n\n,,,,\n  \n"),
    "headers": CLEAN.replace("item_id,price", " Item ID ,PRICE"),
    "padded": CLEAN.replace(",", " , "),
    "empty column": CLEAN.replace("\n", ",\n"),
    "row numbers": "".join(f"{row or ''},{line}\n" for row, line in enumerate(CLEAN.splitlines())),
    "dollars": CLEAN.replace("1234.5", '"$1,234.50"'),
    "protected id": CLEAN.replace("007,", '="007",'),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_a_text_file_reads_the_same(saved, form):
    assert values(saved(FORMS[form])) == EXPECTED


def test_lines_are_counted_through_titles_blank_rows_and_quoted_breaks(saved):
    table = SmallTable(saved('Title\nItem-Id,My Note\n\n1,"two\r\nlines"\n2,x\n'), "changes", KNOWN)
    assert table.columns == ["item_id", "My Note"]
    assert table.text("My Note").tolist() == ["two\nlines", "x"]
    assert [table.where(0), table.where(1)] == ["line 4 of changes.csv", "line 6 of changes.csv"]


@pytest.mark.parametrize(("content", "rows"), [("item_id\n", 0), ("item_id\n1\n", 1)])
def test_absent_columns_are_blank_and_typed(saved, content, rows):
    table = SmallTable(saved(content), "changes", KNOWN)
    assert (len(table), "item_id" in table, "price" in table) == (rows, True, False)
    for kind, dtype in {"ids": object, "numbers": float, "flags": "boolean", "dates": "datetime64[s]"}.items():
        found = getattr(table, kind)("price")
        assert (found.dtype, found.isna().sum(), type(found.index)) == (dtype, rows, pd.RangeIndex)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "changes.csv is empty"),
        ("item,price\n1,2\n", "no column 'item_id'. Its header reads: item, price"),
        ("item_id,price\n1,2,50\n", "line 2 of changes.csv has 3 fields, and the header has 2"),
        ("item_id,price\n1,2\n3\n", "line 3 of changes.csv has 1 field"),
        ("item_id,price,\n1,2,50\n", "line 2 of changes.csv has '50' in column 3"),
        ("item_id,price,Price\n", "2 columns named 'price'"),
        ('item_id,zone\n1,"a\n2,b\n', "line 2 of changes.csv has a quote"),
        ("item_id,price\n,2\n", "line 2 of changes.csv: item_id is blank"),
        ("item_id\n4.0128E+10\n", r"line 2 of changes.csv: item_id '4.0128E\+10' is an id that a spreadsheet"),
        ("item_id,zone\n1,#N/A\n", "formula without a result"),
        ("item_id,price\n1,10%\n", "percent sign.*0.9"),
        ("item_id,price\n1,1e999\n", "not a finite number"),
        ("item_id,price\n1,2\n2,1e300\n", r"line 3 of changes.csv: price '1e300' is too large. The limit is 3.4e\+38"),
        ('item_id,price\n1,"1,234"\n', "files.decimal='.' for 1234.0, or --set files.decimal=',' for 1.234"),
        ("item_id;price\n1;1.234\n", "files.decimal"),
        ("item_id;price\n1;1.5\n2;2,5\n", "line 3 .* '2,5' does not fit the spelling of '1.5' on line 2"),
        ("item_id,price\n1,2\nTotal,free\n", r"line 3 of changes.csv \(a row of totals\? If so, remove it\): price"),
        ("item_id,available\n1,2\n", "neither true nor false"),
        ("item_id,start\n1,01/02/2024\n", "files.date_order='day-first' for 2024-02-01"),
        ("item_id,start\n1,13/02/24\n", "'year-first' for 2013-02-24"),
        ("item_id,start\n1,13/02/2024\n2,02/13/2024\n", "line 3 .* does not fit"),
        ("item_id,start\n1,2023-02-29\n", "is not a date"),
        ("item_id,start\n1,45382\n", "is not a date"),
        (gzip.compress(CLEAN.encode())[:-12], "damaged gzip"),
        (b"PAR1 and no more", "damaged Parquet"),
        (b"PK\x03\x04", "no readable workbook"),
        (b"item_id\n\x81\n", "line 2 .*files.encoding"),
        ("item_id\nCafé\n".encode() + b"Caf\xe9\n", "line 3 of changes.csv is not UTF-8"),
        ("item_id\n1\0 2\n", "NUL bytes"),
    ],
)
def test_a_problem_names_its_place_and_its_fix(saved, content, message):
    with pytest.raises(NFSparkError, match=message):
        values(saved(content))


def test_settings_and_other_columns_resolve_ambiguity(saved):
    files = load_settings({"files": {"encoding": "cp1251", "decimal": ",", "date_order": "month-first"}}).files
    path = saved("item_id;price;start\nЩи;1.234;01/02/2024\n".encode("cp1251"))
    assert values(path, **files.model_dump()) == [["Щи", 1234, None, pd.Timestamp("2024-01-02"), None]]
    path = saved("item_id;price;cost;start;end\n1;1,125;0,5;01/02/2024;13/02/2024\n")
    assert values(path) == [["1", 1.125, None, pd.Timestamp("2024-02-01"), None]]
    with pytest.raises(NFSparkError, match=r"'2\.5' does not fit files\.decimal=','"):
        column("numbers", "2.5", decimal=",")


def test_numbers_in_their_usual_spellings():
    written = ["1.125", "-$2", "(3.50)", "1 234.5", "1'234", "1,23,456.5", "2e-3", "EUR 4", "\u22125"]
    assert column("numbers", *written) == [1.125, -2, -3.5, 1234.5, 1234, 123456.5, 0.002, 4, -5]
    assert column("numbers", "0,125", "1.234", 1.234) == [0.125, 1234, 1.234]
    assert column("numbers", "1.125") == [1.125]


@pytest.mark.parametrize(
    "written",
    [
        *("2024/3/31", "20240331", "31/03/2024", "3/31/2024 11:59 PM", "31-Mar-2024", "March 31st, 2024", "31MAR2024"),
        *("2024-03-31T23:30:00-05:00", "Sun, 31 Mar 2024 10:00:00 GMT", 20240331, date(2024, 3, 31)),
        pd.Timestamp("2024-03-31 23:30:00.123456789", tz="America/New_York"),
    ],
)
def test_dates_in_their_usual_spellings(written):
    assert column("dates", written) == [pd.Timestamp("2024-03-31")]


def test_random_values_are_read_back_or_refused_but_never_misread():
    rng, read = random.Random(0), 0
    for _ in range(300):
        days = [datetime(2020, 1, 1) + timedelta(rng.randrange(3000)) for _ in range(2)]
        spelling = rng.choice(["%d/%m/%Y", "%m/%d/%Y", "%y-%m-%d", "%d.%m.%y", "%d-%b-%y", "%b %d, %Y"])
        numbers = [round(10 ** rng.uniform(-1, 7), 2) for _ in range(2)]
        marks = str.maketrans(",.", rng.choice([",.", ".,", " ,"]))
        assert column("numbers", *(f"{number:,.2f}".translate(marks) for number in numbers)) == numbers
        try:
            found = column("dates", *(day.strftime(spelling) for day in days))
        except NFSparkError:
            continue
        assert found == days
        read += 1
    assert 100 < read < 300


def test_frames_and_parquet_of_any_types(tmp_path):
    frame = pd.DataFrame(
        {
            "Item ID": pd.Categorical(["007", LONG]),
            "price": [Decimal("1234.50"), None],
            "available": [1.0, 0.0],
            "start": pd.to_datetime(["2024-03-31 10:00", None]),
            "zone": pd.array(["Café", "NA"], "string"),
        },
        index=[9, 9],
    )
    frame.to_parquet(tmp_path / "changes.parquet")
    for source in (frame, frame.set_index("Item ID"), SimpleNamespace(toPandas=frame.copy), *tmp_path.iterdir()):
        assert values(source) == EXPECTED
    assert SmallTable(frame, "changes", KNOWN).where(1) == "row 2 of changes"
    assert column("numbers", np.float32(2.99)) == [2.99]
    assert column("ids", 12.0, 13.0) == ["12", "13"]
    for rounded in (float(LONG), np.float32(2**24 + 1)):
        with pytest.raises(NFSparkError, match="Store ids as text"):
            column("ids", rounded)


def test_folders_are_joined_by_column_name(saved, tmp_path):
    saved("item_id,price\n1,2.5\n", "csv/a.csv"), saved("Price;item_id\n3;2\n", "csv/b.csv"), saved("{}", "csv/_meta")
    assert [row[:2] for row in values(tmp_path / "csv")] == [["1", 2.5], ["2", 3]]
    saved("item_id\n1\n", "csv/c.csv")
    with pytest.raises(NFSparkError, match=r"only one of a\.csv and c\.csv has the column 'price'"):
        values(tmp_path / "csv")
    pq.write_to_dataset(pa.table({"item_id": ["007"] * 2, "zone": [int(LONG), None]}), tmp_path / "parts", ["item_id"])
    assert [(row[0], row[-1]) for row in values(tmp_path / "parts")] == [("007", LONG)]
    with pytest.raises(NFSparkError, match=r"changes: cannot read .*absent"):
        values(tmp_path / "absent")


def test_a_workbook_reads_as_it_is_shown(tmp_path):
    book, path = Workbook(), tmp_path / "changes.xlsx"
    book.active.append(["Notes come first"])
    sheet = book.create_sheet("March")
    for row in (["Title"], [], ["Item ID", "Price", "Available", "Start", "Zone"]):
        sheet.append(row)
    sheet.append([7, 1234.5, True, datetime(2024, 3, 31, 9), "Café"])
    sheet.append([LONG, None, "no", None, "NA"])
    sheet["A4"].number_format = "000"
    book.save(path)
    assert values(path) == EXPECTED
    sheet.merge_cells("E4:E5")
    book.save(path)
    assert values(path)[1][-1] == "Café"
    sheet["B5"].number_format = "0%"
    for cell, value, message in [("B5", 0.1, "'10%'"), ("B5", "=B4*2", "formula"), ("A5", int(LONG), "rounded")]:
        sheet[cell] = value
        book.save(path)
        with pytest.raises(NFSparkError, match=f"row 5 of changes.xlsx.*{message}"):
            values(path)
    book.copy_worksheet(sheet)
    book.save(path)
    with pytest.raises(NFSparkError, match="several sheets"):
        values(path)


def test_spark_is_not_imported():
    code = "import sys, nf_spark.tables; sys.exit('pyspark' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
