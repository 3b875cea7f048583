"""A pricing team's week on raw logs: `run`, its report and MLflow, and then each command."""

import json

import pandas as pd
import pytest
from mlflow import MlflowClient

import nf_spark as nf
from nf_spark.cli import main
from tests.helpers import QUICK

DECISIONS = ["forecast", "optimise", "promotions", "coupons", "delist"]
RARE = "rare"


@pytest.fixture(scope="module")
def week(spark, tmp_path_factory):
    """The shop has an item that sells too seldom for the panel, and as many lines again without a card."""
    folder = tmp_path_factory.mktemp("week")
    conf = nf.simulate(folder / "shop", households=80, items=10, categories=3, lines=9000, store=True)
    lines, products = (pd.read_csv(folder / f"shop/{name}.csv", dtype=str) for name in ("lines", "products"))
    lines = pd.concat([lines, lines.tail(200).iloc[::70].assign(item_id=RARE, quantity="2", amount="6")])
    pd.concat([lines, lines.assign(household_id=None)]).to_csv(folder / "shop/lines.csv", index=False)
    products.loc[len(products)] = {"item_id": RARE, "category": "C0000", "cost": "1"}
    products.to_csv(folder / "shop/products.csv", index=False)
    steps = "baselines=[]", "placebo=false", "target=false", "elasticities=false", "promotions=true", "delist=true"
    overrides = [*(f"run.{step}" for step in steps), "run.coupon_budget=50", "review.min_units=1", "currency=EUR"]
    overrides += ["tracking.experiment=week", "tracking.log_model=false", "intervals.draws=4"]
    overrides += [f"{name}={json.dumps(value)}" for name, value in QUICK.items() if name != "tracking"]
    nf.run(nf.load_settings(conf, overrides), folder / "run")
    return folder


def manifest(folder):
    return json.loads((folder / "_nf-spark.json").read_text())


def test_a_run_scores_one_model_and_decides_with_its_continuation(week):
    assert manifest(week / "run")["skipped"] == {}
    scored, final = manifest(week / "run/model"), manifest(week / "run/final-model")
    assert (scored["trained_on_test"], final["trained_on_test"]) == (False, True)
    assert {manifest(week / "run" / name)["model_id"] for name in DECISIONS} == {final["id"]}
    backtest = pd.read_csv(week / "run/forecast/backtest.csv")
    assert backtest.first_day[0] > scored["last_trained_day"]


def test_an_item_outside_the_model_gets_its_recent_mean_and_is_among_those_to_delist(week):
    items = pd.read_parquet(week / "run/forecast/items.parquet")
    rare = items[~items.in_model]
    assert set(rare.item_id) == {RARE}
    assert rare.units.mean() == pytest.approx(3 * 2 / 8, rel=0.15)
    assert (rare.profit / rare.units).tolist() == pytest.approx([2] * 4)
    assert pd.read_csv(week / "run/forecast/total.csv").all_sales_factor[0] == pytest.approx(2, rel=0.02)
    listed = pd.read_parquet(week / "run/delist/items.parquet").set_index("item_id").loc[RARE]
    assert listed["rank"] >= 1
    assert listed.profit_lost < listed.profit


def test_the_report_opens_with_the_price_plan_and_the_forecast(week):
    page = (week / "run/report.html").read_text(encoding="utf-8")
    opening = page[: page.index("</article>")]
    gain, revenue = (pd.read_csv(week / f"run/{name}/total.csv").iloc[0] for name in ("optimise", "forecast"))
    assert f"should change profit by {gain.profit_change:+,.0f} EUR (95% interval" in opening
    assert f"should spend {revenue.revenue:,.0f} EUR (90% interval" in opening
    assert "A forecast of the last 4 weeks was off by" in opening


def test_each_decision_is_a_child_of_the_run_with_its_dates(week):
    client = MlflowClient()
    runs = client.search_runs([client.get_experiment_by_name("week").experiment_id])
    steps = {run.data.tags["step"]: run for run in runs}
    for name in DECISIONS:
        assert steps[name].data.tags["mlflow.parentRunId"] == steps["run"].info.run_id
        assert steps[name].data.params["period.first_day"] == manifest(week / "run" / name)["first_day"]
    assert [one.path for one in client.list_artifacts(steps["coupons"].info.run_id, "coupons")] == ["coupons/total.csv"]


@pytest.mark.parametrize(
    ("command", "printed"),
    [
        ("optimize --weeks 2", "Over 2 weeks"),
        ("forecast --weeks 2 --plan run/optimise/plan.csv", "baseline"),
        ("promotions --set review.min_units=1", "All events"),
        ("coupons --budget 50", "The campaign"),
        ("delist", "lowest sellers"),
    ],
)
def test_a_command_prints_its_result_and_is_done_again_when_the_costs_change(
    week, command, printed, monkeypatch, capsys
):
    monkeypatch.chdir(week)
    monkeypatch.setattr("nf_spark.cli.console.show_progress", lambda: None)
    monkeypatch.setattr("nf_spark.cli.tune_garbage_collector", lambda: None)
    monkeypatch.setattr("signal.signal", lambda *_: None)
    shared = "--model run/final-model --panel run/panel --set costs.path=costs.csv --set tracking.enabled=false"

    def said():
        with pytest.raises(SystemExit, match="0"):
            main([*command.split(), *shared.split(), "--set", "intervals.draws=2", "--out", command.split()[0]])
        return capsys.readouterr().out

    (week / "costs.csv").write_text("item_id,cost\n00000001,1\n")
    assert printed in said()
    assert "is up to date" in said()
    (week / "costs.csv").write_text("item_id,cost\n00000001,1.25\n")
    assert printed in said()
