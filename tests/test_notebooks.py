"""The notebooks, run in order in one folder, as a reader would."""

import json
import tempfile

import nbformat
import pandas as pd
import pytest
from jupyter_client.kernelspec import KernelSpecManager
from jupyter_client.manager import AsyncKernelManager
from nbclient import NotebookClient

from tests.helpers import ROOT, SMALL_QUERIES

pytestmark = pytest.mark.jvm

NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("notebooks")


@pytest.fixture(autouse=True)
def _small_queries(monkeypatch):
    options = " ".join(f"-D{key}={value}" for key, value in SMALL_QUERIES.items())
    monkeypatch.setenv("SPARK_SUBMIT_OPTS", options, prepend=" ")


def execute(path, folder, *expressions):
    """Run a notebook, and return what these expressions then are."""
    notebook = nbformat.read(path, as_version=4)
    notebook.cells.append(nbformat.v4.new_code_cell(f"import json; print(json.dumps([{', '.join(expressions)}]))"))
    # A socket's path must be short. Without folders of kernels, python3 is this interpreter.
    with tempfile.TemporaryDirectory() as sockets:
        kernel = AsyncKernelManager(
            kernel_spec_manager=KernelSpecManager(kernel_dirs=[]), transport="ipc", ip=f"{sockets}/kernel"
        )
        client = NotebookClient(notebook, kernel, timeout=600, resources={"metadata": {"path": str(folder)}})
        client.execute(cleanup_kc=True)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert [output.text for output in outputs if output.get("name") == "stderr"] == []
    return json.loads(outputs[-1].text)


def test_the_notebooks_are_stored_without_outputs():
    assert len(NOTEBOOKS) == 4
    for path in NOTEBOOKS:
        nbformat.validate(notebook := nbformat.read(path, as_version=4))
        assert not any(cell.get("outputs") or cell.get("execution_count") for cell in notebook.cells)


def test_receipts_give_a_calibrated_model_whose_demand_falls_with_price(folder):
    ((cheap, usual, dear),) = execute(NOTEBOOKS[0], folder, "list(demand.values())")
    assert 1 > cheap > usual > dear > 0
    assert pd.read_csv(folder / "runs/notebooks/scores/fit.csv").predicted_over_actual.between(0.9, 1.1).all()


def test_the_pricing_decision_follows_the_laws_of_demand(folder):
    options, items, item = execute(NOTEBOOKS[1], folder, "options.to_dict()", "stockout['items'].to_dict()", "item")
    for measure in ("units_change", "surplus_change"):
        change = pd.Series(options[measure])
        assert change.is_monotonic_decreasing
        assert change["0.9"] > 0 > change["1.1"]
    items = pd.DataFrame(items).set_index("item_id")
    assert items.units_after[item] == 0
    assert 0 < items.diversion.sum() < 1
    gain = pd.read_csv(folder / "runs/notebooks/target/predicted_gains.csv").set_index("strategy").gain
    assert gain["individual"] > gain["demographic"] >= 0


def test_the_comparison_finds_the_model_that_made_the_shop_best(folder):
    (fit,) = execute(NOTEBOOKS[2], folder, "tables['fit'].to_dict()")
    scores = pd.DataFrame(fit).query("split == 'test'").set_index("model").total_ll
    assert scores["model"] > max(scores["counting"], scores["nested"])
    assert "predicts held-out trips better than" in (folder / "runs/notebooks/report.html").read_text(encoding="utf-8")


def test_the_weeks_promotion_is_followed_by_a_dip_and_its_prices_keep_their_average(folder):
    lift, total = execute(NOTEBOOKS[3], folder, "category.units_lift.tolist()", "prices['total'].iloc[0].to_dict()")
    assert lift[1] > 0 > lift[2]
    assert total["profit_change"] > 0 >= round(total["average_price_change"], 9)
    assert "should change profit by" in (folder / "runs/notebooks/week/report.html").read_text(encoding="utf-8")
