"""A trained model with quantities: its predictions, its demand, and what is made of it later."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import nf_spark as nf
from nf_spark.estimators.demand import WeightedTrips
from nf_spark.estimators.situation import Situation
from nf_spark.panel.calendar import TEST
from nf_spark.training import worker
from tests.helpers import TRIP, UNTRACKED
from tests.panels import plain_panel
from tests.training.bulk_shop import WEEKS, BulkShop

SETTINGS = {**UNTRACKED, "train": {"max_passes": 3}, "model": {"item": {"factors": 2}, "category": {"factors": 2}}}


@pytest.fixture(scope="module")
def shop():
    return BulkShop(200, items=(2.0, 1.0, 0.5))


@pytest.fixture(scope="module")
def panel(shop, tmp_path_factory):
    return shop.panel(tmp_path_factory.mktemp("bulk"))


@pytest.fixture(scope="module")
def model(panel, tmp_path_factory):
    return nf.train(panel, tmp_path_factory.mktemp("bulk") / "model", SETTINGS)


def sizes(model, shop, **asked):
    tables = shop.tables()
    found = model.predict(tables["trips"].tail(60), tables["prices"], promotions=tables["promotions"], **asked)
    found = found.query("probability > 0").set_index([*TRIP, "item_id"])
    return found.units / found.probability


def demand_and_trips(model, panel, category):
    shard = panel.read_shards([0])
    trips, ids = shard.trips.in_split(TEST), shard.households.household_id.to_numpy()
    whole, items = (
        Situation.in_market(panel.market, shard.ids_of(trips), trips.day, trips.zone),
        panel.catalogue.items_of(category),
    )
    own = WeightedTrips.of(whole.facing(whole.shelves.within(items)), trips.household)
    own = replace(own, weight=np.linspace(0.5, 2, len(own)))
    return model.demands(ids)(category), own, model.probabilities(whole).units[:, items]


def test_predicted_sizes_are_the_shops(shop, model, panel, tmp_path):
    found = pd.read_parquet(nf.predict(model, panel, tmp_path / "out")).sort_values([*TRIP, "item_id"])
    true = shop.sizes()[shop.week >= WEEKS - 4].ravel()
    assert found.units.sum() == pytest.approx(found.probability @ true, rel=0.05)
    assert np.corrcoef(found.units / found.probability, true)[0, 1] > 0.8


def test_a_list_of_items_has_the_sizes_of_the_whole(shop, model):
    listed = sizes(model, shop, items=["007", "020", "024"])
    pd.testing.assert_series_equal(listed, sizes(model, shop)[listed.index])


@pytest.mark.parametrize("category", [0, 3, 4])
def test_the_response_is_the_slope_of_units(category, model, panel):
    demand, trips, predicted = demand_and_trips(model, panel, category)
    np.testing.assert_allclose(demand.units(trips), predicted)
    # The first item is beyond the range of prices that quantities follow, and the second is off sale.
    price, width = trips.shelves.price.copy(), trips.shelves.width
    price[::2, 0] /= 10
    price[::3, 1:2] = np.nan
    trips = trips.facing(shelves := replace(trips.shelves, price=price, available=price > 0))
    for one in (demand, next(demand.draws(1))):
        response, curve = one.response(trips), one.curve(trips)
        np.testing.assert_allclose(response.units, curve(shelves))
        for item in range(width):
            step = 1e-5 * (np.arange(width) == item)
            regular, cut = (
                np.subtract(
                    *(
                        curve(replace(shelves, price=price * np.exp(d), cut=shelves.cut - held * d))
                        for d in (step, -step)
                    )
                )
                / 2e-5
                for held in (0, 1)
            )
            np.testing.assert_allclose(response.own[:, item], regular[:, item], rtol=1e-4, atol=1e-7)
            np.testing.assert_allclose(
                response.cross.columns(np.arange(trips.shelves.width))[item],
                trips.weight @ regular,
                rtol=1e-4,
                atol=1e-6,
            )
            np.testing.assert_allclose(response.own_cut[:, item], cut[:, item], rtol=1e-4, atol=1e-7)


def test_draws_vary_the_quantities_and_repeat(model, panel):
    demand, trips, _ = demand_and_trips(model, panel, 1)
    first, again = (
        [replace(demand, quantities=one.quantities).units(trips).sum() for one in demand.draws(40)] for _ in range(2)
    )
    assert first == again
    assert np.mean(first) == pytest.approx(demand.units(trips).sum(), rel=0.02)
    assert 0.005 < np.std(first) / np.mean(first) < 0.1


def test_a_new_item_is_bought_in_its_categorys_amounts_and_moves_no_other(shop, model, tmp_path):
    usual = 3 * np.exp(-shop.cut.mean())
    new = pd.DataFrame({"item_id": ["0005", "0195"], "category": ["c0", "c3"], "price": usual})
    larger = nf.add_items(model, new, tmp_path / "larger")
    pd.testing.assert_series_equal(sizes(larger, shop), sizes(model, shop))
    prices = pd.DataFrame({"item_id": larger.items.item_id, "price": usual})
    found = larger.predict(shop.tables()["trips"].groupby("household_id").tail(1), prices)
    size = (found.units / found.probability).groupby(found.item_id).mean()
    for item, first in {"0005": 0, "0195": 18}.items():
        assert size[item] == pytest.approx(size[shop.ids[first : first + 6]].mean(), rel=0.1)


def test_a_household_that_is_folded_in_brings_its_habit(shop, model, panel, tmp_path):
    tables = shop.tables()
    lines = tables["choices"].merge(tables["trips"]).query("household_id == 'h0000' and split == 'train'")
    lines = lines[[*TRIP, "item_id"]]
    receipts = pd.concat([lines.assign(household_id=name, quantity=n) for name, n in {"few": 1, "many": 6}.items()])
    larger = nf.fold_in(model, panel, receipts, tmp_path / "larger")
    trips = pd.DataFrame({"household_id": ["few", "many"], "date": "2024-08-01"})
    found = larger.predict(trips, tables["prices"], items=shop.ids[:18]).groupby("household_id")
    few, many = found.units.sum() / found.probability.sum()
    assert few < 1.8
    assert many > 4


def assert_same_quantities(found, model, shop):
    for name in (name for name in model.tensors if name.startswith("quantity.")):
        np.testing.assert_allclose(found.tensors[name], model.tensors[name], rtol=1e-5, atol=1e-7, err_msg=name)
    pd.testing.assert_series_equal(sizes(found, shop), sizes(model, shop))


@pytest.mark.slow
def test_two_workers_of_the_other_engine_fit_the_same_quantities(spark, shop, model, panel, tmp_path):
    settings = SETTINGS | {"train": {"max_passes": 1, "workers": 2, "kernels": "reference"}}
    assert_same_quantities(nf.train(panel, tmp_path / "model", settings), model, shop)


def test_a_fit_that_dies_in_the_quantity_stage_resumes(shop, model, panel, tmp_path, monkeypatch):
    def die(*_):
        raise KeyboardInterrupt

    settings = SETTINGS | {"train": {"max_passes": 3, "checkpoint_seconds": 0}}
    with monkeypatch.context() as patch:
        patch.setattr(worker, "fit_quantities", die)
        with pytest.raises(KeyboardInterrupt):
            nf.train(panel, tmp_path / "model", settings)
    assert (tmp_path / "model.checkpoint").exists()
    assert_same_quantities(nf.train(panel, tmp_path / "model", settings, resume=True), model, shop)


@pytest.mark.slow
def test_a_searchs_winner_has_the_quantities_that_train_gives(shop, model, panel, tmp_path):
    grid = {"item": {"factors": [2]}, "category": {"factors": [2]}}
    nf.search(panel, tmp_path / "search", SETTINGS | {"search": grid})
    assert_same_quantities(nf.load_model(tmp_path / "search/best"), model, shop)


def test_quantities_that_the_model_leaves_out_are_named(tmp_path, caplog):
    tables = BulkShop(30).tables()
    tables["trips"].loc[0, "split"] = "test"
    panel = plain_panel(tables, tmp_path / "panel")
    assert not nf.train(panel, tmp_path / "plain", SETTINGS).has_quantities
    assert "Set model.quantities=true" in caplog.text
    lines = tables["choices"].merge(tables["trips"])
    lines.loc[(lines.split == "train").idxmax(), "quantity"] = 5000
    panel = plain_panel(tables | {"choices": lines.drop(columns="split")}, tmp_path / "outlier")
    assert nf.train(panel, tmp_path / "forced", SETTINGS | {"model": {"quantities": True}}).has_quantities
    assert "1 training lines, 5,000 units" in caplog.text
