import json
import logging
import os
import re
import shutil
import subprocess
import sys
import urllib.error
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import nf_spark as nf
from nf_spark.serving.scorer import Scorer, write_scorer
from nf_spark.steps.log_model import log_model
from tests.helpers import ROOT, TRIP
from tests.servers import served

SAMPLES = ROOT / "tests" / "formats" / "v1"
PANEL = nf.Panel(SAMPLES / "panel")
PRICES, STOCK = (PANEL.table(name).to_pandas() for name in ("prices", "availability"))
SCORES = ["probability", "category_probability"]
# Item 001 has no price before 17 January, and 000 is out of stock in the north on the 10th.
TRIPS = pd.DataFrame(
    [
        ("h02", "2024-01-10", "north"),
        ("h03", "2024-01-21", "south"),
        ("h20", "2025-06-01", "north"),
        ("stranger", "2024-01-21", "south"),
    ],
    columns=[*TRIP, "zone"],
)
ROW = {"household_id": "h02", "date": "2024-01-10", "zone": "north", "item_id": "002"}
# What a row says, and the prices and stock that it thereby sets.
OVERRIDES = [
    ({"price": 1.25}, {"002": 1.25}, {}),
    ({"available": "false"}, {}, {"002": False}),
    ({"item_id": "000", "available": "true"}, {}, {"000": True}),
    ({"item_id": "000", "price": 1.0}, {"000": 1.0}, {}),
    ({"item_id": "001", "price": 1.5}, {"001": 1.5}, {}),
    ({"other_prices": '{"003": 1, "004": null}'}, {"003": 1.0}, {}),
    ({"other_available": '{"003": false}'}, {}, {"003": False}),
    ({"price": 3.0, "other_prices": '{"002": 1.0, "003": 0.5}'}, {"002": 3.0, "003": 0.5}, {}),
    ({}, {}, {}),
]
COUNTING = {"model": {"preset": "counting"}}


def held(table, column, values):
    """The table, with these items held at these values throughout."""
    rows = [(item, "north", "2024-01-01", value) for item, value in values.items()]
    fixed = pd.DataFrame(rows, columns=["item_id", "zone", "date", column])
    return pd.concat([table[~table.item_id.isin(values)], fixed]) if values else table


def cases(model):
    """Shuffled rows, with the scores that `Estimator.predict` gives them."""
    parts = [model.predict(TRIPS, PRICES, STOCK).astype({"date": str}).merge(TRIPS)]
    for said, prices, stock in OVERRIDES:
        found = model.predict(TRIPS[:1], held(PRICES, "price", prices), held(STOCK, "available", stock))
        parts.append(pd.DataFrame([ROW | said]).merge(found[["item_id", *SCORES]]))
    rows = pd.concat(parts, ignore_index=True).sample(frac=1, random_state=0)
    return rows.drop(columns=[*SCORES, "known_household"]), rows.assign(known_household=rows.household_id != "stranger")


def assert_scores(found, expected):
    np.testing.assert_allclose(found[SCORES], expected[SCORES], rtol=1e-9, atol=1e-15)
    assert found.known_household.tolist() == expected.known_household.tolist()


@pytest.fixture(scope="module")
def model():
    return nf.load_model(SAMPLES / "model")


@pytest.fixture(scope="module")
def uri(model):
    return log_model(model, PANEL)


@pytest.fixture(scope="module")
def loaded(uri):
    import mlflow.pyfunc

    return mlflow.pyfunc.load_model(uri)


@pytest.mark.parametrize("name", ["model", "counting", "hpf", "nested-hpf", "mixed-intercepts"])
def test_rows_score_as_predict_does_however_they_are_batched(name, tmp_path, monkeypatch):
    model = nf.load_model(SAMPLES / name)
    write_scorer(model, PANEL, tmp_path)
    scorer, (rows, expected) = Scorer(tmp_path), cases(model)
    assert_scores(scorer.predict(rows), expected)
    assert_scores(pd.concat(scorer.predict(rows[n : n + 3]) for n in range(0, len(rows), 3)), expected)
    monkeypatch.setattr("nf_spark.panel.shard.BLOCK_CELLS", 5 * len(model.items))
    assert_scores(scorer.predict(rows), expected)
    assert scorer.predict(rows).index.equals(rows.index)
    assert scorer.predict(rows[:0]).shape == (0, 3)


def test_a_trip_is_evaluated_once_even_if_its_rows_repeat_the_shelf_price(model, tmp_path, monkeypatch):
    write_scorer(model, PANEL, tmp_path)
    scorer, trips = Scorer(tmp_path), []
    evaluate = scorer.model.probabilities
    monkeypatch.setattr(
        scorer.model, "probabilities", lambda given: trips.extend(given.household_id) or evaluate(given)
    )
    last = PRICES.query("zone == 'north'").sort_values("date").drop_duplicates("item_id", keep="last")
    scorer.predict(TRIPS[2:3].merge(last[["item_id", "price"]], how="cross").assign(available="true"))
    assert trips == ["h20"]


