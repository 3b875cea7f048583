"""As in a container: an unprivileged user, an install that it cannot write to, and no home."""

import json
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import pandas as pd
import pytest

import nf_spark as nf
from tests.helpers import QUICK_JAVA, ROOT, files_in
from tests.servers import served

pytestmark = pytest.mark.jvm

NOBODY = 65534
# It may read what root can, since this Python may lie in root's home. It gets no right to write.
READER = "--inh-caps", "+dac_read_search", "--ambient-caps", "+dac_read_search"
AS_NOBODY = "setpriv", "--reuid", str(NOBODY), "--regid", str(NOBODY), "--clear-groups", *READER


@pytest.fixture
def folder():
    """Not pytest's own, which only its user may enter. Java asks access(2), which takes no account of capabilities."""
    with tempfile.TemporaryDirectory() as name:
        Path(name).chmod(0o755)
        yield Path(name)


@pytest.fixture
def container(folder):
    """The command prefix, and the options for a process."""
    shutil.copytree(ROOT / "nf_spark", folder / "install/nf_spark", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("work", "tmp"):
        (folder / name).mkdir()
        (folder / name).chmod(0o777)
    subprocess.run(["chmod", "-R", "a-w", folder / "install"], check=True)
    environment = {name: os.environ[name] for name in ("PATH", "JAVA_HOME", "OPENBLAS_CORETYPE") if name in os.environ}
    environment |= {"HOME": "/nonexistent", "TMPDIR": str(folder / "tmp"), "PYTHONPATH": str(folder / "install")}
    environment |= {"SPARK_SUBMIT_OPTS": QUICK_JAVA, "MLFLOW_DISABLE_TELEMETRY": "true", "OMP_WAIT_POLICY": "passive"}
    return AS_NOBODY if os.geteuid() == 0 else (), {"cwd": folder / "work", "env": environment}


def test_the_main_job_and_the_served_model_run(container, folder):
    (prefix, options), installed = container, files_in(folder / "install")
    conf = nf.simulate(folder / "shop", households=60, items=8, categories=2, lines=4000)
    changes = "train.max_passes=3", "run.baselines=[counting]", "run.placebo=false", "run.target=false"
    command = sys.executable, "-m", "nf_spark", "run", "--conf", conf, "--out", "run"
    done = subprocess.run(
        [*prefix, *command, *(f"--set={one}" for one in changes)], capture_output=True, text=True, **options
    )
    assert done.returncode == 0, done.stderr
    assert "the CPU engine" in done.stderr
    assert "goes on without" not in done.stderr
    assert [line for line in done.stderr.splitlines() if not line.startswith("[")] == []
    assert (folder / "work/run/report.html").stat().st_uid == (os.geteuid() or NOBODY)
    assert files_in(folder / "install") == installed
    assert list((folder / "tmp").glob("nf-spark-kernels-*/**/*.nbi"))

    (logged,) = (path.parent for path in (folder / "work/mlartifacts").rglob("MLmodel"))
    subprocess.run(["chmod", "-R", "a-w", logged], check=True)
    panel = nf.Panel(folder / "work/run/panel")
    trip = {"household_id": panel.household_table([min(panel.shards)])["household_id"][0].as_py()}
    trip |= {"date": str(panel.table("days")["date"][-1]), "zone": panel.zones[0]}
    tables = (panel.table(name).to_pandas() for name in ("prices", "availability"))
    expected = nf.load_model(folder / "work/run/model").predict(pd.DataFrame([trip]), *tables)
    with served(logged, *prefix, **options) as send:
        found = send(json.dumps({"dataframe_records": [trip | {"item_id": item} for item in expected.item_id]}))
    assert found.probability.tolist() == pytest.approx(expected.probability.tolist(), rel=1e-5)
