"""What makes runs comparable, and easy to find."""

import pandas as pd
import pytest
from mlflow import MlflowClient

import nf_spark as nf
from nf_spark.evaluation.evaluate import evaluate_first
from nf_spark.settings.schema import TrackingSettings
from nf_spark.tracking.runs import as_parent, tracked
from tests.helpers import UNTRACKED


@pytest.fixture
def tracking(tmp_path):
    return {"tracking": {"experiment": tmp_path.name, "log_model": False}}


def runs_of(tracking):
    client = MlflowClient()
    found = client.search_runs([client.get_experiment_by_name(tracking["tracking"]["experiment"]).experiment_id])
    return {run.info.run_name: run for run in found}


def test_the_headline_is_of_all_items_though_a_logit_pools_some(small_panel, small_baselines, tmp_path, tracking):
    models = [small_baselines[name] for name in ("counting", "mnl")]
    top = nf.evaluate(models, small_panel, tmp_path / "top", tracking)["fit"]
    whole = nf.evaluate(models, small_panel, tmp_path / "all", {**UNTRACKED, "evaluate": {"items": "all"}})["fit"]
    top, whole = (table[table.split == "test"].set_index("model").total_ll for table in (top, whole))
    assert (top > whole + 0.1).all()
    for name in ("counting", "mnl"):
        metrics = runs_of(tracking)[f"evaluate {name}"].data.metrics
        assert metrics["headline/total_ll"] == metrics["test/total_ll"] == pytest.approx(whole[name])
        assert metrics["test_top_items/total_ll"] == top[name]


@pytest.mark.parametrize(("rival", "sample"), [("mnl", 1), ("mnl", 0.5), ("hpf", 1)])
def test_one_pass_gives_the_tables_of_two_evaluations(small_panel, small_baselines, tmp_path, rival, sample):
    models = [small_baselines[name] for name in ("counting", rival)]
    settings = nf.load_settings({**UNTRACKED, "evaluate": {"sample": sample}})
    evaluate_first(models, small_panel, tmp_path / "first", settings, tmp_path / "both")
    for name, scored in {"first": models[0], "both": models}.items():
        for table in nf.evaluate(scored, small_panel, tmp_path / "apart", settings):
            assert (tmp_path / name / f"{table}.csv").read_text() == (tmp_path / "apart" / f"{table}.csv").read_text()


def test_a_decision_has_its_own_run_and_target_logs_the_gain_over_one_price(small_panel, tmp_path, tracking):
    model = nf.train(small_panel, tmp_path / "logit", {**tracking, "model": {"preset": "mnl"}})
    nf.target(model, small_panel, tmp_path / "target", tracking)
    runs, held_out = runs_of(tracking), pd.read_csv(tmp_path / "target/held_out_gains.csv").iloc[0]
    assert set(runs) == {"mnl", "target logit"}
    tags = runs["target logit"].data.tags
    assert (tags["step"], tags["model.run"]) == ("target", runs["mnl"].info.run_id)
    assert held_out.gain != pytest.approx(held_out.gain_over_one_price)
    for run in runs.values():
        assert run.data.metrics["target/held_out_gain"] == pytest.approx(held_out.gain_over_one_price)
        assert run.inputs.dataset_inputs[0].dataset.digest == small_panel.fingerprint


def test_any_step_within_a_parent_is_a_child_with_its_data_set(tiny_store_panel, tiny_store_tables, tracking):
    settings = TrackingSettings(**tracking["tracking"])
    with (
        pytest.raises(MemoryError),
        tracked(settings, "week", data=tiny_store_panel.dataset) as parent,
        as_parent(parent),
        tracked(settings, "within"),
    ):
        raise MemoryError
    with tracked(settings, "after"):
        pass
    runs, trips = runs_of(tracking), tiny_store_tables["trips"]
    parents = {name: run.data.tags.get("mlflow.parentRunId") for name, run in runs.items()}
    assert parents == {"week": None, "within": parent.id, "after": None}
    assert runs["week"].info.status == "FAILED"
    first_test_day = pd.Timestamp(trips.date[trips.split == "test"].min())
    assert runs["within"].data.tags["data.first_test_day"] == f"{first_test_day:%Y-%m-%d}"
