"""Every entry point that takes ids, numbers, dates or flags without Spark, against the shared cases."""

import csv
from datetime import UTC, date, datetime, timedelta, timezone
from itertools import product

import pandas as pd
import pytest

import nf_spark as nf
from nf_spark.cli.first_settings import first_settings
from nf_spark.estimators.frames import day_number, ids_as_text
from nf_spark.estimators.promotion_columns import PromotionEncoding
from nf_spark.serving.rows import Scope, read_rows
from nf_spark.settings.sources import FileSettings
from nf_spark.tables import SmallTable
from tests.helpers import ROOT
from tests.parsing.cases import DATES, DAY, MISSING, NUMBERS, TEXT, lone_cases, under

STORED = ROOT / "tests" / "formats" / "v1"
TRIP = {"household_id": "h02", "date": "2024-01-10"}
PRICES = pd.DataFrame({"item_id": ["002", "003"], "price": [2.0, 2.5]})
METHODS = {"date": "dates", "number": "numbers", "id": "ids", "flag": "flags"}


@pytest.fixture(scope="module")
def model():
    return nf.load_model(STORED / "model")


def scope_from(first_date):
    return Scope(pd.Index(["002"]), [], first_date, PromotionEncoding(()), has_cut_term=False, has_history=False)


def outcomes(read, cases):
    """What `read` makes of each case. An error gives None, and must quote the value."""
    found = []
    for written, _ in cases:
        try:
            found.append((written, read(written)))
        except nf.NFSparkError as error:
            found.append((written, None if str(written).strip() in str(error) else error))
    return found


def as_prices(cases):
    return [(written, meaning if meaning and meaning > 0 else None) for written, meaning in cases]


def first_value(source, kind, **files):
    value = getattr(SmallTable(source, "table", ["x"], ["x"], FileSettings(**files)), METHODS[kind])("x")[0]
    return value.date() if kind == "date" else value


def saved(path, header, row):
    with path.open("w", encoding="utf-8", newline="") as file:
        csv.writer(file).writerows([header, row])
    return path


@pytest.mark.parametrize("kind", TEXT)
def test_a_dataframe(kind):
    cases = lone_cases(kind)
    for dtype in (None, object):
        assert outcomes(lambda x, d=dtype: first_value(pd.Series([x], dtype=d).to_frame("x"), kind), cases) == cases


@pytest.mark.parametrize("kind", TEXT)
def test_a_small_file(kind, tmp_path):
    def read(written):
        return first_value(saved(tmp_path / "table.csv", ["note", "x"], ["a", written]), kind)

    cases = [case for case in lone_cases(kind) if isinstance(case[0], str)]
    assert outcomes(read, cases) == cases


@pytest.mark.parametrize(
    ("kind", "setting", "convention"),
    [
        *product(["date"], ["date_order"], ["day-first", "month-first", "year-first"]),
        *product(["number"], ["decimal"], ".,"),
    ],
)
def test_a_table_whose_convention_is_set(kind, setting, convention):
    cases = [(written, under(meaning, convention)) for written, meaning in TEXT[kind].items()]
    assert outcomes(lambda x: first_value(pd.DataFrame({"x": [x]}), kind, **{setting: convention}), cases) == cases


@pytest.mark.parametrize("kind", TEXT)
def test_a_missing_value_is_blank_or_an_error(kind):
    table = SmallTable(pd.DataFrame({"x": MISSING, "note": "a"}), "table", ["x"])
    assert getattr(table, METHODS[kind])("x").isna().all()
    with pytest.raises(nf.NFSparkError, match="row 1 of table: x is blank"):
        getattr(table, METHODS[kind])("x", required=True)


@pytest.mark.parametrize(("kind", "column"), [("date", "date"), ("id", "household_id")])
def test_the_trips_of_predict(model, kind, column):
    cases = lone_cases(kind)
    assert outcomes(lambda x: model.predict(pd.DataFrame([TRIP | {column: x}]), PRICES)[column][0], cases) == cases


def test_the_prices_and_stock_of_predict(model):
    def probability(price=2.0, available=True):
        stock = pd.DataFrame({"item_id": ["002"], "available": [available]})
        prices = pd.DataFrame({"item_id": ["002"], "price": [price]})
        return model.predict(pd.DataFrame([TRIP]), prices, stock, items="002").probability.item()

    assert probability(2.0) > probability(2.5) > probability(available=False) == 0
    for cases, name in ((as_prices(lone_cases("number")), "price"), (lone_cases("flag"), "available")):
        expected = [(written, None if value is None else probability(**{name: value})) for written, value in cases]
        assert outcomes(lambda x, name=name: probability(**{name: x}), cases) == expected


