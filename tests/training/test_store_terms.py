"""History, promotions, cuts and the category's own price, in both engines and against known demand."""

import datetime
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import nf_spark as nf
from nf_spark.estimators.design import design_for
from nf_spark.panel.calendar import TRAIN, VALIDATION
from nf_spark.simulation.store import simulate_store
from nf_spark.training.curves import read_records
from nf_spark.training.loop import _Loop
from nf_spark.training.moments import quadratic_likelihoods
from nf_spark.training.setup import Setup
from tests.helpers import UNTRACKED, fitted_files
from tests.panels import plain_panel
from tests.training.test_failures import interrupt, settings
from tests.training.trainers import differentiate, setup_of, trainers

SAMPLED = {"sampled_items": 2, "sampled_categories": 2}
both_ways = pytest.mark.parametrize("sample", [{}, SAMPLED], ids=["exact", "sampled"])


def test_the_panel_decides_which_terms_there_are(tiny_store_panel, small_panel):
    def terms(panel, preset):
        model = design_for(panel, nf.load_settings(None, [f"model.preset={preset}"]).model).settings
        return model.item.history, model.item.cuts, model.item.promotions, model.category.own_price

    assert terms(tiny_store_panel, "default") == (True, True, ["display", "mailer=back", "mailer=front"], True)
    assert terms(tiny_store_panel, "paper") == (False, False, [], False)
    assert terms(small_panel, "default")[:3] == (False, False, [])


def test_promotions_may_be_chosen_and_those_left_out_are_named(tiny_store_panel, tmp_path, caplog):
    def fit(*names):
        stage = {"promotions": list(names)}
        return nf.train(
            tiny_store_panel, tmp_path / "m", settings(max_passes=1) | {"model": {"item": stage, "category": stage}}
        )

    assert fit("mailer").design.settings.item.promotions == ["mailer=back", "mailer=front"]
    with pytest.raises(nf.NFSparkError, match=r"no promotion feature 'dispaly'.*display"):
        fit("dispaly")
    nf.train(tiny_store_panel, tmp_path / "paper", settings(max_passes=1) | {"model": {"preset": "paper"}})
    assert "does not use the promotion features display, mailer=back, mailer=front" in caplog.text


@both_ways
def test_the_engines_agree(tiny_store_panel, sample):
    block, plan = tiny_store_panel.read_shards(list(tiny_store_panel.shards)), sample | {"exact_values": not sample}
    both = (trainers(setup_of(tiny_store_panel, [block], kernels, **plan)) for kernels in ("fast", "reference"))
    for cpu, pytorch in zip(*both, strict=True):
        ours, theirs = differentiate(cpu), differentiate(pytorch)
        assert {"promotion_category", "cut_overall", "recent_demand_overall"} <= ours.shared.keys()
        for name, values in theirs.shared.items():
            np.testing.assert_allclose(ours.shared[name], values, rtol=2e-3, atol=1e-2, err_msg=name)
        assert cpu.validate() == pytest.approx(pytorch.validate(), rel=2e-3)
        for left, right in zip(*map(quadratic_likelihoods, (cpu, pytorch)), strict=True):
            np.testing.assert_allclose(left.score, right.score, rtol=2e-3, atol=2e-2)


def test_the_stored_model_scores_as_the_trainer_did(tiny_store_panel, tmp_path, monkeypatch):
    """Batches and predictions find their features, offers and inclusive values by separate routes."""
    run, scores = _Loop.run, []
    monkeypatch.setattr(_Loop, "run", lambda loop: (run(loop), scores.append(loop.trainer.validate())))
    model, shard = nf.train(tiny_store_panel, tmp_path / "model", settings()), tiny_store_panel.read_shards([0, 1, 2])
    trips = shard.trips.in_split(VALIDATION)
    ((_, found),) = model.blocks(shard.ids_of(trips), trips.day, trips.zone, tiny_store_panel.market)
    cell, bought = (trips.buyer, model.catalogue.category_of[trips.item]), np.zeros(found.category.shape, bool)
    bought[cell] = True
    assert bought.sum() < len(trips.item)
    item = np.log(found.item[trips.buyer, trips.item] / found.category[cell]).mean()
    category = np.log(np.where(bought, found.category, 1 - found.category)).sum() / len(trips.item)
    assert [item, category] == pytest.approx(scores, rel=1e-3)


def test_indexed_inclusive_values_follow_the_exact_ones(tiny_store_panel, tmp_path, monkeypatch):
    original, values = Setup.category_trainer, []

    def both(setup, items, households):
        for exact in (True, False):
            trainer = original(replace(setup, plan=replace(setup.plan, exact_values=exact)), items, households)
            runs = [(n, run) for n, block in enumerate(trainer.blocks) for run in range(len(block.runs[TRAIN]))]
            x = np.concatenate([trainer.batch(n, TRAIN, None, run).x.reshape(-1, 16)[:, :4] for n, run in runs])
            values.append(x.ravel())
        return trainer

    monkeypatch.setattr(Setup, "category_trainer", both)
    nf.train(tiny_store_panel, tmp_path / "model", settings())
    exact, indexed = values
    assert (indexed - exact).std() < 0.15 * exact.std()