def test_an_item_that_the_panel_lacks_is_on_offer_only_where_a_row_prices_it(model, tmp_path):
    panel = shutil.copytree(PANEL.path, tmp_path / "panel")
    for name in ("items", "prices"):
        table = pd.read_parquet(panel / f"{name}.parquet")
        table[table.item_id != "005"].to_parquet(panel / f"{name}.parquet", index=False)
    write_scorer(model, nf.Panel(panel), tmp_path / "scorer")
    found = Scorer(tmp_path / "scorer").predict(pd.DataFrame([ROW] * 2).assign(item_id="005", price=[None, 1.5]))
    expected = model.predict(TRIPS[:1], held(PRICES, "price", {"005": 1.5}), STOCK).query("item_id == '005'")
    assert found.probability.tolist() == [0, pytest.approx(expected.probability.item())]


@pytest.mark.parametrize(
    ("said", "message"),
    [
        ({"item_id": "2"}, "Row 2: item_id '2' is not one of the model's items"),
        ({"household_id": None}, "Row 2 has no household_id"),
        ({"zone": None}, "Row 2 has no zone.*north, south"),
        ({"zone": "nort"}, "Did you mean 'north'"),
        ({"date": "01/02/2024"}, "more than one way"),
        ({"date": "2023-12-31"}, "from 2024-01-01 on"),
        ({"price": 0.0}, "not a number above zero"),
        ({"price": np.inf}, "not a number above zero"),
        ({"price": True}, "A price is true or false"),
        ({"price": 1e30}, "is no price"),
        ({"Price": 1.0}, "'Price' is no input.*Name it 'price'"),
        ({"prcie": 1.0}, "Name it 'price'"),
        ({"Other Prices": "{}"}, "Name it 'other_prices'"),
        ({"available": "maybe"}, "neither true nor false"),
        ({"item_id": "001", "available": "true"}, "Row 2 makes the item '001' available, but it has no price"),
        ({"other_prices": "[1]"}, "not a JSON object"),
        ({"other_prices": {"003": -1}}, "entry for '003' that is not a number above zero"),
        ({"other_available": '{"x": true}'}, "entry for 'x' that is not one of the model's items"),
    ],
)
def test_a_bad_row_is_named(loaded, said, message):
    from mlflow.exceptions import MlflowException

    with pytest.raises(MlflowException, match=message):
        loaded.predict(pd.DataFrame([ROW, ROW | said]))


def test_a_column_that_is_no_misspelt_input_is_still_let_through(loaded):
    further = {"basket_id": "7", "store_id": "1", "old_price": 2.0, "zone_id": "N", "purchased": 1, "units": 3}
    pd.testing.assert_frame_equal(loaded.predict(pd.DataFrame([ROW | further])), loaded.predict(pd.DataFrame([ROW])))


def test_the_documented_python_runs(uri, loaded):
    names = {"uri": uri}
    exec(re.findall(r"```python\n(.*?)```", (ROOT / "docs/serving.md").read_text("utf-8"), re.DOTALL)[0], names)
    assert names["scores"].probability[1] != names["scores"].probability[0] > 0
    assert loaded.predict(loaded.input_example).known_household.tolist() == [False]


FRESH = """
import importlib.metadata, json, sys
from importlib.machinery import PathFinder
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

def needed(line, found):
    wanted = Requirement(line)
    name = canonicalize_name(wanted.name)
    if name not in found and (wanted.marker is None or wanted.marker.evaluate({"extra": ""})):
        found.add(name)
        for further in importlib.metadata.requires(name) or []:
            needed(further, found)

allowed = set()
for line in open(sys.argv[1] + "/requirements.txt"):
    needed(line.strip(), allowed)
owners = importlib.metadata.packages_distributions()
absent = {name for name in owners if not allowed.intersection(map(canonicalize_name, owners[name]))} - {"nf_spark"}

class Bare(PathFinder):
    @classmethod
    def find_spec(cls, name, *rest):
        return None if name in absent else super().find_spec(name, *rest)

assert "pyspark" in absent
sys.meta_path[sys.meta_path.index(PathFinder)] = Bare
import mlflow.pyfunc, pandas as pd
scores = mlflow.pyfunc.load_model(sys.argv[1]).predict(pd.read_parquet("rows.parquet"))
scores.to_parquet("scores.parquet")
print(sys.modules["nf_spark"].__file__)
"""


