"""The baselines on a panel of a whole store."""

import numpy as np
import pandas as pd
import pytest

import nf_spark as nf
from nf_spark.baselines.baskets import picked_purchases
from nf_spark.estimators.situation import Situation
from nf_spark.panel.calendar import TEST, TRAIN
from nf_spark.simulation.store import simulate_store
from tests.helpers import TRIP, UNTRACKED, day, fitted_files
from tests.panels import plain_panel

PRESETS = ["counting", "hpf", "mnl", "nested", "mixed-price", "nested-hpf"]
SIZES = ["model.hpf.factors=8", "model.logit.top_items=3", "model.logit.draws=8", "train.max_passes=30"]


def train(panel, out, preset):
    return nf.train(panel, out, nf.load_settings(UNTRACKED, [f"model.preset={preset}", *SIZES]))


def predicted(model, panel, split):
    shard = panel.read_shards(list(panel.shards))
    trips = shard.trips.in_split(split)
    return model.probabilities(Situation.in_market(panel.market, shard.ids_of(trips), trips.day, trips.zone))


@pytest.fixture(scope="module")
def tables():
    """Odd households are not scored. One household, and the only item of one category, first come in the test weeks."""
    tables = simulate_store(households=120, items=30, weeks=26, seed=3).tables
    trips = tables["trips"]
    late = trips.split == "test"
    trips.loc[late & (trips.household_id.astype(int) % 2 == 1), "split"] = "unscored"
    trips = trips[late | (trips.household_id != "0000000")]
    new = {"item_id": "new", "category": "D", "cost": 1, "zone": "Z0", "price": 2, "regular_price": 2}
    new = pd.DataFrame([new | {"date": trips.date[late].min()}])
    added = {name: pd.concat([tables[name], new[tables[name].columns]]) for name in ("items", "prices")}
    return tables | added | {"trips": trips, "choices": tables["choices"].merge(trips[TRIP])}


@pytest.fixture(scope="module")
def panel(tables, tmp_path_factory):
    return plain_panel(tables, tmp_path_factory.mktemp("store") / "panel")


@pytest.fixture(scope="module")
def models(panel, tmp_path_factory):
    folder = tmp_path_factory.mktemp("store-baselines")
    return {preset: train(panel, folder / preset, preset) for preset in PRESETS}


@pytest.mark.parametrize("preset", PRESETS)
def test_a_category_is_bought_once_on_a_trip(models, panel, tables, preset):
    lines = tables["choices"].merge(tables["trips"]).merge(tables["items"]).query("split == 'train'")
    buying = lines.drop_duplicates([*TRIP, "category"]).groupby("category").size()
    assert len(lines) > 1.15 * buying.sum()
    np.testing.assert_allclose(predicted(models[preset], panel, TRAIN).category.sum(0)[:-1], buying, rtol=0.07)
    later = predicted(models[preset], panel, TEST)
    assert (later.category[:, :-1] > 0).all()
    assert 0 < later.category[:, -1].max() <= later.category.max() < 1
    np.testing.assert_allclose(panel.catalogue.by_category(later.item), later.category)
    assert (models[preset].has_quantities, later.size) == (False, None)


@pytest.mark.parametrize("preset", ["counting", "nested-hpf"])
def test_no_purchase_of_the_test_weeks_moves_a_parameter(models, tables, tmp_path, preset):
    earlier = tables["choices"].merge(tables["trips"].query("split in ('train', 'validation')")[TRIP])
    other = train(plain_panel(tables | {"choices": earlier}, tmp_path / "panel"), tmp_path / "model", preset)
    assert fitted_files(other.path) == fitted_files(models[preset].path)


def test_an_item_that_is_alone_in_its_category_has_a_price_coefficient_and_no_nest(models):
    path = models["nested"].path
    assert pd.read_csv(path / "category_fits.csv").model.tolist() == [*["nested"] * 3, "mnl", "constants"]
    assert (
        pd.read_csv(path / "coefficients.csv").query("category == 'C0003' and term == 'price'").coefficient.item() < 0
    )


@pytest.mark.parametrize("preset", ["counting", "hpf", "mnl"])
def test_items_that_are_bought_together_share_the_purchase(tmp_path, preset):
    """Of 20 trips, one buys a alone and three buy a, b and c. So a trip picks a, b and c with 10%, 5% and 5%."""
    household, days = np.indices((30, 200)).reshape(2, -1)
    trips = pd.DataFrame({"household_id": household, "date": [day(n) for n in days.tolist()], "split": "train"})
    kind = (household + days) % 20
    choices = pd.concat(trips[TRIP][(kind >= (name != "a")) & (kind < 4)].assign(item_id=name) for name in "abc")
    items = pd.DataFrame({"item_id": list("abc"), "category": "tea"})
    prices = items[["item_id"]].assign(date=day(0), price=2)
    panel = plain_panel({"trips": trips, "choices": choices, "items": items, "prices": prices}, tmp_path / "panel")
    found = predicted(train(panel, tmp_path / "model", preset), panel, TRAIN)
    np.testing.assert_allclose(found.item.mean(0), [0.1, 0.05, 0.05], atol=0.006)


def test_the_pick_among_a_trips_items_does_not_depend_on_the_shards(panel):
    def picks(shards):
        shard = panel.read_shards(shards)
        trips, ids = shard.trips, shard.households.household_id.to_numpy()
        lines = pd.DataFrame(
            {"id": shard.ids_of(trips)[trips.buyer], "day": trips.day[trips.buyer], "item": trips.item}
        )
        return set(lines[picked_purchases(trips, ids, panel.catalogue.category_of)].itertuples(index=False))

    assert picks([2, 0, 1]) == picks([0]) | picks([1]) | picks([2])


def test_placebo_tests_every_category_with_training_purchases(panel, tmp_path):
    tests = nf.placebo(panel, tmp_path / "tests", UNTRACKED)
    assert tests.groupby("category").p_value.count().tolist() == [4, 4, 4, 4, 0]
    assert set(tests.note[tests.category == "D"]) == {"the logit has no training purchases to fit"}
