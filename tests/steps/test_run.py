"""What `run` leaves out, and what it passes to the baselines. tests/cli/test_cli.py has a whole run."""

import json
import shutil

import pandas as pd
import pytest
from mlflow import MlflowClient

import nf_spark as nf
from nf_spark.steps import run as pipeline
from tests.helpers import UNTRACKED


@pytest.fixture
def run(spark, prepared_panel, tmp_path, monkeypatch):
    """Runs on the small panel, into `tmp_path`/run, and returns what the manifest says was skipped."""
    monkeypatch.setattr(
        pipeline, "prepare_logs", lambda _, out, *__, **___: nf.Panel(shutil.copytree(prepared_panel.path, out))
    )

    def skipped(model, steps, **sections):
        nf.run({**UNTRACKED, "model": model, "run": {"placebo": False, **steps}, **sections}, tmp_path / "run")
        return json.loads((tmp_path / "run/_nf-spark.json").read_text())["skipped"]

    return skipped


def fail(monkeypatch, step, error, when=lambda *_: True):
    real = getattr(pipeline, step)

    def failing(*arguments):
        if when(*arguments):
            raise error
        return real(*arguments)

    monkeypatch.setattr(pipeline, step, failing)


def parts(folder):
    return {path.name for path in folder.iterdir()} - {"_nf-spark.json", "panel", "model", "evaluation"}


def test_a_model_without_a_price_term_skips_the_decisions_and_the_report_says_why(run, tmp_path):
    reason = "the counting preset has no price term"
    assert run({"preset": "counting"}, {"baselines": ["counting"]}) == {"elasticities": reason, "target": reason}
    assert parts(tmp_path / "run") == {"report.html"}
    page = (tmp_path / "run/report.html").read_text(encoding="utf-8")
    assert f"Elasticities were not computed. Skipped: {reason}." in page
    assert f"The coupon study was not run. Skipped: {reason}." in page


def test_steps_that_fail_cost_neither_the_fit_nor_the_other_steps(run, tmp_path, monkeypatch, caplog):
    fail(monkeypatch, "placebo", MemoryError("no room"))
    fail(monkeypatch, "train", nf.NFSparkError("It diverged."), lambda _, out, __: out.name == "hpf")
    fail(monkeypatch, "elasticities", nf.NFSparkError("No slope."), lambda model, *_: model.path.name == "nested")
    fail(monkeypatch, "write_report", OSError("disk"))
    skipped = run({"preset": "mnl"}, {"baselines": ["hpf", "nested"], "placebo": True}, target={"categories": ["te"]})
    assert "no category 'te'" in skipped.pop("target")
    assert skipped == {
        "baselines/hpf": "It diverged.",
        "placebo": "MemoryError: no room",
        "baselines/nested-elasticities": "No slope.",
        "report": "OSError: disk",
    }
    assert "The run goes on without placebo. MemoryError: no room" in caplog.messages
    assert parts(tmp_path / "run") == {"baselines", "comparison", "elasticities"}
    assert set(pd.read_csv(tmp_path / "run/comparison/fit.csv").model) == {"model", "nested"}
    assert len(nf.load_model(tmp_path / "run/model").items) == 15


def test_the_report_says_why_there_is_no_baseline(run, tmp_path, monkeypatch):
    fail(monkeypatch, "train", nf.NFSparkError("It diverged."), lambda _, out, __: out.name == "hpf")
    run({"preset": "counting"}, {"baselines": ["hpf"]})
    assert "with a baseline. Skipped: It diverged." in (tmp_path / "run/report.html").read_text(encoding="utf-8")


def test_a_comparison_that_fails_leaves_the_main_models_scores(run, tmp_path, monkeypatch):
    fail(monkeypatch, "evaluate_first", MemoryError("no room"), lambda *arguments: len(arguments) == 5)
    assert run({"preset": "counting"}, {"baselines": ["mnl"]})["baselines"] == "MemoryError: no room"
    assert set(pd.read_csv(tmp_path / "run/evaluation/fit.csv").model) == {"model"}


def test_a_baseline_has_its_own_settings_and_run_name(run, tmp_path, caplog):
    model = {"preset": "counting", "logit": {"top_items": 2}, "hpf": {"factors": 3}}
    run(model, {"baselines": ["mnl"]}, tracking={"run_name": "june", "log_model": False})
    assert [text for text in caplog.messages if "does not use" in text] == [
        "The counting preset does not use model.hpf."
    ]
    main, baseline = (
        MlflowClient().get_run(nf.load_model(tmp_path / "run" / name).manifest["mlflow_run"])
        for name in ("model", "baselines/mnl")
    )
    parent = MlflowClient().get_run(main.data.tags["mlflow.parentRunId"])
    assert [one.info.run_name for one in (parent, main, baseline)] == ["june run", "june", "june mnl"]
    assert baseline.data.params["model.logit.top_items"] == "2"
    assert parent.data.tags["skipped.target"] == "the counting preset has no price term"


@pytest.mark.parametrize(
    ("preset", "expected"),
    [
        ("paper", {}),
        ("counting", {}),
        ("hpf", {"hpf": {"factors": 3}}),
        ("mnl", {"logit": {"top_items": 4, "draws": 8}}),
        ("mixed-intercepts", {"logit": {"top_items": 4}}),
        ("nested-hpf", {"logit": {"top_items": 4, "draws": 8}, "hpf": {"factors": 3}}),
    ],
)
def test_another_preset_takes_only_the_choices_that_it_reads_and_leaves_open(preset, expected):
    logit = {"form": "mixed-price", "hpf_controls": True, "top_items": 4, "draws": 8}
    given = nf.load_settings({"model": {"item": {"factors": 5}, "logit": logit, "hpf": {"factors": 3}}}).model
    assert given.as_preset(preset) == nf.load_settings({"model": {"preset": preset, **expected}}).model
