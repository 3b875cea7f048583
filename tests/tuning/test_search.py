import json
import os
import subprocess
import sys
import time

import pandas as pd
import psutil
import pytest
import yaml
from mlflow import MlflowClient

import nf_spark as nf
from nf_spark.settings.search import points
from tests.helpers import ROOT, UNTRACKED

GRID = {
    "train": {"max_passes": 6},
    "search": {"item": {"factors": [1, 3], "learning_rate": [0.01, 1e30]}, "category": {"week_factors": [1, 2, 4]}},
}


def runs_of(experiment):
    client = MlflowClient()
    runs = client.search_runs([client.get_experiment_by_name(experiment).experiment_id])
    (parent,) = [run for run in runs if "mlflow.parentRunId" not in run.data.tags]
    assert {run.data.tags["mlflow.parentRunId"] for run in runs if run is not parent} == {parent.info.run_id}
    return parent, {run.info.run_id: run for run in runs if run is not parent}


@pytest.fixture(scope="module")
def finished(spark, small_panel, tmp_path_factory):
    out = tmp_path_factory.mktemp("search") / "search"
    return out, nf.search(small_panel, out, GRID | {"tracking": {"experiment": "whole"}})


def test_each_stages_winner_is_best_on_validation_price_changes_and_divergence_is_a_result(finished):
    out, trials = finished
    assert trials.status.tolist() == ["finished", "diverged"] * 2 + ["finished"] * 3
    assert trials.index[trials.winner].tolist() == trials.groupby("stage", sort=False).own_price_ll.idxmax().tolist()
    assert trials.index[trials.best_fit].tolist() == trials.groupby("stage", sort=False).fit_ll.idxmax().tolist()
    assert len(pd.read_csv(out / "trials.csv")) == 7
    assert len([path for path in (out / "trials").iterdir() if path.is_dir()]) == 2


def test_the_winner_is_the_model_that_train_gives_and_has_the_scores_of_evaluate(finished, small_panel, tmp_path):
    out, trials = finished
    winners = trials[trials.winner].set_index("stage")
    overrides = [f"model.{stage}.{one}" for stage, text in winners.settings.items() for one in text.split()]
    again = nf.train(small_panel, tmp_path / "model", nf.load_settings(UNTRACKED | {"train": GRID["train"]}, overrides))
    tables = nf.evaluate([out / "best", again], small_panel, tmp_path / "scores", UNTRACKED, split="validation")
    fit = tables["fit"].query("split == 'validation'")
    own_price = tables["counterfactuals"].query("event == 'own_price' and items == 'all'").log_likelihood
    assert own_price.tolist() == pytest.approx([winners.own_price_ll["category"]] * 2, rel=1e-4)
    assert fit.total_ll.tolist() == pytest.approx([winners.fit_ll["category"]] * 2, rel=1e-4)
    assert fit.item_ll.tolist() == pytest.approx([winners.fit_ll["item"]] * 2, rel=1e-4)


def test_mlflow_has_one_parent_a_child_per_trial_and_tagged_winners(finished):
    out, trials = finished
    parent, children = runs_of("whole")
    assert (parent.info.status, set(children)) == ("FINISHED", set(trials.mlflow_run))
    for trial in trials.itertuples():
        run = children[trial.mlflow_run]
        if trial.status == "finished":
            assert run.info.end_time - run.info.start_time >= 1000 * trial.seconds - 1
        assert (run.data.tags["winner"], run.info.status == "FAILED") == (
            str(trial.winner).lower(),
            trial.status == "diverged",
        )
        assert not [name for name in run.data.metrics if name.startswith("test")]
    best = trials[trials.winner].iloc[-1]
    metrics = children[nf.load_model(out / "best").manifest["mlflow_run"]].data.metrics
    assert (metrics["validation/own_price_ll"], metrics["validation/total_ll"]) == (best.own_price_ll, best.fit_ll)


def test_test_purchases_do_not_move_the_search(finished, blind_panel, tmp_path):
    columns = ["winner", "own_price_ll", "fit_ll"]
    pd.testing.assert_frame_equal(
        nf.search(blind_panel, tmp_path / "search", GRID | UNTRACKED)[columns], finished[1][columns]
    )
    with pytest.raises(nf.NFSparkError, match="a search of another panel"):
        nf.search(blind_panel, finished[0], GRID)


