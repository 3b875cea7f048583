"""Library calls leave the user's process as they found it."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
from mlflow import MlflowClient

from nf_spark.settings.process import environment_defaults
from nf_spark.settings.schema import TrackingSettings
from nf_spark.tracking.runs import tracked


@pytest.mark.jvm
def test_training_tracking_and_a_spark_session_leave_no_trace(small_panel, tmp_path):
    """MLFLOW_DISABLE_TELEMETRY gives way to DO_NOT_TRACK, so that it would show if it were left behind."""
    dropped = ("MLFLOW_DISABLE", "MLFLOW_HTTP", "SPARK_LOCAL", "SPARK_AUTH", "SPARK_BUFFER", "PYSPARK")
    given = {name: value for name, value in os.environ.items() if not name.startswith(dropped)}
    command = [sys.executable, Path(__file__).with_name("caller.py"), small_panel.path]
    found = json.loads(subprocess.check_output(command, cwd=tmp_path, env=given | {"DO_NOT_TRACK": "true"}))
    assert found["after"] == found["before"]
    assert found["our task"] == found["plain task"]
    assert (found["python"], found["address"]) == (sys.executable, "127.0.0.1")


def test_mlflow_is_called_without_telemetry_and_with_few_retries_unless_the_user_chose(monkeypatch):
    names = "MLFLOW_DISABLE_TELEMETRY", "MLFLOW_HTTP_REQUEST_MAX_RETRIES", "MLFLOW_HTTP_REQUEST_TIMEOUT"
    monkeypatch.setenv("DO_NOT_TRACK", "true")
    monkeypatch.delenv(names[0])
    monkeypatch.setenv(names[2], "7")
    seen = []
    monkeypatch.setattr(MlflowClient, "log_batch", lambda *_, **__: seen.append([*map(os.environ.get, names)]))
    with tracked(TrackingSettings(), "quiet") as run:
        run.log_metrics({"within": 1})
    run.log_metrics({"afterwards": 1})
    assert len(seen) >= 2
    assert seen == [["true", "2", "7"]] * len(seen)
    assert [*map(os.environ.get, names)] == [None, None, "7"]


def test_a_default_lasts_until_the_last_of_two_overlapping_calls_ends():
    first, second = (environment_defaults({"NF_SPARK_TRIAL": "1"}) for _ in range(2))
    first.__enter__()
    with second:
        first.__exit__(None, None, None)
        assert os.environ["NF_SPARK_TRIAL"] == "1"
    assert "NF_SPARK_TRIAL" not in os.environ
