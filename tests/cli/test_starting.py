"""`init`, `doctor`, and what `--help` has to load."""

import gzip
import io
import re
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from typer.testing import CliRunner

import nf_spark as nf
from nf_spark.cli import app
from nf_spark.settings.panel import PanelSettings

LOG = """Till,Product Name,Loyalty No,Sold At,ProductID,Product Category,Qty,Unit Price,Discount Amount,Total: net
4,Green tea,0071,01/02/2024 10:00,0042,Café,2,1.75,0,3.50
4,Salt,0072,03/02/2024 11:00,0043,Salt,1,0.50,0,0.50
"""
COLUMNS = {
    "household_id": "Loyalty No",
    "time": "Sold At",
    "item_id": "ProductID",
    "category": "Product Category",
    "quantity": "Qty",
    "amount": "Total: net",
}


def saved_by(method):
    getattr(pd.read_csv(io.StringIO(LOG), dtype=str), method)(buffer := io.BytesIO(), index=False)
    return buffer.getvalue()


@pytest.fixture
def call(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return lambda *arguments: CliRunner().invoke(app, arguments, catch_exceptions=False)


@pytest.mark.parametrize(
    "content",
    [
        LOG.encode(),
        ("Sales of 2024\n\n" + LOG.replace(",", ";").replace(".", ",")).encode("cp1252"),
        gzip.compress(LOG.replace(",", "\t").encode("utf-16")),
        saved_by("to_parquet"),
        saved_by("to_excel"),
    ],
    ids=["csv", "title", "packed", "parquet", "excel"],
)
def test_init_maps_the_columns_and_chooses_the_store_preset(call, tmp_path, content):
    Path("my log").write_bytes(content)
    assert "nf-spark run --conf conf/first.yaml" in call("init", "my log", "--out", "conf/first.yaml").output
    settings, text = nf.load_settings("conf/first.yaml"), Path("conf/first.yaml").read_text(encoding="utf-8")
    assert settings.transactions.columns.model_dump(exclude_none=True) == COLUMNS
    assert Path(settings.transactions.path).resolve() == tmp_path / "my log"
    assert settings.panel == PanelSettings(preset="store")
    assert "# date_order: day-first  # or month-first" in text
    assert "0071" not in text


def test_init_leaves_open_what_it_cannot_tell_and_keeps_an_existing_file(call):
    Path("log.csv").write_text(LOG.replace("Loyalty No", "Who"), encoding="utf-8")
    assert "Name the columns for household_id" in call("init", "log.csv").output
    with pytest.raises(nf.NFSparkError, match=r"transactions\.columns\.household_id"):
        nf.load_settings("conf.yaml")
    for options in ([], ["--out", "log.csv", "--force"]):
        with pytest.raises(nf.NFSparkError, match="exists"):
            call("init", "log.csv", *options)


def test_doctor_tries_each_part_and_fails_without_java(spark, call, monkeypatch, tmp_path):
    def states(done):
        return dict(line.split()[:2] for line in done.output.splitlines())

    healthy = call("doctor")
    assert healthy.exit_code == 0
    assert states(healthy).items() >= dict.fromkeys(["Java", "Spark", "PyTorch", "Horovod"], "ok").items()
    monkeypatch.setenv("JAVA_HOME", str(tmp_path))
    monkeypatch.setattr("importlib.util.find_spec", lambda name: name != "horovod" or None)
    broken = call("doctor")
    assert (broken.exit_code, states(broken)["Java"], states(broken)["Horovod"]) == (1, "broken", "absent")
    assert "apt install openjdk-17" in broken.output


def test_help_loads_no_heavy_library():
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "nf_spark", "--help"], capture_output=True, text=True
    )
    loaded = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "build-horovod" in done.stdout
    assert "typer" in loaded
    assert not loaded & {"torch", "pyspark", "pandas", "numpy", "pyarrow", "mlflow", "pydantic"}


@pytest.mark.slow
def test_check_gpu_compares_the_engines_and_fails_if_they_disagree(call, small_panel, monkeypatch):
    arguments = "check-gpu", "--panel", str(small_panel.path), "--passes", "3"
    agreed = call(*arguments, "--device", "cpu")
    assert agreed.exit_code == 0
    assert re.search(
        r"s: the CPU engine.*s: the PyTorch engine.*scores agree: they differ by 0.000", agreed.output, re.S
    )

    monkeypatch.setattr("nf_spark.training.torch.likelihoods.weights", lambda batch: 2 * batch.by_line(batch.weight))
    broken = call(*arguments, "--device", "cpu")
    assert (broken.exit_code, "DISAGREE" in broken.output) == (1, True)

    monkeypatch.setattr("torch.cuda.is_available", lambda: False)
    with pytest.raises(nf.NFSparkError, match="no GPU"):
        call(*arguments)