def test_a_killed_search_resumes_without_repeating_finished_trials(finished, small_panel, tmp_path):
    settings, out = GRID | {"tracking": {"experiment": "killed"}}, tmp_path / "search"
    (tmp_path / "grid.yaml").write_text(yaml.safe_dump(settings, sort_keys=False))
    command = [
        sys.executable,
        "-m",
        "nf_spark",
        "search",
        "--panel",
        small_panel.path,
        "--conf",
        "grid.yaml",
        "--out",
        out,
    ]
    process = psutil.Popen(command, cwd=tmp_path, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL, env=os.environ)

    def recorded():
        results = {path.name: json.loads(path.read_text()) for path in out.glob("trials/item-*.json")}
        return {name: result for name, result in results.items() if "mlflow_run" in result}

    while len(recorded()) < 2 and process.poll() is None:
        time.sleep(0.01)
    for member in [process, *process.children(recursive=True)]:
        member.kill()
    process.wait()
    before = recorded()
    assert len(before) >= 2
    assert not (out / "best").exists()

    trials = nf.search(small_panel, out, settings)
    assert before.items() <= recorded().items()
    pd.testing.assert_series_equal(trials.own_price_ll, finished[1].own_price_ll, rtol=1e-4)
    parent, children = runs_of("killed")
    assert parent.info.status == "FINISHED"
    assert {name for name, run in children.items() if "winner" in run.data.tags} == set(trials.mlflow_run)


def test_a_narrower_grid_refits_a_dropped_winner_and_no_trip_is_read_on_the_driver(
    spark, small_panel, tmp_path, monkeypatch
):
    # Spark's workers import the class themselves, and so keep the method.
    monkeypatch.delattr(nf.Panel, "trip_table")

    def search(factors):
        return nf.search(small_panel, tmp_path / "out", {**GRID, **UNTRACKED, "search": {"item": {"factors": factors}}})

    loser = search([1, 3]).query("stage == 'item' and not winner").settings.item()
    search([loser.partition("=")[2]])
    assert f"factors={nf.load_model(tmp_path / 'out/best').design.settings.item.factors}" == loser


def test_trials_can_each_run_on_several_workers(spark, small_panel, tmp_path):
    settings = {
        **UNTRACKED,
        "train": {"max_passes": 3, "workers": 2},
        "search": {"item": {"learning_rate": [1e30, 0.01]}},
    }
    assert nf.search(small_panel, tmp_path / "out", settings).status.tolist() == ["diverged", "finished", "finished"]
    assert nf.load_model(tmp_path / "out/best").manifest["train"]["backend"] == "horovod"


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"search": {}}, "no grid"),
        ({"search": {"category": {"factor": [1]}}}, "search.category.*\n.*Did you mean 'factors'"),
        ({"search": {"item": {"features": [["colour"]]}}}, "no feature 'colour'"),
        ({"search": {"item": {"factors": []}}}, "no values"),
        ({"search": {"item": {"factors": 3}}}, "search.item.factors: should be a valid list"),
        ({"search": {"item": {"factors": [1], "factors+slope_factors": [2]}}}, "appears twice"),
        ({"search": {"item": {"factors": [1] * 100, "slope_factors": [1] * 100}}}, "10,000 trials"),
        ({"model": {"preset": "mnl"}}, "not mnl"),
        pytest.param(
            {"evaluate": {"min_price_change": 50}}, "validation purchases around price changes", marks=pytest.mark.jvm
        ),
    ],
)
def test_a_bad_grid_is_refused_before_any_trial(small_panel, tmp_path, changes, message):
    with pytest.raises(nf.NFSparkError, match=message):
        nf.search(small_panel, tmp_path / "out", GRID | changes)
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(("name", "sizes"), [("search.yaml", [6, 4]), ("search-paper.yaml", [216, 216])])
def test_the_shipped_grids_are_valid(name, sizes):
    settings = nf.load_settings(ROOT / "conf" / name)
    models = {
        stage: {repr(nf.load_settings({"model": {stage: point}}).model) for point in points(grid)}
        for stage, grid in settings.search
    }
    assert list(map(len, models.values())) == sizes
