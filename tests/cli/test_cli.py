"""The command line and the spark-submit jobs."""

import json
import logging
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from mlflow import MlflowClient

import nf_spark as nf
from nf_spark.cli import main
from nf_spark.cli.receipts import Receipt
from tests.commands import RUN, call
from tests.helpers import ROOT


@pytest.fixture
def command(cli_run, tmp_path, monkeypatch, capsys):
    """Calls a command in this process, in a folder with the run's panel and model, and returns what it printed."""
    for part in ("panel", "model"):
        shutil.copytree(cli_run[0] / "run" / part, tmp_path / part)
    monkeypatch.chdir(tmp_path)
    logger = logging.getLogger("nf_spark")
    level = logger.level
    monkeypatch.setattr(logger, "handlers", [])
    monkeypatch.setattr(logger, "propagate", True)

    def called(line, status=0):
        with pytest.raises(SystemExit) as ended:
            main([*line.split(), "--set", "tracking.enabled=false"])
        printed = capsys.readouterr()
        assert ended.value.code == status, printed.err
        return printed.err if status else printed.out

    yield called
    logger.setLevel(level)


class Replay:
    """The run's trips, put to `Estimator.predict`. `item` is the first, and `rivals` is all of its category."""

    def __init__(self, run, out):
        nf.export(run / "panel", out)
        self.trips, self.prices, self.stock = (
            pd.read_parquet(out / f"{name}.parquet") for name in ("trips", "prices", "availability")
        )
        self.model = nf.load_model(run / "model")
        self.item, self.category = self.model.items[["item_id", "category"]].iloc[0]
        self.rivals = self.model.items.item_id[self.model.items.category == self.category].tolist()

    def units(self, factor=1.0):
        """By item, with the price of `item` scaled."""
        prices = self.prices.assign(price=self.prices.price * np.where(self.prices.item_id == self.item, factor, 1))
        return self.model.predict(self.trips, prices, self.stock).groupby("item_id").probability.sum()


@pytest.fixture(scope="module")
def replay(cli_run):
    return Replay(cli_run[0] / "run", cli_run[0] / "tables")


def test_run_shows_progress_then_scores_and_no_log_noise(cli_run):
    folder, done = cli_run
    assert done.returncode == 0, done.stderr
    steps = "2 workers through Horovod", "Baseline: counting", "Baseline: nested", "Placebo tests"
    places = [done.stderr.index(step) for step in steps]
    assert places == sorted(places)
    # On a shop this small, the nested logit rightly warns of its estimate, and the main fit of its cap on passes.
    expected = "the nesting coefficient is outside", "train.max_passes stopped it"
    lines = [line for line in done.stderr.splitlines() if not any(warning in line for warning in expected)]
    assert [line for line in lines if not line.startswith("[") or "Warning" in line] == []
    assert f"{pd.read_csv(folder / 'run/evaluation/fit.csv').total_ll.iloc[-1]:.4f}" in done.stdout
    assert done.stdout.splitlines()[-1].endswith(f"mlflow ui --backend-store-uri sqlite:///{folder}/mlflow.db")


def test_run_compares_with_baselines_and_ends_with_a_report_in_mlflow(cli_run):
    folder, done = cli_run
    parts = {"panel", "model", "evaluation", "baselines", "comparison", "placebo", "elasticities", "target"}
    assert {path.name for path in (folder / "run").iterdir()} == parts | {"report.html", "_nf-spark.json"}
    assert set(pd.read_csv(folder / "run/comparison/fit.csv").model) == {"model", "counting", "nested"}
    assert set(pd.read_csv(folder / "run/target/predicted_gains.csv").model) == {"model", "nested"}
    assert "The report is run/report.html" in done.stdout
    client = MlflowClient(f"sqlite:///{folder}/mlflow.db")
    logged = client.download_artifacts(nf.load_model(folder / "run/model").manifest["mlflow_run"], "report.html")
    assert Path(logged).read_bytes() == (folder / "run/report.html").read_bytes()


