"""A result is never passed off as that of other inputs, and no input is lost."""

import os
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from mlflow import MlflowClient

import nf_spark as nf
from nf_spark.cli.receipts import Receipt
from nf_spark.settings.schema import TrackingSettings
from nf_spark.storage.locks import locked
from nf_spark.storage.manifests import any_manifest
from nf_spark.tracking.runs import tracked, tracking_uri
from nf_spark.training.curves import read_records
from tests.commands import BIN
from tests.helpers import ROOT, UNTRACKED, files_in
from tests.servers import running, wait_until

MODEL, PANEL = (ROOT / "tests/formats/v1" / name for name in ("model", "panel"))
CUT = "item_id,price_factor\n002,0.8\n"


def receipt(**given):
    return Receipt.of("whatif", {"out": "out", **{name: str(path) for name, path in given.items()}}, nf.load_settings())


@pytest.mark.parametrize("inside", [False, True], ids=["the input", "a file of the input"])
def test_pointing_a_link_at_a_file_of_the_same_size_and_times_makes_a_step_stale(tmp_path, inside):
    (tmp_path / "logs").mkdir()
    first, second, link = tmp_path / "first", tmp_path / "second", tmp_path / "logs/link.csv"

    def written_in_one_tick():
        first.write_text("0.8")
        second.write_text("0.9")
        return first.stat().st_ctime_ns == second.stat().st_ctime_ns

    for _ in range(1000):
        if written_in_one_tick():
            break
        first.unlink()
        second.unlink()
    else:
        written_in_one_tick()
    found = []
    for target in (first, first, second):
        link.unlink(missing_ok=True)
        link.symlink_to(target)
        found.append(receipt(changes=link.parent if inside else link))
    assert found[0] == found[1] != found[2]


def test_a_change_in_a_linked_subfolder_makes_a_step_stale(tmp_path):
    for name in ("logs", "archive"):
        (tmp_path / name).mkdir()
    (tmp_path / "logs/2024").symlink_to(tmp_path / "archive")
    (tmp_path / "archive/loop").symlink_to(tmp_path / "logs")
    (tmp_path / "archive/lines.csv").write_text("old")
    before = receipt(changes=tmp_path / "logs")
    assert before is not None
    assert receipt(changes=tmp_path / "logs") == before
    (tmp_path / "archive/lines.csv").write_text("newer")
    assert receipt(changes=tmp_path / "logs") != before


@pytest.mark.slow
def test_of_two_jobs_with_one_output_the_second_is_refused_and_certifies_nothing(small_panel, tmp_path):
    train = BIN / "nf-spark", "train", "--panel", small_panel.path, "--out", tmp_path / "model"
    train += "--set", "tracking.enabled=false", "--set", "train.max_passes=3"
    with running(*train, "--seed", 1) as first:
        wait_until(lambda: next(tmp_path.glob("model.partial-*"), None))
        first.suspend()
        second = subprocess.run([*train, "--seed", "2"], capture_output=True, text=True)
        first.resume()
        assert (first.wait(200), second.returncode) == (0, 2)
    assert "Another job is writing" in second.stderr
    assert any_manifest(tmp_path / "model")["train"]["seed"] == 1
    assert "up to date" in subprocess.check_output([*train, "--seed", "1"], text=True)
    with locked(tmp_path / "model"):
        assert "Another job" in subprocess.run([*train, "--seed", "1"], capture_output=True, text=True).stderr


@pytest.fixture
def earlier(tmp_path, in_process):
    (tmp_path / "cut.csv").write_text(CUT)
    nf.whatif(MODEL, PANEL, tmp_path / "cut.csv", tmp_path / "out", UNTRACKED)
    return tmp_path / "out"


@pytest.mark.parametrize("through_link", [False, True])
def test_an_input_under_the_name_of_an_output_is_refused(earlier, through_link):
    (changes := earlier / "categories.csv").write_text(CUT)
    (link := earlier.with_name("link.csv")).symlink_to(changes)
    before = files_in(earlier)
    with pytest.raises(nf.NFSparkError, match=r"categories\.csv lies inside .* would be overwritten"):
        nf.whatif(MODEL, PANEL, link if through_link else changes, earlier, UNTRACKED)
    assert files_in(earlier) == before


