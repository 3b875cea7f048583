"""Decisions with promotions, cuts, quantities, purchase history and unscored trips."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest

import nf_spark as nf
from nf_spark.decisions import elasticity_tables, two_prices
from nf_spark.estimators.frames import read_scenario
from nf_spark.serving.scorer import Scorer, write_scorer
from nf_spark.storage import details_of, write_manifest
from tests.helpers import QUICK, TRIP, UNTRACKED, value_on
from tests.panels import plain_panel
from tests.stores import with_values

ITEM = "00000001"
PRICES_FACED = {"price": "assigned", "other_price": "other"}
FEW_DRAWS = UNTRACKED | {"intervals": {"draws": 4}}


@pytest.fixture(scope="module")
def sold(tiny_store_model, tiny_store_tables, tiny_store_panel):
    """Each item's units and revenue over all trips, with other tables of offers and the history that really was."""
    model, tables = tiny_store_model, tiny_store_tables

    def totals(prices=tables["prices"], promotions=tables["promotions"]):
        *trips, market = read_scenario(model, tables["trips"], prices, None, promotions)
        market.past = tiny_store_panel.market.past
        units = np.vstack([found.units for _, found in model.blocks(*trips, market)])
        rows = tables["trips"].merge(model.items.item_id, how="cross").assign(units=units.ravel())
        rows["revenue"] = rows.units * value_on(rows, prices, "price")
        return rows.groupby("item_id")[["units", "revenue"]].sum()

    return totals


@pytest.mark.parametrize(
    ("change", "prices", "promotions"),
    [
        ({"price_factor": 0.8}, {"price": "price * 0.8", "regular_price": "regular_price * 0.8"}, {}),
        ({"price_factor": 0.8, "temporary": True}, {"price": "price * 0.8"}, {}),
        ({"price": 1.5}, {"price": "1.5", "regular_price": "1.5"}, {}),
        ({"price": 0.5, "temporary": "yes", "display": 1}, {"price": "0.5"}, {"display": 1}),
        ({"mailer": "front"}, {}, {"mailer=front": 1, "mailer=back": 0}),
        ({"mailer": "none", "display": 0}, {}, {"mailer=front": 0, "mailer=back": 0, "display": 0}),
    ],
)
def test_a_whatif_sums_the_units_of_everyones_trips(
    tiny_store_model, tiny_store_panel, tiny_store_tables, sold, change, prices, promotions
):
    given = pd.DataFrame([{"item_id": ITEM, **change}])
    found = nf.whatif(tiny_store_model, tiny_store_panel, given, settings=FEW_DRAWS)["items"].set_index("item_id")
    formulas = {name: lambda rows, formula=formula: rows.eval(formula) for name, formula in prices.items()}
    changed = with_values(tiny_store_tables["prices"], ITEM, **formulas)
    after = sold(changed, with_values(tiny_store_tables["promotions"], ITEM, **promotions))
    for when, expected in (("before", sold()), ("after", after)):
        np.testing.assert_allclose(found[[f"units_{when}", f"revenue_{when}"]], expected.loc[found.index], rtol=1e-6)
    assert abs(found.units_change[ITEM]) > 0.01


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"dispaly": 1}, "Did you mean 'display'"),
        ({"mailer": "middle"}, "mailer 'middle' is not a level"),
        ({"display": 1, "temporary": True}, "no price or price_factor"),
        ({"display": None, "note": "x"}, "nothing changes"),
        ({"display": [0, 1]}, "Both"),
    ],
)
def test_a_bad_change_is_named(tiny_store_model, tiny_store_panel, change, message):
    with pytest.raises(nf.NFSparkError, match=message):
        nf.whatif(tiny_store_model, tiny_store_panel, pd.DataFrame({"item_id": [ITEM] * 2, **change}))


def test_a_model_without_promotions_refuses_to_change_one(tiny_store_panel, tmp_path, caplog):
    settings = UNTRACKED | {"model": {"preset": "paper"}, "train": {"max_passes": 1}}
    model = nf.train(tiny_store_panel, tmp_path / "model", settings)
    with pytest.raises(nf.NFSparkError, match="'display', which the model cannot use"):
        nf.whatif(model, tiny_store_panel, pd.DataFrame({"item_id": [ITEM], "display": 1}))
    assert "does not read the panel's promotion features display, mailer=back, mailer=front" in caplog.text


def test_elasticities_are_finite_differences_of_units_and_carry_the_papers_flags(
    tiny_store_model, tiny_store_panel, tiny_store_tables, sold, tmp_path
):
    panel = shutil.copytree(tiny_store_panel.path, tmp_path / "panel")
    (panel / "category_rules.csv").write_text("category,flags\nC0000,\nC0001,multi_item seasonality\n")
    write_manifest(panel, "panel", **details_of(tiny_store_panel.manifest))
    found = nf.elasticities(tiny_store_model, panel, tmp_path / "out", FEW_DRAWS)
    assert found["categories"].broken_rules.tolist() == ["", "multi_item seasonality", "", ""]
    own, step = found["own"].set_index("item_id"), 1e-5
    for item in (ITEM, own.index[-1]):
        for column, moving in (("elasticity", ["price", "regular_price"]), ("cut_elasticity", ["price"])):
            lower = {name: lambda rows, name=name: rows[name] * np.exp(-step) for name in moving}
            ratio = sold().units[item] / sold(with_values(tiny_store_tables["prices"], item, **lower)).units[item]
            assert own[column][item] == pytest.approx(np.log(ratio) / step, rel=1e-3)
    assert ((own.cut_lower < own.cut_elasticity) & (own.cut_elasticity < own.cut_upper)).all()


