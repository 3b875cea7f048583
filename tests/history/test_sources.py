"""Where a history comes from: the model, a panel, or a caller's purchases."""

import json

import numpy as np
import pandas as pd
import pytest

import nf_spark as nf
from nf_spark.estimators.design import design_for
from nf_spark.history.records import Records
from nf_spark.serving.scorer import Scorer, write_scorer
from nf_spark.tuning.search import _trials
from tests.helpers import UNTRACKED
from tests.panels import plain_panel

HOUSEHOLD, ITEM = "0000001", "00000001"


def records(days, until):
    """One household's trips, each with one purchase."""
    zeros, facts = np.zeros(len(days), int), np.ones((len(days), 4), np.float32)
    return Records(pd.Index(["a"]), np.array([until]), zeros, np.array(days), zeros, zeros + 1, zeros, facts)


def test_stored_trips_count_before_and_after_those_of_a_panel():
    joined = records([5, 7], until=10).after(records([1, 6, 12], until=13))
    assert (joined.day.tolist(), joined.until.tolist()) == ([1, 5, 7, 12], [13])


def test_a_scenarios_price_does_not_reweigh_the_purchases(tiny_store_model):
    trips = pd.DataFrame({"household_id": [HOUSEHOLD], "date": "2024-06-05", "zone": "Z1"})
    bought, items = trips.assign(date="2024-06-01", item_id=ITEM), tiny_store_model.items
    prices = items[["item_id"]].assign(price=4.0)
    usual, cheap = (
        tiny_store_model.predict(
            trips, prices.assign(price=prices.price.mask(items.item_id == ITEM, one)), purchases=bought
        )
        for one in (4.0, 0.5)
    )
    others = (items.category != items.category[items.item_id == ITEM].item()).to_numpy()
    np.testing.assert_allclose(cheap.probability[others], usual.probability[others], rtol=1e-12)


def test_a_single_store_is_served_with_newer_purchases_as_predict_takes_them(tiny_store_tables, tmp_path):
    tables = {
        name: table.query("zone == 'Z0'") if name in ("prices", "promotions") else table
        for name, table in tiny_store_tables.items()
    }
    tables = {name: table.drop(columns="zone", errors="ignore") for name, table in tables.items()}
    panel = plain_panel(tables, tmp_path / "panel")
    model = nf.train(panel, tmp_path / "model", UNTRACKED | {"train": {"max_passes": 2}})
    write_scorer(model, panel, folder := tmp_path / "scorer")
    first_test_day = tables["trips"].query("split == 'test'").date.min()
    row = {"household_id": HOUSEHOLD, "date": str(first_test_day), "item_id": ITEM}
    line = {"date": str(first_test_day - pd.Timedelta(days=1)), "item_id": ITEM}
    served = Scorer(folder).predict(pd.DataFrame([row, row]).assign(purchases=["[]", json.dumps([line])]))
    found = model.predict(
        pd.DataFrame([row]).drop(columns="item_id"),
        tables["prices"],
        promotions=tables["promotions"],
        purchases=pd.DataFrame([line | {"household_id": HOUSEHOLD}]),
        items=[ITEM],
    )
    assert served.probability[1] == pytest.approx(found.probability.item(), rel=1e-6)
    assert served.probability[1] != pytest.approx(served.probability[0], rel=1e-3)


def test_promotions_that_are_left_out_do_not_weigh_purchases(tiny_store_panel):
    settings = nf.load_settings(None, ["model.item.promotions=[display]"]).model
    assert design_for(tiny_store_panel, settings).recall.basis.promotions == ["display"]


def test_a_grids_value_holds_where_it_equals_the_presets(tiny_store_panel, tmp_path):
    settings = nf.load_settings({"search": {"category": {"week_factors": [0, 10]}}})
    trials = _trials("category", settings, design_for(tiny_store_panel, settings.model), tiny_store_panel, tmp_path)
    assert [trial.design.settings.category.week_factors for trial in trials] == [0, 10]
