"""Each folder here was written by the release that introduced its format, from the tests' tables. Never rewrite one."""

import shutil

import mlflow.pyfunc
import numpy as np
import pandas as pd
import pytest

import nf_spark as nf
from tests.formats.questions import QUESTIONS, STORE_QUESTIONS, assert_same_cells, sample_name, samples
from tests.helpers import ROOT

MODELS = ["model", "counting", "hpf", "nested-hpf", "mixed-intercepts", "search/best"]
ANSWERS = [
    pytest.param(path, question, id=f"{sample_name(path)}-{question}")
    for path in samples("answers/*.parquet")
    for question in pd.read_parquet(path).question.unique()
]


def versions_with(name):
    return pytest.mark.parametrize("stored", [path.parent for path in samples(name)], ids=sample_name)


@versions_with("expected.parquet")
@pytest.mark.parametrize("model", MODELS)
def test_a_stored_model_predicts_as_it_did(stored, model, tmp_path):
    found = pd.read_parquet(nf.predict(stored / model, stored / "panel", tmp_path / "predictions"))
    expected = pd.read_parquet(stored / "expected.parquet").query("model == @model").drop(columns="model")
    pd.testing.assert_frame_equal(found, expected.reset_index(drop=True), rtol=1e-5)


@pytest.mark.parametrize(("answers", "question"), ANSWERS)
def test_a_stored_model_answers_as_it_did(answers, question, tmp_path):
    stored = answers.parents[1]
    found = QUESTIONS[question](stored / answers.stem, stored / "panel", tmp_path / "out")
    assert_same_cells(found, pd.read_parquet(answers).query("question == @question"))


@versions_with("store")
@pytest.mark.parametrize("question", STORE_QUESTIONS)
def test_a_stored_model_with_history_promotions_and_quantities_answers_as_it_did(stored, question, tmp_path):
    found = STORE_QUESTIONS[question](stored / "store/model", stored / "store/panel", tmp_path / "out")
    assert_same_cells(found, pd.read_parquet(stored / "store/answers.parquet").query("question == @question"))


@versions_with("logged")
def test_a_logged_model_scores_as_it_did(stored):
    """The sample lacks the copy of nf-spark that was logged with it, so its loader is this package's."""
    expected = pd.read_parquet(stored / "logged.parquet")
    scores = ["probability", "category_probability", "known_household"]
    found = mlflow.pyfunc.load_model(str(stored / "logged")).predict(expected.drop(columns=scores))
    pd.testing.assert_frame_equal(found[scores], expected[scores], rtol=1e-4)


@versions_with("panel")
def test_a_stored_panel_trains_with_stored_settings(stored, tmp_path):
    model = nf.train(stored / "panel", tmp_path / "model", stored / "conf.yaml")
    assert model.items.equals(nf.Panel(stored / "panel").items)


def test_the_stored_store_panel_reads_as_its_log_was_written():
    """On 18 January tea was cut from 4 to 3, and on an end cap in store a. The zone `other` has no records."""
    panel = nf.Panel(ROOT / "tests/formats/v2/panel")
    assert (panel.split_by_time, panel.has_quantities, panel.zones) == (True, True, ["a", "b", "other"])
    where = np.arange(3), np.array(np.datetime64("2024-01-18").astype(int)), np.array(2)
    cut, features = panel.market.offer_at(*where)
    assert panel.market.at(*where)[0].tolist() == [3, 3, 3]
    assert cut == pytest.approx(np.log(4 / 3))
    expected = {"display": [1, 0, 0], "slot=cap": [1, 0, 0], "rank": [3, 0, 0], "unrecorded_cut": [0, 0, 1]}
    assert {name: values.tolist() for name, values in features.items() if values.any()} == expected
    assert panel.read_shards(list(panel.shards)).trips.units.sum() == panel.funnel.units.iloc[-1]


@pytest.mark.jvm
@versions_with("search")
def test_a_stored_search_resumes_without_repeating_a_trial(stored, tmp_path):
    folder = shutil.copytree(stored / "search", tmp_path / "search")
    trials = nf.search(stored / "panel", folder, stored / "conf.yaml")
    assert trials.seconds.tolist() == pytest.approx(pd.read_csv(stored / "search/trials.csv").seconds.tolist())
