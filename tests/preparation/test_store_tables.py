"""Ready-made tables with promotions, quantities and a split by time."""

import pandas as pd
import pytest

import nf_spark as nf
from nf_spark.preparation.from_tables import panel_from_tables
from nf_spark.preparation.promotion_features import encode_features
from nf_spark.settings.panel import PanelSettings
from nf_spark.settings.sources import PromotionFeature
from tests.helpers import TRIP, day
from tests.panels import plain_panel

KEYS = ["item_id", "zone", "date"]


def store_tables():
    trips = [("h", 1, "n", "train"), ("h", 20, "n", "train"), ("g", 20, "n", "validation")]
    trips += [("h", 60, "s", "test"), ("g", 61, "n", "unscored"), ("f", 61, "s", "test")]
    choices = [("h", 1, "a", 1), ("h", 20, "b", 0.3), ("h", 20, "a", 2), ("g", 20, "a", 3), ("g", 61, "c", 1)]
    prices = [("a", 1, 4.0), ("a", 15, 3.0), ("a", 22, 4.0), ("b", 1, 10.0), ("c", 1, 1.0)]
    promotions = [("a", "n", 1, None, False, 0), ("a", "n", 15, "End cap", True, 0.5), ("a", "n", 22, "none", False, 0)]
    promotions += [("b", "n", 8, "aisle", False, None), ("b", "n", 9, "aisle", False, 0)]
    tables = {
        "trips": pd.DataFrame(trips, columns=[*TRIP, "zone", "split"]),
        "choices": pd.DataFrame(choices, columns=[*TRIP, "item_id", "quantity"]),
        "prices": pd.DataFrame(prices, columns=["item_id", "date", "price"]),
        "promotions": pd.DataFrame(promotions, columns=[*KEYS, "display", "mailer", "ad.share"]),
    }
    items = pd.DataFrame({"item_id": ["a", "b", "c"], "category": ["tea", "tea", "salt"]})
    return {name: table.assign(date=table.date.map(day)) for name, table in tables.items()} | {"items": items}


@pytest.fixture(scope="module")
def panel(spark, tmp_path_factory):
    return nf.prepare_tables(store_tables(), tmp_path_factory.mktemp("store") / "panel", {"panel": {"shards": 2}})


def test_trips_and_sales_are_as_the_format_describes(panel, tmp_path):
    tables = store_tables()
    del tables["promotions"]
    plain = plain_panel(tables, tmp_path / "plain")
    assert (panel.split_by_time, panel.has_quantities, panel.sizes) == (True, True, plain.sizes)
    found, expected = (
        one.trip_table(list(one.shards)).sort_by([(k, "ascending") for k in TRIP]) for one in (panel, plain)
    )
    assert found.to_pydict() == expected.to_pydict()
    for name in ("sales", "days"):
        pd.testing.assert_frame_equal(panel.table(name).to_pandas(), plain.table(name).to_pandas())
    assert panel.funnel[["units", "revenue"]].iloc[0].tolist() == pytest.approx([7.3, 4 + 3 + 5 * 3 + 1])


def test_promotions_become_numeric_change_points_and_cuts_get_their_regular_price(panel):
    assert panel.promotion_features == ["display=aisle", "display=End cap", "mailer", "ad.share"]
    assert [tuple(row.values()) for row in panel.table("promotions").to_pylist()] == [
        ("a", "n", day(15), 0, 1, 1, 0.5),
        ("a", "n", day(22), 0, 0, 0, 0),
        ("b", "n", day(8), 1, 0, 0, 0),
    ]
    assert panel.table("prices")["regular_price"].to_pylist() == [4, 4, 4, 10, 1]
    assert panel.funnel.note[0].startswith("2 trips are in zones with no row in promotions")


def test_exported_tables_give_the_same_panel(panel, tmp_path):
    again = nf.prepare_tables(nf.export(panel, tmp_path / "tables"), tmp_path / "panel")
    assert again.fingerprint == panel.fingerprint


@pytest.mark.parametrize(
    ("table", "change", "message"),
    [
        ("choices", {"quantity": 0.0}, "quantity must be above zero"),
        ("prices", {"regular_price": 5.0}, "regular_price must not be below the price.*item_id=b"),
        ("promotions", {"zone": "west"}, "promotions has zones that.*zone=west"),
        ("promotions", {"end": "2024-03-01"}, "'end' is the name of a standard column"),
    ],
)
def test_a_value_that_cannot_be_right_is_refused(spark, table, change, message):
    tables = store_tables()
    tables["promotions"] = tables["promotions"].drop(columns="mailer").fillna({"ad.share": 0})
    tables[table] = tables[table].assign(**change)
    frames = {name: spark.createDataFrame(rows).coalesce(1) for name, rows in tables.items()}
    with pytest.raises(nf.NFSparkError, match=message):
        panel_from_tables(frames, PanelSettings(price_change_day="monday"), {})


def test_rare_levels_share_a_column(spark):
    rows = spark.createDataFrame([(level,) for level in [*"aaAbbcd0", None]], "slot string")
    columns, _, notes = encode_features(rows, {"slot": PromotionFeature(max_levels=3)})
    sums = rows.select(*(value.alias(name) for name, value in columns.items())).toPandas().sum()
    assert sums.to_dict() == {"slot=A": 3, "slot=b": 2, "slot=other": 2}
    assert "too many levels" in notes[0]
