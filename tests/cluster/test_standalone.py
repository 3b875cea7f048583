"""The jobs under spark-submit on a real cluster. Panels, models and checkpoints are in an object store."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml
from mlflow import MlflowClient

import nf_spark as nf
from nf_spark.storage import locate, place_of
from nf_spark.storage.files import files_under
from nf_spark.storage.manifests import any_manifest
from tests.helpers import ROOT, UNTRACKED, fitted_files
from tests.servers import SECRET, wait_until

# The wheel's kernels would be compiled again on every worker.
SETTINGS = """
train: {workers: 2, max_passes: 6, kernels: reference, interface: lo, checkpoint_seconds: 0}
search: {item: {factors: [2, 3]}}
run: {baselines: [], placebo: false, elasticities: false, target: false}
tracking: {log_model: false}
spark: {scratch: scratch}
"""
LONGER = ["--set", "train.max_passes=12", "--set", "tracking.enabled=false"]


@pytest.fixture(scope="module")
def done(cluster, s3):
    """The status of each job by its name, what they printed, and where nf-spark was found."""
    folder = cluster.folder
    conf = nf.simulate(folder / "shop", households=60, items=8, categories=2, lines=4000)
    conf.write_text(yaml.safe_dump(yaml.safe_load(conf.read_text()) | yaml.safe_load(SETTINGS)))
    (folder / "cut.csv").write_text("item_id,price_factor\n00000001,0.8\n")
    (folder / "new.csv").write_text("item_id,category,price\nnew,C0000,3\n")
    shutil.copy(Path(__file__).with_name("in_turn.py"), folder)

    def at(name):
        return s3(f"cluster/{name}")

    model, panel = ["--model", at("run/model")], ["--panel", at("run/panel")]
    calls = {
        "run": ["--out", at("run")],
        "prepare": ["--out", at("panel")],
        "train": [*panel, "--out", at("torch"), "--backend", "torch", *LONGER],
        "search": [*panel, "--out", at("search"), "--workers", "1"],
        "whatif": [*model, *panel, "--changes", "cut.csv", "--out", at("whatif")],
        "fold_in": [*model, *panel, "--refit", "--out", at("folded")],
        "add_items": [*model, "--items", "new.csv", "--out", at("wider")],
        **{job: [*panel, "--out", at(job)] for job in ("export", "placebo")},
        **{job: [*model, *panel, "--out", at(job)] for job in ("predict", "evaluate", "elasticities", "target")},
        "report": ["--run", at("run")],
        "doctor": [],
    }
    lines = [[job, *arguments, "--conf", "shop/conf.yaml"] for job, arguments in calls.items()]
    lines.append(["train", *panel, "--out", at("crowd"), "--workers", "3", "--set", "train.start_seconds=1"])
    printed = cluster.submit("in_turn.py", json.dumps(lines))
    facts = json.loads((folder / "facts.json").read_text())
    return facts | {"status": dict(zip([*calls, "crowd"], facts["status"], strict=True)), "printed": printed}


def test_every_job_runs_from_the_shipped_archive(cluster, done):
    assert done["status"] == {path.stem: 0 for path in (ROOT / "jobs").glob("*.py")} | {"crowd": 2}, done["printed"]
    assert Path(done["driver"]).is_relative_to(cluster.folder / "environment")
    homes = {Path(home).relative_to(cluster.folder).parts[0] for home in done["executors"]}
    assert homes <= {"worker-1", "worker-2"}
    assert "2 workers through Horovod" in done["printed"]
    assert "2 workers through TorchDistributor" in done["printed"]


def test_the_cluster_gives_the_results_of_one_machine(spark, cluster, done, s3, tmp_path):
    panel = nf.prepare(cluster.folder / "shop/conf.yaml", tmp_path / "panel")
    assert (
        nf.Panel(s3("cluster/panel")).fingerprint == nf.Panel(s3("cluster/run/panel")).fingerprint == panel.fingerprint
    )
    expected = nf.evaluate(s3("cluster/run/model"), panel, tmp_path / "scores", UNTRACKED)["fit"]
    with locate(s3("cluster/evaluate/fit.csv")).open("rb") as file:
        np.testing.assert_allclose(pd.read_csv(file).total_ll, expected.total_ll, rtol=1e-6)


def test_the_server_has_the_run_and_no_secret_is_shown_or_stored(cluster, done, s3):
    client = MlflowClient(cluster.environment["MLFLOW_TRACKING_URI"])
    run = client.get_run(nf.load_model(s3("cluster/run/model")).manifest["mlflow_run"])
    assert (run.info.status, run.data.params["train.backend"]) == ("FINISHED", "horovod")
    assert "report.html" in {file.path for file in client.list_artifacts(run.info.run_id)}
    stored = place_of(s3("cluster"))
    texts = [done["printed"].encode(), *((stored / name).read_bytes() for name in files_under(stored))]
    kept = [cluster.folder / "server.db", *(cluster.folder / "mlartifacts").rglob("*.*")]
    assert not any(SECRET.encode() in text for text in [*texts, *(path.read_bytes() for path in kept)])


def test_more_workers_than_slots_is_refused(done):
    assert "3 workers need as many Spark task slots at once, and after 1 s the executors on" in done["printed"]


@pytest.mark.parametrize("backend", ["horovod", "torch"])
def test_a_killed_executor_leads_to_a_restart_from_the_checkpoint(cluster, done, s3, backend):
    out = s3(f"cluster/killed-{backend}")
    arguments = "--conf", "shop/conf.yaml", "--panel", s3("cluster/panel"), "--out", out, "--backend", backend, *LONGER
    checkpoint = place_of(s3(f"cluster/killed-{backend}.checkpoint"))
    with cluster.submitting("jobs/train.py", *arguments) as (process, output):
        wait_until(lambda: any_manifest(checkpoint) or process.poll() is not None)
        cluster.executors()[-1].kill()
        assert process.wait(300) == 0, output()[-6000:]
    assert "A worker was lost. Restart 1 of 2." in output()
    assert "Going on from the checkpoint" in output()
    # Two numbers add up to the same under either backend.
    assert fitted_files(locate(out)) == fitted_files(locate(s3("cluster/torch")))
    assert not checkpoint.exists()
