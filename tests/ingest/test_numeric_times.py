from datetime import datetime

import pandas as pd
import pytest

from nf_spark import NFSparkError, load_settings
from nf_spark.ingest.columns import Field
from nf_spark.ingest.reader import Reader
from nf_spark.settings.sources import PromotionSource, Source
from tests.helpers import day
from tests.ingest.test_logs import read

# As `date -u -d @1711904700` and a spreadsheet give them.
EVENING, NIGHT = datetime(2024, 3, 31, 17, 5), datetime(2024, 4, 1, 2, 0, 1)
SECONDS = [1711904700, 1711936801]


def typed(reader, columns, source=None, kind="time", zone=None):
    """By column, the values that a table of these columns is read as."""
    table = pd.DataFrame(columns).rename_axis("row").reset_index()
    own = Reader(reader.spark, reader._scratch, {"log": table}, zone)
    fields = [Field("row", "row", "number"), *(Field(name, name, kind) for name in columns)]
    rows = sorted(own.typed(own.open("log", "log", source or Source(), []), fields, {}).collect())
    return {name: [row[name] for row in rows] for name in columns}


def test_each_columns_unit_is_inferred_whatever_its_type(reader):
    columns = {
        "seconds": SECONDS,
        "floats": [1711904700.0, 1711936801.75],
        "mixed": ["1711904700000", " 1711936801 "],
        "nanoseconds": [number * 10**9 for number in SECONDS],
        "excel": [45382.71181, 45383.08334],
        "commas": ["45382,71181", "45383,08334"],
    }
    found = typed(reader, columns | {"compact": [20240331, 20240401]})
    assert found.pop("compact") == [datetime(2024, 3, 31), datetime(2024, 4, 1)]
    assert found == {name: [EVENING, NIGHT] for name in columns}


def test_epoch_times_are_utc_and_serials_are_wall_clocks(reader):
    columns = {"epoch": SECONDS, "midnights": [1711843200, 1711929600], "excel": [45382.71181, 45383]}
    assert typed(reader, columns, Source(time_zone="America/Chicago"), zone="America/New_York") == {
        "epoch": [datetime(2024, 3, 31, 13, 5), datetime(2024, 3, 31, 22, 0, 1)],
        "midnights": [datetime(2024, 3, 31), datetime(2024, 4, 1)],
        "excel": [datetime(2024, 3, 31, 18, 5), datetime(2024, 4, 1)],
    }


def test_an_end_without_a_time_of_day_includes_that_day_and_may_be_never(reader):
    found = typed(reader, {"end": [45382, 45382.5, None, 2958465.5]}, kind="end")["end"]
    assert found == [datetime(2024, 4, 1), datetime(2024, 3, 31, 12), None, datetime(9999, 12, 31, 12)]


def test_a_stated_unit_holds_for_any_year_and_beside_written_dates(reader):
    found = typed(reader, {"at": ["86400001", "2024-03-31 17:05"]}, Source(time_unit="milliseconds"))
    assert found["at"] == [datetime(1970, 1, 2), EVENING]


def test_day_numbers_need_only_the_first_date(reader, tmp_path):
    content = "CARD,SOLD_AT,UPC,GROUP,QTY,TOTAL\na,1,1,Tea,1,2\nb,13.5,1,Tea,1,2\nc,0,1,Tea,1,2\n"
    with pytest.raises(NFSparkError, match=r"'SOLD_AT' holds numbers from 0 to 13\.5.*transactions\.first_date"):
        read(reader, tmp_path / "lines.csv", content)
    lines = read(reader, tmp_path / "lines.csv", first_date="2024-01-03").lines
    assert sorted(row.date for row in lines.collect()) == [day(2), day(3), day(15)]


def test_a_number_unlike_the_rest_is_unreadable_and_utc_days_get_a_warning(reader, tmp_path, caplog):
    stamps = [*range(1711904700, 1711904730), 0, 45382, "1.7119E+09"]
    content = "CARD,SOLD_AT,UPC,GROUP,QTY,TOTAL\n" + "".join(f"a,{stamp},1,Tea,1,2\n" for stamp in stamps)
    logs = read(reader, tmp_path / "lines.csv", content, max_rejected_share=0.1)
    assert (logs.lines.count(), logs.rejected) == (30, 3)
    assert reader.rejects.table.reason.str.contains("transactions.time_unit").sum() == 2
    assert "days are taken in UTC" in caplog.text


@pytest.mark.parametrize(
    ("values", "source", "message"),
    [
        ([2024033117, 2024040102], None, "may be seconds since 1970, or the digits of a date.*log.time_unit"),
        ([202403311705, 202403], None, "2 of 2 rows.*a number, and not a readable date"),
        (["2024-03-31", "45382"], None, "1 of 2 rows.*'45382'.*log.time_unit"),
        ([1, 2], PromotionSource(), "log.columns.period"),
    ],
)
def test_numbers_that_may_mean_something_else_are_never_guessed(reader, values, source, message):
    with pytest.raises(NFSparkError, match=message):
        typed(reader, {"at": values}, source)


@pytest.mark.parametrize("keys", [{"time_unit": "days"}, {"time_unit": "excel", "first_date": "2024-01-01"}])
def test_a_first_date_goes_with_day_numbers_alone(keys):
    with pytest.raises(NFSparkError, match="first_date"):
        load_settings({"price_list": keys})
