"""SIGTERM and SIGINT, to real commands while they work."""

import logging
import os
import re
import signal
import subprocess
import time
from contextlib import contextmanager, suppress

import psutil
import pytest
from mlflow import MlflowClient

import nf_spark as nf
from nf_spark.storage import MANIFEST
from nf_spark.storage.manifests import any_manifest
from tests.commands import BIN
from tests.helpers import QUICK_JAVA, ROOT, UNTRACKED
from tests.servers import running, wait_until

pytestmark = pytest.mark.jvm

SECONDS = 15
ENDLESS = ["--set", "train.max_passes=1000000", "--set", "train.patience=1000000"]
PROGRESS = re.compile(r"\[\d+:\d\d\] (?!Warning)")
every_way = pytest.mark.parametrize(
    ("number", "send"),
    [(number, send) for number in (signal.SIGTERM, signal.SIGINT) for send in (os.kill, os.killpg)],
    ids=["TERM to the driver", "TERM to the group", "INT to the driver", "INT to the group"],
)


class Command:
    """In a process group of its own, with its temporary files in `folder`/tmp and its output in `folder`/work."""

    def __init__(self, program, process, folder):
        self.program, self.process, self.folder, self.work = program, process, folder, folder / "work"

    def said(self):
        return (self.folder / "said").read_text()

    def wait_for(self, happened):
        wait_until(lambda: happened() or self.process.poll() is not None, 400)
        assert self.process.poll() is None, self.said()

    def family(self):
        """Also those that have left the process tree."""
        marked = []
        for process in psutil.process_iter():
            with suppress(psutil.Error):
                marked += [process] * (process.environ().get("TEST_OF_SIGNALS") == str(self.folder))
        return marked

    def stop(self, number, send, leaves=()):
        """Returns what it printed after the signal, apart from progress that was on its way."""
        before, deadline = len(self.said()), time.monotonic() + SECONDS
        send(self.process.pid, number)
        assert self.process.wait(SECONDS) == (-number if number == signal.SIGKILL else 128 + number), self.said()
        wait_until(lambda: not self.family(), deadline - time.monotonic())
        assert sorted(path.name for path in self.work.iterdir()) == list(leaves)
        assert "A worker was lost" not in self.said()
        return [line for line in self.said()[before:].splitlines() if not PROGRESS.match(line)]

    def stop_cleanly(self, number, send, leaves=()):
        *others, line = self.stop(number, send, leaves)
        # The JVM of spark-submit writes its own log to the same place.
        assert not others or (self.program == BIN / "spark-submit" and "Traceback" not in "".join(others))
        assert line.startswith("Stopped.")
        assert not list((self.folder / "tmp").iterdir())


@contextmanager
def started(folder, *command):
    for name in ("tmp", "work"):
        (folder / name).mkdir()
    environment = os.environ | {"PATH": f"{BIN}{os.pathsep}{os.environ['PATH']}", "SPARK_LOCAL_IP": "127.0.0.1"}
    environment |= {"TMPDIR": str(folder / "tmp"), "TEST_OF_SIGNALS": str(folder)}
    environment |= {"SPARK_SUBMIT_OPTS": f"{QUICK_JAVA} -Djava.io.tmpdir={folder / 'tmp'}"}
    environment |= {"MLFLOW_TRACKING_URI": f"sqlite:///{folder}/mlflow.db"}
    # A shell's background job inherits an ignored SIGINT, which the JVM would then keep ignoring.
    how = {"start_new_session": True, "preexec_fn": lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)}
    with (folder / "said").open("w") as log:
        how |= {"cwd": folder / "work", "env": environment, "stdout": log, "stderr": subprocess.STDOUT}
        with running(*command, **how) as process:
            yield Command(command[0], process, folder)


def submit(job):
    options = "--master", "local[2]", "--conf", "spark.ui.enabled=false"
    return BIN / "spark-submit", *options, ROOT / "jobs" / f"{job}.py"


def training(panel, workers, backend, tracked=False):
    options = "--workers", workers, "--backend", backend, "--set", f"tracking.enabled={tracked}"
    return "--panel", panel.path, "--out", "model", *options, *ENDLESS


def has_checkpoint(command):
    return lambda: (command.work / "model.checkpoint" / MANIFEST).exists()


def writes_scratch(command):
    return lambda: next(command.work.glob("*.scratch-*/*"), None)