@pytest.mark.parametrize(
    ("kind", "given", "read"),
    [
        ("date", "date", "day"),
        ("id", "household_id", "household_id"),
        ("number", "price", "price"),
        ("flag", "available", "available"),
    ],
)
def test_the_rows_of_a_served_model(kind, given, read):
    def parse(written):
        row = pd.DataFrame([TRIP | {"item_id": "002", given: written}])
        value = read_rows(row, scope_from(date(2024, 1, 1))).table[read][0]
        return date(1970, 1, 1) + timedelta(int(value)) if kind == "date" else value

    cases = as_prices(lone_cases(kind)) if kind == "number" else lone_cases(kind)
    assert outcomes(parse, cases) == cases


def test_the_arguments_of_recommend(model):
    def probability(day):
        return nf.recommend(model, households="h02", date=day, top=1).probability.item()

    dates, ids = lone_cases("date"), lone_cases("id")
    assert outcomes(lambda x: date(1970, 1, 1) + timedelta(day_number(x, "date")), dates) == dates
    assert probability(DAY) != probability(date(2024, 1, 10))
    assert outcomes(probability, dates) == [(written, day and probability(day)) for written, day in dates]
    assert outcomes(lambda x: nf.recommend(model, households=[x], top=1).household_id.item(), ids) == ids


@pytest.mark.parametrize(("cases", "column", "key"), [(DATES, "Date", "time"), (NUMBERS, "Price", "price")])
def test_init_maps_a_column_only_if_its_values_parse(cases, column, key, tmp_path):
    def is_mapped(written):
        log = saved(tmp_path / "log.csv", ["Customer", column], ["1", written])
        return key not in first_settings(str(log), tmp_path / "conf.yaml")[1]

    # In a log, a time may be an Excel serial or seconds since 1970.
    parses = {written: bool(value) or written in ("45382", "1711843200") for written, value in cases.items()}
    assert {written: is_mapped(written) for written in cases} == parses


def test_predict_infers_a_convention_from_the_whole_column_and_a_served_row_does_not(model):
    trips = pd.DataFrame({"household_id": "h02", "date": ["01/02/2024", "13/02/2024"], "item_id": "002"})
    assert model.predict(trips, PRICES, items="002").date.tolist() == [date(2024, 2, 1), date(2024, 2, 13)]
    with pytest.raises(nf.NFSparkError, match=r"Row 1: date '01/02/2024' .* 2024-02-01 or 2024-01-02"):
        read_rows(trips, scope_from(date(2024, 1, 1)))


def test_an_anonymous_trip_gets_the_populations_prediction_and_a_null_is_an_error(model):
    trips = pd.DataFrame({"household_id": ["stranger", "NA", ""], "date": DAY})
    found = model.predict(trips, PRICES, items="002")
    assert (found.known_household.tolist(), found.probability.nunique()) == ([False] * 3, 1)
    with pytest.raises(nf.NFSparkError, match="row 2 of trips: household_id is blank"):
        model.predict(trips.assign(household_id=["h02", None, "h03"]), PRICES)


def test_a_zone_is_not_checked_where_prices_do_not_depend_on_it(model):
    trips = pd.DataFrame({"household_id": "h02", "date": DAY, "item_id": "002", "zone": [" north", None, "#N/A"]})
    assert len(model.predict(trips, PRICES, items="002")) == 3
    assert read_rows(trips, scope_from(DAY)).table.zone_name.tolist() == ["north", "", ""]


def test_equal_values_that_parse_differently_are_kept_apart():
    instant = datetime(2024, 4, 1, 1, tzinfo=UTC)
    times = pd.Series([instant, instant.astimezone(timezone(timedelta(hours=-5)))], dtype=object)
    assert SmallTable(times.to_frame("x"), "table", ["x"]).dates("x").dt.day.tolist() == [1, 31]
    with pytest.raises(nf.NFSparkError, match="floating-point"):
        ids_as_text([10**17, 1e17], "households")


def test_an_error_names_the_first_bad_row_among_repeats(model):
    trips = pd.DataFrame({"household_id": "h02", "date": [*["2024-01-10"] * 3, "soon", "later", "soon"]})
    for frame in (trips, trips.astype("category"), trips.astype("string").set_axis([9] * 6)):
        with pytest.raises(nf.NFSparkError, match="row 4 of trips: date 'soon' is not a date"):
            model.predict(frame, PRICES)