def test_a_run_is_one_parent_with_a_child_for_each_model_and_decision(cli_run):
    folder, client = cli_run[0] / "run", MlflowClient(f"sqlite:///{cli_run[0]}/mlflow.db")
    found = client.search_runs([client.get_experiment_by_name("nf-spark").experiment_id])
    runs = {one.info.run_name: one for one in found}
    decisions = [f"{step} {name}" for step in ("elasticities", "target") for name in ("model", "nested")]
    children = {one.info.run_name: one.data.tags.get("mlflow.parentRunId") for one in found}
    expected = dict.fromkeys(["default", "counting", "nested", "placebo", *decisions], runs["run"].info.run_id)
    assert (children, len(found)) == (expected | {"run": None}, 9)

    panel, days = nf.Panel(folder / "panel"), pd.read_parquet(folder / "panel/days.parquet").date.astype(str)
    for one in found:
        ((data,), tags) = [given.dataset for given in one.inputs.dataset_inputs], one.data.tags
        assert (one.info.status, data.digest) == ("FINISHED", panel.fingerprint)
        assert (tags["data.first_day"], tags["data.last_day"]) == (days.min(), days.max())
        assert json.loads(data.source) == {"uri": str(panel.path)}
    assert "report.html" in {file.path for file in client.list_artifacts(runs["run"].info.run_id)}
    own = pd.read_csv(folder / "evaluation/fit.csv").total_ll.iloc[-1]
    assert runs["run"].data.metrics["headline/total_ll"] == pytest.approx(own)


def test_elasticities_are_those_of_predict(command, replay):
    household = replay.trips.household_id.iloc[0]
    printed = command(f"elasticities --model model --panel panel --household {household} --out out")
    expected = np.log(replay.units(1.01) / replay.units(1 / 1.01))[replay.item] / (2 * np.log(1.01))
    found = pd.read_parquet("out/own.parquet").set_index("item_id").elasticity[replay.item]
    assert found == pytest.approx(expected, abs=1e-3)
    assert f"{found:.2f}" in next(line for line in printed.splitlines() if replay.item in line)
    assert set(pd.read_parquet("out/household_cross.parquet").household_id) == {household}


def test_whatif_gives_the_units_of_predict(command, replay):
    Path("changes.csv").write_text(f"item_id,price_factor\n{replay.item},0.8\n")
    printed = command("whatif --model model --panel panel --changes changes.csv --out out --set intervals.level=0.9")
    items, before, after = pd.read_parquet("out/items.parquet"), replay.units(), replay.units(0.8)
    assert items.item_id.tolist() == replay.rivals
    np.testing.assert_allclose(items.units_before, before[replay.rivals], rtol=1e-4)
    np.testing.assert_allclose(items.units_after, after[replay.rivals], rtol=1e-4)
    totals = next(line.split() for line in printed.splitlines() if line.split()[:1] == ["units"])
    assert totals[1:3] == [f"{items.units_before.sum():,.1f}", f"{items.units_after.sum():,.1f}"]
    assert "90% intervals" in printed
    assert "Costs come from the product table." in printed


def test_whatif_names_an_unknown_item_and_writes_nothing(command):
    Path("changes.csv").write_text("item_id,price\nabsent,2\n")
    assert "no item 'absent'" in command("whatif --model model --panel panel --changes changes.csv --out out", status=2)
    assert not Path("out").exists()


def test_a_finished_step_is_skipped_until_an_input_a_setting_or_its_output_changes(command):
    def worked(options=""):
        return "is up to date" not in command(f"whatif --model model --panel panel --changes c.csv --out out {options}")

    Path("c.csv").write_text("item_id,price_factor\n00000001,0.8\n")
    assert [worked(), worked(), worked("--force"), worked()] == [True, False, True, False]
    Path("c.csv").write_text("item_id,price_factor\n00000001,0.9\n")
    assert [worked(), worked()] == [True, False]
    Path("out/items.parquet").write_bytes(b"")
    assert [worked(), worked()] == [True, False]
    retrain = "train --panel panel --out model --set train.max_passes=1"
    command(retrain)
    assert [worked(), worked("--set intervals.level=0.5")] == [True, True]
    assert "is up to date" in command(retrain)


def test_a_finished_run_is_skipped_until_its_log_changes(cli_run):
    folder, given = cli_run[0], {"out": str(cli_run[0] / "run")}
    again = call(*RUN, cwd=folder)
    assert (again.returncode, again.stdout[:17], again.stderr) == (0, "run is up to date", "")
    before = Receipt.of("run", given, settings := nf.load_settings(folder / "shop/conf.yaml"))
    (folder / "shop/products.csv").touch()
    assert before != Receipt.of("run", given, settings)


