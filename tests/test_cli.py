"""The command line and the spark-submit jobs, as separate processes."""

import os
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

import nf_spark as nf
from tests.helpers import ROOT

BIN = Path(sys.executable).parent
SHORT = ["--set", "train.max_passes=6", "--set", "train.workers=2"]


def call(*command, cwd):
    environment = os.environ | {"PATH": f"{BIN}{os.pathsep}{os.environ['PATH']}", "SPARK_LOCAL_IP": "127.0.0.1"}
    del environment["MLFLOW_TRACKING_URI"]
    return subprocess.run(
        list(map(str, command)), cwd=cwd, env=environment, capture_output=True, text=True, timeout=900
    )


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    """A folder in which `simulate` and `run` have been called, and what the second printed."""
    folder = tmp_path_factory.mktemp("cli")
    call(
        BIN / "nf-spark",
        "simulate",
        "--households=60",
        "--items=8",
        "--categories=2",
        "--lines=4000",
        "--out=shop",
        cwd=folder,
    )
    return folder, call(BIN / "nf-spark", "run", "--conf", "shop/conf.yaml", "--out", "run", *SHORT, cwd=folder)


def test_run_shows_progress_then_scores_and_no_log_noise(finished):
    folder, done = finished
    assert done.returncode == 0, done.stderr
    assert "2 workers through Horovod" in done.stderr
    assert [line for line in done.stderr.splitlines() if not line.startswith("[") or "Warning" in line] == []
    assert f"{pd.read_csv(folder / 'run/evaluation/fit.csv').total_ll.iloc[-1]:.4f}" in done.stdout
    assert done.stdout.splitlines()[-1].endswith(f"mlflow ui --backend-store-uri sqlite:///{folder}/mlflow.db")


def test_the_spark_submit_jobs_do_the_same_work(finished):
    folder, _ = finished
    for job, *arguments in (
        ("prepare", "--conf", "shop/conf.yaml", "--out", "panel"),
        ("train", "--panel", "panel", "--out", "model", *SHORT),
        ("evaluate", "--model", "model", "--panel", "panel", "--out", "evaluation"),
    ):
        spark = ["--master", "local[2]", "--conf", "spark.ui.enabled=false", "--conf", "spark.sql.shuffle.partitions=3"]
        done = call(BIN / "spark-submit", *spark, ROOT / "jobs" / f"{job}.py", *arguments, cwd=folder)
        assert done.returncode == 0, done.stdout + done.stderr[-3000:]
    assert nf.Panel(folder / "panel").fingerprint == nf.Panel(folder / "run/panel").fingerprint
    for table in ("fit.csv", "counterfactuals.csv"):
        found, expected = (pd.read_csv(folder / place / table) for place in ("evaluation", "run/evaluation"))
        pd.testing.assert_frame_equal(found, expected, rtol=1e-4)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["prepare", "--out", "p"], "needs --conf"),
        (["run", "--conf", "absent.yaml", "--out", "r"], "Cannot read the settings file"),
        (["train", "--panel", "p", "--out", "m", "--preset", "papr"], "Did you mean 'paper'"),
        (["export", "--panel", "absent", "--out", "t"], "There is no panel at"),
        (["train", "--out", "m"], "--panel"),
    ],
)
def test_a_mistake_exits_with_status_2_and_no_traceback(tmp_path, arguments, message):
    done = call(BIN / "nf-spark", *arguments, cwd=tmp_path)
    assert (done.returncode, list(tmp_path.iterdir())) == (2, [])
    assert message in done.stderr
    assert "Traceback" not in done.stderr


def test_a_missing_prerequisite_gets_one_sentence_each(tmp_path):
    script = ROOT / "scripts" / "check_prerequisites.py"
    done = subprocess.run([sys.executable, script], env={"PATH": str(tmp_path)}, capture_output=True, text=True)
    java, compiler = done.stderr.splitlines()
    assert done.returncode == 1
    assert "apt install openjdk-17" in java
    assert "apt install g++" in compiler
