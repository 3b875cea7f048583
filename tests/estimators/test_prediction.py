"""Predictions for part of the catalogue, against the same rows of the whole."""

import shutil
from types import SimpleNamespace

import numpy as np
import pandas as pd
import psutil
import pytest

import nf_spark as nf
from nf_spark import cli
from nf_spark.estimators import folder
from nf_spark.estimators.estimator import Estimator
from nf_spark.panel import aisle, shard
from tests.helpers import ROOT, TRIP

STORED = ROOT / "tests/formats/v1"
TRIPS = pd.DataFrame({"household_id": ["h20", "stranger", "h03"], "date": ["2024-01-10", "2024-01-11", "2024-01-13"]})
# The last three have no price, and so tie at zero.
PRICES = pd.DataFrame({"item_id": [f"{n:03d}" for n in range(12)], "price": 2 + np.arange(12) / 10})
LISTED = ["013", "002", "009", "005", "002"]


def likeliest(rows, count):
    order = rows.assign(trip=rows.groupby(TRIP, sort=False).ngroup(), loss=-rows.probability)
    return rows.loc[order.sort_values(["trip", "loss"], kind="stable").groupby("trip").head(count).index]


def assert_same(found, expected):
    pd.testing.assert_frame_equal(found, expected.reset_index(drop=True), rtol=1e-9)


@pytest.mark.parametrize("name", ["model", "counting", "hpf", "nested-hpf", "mixed-intercepts"])
def test_aisles_lists_and_top_k_give_rows_of_the_whole_prediction(name, monkeypatch):
    model = nf.load_model(STORED / name)
    model.population = np.array(["h05", "h21"], object)
    whole = model.predict(TRIPS, PRICES)
    listed = whole[whole.item_id.isin(LISTED)]
    monkeypatch.setattr(aisle, "WIDTH", 6)
    monkeypatch.setattr(shard, "BLOCK_CELLS", 28)
    assert_same(model.predict(TRIPS, PRICES), whole)
    assert_same(model.predict(TRIPS, PRICES, items=LISTED), listed)
    assert_same(model.predict(TRIPS, PRICES, top_k=13), likeliest(whole, 13))
    assert_same(model.predict(TRIPS, PRICES, items=LISTED, top_k=2), likeliest(listed, 2))


@pytest.mark.parametrize("count", [1, 2, 99])
def test_ties_go_to_the_earlier_item_and_k_may_pass_the_catalogue(count):
    model, prices = nf.load_model(STORED / "counting"), PRICES.head(1)
    assert_same(model.predict(TRIPS, prices, top_k=count), likeliest(model.predict(TRIPS, prices), count))


def test_an_estimator_without_a_predictor_of_its_own_is_restricted_all_the_same(monkeypatch):
    model = nf.load_model(STORED / "model")
    expected = model.predict(TRIPS, PRICES, items=LISTED)
    monkeypatch.setattr(type(model), "predictor", Estimator.predictor)
    assert_same(model.predict(TRIPS, PRICES, items=LISTED), expected)


def test_a_list_of_items_touches_only_their_categories(monkeypatch):
    model, asked = nf.load_model(STORED / "model"), []
    monkeypatch.setattr(model, "predictor", lambda own: asked.append(own) or type(model).predictor(model, own))
    model.predict(TRIPS.head(1), PRICES, items="002")
    assert [model.catalogue.categories.category[own].tolist() for own in asked] == [["dairy"]]
    assert "item_stage" not in vars(model)


def test_the_command_reads_a_file_of_items(tmp_path):
    (tmp_path / "items.csv").write_text("\n".join(["Item ID", *LISTED]))
    places = ["--model", STORED / "model", "--panel", STORED / "panel", "--out", tmp_path / "out"]
    arguments = ["predict", *places, "--items", tmp_path / "items.csv", "--top-k", 3]
    cli.app(list(map(str, arguments)), standalone_mode=False)
    whole = pd.read_parquet(STORED / "expected.parquet").query("model == 'model'").drop(columns="model")
    expected = likeliest(whole[whole.item_id.isin(LISTED)], 3).reset_index(drop=True)
    pd.testing.assert_frame_equal(pd.read_parquet(tmp_path / "out"), expected, rtol=1e-5)


@pytest.mark.parametrize(
    ("asked", "message"),
    [
        ({"top_k": 0}, "at least 1"),
        ({"top_k": 2.5}, "whole number"),
        ({"items": []}, "names no item"),
        ({"items": ["002", "x", "y"]}, "does not know the item 'x', nor 1 more"),
        ({"items": [2]}, "It knows '002'"),
        ({"items": pd.DataFrame({"item_id": ["002", "x"]})}, "row 2.*does not know the item 'x'"),
        ({"items": pd.DataFrame({"name": ["002"]})}, "item_id"),
        ({"items": STORED / "absent.csv"}, "cannot read"),
    ],
)
def test_a_bad_selection_is_named(asked, message, tmp_path):
    with pytest.raises(nf.NFSparkError, match=message):
        nf.predict(STORED / "counting", STORED / "panel", tmp_path / "out", **asked)


def test_predictions_that_cannot_fit_are_refused_with_advice(tmp_path, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=5000))
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(total=1000))
    model = nf.load_model(STORED / "counting")
    with pytest.raises(nf.NFSparkError, match="--items FILE or --top-k N"):
        nf.predict(model, STORED / "panel", tmp_path / "out")
    assert not any(tmp_path.iterdir())
    with pytest.raises(nf.NFSparkError, match="items= or top_k="):
        model.predict(TRIPS, PRICES)
    assert len(model.predict(TRIPS, PRICES, top_k=2)) == 6


def test_a_large_models_tensors_are_mapped_to_the_same_values(tmp_path, monkeypatch):
    read = nf.load_model(STORED / "model").tensors
    monkeypatch.setattr(folder, "_MAPPED_FROM", 0)
    mapped = nf.load_model(STORED / "model").tensors
    assert mapped.keys() == read.keys()
    for name, values in read.items():
        np.testing.assert_array_equal(mapped[name], values, strict=True)
    cut = shutil.copytree(STORED / "model", tmp_path / "model") / "shared.safetensors"
    cut.write_bytes(cut.read_bytes()[:-8])
    with pytest.raises(nf.NFSparkError, match="damaged"):
        nf.load_model(cut.parent)
