"""Each folder here was written by the release that introduced its format, from `small_tables`. Never rewrite one."""

import shutil
from pathlib import Path

import pandas as pd
import pytest

import nf_spark as nf
from nf_spark.storage.manifests import FORMAT_VERSIONS

every_version = pytest.mark.parametrize(
    "stored", [Path(__file__).parent / f"v{n + 1}" for n in range(max(FORMAT_VERSIONS.values()))]
)


@every_version
@pytest.mark.parametrize("model", ["model", "counting", "hpf", "nested-hpf", "mixed-intercepts", "search/best"])
def test_a_stored_model_predicts_as_it_did(stored, model, tmp_path):
    found = pd.read_parquet(nf.predict(stored / model, stored / "panel", tmp_path / "predictions"))
    expected = pd.read_parquet(stored / "expected.parquet").query("model == @model").drop(columns="model")
    pd.testing.assert_frame_equal(found, expected.reset_index(drop=True), rtol=1e-5)


@every_version
def test_a_stored_panel_trains_with_stored_settings(stored, tmp_path):
    model = nf.train(stored / "panel", tmp_path / "model", stored / "conf.yaml")
    assert model.items.equals(nf.Panel(stored / "panel").items)


@every_version
def test_a_stored_checkpoint_resumes_to_the_model_that_it_held(stored, tmp_path):
    shutil.copytree(stored / "finished.checkpoint", tmp_path / "finished.checkpoint")
    model = nf.train(stored / "panel", tmp_path / "finished", nf.load_settings(stored / "conf.yaml"), resume=True)
    found = pd.read_parquet(nf.predict(model, stored / "panel", tmp_path / "predictions"))
    pd.testing.assert_frame_equal(found, pd.read_parquet(stored / "finished.parquet"), rtol=1e-5)


@every_version
def test_a_stored_search_resumes_without_repeating_a_trial(stored, tmp_path):
    folder = shutil.copytree(stored / "search", tmp_path / "search")
    trials = nf.search(stored / "panel", folder, stored / "conf.yaml")
    assert trials.seconds.tolist() == pytest.approx(pd.read_csv(stored / "search/trials.csv").seconds.tolist())