@pytest.mark.slow
def test_a_fit_that_keeps_its_samples_resumes_exactly(tiny_store_panel, tmp_path):
    train = SAMPLED | {"max_passes": 18}
    nf.train(tiny_store_panel, tmp_path / "whole", settings(**train))
    interrupt(tiny_store_panel, tmp_path / "model", "category", 15, **train)
    nf.train(tiny_store_panel, tmp_path / "model", settings(**train, cache_mb=0), resume=True)
    assert fitted_files(tmp_path / "model") == fitted_files(tmp_path / "whole")


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    shop = simulate_store(households=500, items=18, categories=4, seed=11)
    return plain_panel(shop.tables, tmp_path_factory.mktemp("store") / "panel"), shop.items.set_index("item_id")


def errors(model, panel, truth, column):
    found = nf.elasticities(model, panel, model.path.with_name("found"), UNTRACKED)["own"].set_index("item_id")
    return (found[column] / truth[column] - 1).abs()


@pytest.mark.slow
@pytest.mark.parametrize(
    "train", [{}, SAMPLED | {"sampled_items": 4, "kernels": "reference"}], ids=["exact", "sampled"]
)
def test_elasticities_of_units_are_recovered_beside_confounded_promotions(store, tmp_path, train):
    panel, truth = store
    assert truth.elasticity.min() < -2 < -0.7 < truth.elasticity.max()
    model = nf.train(panel, tmp_path / "model", settings(max_passes=45, checkpoint_seconds=300, **train))
    assert errors(model, panel, truth, "elasticity").median() < 0.15
    assert errors(model, panel, truth, "cut_elasticity").median() < 0.15


@pytest.mark.slow
def test_without_the_promotions_a_cut_is_credited_with_their_lift(store, tmp_path):
    (panel, truth), stage = store, {"promotions": []}
    blind = settings(max_passes=20, checkpoint_seconds=300) | {"model": {"item": stage, "category": stage}}
    assert errors(nf.train(panel, tmp_path / "model", blind), panel, truth, "cut_elasticity").median() > 0.3


def test_two_workers_score_as_one_does(spark, store, tmp_path):
    fits = (
        nf.train(store[0], tmp_path / str(n), settings(max_passes=21, checkpoint_seconds=300, workers=n))
        for n in (1, 2)
    )
    one, two = (
        [row["validation"] for row in read_records(fit.path) if row.get("last") and "pass" in row] for fit in fits
    )
    assert len(one) == 2
    assert sum(two) == pytest.approx(sum(one), abs=0.01)


@pytest.mark.slow
def test_an_item_that_is_alone_in_its_category_has_an_elasticity_of_its_own(tmp_path):
    random, true, weeks = np.random.default_rng(0), np.array([-0.3, -3.0]), 40
    dates = [datetime.date(2024, 1, 3) + datetime.timedelta(weeks=week) for week in range(weeks)]
    price = np.exp(random.uniform(-0.3, 0.3, (weeks, 2)))
    trips = pd.MultiIndex.from_product([map(str, range(500)), dates], names=["household_id", "date"]).to_frame(False)
    trips["split"] = random.choice(["train", "validation", "test"], len(trips), p=[0.8, 0.1, 0.1])
    trip, item = np.nonzero(random.random((len(trips), 2)) < 0.1 * np.tile(price**true, (500, 1)))
    tables = {
        "trips": trips,
        "choices": trips.iloc[trip, :2].assign(item_id=item),
        "items": pd.DataFrame({"item_id": [0, 1], "category": ["salt", "wine"]}),
        "prices": pd.DataFrame({"item_id": [0, 1] * weeks, "date": np.repeat(dates, 2), "price": price.ravel()}),
    }
    panel = plain_panel(tables, tmp_path / "panel")
    own = nf.elasticities(nf.train(panel, tmp_path / "model", UNTRACKED), panel, tmp_path / "found", UNTRACKED)["own"]
    np.testing.assert_allclose(own.elasticity, true, atol=0.3)
    assert ((own.lower < true) & (true < own.upper) & (own.upper - own.lower < 1)).all()


@pytest.mark.slow
def test_rare_categories_are_predicted_at_their_rate_though_they_are_sampled(tmp_path):
    """Households learn to shun the few categories of a sample that is kept, and the intercepts must not follow."""
    random, rate = np.random.default_rng(0), np.r_[np.full(4, 0.3), np.full(96, 0.002)]
    dates = [datetime.date(2024, 1, 3) + datetime.timedelta(weeks=week) for week in range(30)]
    trips = pd.MultiIndex.from_product([map(str, range(300)), dates], names=["household_id", "date"]).to_frame(False)
    trips["split"] = np.where(trips.date > dates[-4], "test", random.choice(["train"] * 9 + ["validation"], len(trips)))
    trip, item = np.nonzero(random.random((len(trips), len(rate))) < rate)
    items = pd.DataFrame({"item_id": [f"{n:02}" for n in range(len(rate))]})
    tables = {
        "trips": trips,
        "choices": trips.iloc[trip, :2].assign(item_id=items.item_id.to_numpy()[item]),
        "items": items.assign(category=items.item_id),
        "prices": items.assign(date=dates[0], price=1.0),
    }
    panel = plain_panel(tables, tmp_path / "panel")
    model = nf.train(panel, tmp_path / "model", settings(max_passes=15, check_every=15, sampled_categories=8))
    found = pd.read_parquet(nf.predict(model, panel, tmp_path / "predictions"))
    assert found.probability[found.item_id >= "04"].mean() == pytest.approx(0.002, rel=0.2)
