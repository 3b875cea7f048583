import socket

import pandas as pd
import pytest

import nf_spark as nf
from nf_spark.tracking.runs import ui_hint
from nf_spark.training.curves import read_records
from tests.servers import mlflow_server

SETTINGS = {"train": {"max_passes": 6}}


@pytest.fixture
def server(tmp_path):
    """The address of a real `mlflow server`."""
    with mlflow_server(tmp_path) as address:
        yield address


@pytest.mark.parametrize("store", ["embedded", pytest.param("server", marks=pytest.mark.slow)])
def test_one_run_holds_the_settings_curves_scores_and_tables(small_panel, tmp_path, monkeypatch, request, store):
    from mlflow import MlflowClient

    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("MLFLOW_TRACKING_URI")
    uri = f"sqlite:///{tmp_path}/mlflow.db"
    if store == "server":
        monkeypatch.setenv("MLFLOW_TRACKING_URI", uri := request.getfixturevalue("server"))
    model = nf.train(small_panel, tmp_path / "model", SETTINGS)
    tables = nf.evaluate(model, small_panel, tmp_path / "scores")

    client = MlflowClient(uri)
    (run,) = client.search_runs([client.get_experiment_by_name("nf-spark").experiment_id])
    assert run.info.status == "FINISHED"
    (output,) = client.get_run(run.info.run_id).outputs.model_outputs
    assert client.get_logged_model(output.model_id).status == "READY"
    assert (tmp_path / "mlflow.db").exists() == (store == "embedded")
    assert run.data.params["panel.fingerprint"] == small_panel.fingerprint
    assert (run.data.params["train.max_passes"], run.data.params["model.item.price"]) == ("6", "log")
    for stage in ("item", "category"):
        records = [record for record in read_records(model.path) if record["stage"] == stage]
        for metric, key in (("elbo", "elbo"), ("validation_ll", "validation")):
            history = client.get_metric_history(run.info.run_id, f"{stage}_stage/{metric}")
            assert {point.step: point.value for point in history} == {3: records[0][key], 6: records[1][key]}
    own_price = tables["counterfactuals"].query("event == 'own_price' and items == 'all'").log_likelihood.item()
    assert run.data.metrics["test/own_price/individual_all"] == own_price
    assert run.data.metrics["test/total_ll"] == tables["fit"].total_ll.iloc[-1]
    (tmp_path / "download").mkdir()
    copy = client.download_artifacts(run.info.run_id, "evaluation/test/fit.csv", str(tmp_path / "download"))
    pd.testing.assert_frame_equal(pd.read_csv(copy), tables["fit"])


def test_an_unreachable_server_costs_no_fit_and_shows_no_password(small_panel, tmp_path, monkeypatch, caplog):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        monkeypatch.setenv("MLFLOW_TRACKING_URI", f"http://ann:hunter2@127.0.0.1:{closed.getsockname()[1]}")
        monkeypatch.setenv("MLFLOW_HTTP_REQUEST_MAX_RETRIES", "0")
        model = nf.train(small_panel, tmp_path / "model", SETTINGS)
    assert len(model.items) == 15
    assert "MLflow is not recording" in caplog.text
    assert "hunter2" not in caplog.text + ui_hint()
