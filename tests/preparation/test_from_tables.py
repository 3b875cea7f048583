import numpy as np
import pandas as pd
import pytest

import nf_spark as nf
from nf_spark.preparation.from_tables import panel_from_tables
from nf_spark.settings.panel import PanelSettings
from tests.helpers import ROOT, TRIP, day, shelves
from tests.panels import plain_panel

SCHEMAS = {
    "trips": "household_id string, date date, split string",
    "choices": "household_id string, date date, item_id string",
    "items": "item_id string, category string",
    "prices": "item_id string, date date, price double",
    "availability": "item_id string, date date, available boolean",
}
CONSISTENT = {
    "trips": [("h", day(1), "train"), ("h", day(2), "train")],
    "choices": [("h", day(2), "a")],
    "items": [("a", "tea"), ("b", "tea")],
    "prices": [("a", day(2), 1.0), ("b", day(1), 1.0)],
    "availability": [],
}


@pytest.mark.parametrize(
    ("table", "row", "message"),
    [
        ("trips", ("h", day(1), "test"), "trips must have one row for each household_id and date"),
        ("trips", ("h", day(3), "holdout"), "split must be train, validation or test.*holdout"),
        ("items", ("a", "salt"), "items must have one row for each item_id.*item_id=a"),
        ("items", ("c", "tea"), "no row in prices.*item_id=c"),
        ("prices", ("b", day(5), 0.0), "above zero"),
        ("choices", ("h", day(1), "z"), "items that are not in items.*item_id=z"),
        ("choices", ("h", day(9), "a"), "trips that are not in trips.*2024-01-09"),
        ("choices", ("h", day(2), "a"), "choices must have one row for each household_id and date and item_id"),
        ("choices", ("h", day(1), "a"), "before the item's first row in prices"),
        ("availability", ("a", day(1), False), "marks as unavailable.*item_id=a"),
    ],
)
def test_a_contradiction_is_refused_with_an_example(spark, table, row, message):
    rows = CONSISTENT | {table: [*CONSISTENT[table], row]}
    tables = {name: spark.createDataFrame(rows[name], schema).coalesce(1) for name, schema in SCHEMAS.items()}
    with pytest.raises(nf.NFSparkError, match=message):
        panel_from_tables(tables, PanelSettings(price_change_day="monday"), {})


def test_the_panel_holds_the_tables_choices_prices_and_stock(prepared_panel, tables):
    shard = prepared_panel.read_shards(list(prepared_panel.shards))
    trips = shard.trips
    price, available, shelf = prepared_panel.market.shelves(trips.zone, trips.day)
    bought = np.zeros((len(trips), 15), bool)
    bought[trips.buyer, trips.item] = True
    index = pd.MultiIndex.from_arrays([shard.ids_of(trips), trips.day.astype("datetime64[D]").tolist()])
    for name, found in (("price", price[shelf]), ("available", available[shelf]), ("bought", bought)):
        expected = shelves(tables).pivot(index=["household_id", "date"], columns="item_id", values=name)
        np.testing.assert_array_equal(found, expected.loc[index, prepared_panel.items.item_id])
    assert prepared_panel.manifest["price_change_day"] == "wednesday"


def assert_same_content(found, expected):
    """Whatever the shards."""

    def content(panel):
        parts = {name: panel.table(name) for name in ("items", "categories", "days", "prices", "availability")}
        parts["households"] = panel.household_table(list(panel.shards)).sort_by("household_id")
        parts["trips"] = panel.trip_table(list(panel.shards)).sort_by([(name, "ascending") for name in TRIP])
        counts = {name: panel.total(name) for name in panel.manifest["shards"][0] if name != "shard"}
        return {name: part.to_pydict() for name, part in parts.items()} | counts | {"calendar": panel.calendar}

    assert content(found) == content(expected)


def test_the_panel_is_as_its_format_describes(prepared_panel, tables, tmp_path):
    assert_same_content(prepared_panel, plain_panel(tables, tmp_path / "plain"))


def test_so_is_one_with_numbers_for_ids_no_zones_no_stock_and_gaps_in_its_tables(spark, tmp_path):
    """Household 2 has no trips, 10 has no features, and nobody buys salt. There are more shards than households."""
    trips = [(1, day(1), "train"), (1, day(9), "test"), (10, day(9), "train")]
    prices = [(item, day(n), 2.0 + (item == 7) * n) for item in (7, 30, 100) for n in (1, 8)]
    tables = {
        "trips": pd.DataFrame(trips, columns=[*TRIP, "split"]),
        "choices": pd.DataFrame([(1, day(1), 7), (1, day(9), 30)], columns=[*TRIP, "item_id"]),
        "items": pd.DataFrame({"item_id": [7, 30, 100], "category": ["tea", "tea", "salt"], "class": ["a", None, "b"]}),
        "prices": pd.DataFrame(prices, columns=["item_id", "date", "price"]),
        "households": pd.DataFrame({"household_id": [1, 2], "size": [3, 4]}),
    }
    assert_same_content(
        nf.prepare_tables(tables, tmp_path / "panel"), plain_panel(tables, tmp_path / "plain", "monday")
    )


def test_tables_without_newer_inputs_keep_the_fingerprint_of_format_1(prepared_panel):
    assert prepared_panel.fingerprint == nf.Panel(ROOT / "tests/formats/v1/panel").fingerprint


def test_a_household_lives_in_one_shard(prepared_panel):
    members = [set(prepared_panel.trip_table([shard])["household_id"].to_pylist()) for shard in prepared_panel.shards]
    assert len(members) == 3
    assert sum(map(len, members)) == len(set.union(*members)) == 24


def test_export_gives_back_the_tables(prepared_panel, tables, tmp_path):
    nf.export(prepared_panel, tmp_path / "tables")
    for name in ("trips", "choices", "items", "households", "categories", "availability"):
        columns = list(tables[name].columns)
        exported = pd.read_parquet(tmp_path / "tables" / f"{name}.parquet")[columns]
        pd.testing.assert_frame_equal(
            *(frame.sort_values(columns, ignore_index=True) for frame in (exported, tables[name]))
        )


def test_a_missing_table_is_named(spark, tmp_path):
    (tmp_path / "tables").mkdir()
    (tmp_path / "tables" / "trips.csv").write_text("household_id,date\n")
    with pytest.raises(nf.NFSparkError, match="The choices table is missing"):
        nf.prepare_tables(tmp_path / "tables", tmp_path / "panel")
    assert [path.name for path in tmp_path.iterdir()] == ["tables"]