def test_target_lists_the_share_that_was_asked_for_and_is_scored_by_the_truth(command, cli_run, replay):
    shutil.copytree(cli_run[0] / "run/baselines/nested", "nested")
    printed = command("target --model nested --truth model --panel panel --out out --set target.share=0.5")
    listed = pd.read_csv("out/send_to.csv", dtype=str).groupby("category").household_id.nunique()
    assert listed.to_dict() == dict.fromkeys(
        replay.model.items.category, round(replay.trips.household_id.nunique() / 2)
    )
    found, by_model = (pd.read_csv(place / "predicted_gains.csv") for place in (Path("out"), cli_run[0] / "run/target"))
    assert set(found.model) == {"nested"}
    np.testing.assert_allclose(found.no_coupon_profit, by_model.no_coupon_profit.iloc[0], rtol=1e-5)
    assert "as predicted by model" in printed
    assert "Its list is no recommendation" in " ".join(printed.split())
    assert f"{found.profit.iloc[0]:,.1f}" in printed


def test_fold_in_learns_a_new_households_favourite(command, replay):
    visits = replay.trips.query("zone == zone.iloc[0]")[["date", "zone"]].drop_duplicates().head(40)
    visits.assign(household_id="new", item_id=replay.item).to_csv("receipts.csv", index=False)
    command("fold-in --model model --panel panel --receipts receipts.csv --out folded")
    trip = visits.head(1).assign(household_id="new")
    before, after = (nf.load_model(name).predict(trip, replay.prices) for name in ("model", "folded"))
    assert not before.known_household.any()
    assert "known_household" not in after
    assert after.probability[after.item_id == replay.item].item() > 2 * before.probability.iloc[0]
    again = "fold-in --model folded --panel panel --receipts receipts.csv --out folded"
    assert "already knows 1 of these households" in command(again, status=2)
    assert "is folded" in command(f"{again} --refit")


def test_an_added_item_is_launched_by_a_whatif(command, replay):
    price = replay.prices.price[replay.prices.item_id.isin(replay.rivals)].mean()
    Path("new.csv").write_text(f"item_id,category,price\nnew,{replay.category},{price:.2f}\n")
    Path("launch.csv").write_text(f"item_id,price,available\nnew,{price:.2f},true\n")
    command("add-items --model model --items new.csv --out wider")
    command("whatif --model wider --panel panel --changes launch.csv --out out")
    items = pd.read_parquet("out/items.parquet").set_index("item_id")
    np.testing.assert_allclose(items.units_before[replay.rivals], replay.units()[replay.rivals], rtol=1e-3)
    assert items.units_before["new"] == 0
    assert 0.5 < items.units_after["new"] / items.units_after.mean() < 2


def test_report_covers_what_a_folder_holds_and_says_how_to_make_the_rest(command, cli_run):
    shutil.copytree(cli_run[0] / "run/elasticities", "elasticities")
    printed = command("report --run .")
    steepest = pd.read_parquet("elasticities/own.parquet").elasticity.min()
    assert f"by {steepest:+.1f}% for the most elastic item" in printed.replace("\N{MINUS SIGN}", "-")
    assert printed.splitlines()[-1] == f"The report is {Path('report.html').resolve()}"
    assert "nf-spark placebo --panel panel --out placebo" in Path("report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["prepare", "--out", "p"], "needs --conf"),
        (["run", "--conf", "absent.yaml", "--out", "r"], "Cannot read the settings file"),
        (["train", "--panel", "p", "--out", "m", "--preset", "papr"], "Did you mean 'paper'"),
        (["export", "--panel", "absent", "--out", "t"], "There is no panel at"),
        (["train", "--out", "m"], "--panel"),
    ],
)
def test_a_mistake_exits_with_status_2_and_no_traceback(tmp_path, arguments, message):
    done = call(*arguments, cwd=tmp_path)
    assert (done.returncode, list(tmp_path.iterdir())) == (2, [])
    assert message in done.stderr
    assert "Traceback" not in done.stderr


def test_a_missing_prerequisite_gets_one_sentence_each(tmp_path):
    script = ROOT / "scripts" / "check_prerequisites.py"
    done = subprocess.run([sys.executable, script], env={"PATH": str(tmp_path)}, capture_output=True, text=True)
    java, compiler = done.stderr.splitlines()
    assert done.returncode == 1
    assert "apt install openjdk-17" in java
    assert "apt install g++" in compiler