@pytest.mark.usefixtures("in_process")
def test_the_held_out_check_counts_units_and_assigns_prices_without_test_purchases(
    tiny_store_model, tiny_store_panel, tiny_store_tables, tmp_path, monkeypatch
):
    seen, cell_sums, tables = [], two_prices.cell_sums, tiny_store_tables
    monkeypatch.setattr(two_prices, "cell_sums", lambda *given: seen.append(given[0]) or cell_sums(*given))
    lines = tables["choices"].merge(tables["trips"])
    early = lines.split.isin(["train", "validation"])
    blind = plain_panel(tables | {"choices": tables["choices"][early]}, tmp_path / "blind")
    by_item = nf.target(tiny_store_model, tiny_store_panel, tmp_path / "one", UNTRACKED)["held_out_by_item"]
    nf.target(tiny_store_model, blind, tmp_path / "two", UNTRACKED)
    assert seen[0].size
    np.testing.assert_allclose(np.hstack(seen[:4]), np.hstack(seen[4:]), rtol=1e-6)

    scored = lines[lines.split == "test"].merge(tables["items"]).reset_index(drop=True)
    scored["price"] = value_on(scored, tables["prices"], "price")
    sides = ({"price": price, "profit": f"profit_at_{side} * trips_at_{side}"} for price, side in PRICES_FACED.items())
    whole = by_item[by_item.groupby("item_id").households.transform("sum") == len(tables["households"])]
    found = pd.concat(
        whole[["item_id"]].assign(**{name: whole.eval(one) for name, one in side.items()}) for side in sides
    )
    expected = (scored.quantity * (scored.price - scored.cost)).groupby([scored.item_id, scored.price.round(6)]).sum()
    found = found.groupby(["item_id", "price"]).profit.sum()
    assert found.any()
    np.testing.assert_allclose(found, expected.reindex(found.index, fill_value=0), rtol=1e-6)


def test_recommendations_follow_the_whole_panel(tiny_store_model, tiny_store_panel, tiny_store_tables, tmp_path):
    tables, household = tiny_store_tables, "0000003"
    last = tables["trips"].query("household_id == @household").tail(1).assign(date=tables["trips"].date.max())
    more = {
        "trips": pd.concat([tables["trips"], last]).drop_duplicates(TRIP),
        "choices": pd.concat([tables["choices"], last[TRIP].assign(item_id=ITEM, quantity=1.0)]),
    }
    panels = tiny_store_panel, plain_panel(tables | more, tmp_path / "panel")
    before, after = (nf.recommend(tiny_store_model, one, household).set_index("item_id") for one in panels)
    assert after.probability[ITEM] != pytest.approx(before.probability[ITEM], rel=1e-3)
    assert before.units[ITEM] > before.probability[ITEM]
    unbought = nf.recommend(tiny_store_model, None, household, never_bought=True)
    trained = tables["choices"].merge(tables["trips"]).query("household_id == @household and split == 'train'")
    assert not set(unbought.item_id) & set(trained.item_id)
    assert nf.similar_items(tiny_store_model, ITEM, top=3).similarity.between(-1, 1).sum() == 3


def test_a_stated_promotion_ends_the_doubt_about_an_unrecorded_cut(tiny_store_panel, tiny_store_tables, tmp_path):
    """Only the zone Z0 has promotion records. Stating that Z1 had none must give what full records would."""
    path, days = shutil.copytree(tiny_store_panel.path, tmp_path / "panel"), tiny_store_tables["trips"].date
    recorded = tiny_store_tables["promotions"].query("zone == 'Z0'")
    pd.read_parquet(path / "promotions.parquet").query("zone == 'Z0'").to_parquet(
        path / "promotions.parquet", index=False
    )
    coverage = pd.DataFrame({"zone": ["Z0"], "first": days.min(), "last": days.max()})
    coverage.to_parquet(path / "promotion_coverage.parquet")
    write_manifest(path, "panel", **details_of(tiny_store_panel.manifest))
    stages = {name: {"history": False} for name in ("item", "category")}
    model = nf.train(path, tmp_path / "model", QUICK | {"model": stages})
    changes = model.items[["item_id"]].assign(zone="Z1", display=0)
    found = nf.whatif(model, path, changes, settings=FEW_DRAWS)["total"].iloc[0]
    expected = model.predict(tiny_store_tables["trips"], tiny_store_tables["prices"], promotions=recorded)
    assert found.units_after == pytest.approx(expected.units.sum(), rel=1e-6)
    assert found.units_change < 0

    write_scorer(model, nf.Panel(path), tmp_path / "scorer")
    rows = expected.merge(tiny_store_tables["trips"]).query("zone == 'Z1'")[::17]
    stated = json.dumps({item: {"display": 0} for item in model.items.item_id})
    served = Scorer(tmp_path / "scorer").predict(rows[[*TRIP, "zone", "item_id"]].assign(other_promotions=stated))
    np.testing.assert_allclose(served.units, rows.units, rtol=1e-6)


def test_an_interval_allows_for_the_models_error_however_sure_the_posterior_is(
    tiny_store_model, tiny_store_panel, in_process, tmp_path, monkeypatch
):
    monkeypatch.setattr(elasticity_tables, "interval", lambda estimate, draws, level: (estimate, estimate))
    own = nf.elasticities(tiny_store_model, tiny_store_panel, tmp_path / "out", FEW_DRAWS)["own"]
    np.testing.assert_allclose(own.upper - own.lower, 2 * 1.96 * 0.05 * own.elasticity.abs(), rtol=1e-3)
    np.testing.assert_allclose(own.cut_upper - own.cut_lower, 2 * 1.96 * 0.11 * own.cut_elasticity.abs(), rtol=1e-3)
