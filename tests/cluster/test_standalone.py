"""The jobs under spark-submit on a real cluster. Panels, models and checkpoints are in an object store."""

import json
import re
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

pytestmark = pytest.mark.jvm

# The wheel's kernels would be compiled again on every worker.
SETTINGS = """
train: {workers: 2, max_passes: 12, kernels: reference, interface: lo}
search: {item: {factors: [2, 3]}}
run: {baselines: [], placebo: false, elasticities: false, target: false}
tracking: {log_model: false}
spark: {scratch: scratch}
"""
BACKENDS = ["horovod", "torch"]
ENDED = r"\w+ ended with .*\n"


def kill_an_executor(cluster, process, output, turn, checkpoint):
    """Once the job of that turn has saved a checkpoint."""

    def ended(jobs):
        return len(re.findall(ENDED, output())) >= jobs or process.poll() is not None

    wait_until(lambda: ended(turn), 1200, pause=0.5)
    wait_until(lambda: any_manifest(place_of(checkpoint)) or ended(turn + 1), pause=0.25)
    if not ended(turn + 1):
        cluster.executors()[-1].kill()


@pytest.fixture(scope="module")
def done(cluster, s3, tables, tiny_store_panel, tiny_store_model):
    """By its name, each job's status and what it printed, and where nf-spark was found."""
    folder = cluster.folder
    conf = nf.simulate(folder / "shop", households=60, items=8, categories=2, lines=4000)
    settings = yaml.safe_load(conf.read_text()) | yaml.safe_load(SETTINGS)
    settings["panel"]["shards"] = 4
    conf.write_text(yaml.safe_dump(settings))
    (folder / "cut.csv").write_text("item_id,price_factor\n00000001,0.8\n")
    (folder / "new.csv").write_text("item_id,category,price\nnew,C0000,3\n")
    (folder / "tables").mkdir()
    for name, table in tables.items():
        table.to_parquet(folder / f"tables/{name}.parquet", index=False)
    shutil.copy(Path(__file__).with_name("in_turn.py"), folder)

    def at(name):
        return s3(f"cluster/{name}")

    model, panel = ["--model", at("run/model")], ["--panel", at("run/panel")]
    calls = {
        "run": ["--out", at("run")],
        "search": [*panel, "--out", at("search"), "--workers", "1"],
        "whatif": [*model, *panel, "--changes", "cut.csv", "--out", at("whatif")],
        "fold_in": [*model, *panel, "--refit", "--out", at("folded")],
        "add_items": [*model, "--items", "new.csv", "--out", at("wider")],
        **{job: [*panel, "--out", at(job)] for job in ("export", "placebo")},
        **{job: [*model, *panel, "--out", at(job)] for job in ("predict", "evaluate", "elasticities", "target")},
        "update": [*model, *panel, "--out", at("updated"), "--set", "train.workers=1"],
        **{job: [*model, *panel, "--out", at(job)] for job in ("forecast", "optimise", "delist")},
        "coupons": [*model, *panel, "--budget", "50", "--out", at("coupons")],
        "promotions": [
            "--model",
            str(tiny_store_model.path),
            "--panel",
            str(tiny_store_panel.path),
            "--out",
            at("promotions"),
        ],
        "report": ["--run", at("run")],
        "doctor": [],
    }
    lines = {job: [job, *arguments, "--conf", "shop/conf.yaml"] for job, arguments in calls.items()}
    lines["prepare"] = ["prepare", "--tables", "tables", "--out", at("panel"), "--set", "panel.shards=3"]
    lines["crowd"] = ["train", *panel, "--out", at("crowd"), "--workers", "3", "--set", "train.start_seconds=1"]
    for backend in BACKENDS:
        options = "--out", at(f"killed-{backend}"), "--backend", backend, "--conf", "shop/conf.yaml"
        changes = "--set", "tracking.enabled=false", "--set", "train.checkpoint_seconds=0"
        lines[f"killed-{backend}"] = ["train", *panel, *options, *changes]
    with cluster.submitting("in_turn.py", json.dumps(list(lines.values()))) as (process, output):
        for backend in BACKENDS:
            name = f"killed-{backend}"
            kill_an_executor(cluster, process, output, list(lines).index(name), at(f"{name}.checkpoint"))
        assert process.wait(300) == 0, output()[-6000:]
    facts = json.loads((folder / "facts.json").read_text())
    by_job = {"status": facts["status"], "said": re.split(ENDED, output())[:-1]}
    return (
        facts | {key: dict(zip(lines, values, strict=True)) for key, values in by_job.items()} | {"printed": output()}
    )


def test_every_job_runs_from_the_shipped_archive(cluster, done):
    jobs = [path.stem for path in (ROOT / "jobs").glob("*.py")]
    status = done["status"] | {"train": done["status"]["killed-horovod"]}
    assert {job: status[job] for job in jobs} == dict.fromkeys(jobs, 0), done["printed"]
    assert Path(done["driver"]).is_relative_to(cluster.folder / "environment")
    homes = {Path(home).relative_to(cluster.folder).parts[0] for home in done["executors"]}
    assert homes <= {"worker-1", "worker-2"}
    assert "2 workers through Horovod" in done["said"]["run"]
    assert "2 workers through TorchDistributor" in done["said"]["killed-torch"]


def test_the_cluster_gives_the_results_of_one_machine(cli_run, prepared_panel, done, s3, tmp_path):
    panel = nf.Panel(cli_run[0] / "run/panel")
    assert nf.Panel(s3("cluster/run/panel")).fingerprint == panel.fingerprint
    assert nf.Panel(s3("cluster/panel")).fingerprint == prepared_panel.fingerprint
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
    assert "3 workers need as many Spark task slots at once, and after 1 s the executors on" in done["said"]["crowd"]
    assert done["status"]["crowd"] == 2


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_killed_executor_leads_to_a_restart_from_the_checkpoint(done, s3, backend):
    said = done["said"][name := f"killed-{backend}"]
    assert done["status"][name] == 0, said
    assert "A worker was lost. Restart 1 of 2." in said
    assert "Going on from the checkpoint" in said
    # Two numbers add up to the same under either backend.
    assert fitted_files(locate(s3(f"cluster/{name}"))) == fitted_files(locate(s3("cluster/run/model")))
    assert not place_of(s3(f"cluster/{name}.checkpoint")).exists()
