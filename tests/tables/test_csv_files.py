import csv

import pandas as pd
import pytest

from nf_spark.tables.csv_files import read_csv, write_csv


@pytest.mark.parametrize(
    ("text", "cell"),
    [
        ("=1+1", "'=1+1"),
        ("+PLUS", "'+PLUS"),
        ("-2+3", "'-2+3"),
        ("@SUM(A1)", "'@SUM(A1)"),
        (" =1", "' =1"),
        ("\tx", "'\tx"),
        ("'=1", "''=1"),
        ("'tis", "'tis"),
        ("tea\r=1", "tea\r=1"),
        ("007", "007"),
        ("NA", "NA"),
        ("crème", "crème"),
    ],
)
def test_text_is_never_a_formula_and_reads_back_whole(tmp_path, text, cell):
    table = pd.DataFrame({"category": [text], "gain": [-1.5]})
    write_csv(table, tmp_path / "t.csv")
    with (tmp_path / "t.csv").open(encoding="utf-8", newline="") as file:
        assert list(csv.reader(file)) == [["category", "gain"], [cell, "-1.5"]]
    pd.testing.assert_frame_equal(read_csv(tmp_path / "t.csv"), table)