@pytest.mark.parametrize("name", ["model", "nested-hpf"])
@pytest.mark.slow
def test_a_fresh_process_needs_only_the_packaged_code_and_its_requirements(name, tmp_path, monkeypatch):
    from mlflow.artifacts import download_artifacts

    monkeypatch.chdir(tmp_path)
    for file in ("uv.lock", "pyproject.toml"):
        Path(file).touch()
    source = shutil.copytree(SAMPLES / name, tmp_path / "source")
    (source / "private.txt").touch()
    rows, expected = cases(nf.load_model(source))
    folder = Path(download_artifacts(log_model(source, PANEL), dst_path=str(tmp_path / "logged")))
    shutil.rmtree(source)
    rows.to_parquet("rows.parquet")
    done = subprocess.run([sys.executable, "-c", FRESH, folder], capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    assert done.stdout.strip() == str(folder / "code/nf_spark/__init__.py")
    assert_scores(pd.read_parquet("scores.parquet"), expected)
    assert not re.search(r"spark|\+", (folder / "requirements.txt").read_text())
    assert not [path for pattern in ("*.pkl", "uv.lock", "private.txt") for path in folder.rglob(pattern)]


@pytest.fixture
def post(uri, tmp_path):
    """Sends a request to a real `mlflow models serve`."""
    with served(uri, cwd=tmp_path, env=os.environ) as send:
        yield send


@pytest.mark.slow
def test_the_server_scores_json_and_csv_and_refuses_a_bad_row(post, model):
    rows, expected = cases(model)
    sparse = [row.dropna().to_dict() for _, row in rows.iterrows()]
    assert_scores(post(json.dumps({"dataframe_records": sparse})), expected)
    assert_scores(post(f'{{"dataframe_split": {rows.to_json(orient="split")}}}'), expected)
    assert_scores(post(rows.to_csv(index=False), "text/csv"), expected)
    flags = post(json.dumps({"dataframe_records": [ROW | {"available": flag} for flag in (False, "false", True)]}))
    assert (flags.probability > 0).tolist() == [False, False, True]
    nested = post(json.dumps({"dataframe_records": [ROW | {"other_prices": {"003": 1}}]}))
    assert_scores(nested, expected[expected.other_prices == '{"003": 1, "004": null}'])
    for said, message in [
        ({"price": -1}, "above zero"),
        ({"price": True}, "true or false"),
        ({"Price": 1}, "is no input"),
    ]:
        for records in ([ROW | said], [ROW | dict.fromkeys(said, 1), ROW | said]):
            with pytest.raises(urllib.error.HTTPError) as refusal:
                post(json.dumps({"dataframe_records": records}))
            assert refusal.value.code == 400
            assert message in json.load(refusal.value)["message"]
    flagged = pd.DataFrame([ROW | {"price": True}])
    layouts = {"dataframe_split": flagged.to_dict("split"), "inputs": flagged.to_dict("list")}
    for body in [(flagged.to_csv(index=False), "text/csv"), *([json.dumps(dict([one]))] for one in layouts.items())]:
        with pytest.raises(urllib.error.HTTPError) as refusal:
            post(*body)
        assert "true or false" in json.load(refusal.value)["message"]


def test_spark_scores_in_bulk(spark, uri, model):
    import mlflow.pyfunc
    from pyspark.sql import functions as F

    rows, expected = cases(model)
    rows = rows.assign(n=range(len(rows))).astype(object).where(pd.notna, None)
    kinds = {"price": "double", "n": "long"}
    frame = spark.createDataFrame(rows.to_numpy().tolist(), ", ".join(f"{n} {kinds.get(n, 'string')}" for n in rows))
    frame = frame.withColumns(
        {"date": F.to_date("date"), "other_prices": F.from_json("other_prices", "map<string,double>")}
    )
    score = mlflow.pyfunc.spark_udf(spark, uri)
    scored = frame.repartition(2).withColumn("score", score(F.struct(*frame.columns)))
    assert_scores(scored.select("n", "score.*").toPandas().sort_values("n"), expected)


def logged_on(model):
    from mlflow import MlflowClient

    run = MlflowClient().get_run(model.manifest["mlflow_run"])
    assert run.info.status == "FINISHED"
    return [f"models:/{output.model_id}" for output in run.outputs.model_outputs]


def test_train_logs_its_model_on_its_run_unless_told_not_to(tmp_path, caplog):
    import mlflow.pyfunc

    with caplog.at_level(logging.INFO, "nf_spark"):
        model = nf.train(PANEL, tmp_path / "model", COUNTING)
    (uri,), (rows, expected) = logged_on(model), cases(model)
    assert uri in caplog.text
    assert_scores(mlflow.pyfunc.load_model(f"runs:/{model.manifest['mlflow_run']}/model").predict(rows), expected)
    assert logged_on(nf.train(PANEL, tmp_path / "model", COUNTING | {"tracking": {"log_model": False}})) == []


def test_a_search_logs_its_winner(spark, tmp_path):
    import mlflow.pyfunc

    nf.search(PANEL, tmp_path / "search", {"search": {"item": {"factors": [2]}}, "train": {"max_passes": 3}})
    best = nf.load_model(tmp_path / "search" / "best")
    (uri,), (rows, expected) = logged_on(best), cases(best)
    assert_scores(mlflow.pyfunc.load_model(uri).predict(rows), expected)


def test_a_refused_upload_costs_neither_the_fit_nor_the_run(tmp_path, monkeypatch, caplog):
    def refuse(*_):
        raise OSError("https://ann:hunter2@store.invalid is full")

    monkeypatch.setattr("mlflow.MlflowClient.log_model_artifacts", refuse)
    assert logged_on(nf.train(PANEL, tmp_path / "model", COUNTING)) == []
    assert "could not be logged to MLflow: https://***@store.invalid is full" in caplog.text
    with pytest.raises(nf.NFSparkError, match="was not logged"):
        log_model(tmp_path / "model", PANEL)
