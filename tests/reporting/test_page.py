import json
import re
import shutil
import subprocess
import sys

import numpy as np
import pytest
from mlflow import MlflowClient

import nf_spark as nf
from nf_spark.errors import NFSparkError
from nf_spark.reporting.page import findings, report, write_report
from nf_spark.storage import MANIFEST, write_manifest
from tests.helpers import ROOT, UNTRACKED, small_tables
from tests.reporting import made_up
from tests.reporting.made_up import words

RELEASED = ROOT / "tests" / "formats" / "v1"


def test_a_released_panel_and_model_give_a_page_that_says_how_to_make_the_rest(tmp_path):
    for name in ("panel", "model"):
        shutil.copytree(RELEASED / name, tmp_path / name)
    made_up.evaluation(
        tmp_path / "evaluation", panel=json.loads((RELEASED / "panel" / MANIFEST).read_text())["fingerprint"]
    )
    write_manifest(tmp_path, "run", skipped={"target": "the model ignores prices"})
    script = (
        "import sys; from nf_spark.reporting.page import report; report(sys.argv[1], {'tracking': {'enabled': False}})"
    )
    script += "; print({'torch', 'pyspark', 'matplotlib.pyplot'} & set(sys.modules))"
    done = subprocess.run([sys.executable, "-c", script, tmp_path], capture_output=True, text=True, check=True)
    assert (done.stdout, done.stderr) == ("set()\n", "")
    said = words(tmp_path / "report.html")
    for line in (
        "nf-spark placebo --panel panel --out placebo",
        "nf-spark elasticities --model model --panel panel --out elasticities",
        "nf-spark evaluate --model model --model baselines/counting --panel panel --out comparison",
        "The coupon study was not run. Skipped: the model ignores prices.",
        "Learning curves of Nested Factorization",
    ):
        assert line in said


def test_household_statistics_match_the_tables_that_made_the_panel(small_panel, tmp_path):
    shutil.copytree(small_panel.path, tmp_path / "my data")
    said, tables = words(write_report(tmp_path, "run")), small_tables()
    trips, choices = (tables[name].groupby("household_id") for name in ("trips", "choices"))
    for title, values in {
        "Trips per household": trips.size(),
        "Purchases per household": choices.size(),
        "Different items per household": choices.item_id.nunique(),
    }.items():
        quantiles = np.quantile(values, [0.1, 0.5, 0.9, 1], method="inverted_cdf")
        assert f"{title} {values.mean():.1f} {' '.join(map(str, quantiles))}" in said
    assert f"Purchases per trip {len(tables['choices']) / len(tables['trips']):.1f} " in said
    assert "nf-spark train --panel 'my data' --out model" in said


def test_parts_are_found_by_kind_and_those_of_another_panel_are_left_out(tmp_path):
    made_up.model(tmp_path / "model")
    made_up.evaluation(tmp_path / "evaluation")
    made_up.evaluation(tmp_path / "mine" / "pair", [("model", "hpf", 1, 0.1)])
    more = [("model", "mnl", -1, 0.1), ("model", "nested", -1, 0.1)]
    for name in ("scores.partial-1", "run.earlier-2/scores", "too/far/down"):
        made_up.evaluation(tmp_path / name, more)
    made_up.evaluation(tmp_path / "last-year", more, panel="beef")
    made_up.placebo(tmp_path / "placebo", {"tea": 0.001}, panel="beef")
    (said,) = findings(tmp_path)
    assert "better than Poisson factorization." in said
    page = words(write_report(tmp_path, "run", {"placebo": "it is switched off"}))
    assert re.findall(r"(\S+) is left out: it is of another panel", page) == ["placebo", "last-year"]
    assert "Skipped: it is switched off." in page


def test_damaged_parts_and_later_formats_are_noted(tmp_path):
    for name in ("panel", "model"):
        shutil.copytree(RELEASED / name, tmp_path / name)
    (tmp_path / "panel" / "funnel.csv").unlink()
    (tmp_path / "panel" / "trips" / "part-00001.parquet").write_text("cut short")
    (tmp_path / "model" / "curves.jsonl").write_text("{\n")
    (tmp_path / "new").mkdir()
    (tmp_path / "new" / MANIFEST).write_text('{"kind": "placebo", "version": 99}')
    said = words(write_report(tmp_path, "run"))
    assert set(re.findall(r"(\S+) is left out", said)) == {"new", "panel/funnel.csv", "model/curves.jsonl"}
    assert "The panel's trips are missing or damaged." in said


def test_unknown_figures_are_dashes_and_the_page_stays_small_for_many_items(tmp_path):
    ids, random = np.arange(200_000).astype(str), np.random.default_rng(0)
    items = {"item_id": ids, "category": np.char.add("c", (np.arange(len(ids)) // 20).astype(str))}
    made_up.model(tmp_path / "model", items=items)
    own = {"elasticity": random.normal(-2, 1, len(ids)), "purchase_rate": random.lognormal(-6, 1, len(ids))}
    made_up.elasticities(tmp_path / "elasticities", items | own)
    made_up.placebo(tmp_path / "placebo", {f"c{n}": 0.001 for n in range(10_000)})
    made_up.target(tmp_path / "target", (0.1, np.nan))
    page = write_report(tmp_path, "run")
    assert page.stat().st_size < 700_000
    assert "the first 100 of 10,000" in words(page)
    assert not re.search(r"\b(nan|inf|None)\b", words(page))


def test_the_page_joins_the_main_models_mlflow_run(tmp_path):
    client, folder = MlflowClient(), tmp_path / "run"
    run_id = client.create_run(client.create_experiment("report", (tmp_path / "artifacts").as_uri())).info.run_id
    made_up.model(folder / "baselines" / "counting", "counting")
    made_up.model(folder / "model")
    write_manifest(folder / "model", "model", id="a", mlflow_run=run_id, panel={"fingerprint": made_up.PANEL})
    page = nf.report(folder)
    assert page == folder / "report.html"
    assert (tmp_path / "artifacts" / run_id / "artifacts" / "report.html").read_bytes() == page.read_bytes()


@pytest.mark.parametrize(("name", "message"), [("absent", "There is no run at"), (".", "nothing to report")])
def test_a_folder_without_parts_is_refused(tmp_path, name, message):
    with pytest.raises(NFSparkError, match=message):
        report(tmp_path / name, UNTRACKED)
    assert not list(tmp_path.iterdir())
