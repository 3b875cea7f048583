"""Searches that need no JVM: on a store panel, and in the folder of an earlier release."""

import shutil

import pandas as pd
import pytest

import nf_spark as nf
from nf_spark.distributed import sessions
from tests.evaluation.store import store_panel, store_tables
from tests.helpers import ROOT, UNTRACKED

SETTINGS = {**UNTRACKED, "train": {"max_passes": 3}}


@pytest.fixture(autouse=True)
def _without_java(monkeypatch):
    monkeypatch.setattr(sessions, "_has_java", lambda: False)


@pytest.mark.slow
def test_each_trial_on_a_store_panel_is_the_model_that_train_gives_with_the_scores_of_evaluate(tmp_path):
    panel = store_panel(store_tables(), tmp_path / "panel")
    grid = {"item": {"factors": [1, 2]}, "category": {"history": [True, False]}}
    trials = nf.search(panel, tmp_path / "search", SETTINGS | {"search": grid})
    assert trials.status.tolist() == ["finished"] * 4
    best = nf.load_model(tmp_path / "search/best")
    assert (best.promotion_features, best.has_quantities) == (("display",), True)

    item = trials.query("stage == 'item' and winner").settings.item()
    settings = nf.load_settings(SETTINGS, [f"model.item.{item}", "model.category.history=false"])
    again = nf.train(panel, tmp_path / "model", settings)
    tables = nf.evaluate([best, again], panel, tmp_path / "scores", UNTRACKED, split="validation")
    expected = pd.concat([trials.query("stage == 'category' and winner"), trials.tail(1)])
    assert tables["fit"].query("split == 'validation'").total_ll.tolist() == pytest.approx(expected.fit_ll, rel=1e-4)
    events = tables["counterfactuals"].query("event == 'own_price' and items == 'all'")
    assert events.log_likelihood.tolist() == pytest.approx(expected.own_price_ll, rel=1e-4)

    # A sample that has every unit reads purchase history aisle by aisle.
    exact, whole = (
        nf.evaluate(best, panel, tmp_path / "scores", {**UNTRACKED, "evaluate": {"sample": share}})
        for share in (1, 0.99)
    )
    for name, column in (("fit", "total_ll"), ("reconciliation", "predicted_units")):
        assert whole[name][column].iloc[-1] == pytest.approx(exact[name][column].iloc[-1], rel=1e-5)


def test_an_earlier_releases_search_keeps_its_trials_though_its_panel_now_gets_a_further_term(tmp_path):
    stored = ROOT / "tests/formats/v1"
    folder = shutil.copytree(stored / "search", tmp_path / "search")
    trials = nf.search(stored / "panel", folder, stored / "conf.yaml")
    assert trials.seconds.tolist() == pytest.approx(pd.read_csv(stored / "search/trials.csv").seconds.tolist())
    assert {path.name for path in folder.glob("trials/*.json")} == {
        path.name for path in stored.glob("search/trials/*.json")
    }