def assert_resumes(panel, out, caplog):
    passes = any_manifest(out.with_suffix(".checkpoint"))["stages"]["item"]["progress"]["passes"]
    with caplog.at_level(logging.INFO, "nf_spark"):
        nf.train(panel, out, UNTRACKED | {"train": {"max_passes": 3}}, resume=True)
    assert f"Going on from the checkpoint after pass {passes} of the item stage" in caplog.text
    assert [path.name for path in out.parent.iterdir()] == ["model"]


@every_way
@pytest.mark.parametrize(("workers", "backend"), [(1, "auto"), (2, "horovod"), (2, "torch")])
def test_a_fit_stops_and_can_be_resumed(small_panel, tmp_path, caplog, workers, backend, number, send):
    with started(tmp_path, BIN / "nf-spark", "train", *training(small_panel, workers, backend)) as command:
        command.wait_for(has_checkpoint(command))
        command.stop_cleanly(number, send, ["model.checkpoint"])
    assert_resumes(small_panel, command.work / "model", caplog)


@every_way
def test_prepare_stops_within_a_spark_job(shop, tmp_path, number, send):
    with started(tmp_path, BIN / "nf-spark", "prepare", "--conf", shop / "conf.yaml", "--out", "panel") as command:
        command.wait_for(writes_scratch(command))
        command.stop_cleanly(number, send)


def test_a_command_stops_while_its_jvm_starts(shop, tmp_path):
    with started(tmp_path, BIN / "nf-spark", "prepare", "--conf", shop / "conf.yaml", "--out", "panel") as command:
        command.wait_for(lambda: len(command.family()) > 1)
        command.stop_cleanly(signal.SIGTERM, os.kill)


def test_a_stopped_fit_is_marked_as_killed_in_mlflow(small_panel, tmp_path):
    with started(tmp_path, BIN / "nf-spark", "train", *training(small_panel, 1, "auto", tracked=True)) as command:
        command.wait_for(has_checkpoint(command))
        command.stop_cleanly(signal.SIGTERM, os.kill, ["model.checkpoint"])
    client = MlflowClient(f"sqlite:///{tmp_path}/mlflow.db")
    (run,) = client.search_runs([client.get_experiment_by_name("nf-spark").experiment_id])
    assert run.info.status == "KILLED"


@pytest.mark.parametrize(
    ("backend", "number", "send"),
    [
        ("horovod", signal.SIGTERM, os.kill),
        ("horovod", signal.SIGINT, os.killpg),
        ("torch", signal.SIGTERM, os.killpg),
        ("torch", signal.SIGINT, os.kill),
    ],
)
def test_a_signal_to_spark_submit_stops_the_fit(small_panel, tmp_path, caplog, backend, number, send):
    with started(tmp_path, *submit("train"), *training(small_panel, 2, backend)) as command:
        command.wait_for(has_checkpoint(command))
        command.stop_cleanly(number, send, ["model.checkpoint"])
    assert_resumes(small_panel, command.work / "model", caplog)


def test_a_signal_to_spark_submit_stops_prepare(shop, tmp_path):
    with started(tmp_path, *submit("prepare"), "--conf", shop / "conf.yaml", "--out", "panel") as command:
        command.wait_for(writes_scratch(command))
        command.stop_cleanly(signal.SIGTERM, os.kill)


def test_python_does_not_outlive_a_spark_submit_that_is_killed(small_panel, tmp_path):
    with started(tmp_path, *submit("train"), *training(small_panel, 1, "auto")) as command:
        command.wait_for(has_checkpoint(command))
        assert command.stop(signal.SIGKILL, os.kill, ["model.checkpoint"]) == []


def test_a_skipped_step_still_has_a_spark_context_under_spark_submit(small_panel, tmp_path):
    arguments = "--panel", small_panel.path, "--out", tmp_path / "tables", "--set", "tracking.enabled=false"
    subprocess.run([BIN / "nf-spark", "export", *arguments], check=True)
    program, *options = submit("export")
    events = "--conf", "spark.eventLog.enabled=true", "--conf", f"spark.eventLog.dir={tmp_path / 'work'}"
    with started(tmp_path, program, *events, *options, *arguments) as command:
        assert command.process.wait(200) == 0
    assert "is up to date" in command.said()
    assert len(list(command.work.iterdir())) == 1
