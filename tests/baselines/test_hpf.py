import datetime

import numpy as np
import pandas as pd
import pytest
from hpfrec import HPF
from scipy.stats import poisson

import nf_spark as nf
from nf_spark.baselines.hpf.exposure import Exposure
from nf_spark.baselines.hpf.fitted import LeaveOneOut
from tests.helpers import UNTRACKED, day, shelves
from tests.panels import plain_panel


def test_exposure_counts_the_trips_on_which_each_item_was_on_offer(small_panel, tables):
    shard, items = small_panel.read_shards(list(small_panel.shards)), small_panel.items.item_id
    counts = shelves(tables).groupby(["household_id", "item_id"]).available.sum().unstack()
    expected = counts.loc[shard.households.household_id, items].to_numpy(float)
    exposure = Exposure(shard.trips, 24, 15, small_panel.market)
    np.testing.assert_allclose(exposure.of_households(np.eye(15)), expected)
    np.testing.assert_allclose(exposure.of_items(np.eye(24)), expected.T)


@pytest.fixture(scope="module")
def equal_exposure(tmp_path_factory):
    """Every household makes the same 60 trips and every item is always on offer, which is hpfrec's model."""
    random, households, items = np.random.default_rng(0), 300, 80
    group = np.arange(households) % 2
    rate = random.gamma(0.3, size=(households, 4)) @ random.gamma(0.3, size=(4, items)) / 40
    rate[:, :10] += 0.05 * group[:, None]
    trips = pd.DataFrame(
        [
            (h, day(n + 1), ("train", "train", "validation", "test")[n % 4])
            for h in range(households)
            for n in range(60)
        ],
        columns=["household_id", "date", "split"],
    )
    trip, item = np.nonzero(random.random((len(trips), items)) < rate[trips.household_id])
    choices = trips.iloc[trip].assign(item_id=item)
    tables = {
        "trips": trips,
        "choices": choices.drop(columns="split"),
        "items": pd.DataFrame({"item_id": range(items), "category": range(items), "size": np.arange(items) % 3}),
        "prices": pd.DataFrame({"item_id": range(items), "date": datetime.date(2023, 1, 1), "price": 1.0}),
        "households": pd.DataFrame({"household_id": range(households), "group": np.array(["a", "b"])[group]}),
    }
    panel = plain_panel(tables, tmp_path_factory.mktemp("hpf") / "panel", "monday")
    counts = {split: np.zeros((households, items)) for split in ("train", "test")}
    for split, matrix in counts.items():
        np.add.at(matrix, tuple(choices[choices.split == split][["household_id", "item_id"]].to_numpy().T), 1)
    return panel, counts


def our_rates(panel, out, *overrides):
    settings = nf.load_settings(UNTRACKED, ["model.preset=hpf", "model.hpf.factors=10", *overrides])
    model = nf.train(panel, out, settings)
    trips = pd.DataFrame({"household_id": range(300), "date": day(1)})
    rows = model.predict(trips, model.items[["item_id"]].assign(price=1)).astype({"household_id": int, "item_id": int})
    return np.arctanh(rows.pivot(index="household_id", columns="item_id", values="probability").to_numpy())


def test_hpf_scores_at_least_as_well_as_hpfrec_where_the_models_coincide(equal_exposure, tmp_path):
    panel, counts = equal_exposure
    user, item = np.nonzero(counts["train"])
    theirs = HPF(
        k=10, reindex=False, verbose=False, random_seed=1, ncores=1, stop_crit="train-llk", maxiter=300, stop_thr=1e-5
    )
    theirs.fit(pd.DataFrame({"UserId": user, "ItemId": item, "Count": counts["train"][user, item]}))
    # There are 30 training trips, and 15 test trips.
    rates = our_rates(panel, tmp_path / "model"), theirs.Theta @ theirs.Beta.T / 30
    ours, peer = (poisson.logpmf(counts["test"], 15 * one).sum() / counts["test"].sum() for one in rates)
    assert ours >= peer


def test_observables_explain_what_the_factors_cannot(equal_exposure, tmp_path):
    panel, counts = equal_exposure
    features = ["model.hpf.household_features=all", "model.hpf.features=all"]
    plain, informed = (our_rates(panel, tmp_path / "model", "model.hpf.factors=1", *more) for more in ([], features))
    gaps = [(rates[1::2, :10] - rates[::2, :10]).mean() for rates in (plain, informed)]
    assert gaps[0] < 0.03
    assert gaps[1] == pytest.approx(0.05, abs=0.01)
    assert informed.sum() == pytest.approx(counts["train"].sum() / 30, rel=0.03)


def test_leaving_a_trip_out_removes_much_of_the_controls_target_leakage(equal_exposure, tmp_path):
    panel, counts = equal_exposure
    rates, model = our_rates(panel, tmp_path / "model", "model.hpf.factors=30"), nf.load_model(tmp_path / "model")
    seen, unseen = (np.average(np.log(rates), weights=counts[split]) for split in ("train", "test"))
    shard = panel.read_shards(list(panel.shards))
    trips, rows = shard.trips.in_split(0), model.households.take(shard.households.household_id.to_numpy())
    left_out = LeaveOneOut(model.rates, rows, trips, panel.market)
    rate = (left_out.tastes[trips.buyer] * model.rates.attributes[trips.item]).sum(1)
    found = np.log(rate - left_out.own_part(np.arange(len(trips.item)))).mean()
    assert 0.4 < (seen - found) / (seen - unseen) < 1.2


def test_two_workers_give_the_fit_of_one(spark, equal_exposure, tmp_path):
    one, two = (our_rates(equal_exposure[0], tmp_path / "model", f"train.workers={n}") for n in (1, 2))
    np.testing.assert_allclose(two, one, rtol=1e-4)
