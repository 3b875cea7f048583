import logging

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import simpson

import nf_spark as nf
from nf_spark.decisions import study
from tests.decisions.answers import predicted, units
from tests.helpers import day

DAIRY = [f"{n:03d}" for n in range(7)]


def changes(*rows):
    return pd.DataFrame(rows)


def area(model, tables, item, first, last):
    """Minus the integral of the item's demand over its price, from `first` to `last` times the price."""
    logs = np.linspace(np.log(first), np.log(last), 13)
    rows = (predicted(model, tables, {item: np.exp(one)}).query("item_id == @item") for one in logs)
    return -simpson([one.revenue.sum() for one in rows], x=logs)


@pytest.mark.parametrize("name", ["default", "paper", "nested", "mixed-intercepts"])
def test_before_and_after_are_sums_of_predictions(priced, name, small_panel, tables, tmp_path):
    model = priced[name]
    given = changes({"item_id": "000", "price_factor": 0.8}, {"item_id": "008", "available": False})
    result = nf.whatif(model, small_panel, given, tmp_path / "out")
    cost = predicted(model, tables).query("available").groupby("item_id").price.min()
    assert result["items"].cost_source.eq("minimum price").all()
    for when, rows in (
        ("before", predicted(model, tables)),
        ("after", predicted(model, tables, {"000": 0.8}, ["008"])),
    ):
        rows = rows.query("category in ('dairy', 'bread')").rename(columns={"probability": "units"})
        rows["profit"] = rows.revenue - rows.units * rows.item_id.map(cost)
        for table, key in (("items", "item_id"), ("categories", "category"), ("households", "household_id")):
            written = pd.read_parquet(tmp_path / "out" / f"{table}.parquet").set_index(key).sort_index()
            assert not written.isna().any(axis=None)
            for measure in ("units", "revenue", "profit"):
                np.testing.assert_allclose(written[f"{measure}_{when}"], rows.groupby(key)[measure].sum(), atol=1e-9)


@pytest.mark.parametrize(
    ("change", "cap", "end"),
    [
        ({"price_factor": 0.7}, 3, 0.7),
        ({"available": False}, 3, 3),
        ({"available": False}, 8, 8),
        ({"price_factor": 9}, 3, 3),
    ],
)
def test_the_change_in_surplus_is_the_area_under_demand(small_model, small_panel, tables, change, cap, end):
    given = changes({"item_id": "002", **change})
    total = nf.whatif(small_model, small_panel, given, settings={"whatif": {"price_cap": cap}})["total"].iloc[0]
    assert total.surplus_change == pytest.approx(area(small_model, tables, "002", 1, end), rel=1e-4)
    assert total.surplus_change_lower < total.surplus_change < total.surplus_change_upper


def test_displaced_demand_is_all_accounted_for(small_model, small_panel, tables):
    result = nf.whatif(small_model, small_panel, changes({"item_id": "002", "available": False}))
    gain = (units(small_model, tables, gone=["002"]) - units(small_model, tables))[DAIRY]
    items, category = result["items"].set_index("item_id"), result["categories"].iloc[0]
    assert items.units_after["002"] == 0
    np.testing.assert_allclose(items.diversion.drop("002"), gain.drop("002") / -gain["002"])
    assert category.diversion_outside == pytest.approx(gain.sum() / gain["002"])


@pytest.mark.parametrize("name", ["default", "paper", "nested", "mixed-price"])
def test_an_emptied_category_sells_nothing_and_leaves_no_surplus(priced, name, small_panel):
    result = nf.whatif(priced[name], small_panel, pd.DataFrame({"item_id": ["012", "013", "014"], "available": False}))
    for table in ("items", "categories", "households", "total"):
        assert np.isfinite(result[table].select_dtypes("number")).all(axis=None)
        assert (result[table].filter(like="_after") == 0).all(axis=None)
    np.testing.assert_allclose(result["categories"].diversion_outside, 1)


@pytest.mark.parametrize("price", [1e-12, 1e12])
@pytest.mark.parametrize("name", ["default", "linear", "linear-nested"])
def test_an_absurd_price_gives_numbers(priced, name, small_panel, price):
    result = nf.whatif(priced[name], small_panel, pd.DataFrame({"item_id": ["012", "014"], "price": price}))
    assert not result["items"].isna().any(axis=None)