def test_so_is_one_whose_name_only_the_new_output_has(earlier):
    manifest = earlier / "_nf-spark.json"
    manifest.write_text(manifest.read_text().replace('"categories.csv",', ""))
    (earlier / "categories.csv").write_text(CUT)
    with pytest.raises(nf.NFSparkError, match="would be overwritten"):
        nf.whatif(MODEL, PANEL, earlier / "categories.csv", earlier, UNTRACKED)
    assert (earlier / "categories.csv").read_text() == CUT
    assert sorted(path.name for path in earlier.parent.iterdir()) == ["cut.csv", "out"]


def test_so_is_a_file_that_the_settings_name(earlier):
    with pytest.raises(nf.NFSparkError, match="would be overwritten"):
        nf.whatif(MODEL, PANEL, pd.DataFrame(), earlier, {"costs": {"path": str(earlier / "categories.csv")}})


def test_an_input_under_a_name_of_its_own_may_lie_inside_the_output(earlier):
    before = (earlier / "total.csv").read_text()
    (earlier / "mine.csv").write_text(CUT.replace("0.8", "0.5"))
    nf.whatif(MODEL, PANEL, earlier / "mine.csv", earlier, UNTRACKED)
    assert (earlier / "total.csv").read_text() != before
    assert "0.5" in (earlier / "mine.csv").read_text()


@pytest.mark.parametrize("name", ["my%20shop", "100% a?b"])
@pytest.mark.slow
def test_mlflows_database_is_in_the_working_folder_whatever_its_name(tmp_path, monkeypatch, name):
    (home := tmp_path / name).mkdir()
    (note := tmp_path / "note.txt").write_text("kept")
    monkeypatch.chdir(home)
    monkeypatch.delenv("MLFLOW_TRACKING_URI")
    with tracked(TrackingSettings(), "train") as run:
        run.log_file(note)
    assert MlflowClient(tracking_uri()).get_run(run.id).info.status == "FINISHED"
    assert sorted(os.listdir(tmp_path)) == [name, "note.txt"]  # noqa: PTH208
    assert (home / "mlflow.db").is_file()
    assert [path.read_text() for path in (home / "mlartifacts").rglob("note.txt")] == ["kept"]


@pytest.mark.parametrize("change", [{"price_factor": size} for size in (1e300, 1e30, 1e-300)] + [{"price": 1e30}])
def test_a_price_that_cannot_be_computed_is_refused(change):
    with pytest.raises(nf.NFSparkError, match=r"row 1.*(too large|beyond what can be computed)"):
        nf.whatif(MODEL, PANEL, pd.DataFrame([{"item_id": "002", **change}]), None, UNTRACKED)


def test_the_dearest_price_that_is_allowed_sells_next_to_nothing(in_process):
    changes = pd.DataFrame([{"item_id": "002", "price_factor": 1e6}])
    found = nf.whatif(MODEL, PANEL, changes, None, UNTRACKED)["items"].set_index("item_id").loc["002"]
    assert found.units_after < 1e-3 * found.units_before
    assert "price" in found["flags"]


def test_predict_refuses_such_a_price_too():
    trip = pd.DataFrame([{"household_id": "h02", "date": "2024-01-10"}])
    with pytest.raises(nf.NFSparkError, match="is no price"):
        nf.load_model(MODEL).predict(trip, pd.DataFrame([{"item_id": "002", "price": 1e30}]))


def test_a_checkpoint_with_a_gpus_generator_resumes_on_a_cpu(tmp_path):
    stored = Path(ROOT, "tests/formats/v1/interrupted/reference-item")
    shutil.copytree(stored / "model.checkpoint", tmp_path / "model.checkpoint")
    (file,) = (tmp_path / "model.checkpoint").glob("*.npz")
    with np.load(file) as arrays:
        # CUDA's state is a seed and an offset, of eight bytes each.
        changed = {name: np.ones(16, np.uint8) if name.startswith("generator") else arrays[name] for name in arrays}
    np.savez(file, **changed)
    model = nf.train(PANEL, tmp_path / "model", nf.load_settings(stored / "conf.yaml"), resume=True)
    saved = any_manifest(stored / "model.checkpoint")["stages"]["item"]["progress"]["records"]
    assert read_records(model.path)[: len(saved)] == saved != []