@pytest.mark.parametrize("groups", [1, 3])
@pytest.mark.parametrize(
    ("limits", "query"),
    [
        ({"start": "2024-01-10", "end": "2024-01-19"}, "@day(10) <= date <= @day(19)"),
        ({"zone": "south"}, "zone == 'south'"),
        ({"household_id": "h20"}, "household_id == 'h20'"),
        ({"household_id": "h21", "zone": "south", "end": "2024-01-25"}, "household_id == 'h21' and date <= @day(25)"),
    ],
)
def test_a_limited_change_touches_only_its_trips(small_model, small_panel, tables, limits, query, groups, monkeypatch):
    monkeypatch.setattr(study, "_GROUP_TRIPS", 1 if groups > 1 else 10**6)
    result = nf.whatif(small_model, small_panel, changes({"item_id": "005", "price": 1.25, **limits}))
    trips, prices = tables["trips"].query(query), tables["prices"]
    cheaper = {**tables, "prices": prices.assign(price=prices.price.where(prices.item_id != "005", 1.25))}
    gain = units(small_model, cheaper, trips=trips) - units(small_model, tables, trips=trips)
    np.testing.assert_allclose(result["items"].units_change, gain[DAIRY], atol=1e-10)
    assert result["changes"].trips.tolist() == [len(trips)]
    assert set(result["households"].query("units_change != 0").household_id) == set(trips.household_id)


def test_restocking_an_item_gains_what_its_stock_outs_lost(small_model, small_panel, tables):
    result = nf.whatif(small_model, small_panel, changes({"item_id": "014", "available": True}))["total"].iloc[0]
    stocked = {**tables, "availability": tables["availability"].query("item_id != '014'")}
    assert result.units_after == pytest.approx(units(small_model, stocked)["014"])
    gained = area(small_model, tables, "014", 1, 3) - area(small_model, stocked, "014", 1, 3)
    assert result.surplus_change == pytest.approx(gained, rel=1e-4)


def test_a_change_that_changes_nothing_is_reported(small_model, small_panel, caplog):
    given = changes({"item_id": "001", "price": 1.0, "end": str(day(10))})
    with caplog.at_level(logging.WARNING):
        total = nf.whatif(small_model, small_panel, given)["total"]
    assert "make no difference to any trip" in caplog.text
    assert (total.filter(like="_change") == 0).all(axis=None)


def test_a_spreadsheets_file_gives_what_a_frame_does(small_model, small_panel, tmp_path):
    text = "Spring prices\r\n\r\nItem ID;Price;Available;Note\r\n002;1,75 €;;dernière\r\n003;;no;\r\n"
    (tmp_path / "changes.csv").write_bytes(text.encode("cp1252"))
    given = changes({"item_id": "002", "price": 1.75}, {"item_id": "003", "available": False})
    found, expected = (nf.whatif(small_model, small_panel, one)["items"] for one in (tmp_path / "changes.csv", given))
    pd.testing.assert_frame_equal(found, expected)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([{"item_id": "999", "price": 1}], "no item '999'"),
        ([{"item_id": 2, "price": 1}], "It has '002': were leading zeros lost"),
        ([{"item_id": "002", "price": 1}, {"item_id": "003", "price": 0}], "row 2 .* price must be above zero"),
        ([{"item_id": "002", "price_factor": -0.2}], "price_factor must be above zero"),
        ([{"item_id": "002", "price": 1, "price_factor": 2}], "both a price and a price_factor"),
        ([{"item_id": "002"}], "nothing changes"),
        ([{"item_id": "002", "price": 1, "zome": "north"}], "Did you mean 'zone'"),
        ([{"item_id": "002", "price": 1, "date": "2024-01-10"}], "start and end"),
        ([{"item_id": "002", "price": 1, "zone": "east"}], "Its zones are: north, south"),
        ([{"item_id": "002", "price": 1, "household_id": "h99"}], "no household 'h99'"),
        ([{"item_id": "002", "price": 1, "start": "2025-01-01"}], "runs from 2024-01-01 to 2024-02-11"),
        ([{"item_id": "002", "price": 1, "start": "2024-01-09", "end": "2024-01-08"}], "end is before the start"),
        (
            [{"item_id": "002", "price": 1}, {"item_id": "002", "price_factor": 2, "zone": "north"}],
            "Both row 1 .* row 2",
        ),
    ],
)
def test_a_bad_change_is_named(small_model, small_panel, tmp_path, rows, message):
    with pytest.raises(nf.NFSparkError, match=message):
        nf.whatif(small_model, small_panel, changes(*rows), tmp_path / "out")
    assert list(tmp_path.iterdir()) == []


def test_a_stock_outs_diversion_matches_the_simulated_truth(shop_model, shop_panel, truth):
    gone = shop_model.items.groupby("category").head(1)[["item_id"]].assign(available=False)
    fitted, true = (
        nf.whatif(model, shop_panel, gone, settings={"intervals": {"draws": 2}}) for model in (shop_model, truth)
    )
    # Most of the error is that of the category's nesting coefficient, which all its items share.
    np.testing.assert_allclose(fitted["items"].diversion, true["items"].diversion, atol=0.08)
    assert (fitted["items"].diversion - true["items"].diversion).abs().mean() < 0.015
    outside = fitted["categories"].diversion_outside - true["categories"].diversion_outside
    assert outside.abs().max() < 0.12
    assert abs(outside.mean()) < 0.04
    assert set(fitted["items"].cost_source) == {"product table"}
