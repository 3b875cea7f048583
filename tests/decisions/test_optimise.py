"""The step from a model to a price plan. test_price_plans.py and test_price_rules.py have the solver and the rules."""

import numpy as np
import pytest

import nf_spark as nf
from nf_spark.decisions.outlook.outlook import Outlook
from nf_spark.decisions.outlook.steady import Calibration, Steady
from nf_spark.estimators.demand import Demand
from tests.decisions.week import on_day, regular_prices, settings
from tests.panels import plain_panel

pytestmark = pytest.mark.usefixtures("in_process")


@pytest.fixture
def optimise(tiny_store_model, tiny_store_panel):
    return lambda out=None, **rules: nf.optimise(tiny_store_model, tiny_store_panel, out, settings(optimise=rules))


@pytest.mark.parametrize("by_zone", [False, True])
def test_forecast_and_whatif_take_the_plan_as_it_is(optimise, tiny_store_model, tiny_store_panel, tmp_path, by_zone):
    tables, arguments = optimise(tmp_path / "out", by_zone=by_zone), (tiny_store_model, tiny_store_panel)
    total, plan = tables["total"].iloc[0], tmp_path / "out/plan.csv"
    found = nf.forecast(*arguments, None, settings(), weeks=4, plan=plan)["total"].iloc[0]
    assert 0 < total.profit_change_lower < total.profit_change < total.profit_change_upper
    assert found.profit_baseline == pytest.approx(total.profit, rel=0.1)
    assert found.profit_lift == pytest.approx(total.profit_change, rel=0.25)
    assert nf.whatif(*arguments, plan, None, settings())["items"].changed.sum() == tables["plan"].item_id.nunique()
    assert tables["items"].profit_change.sum() == pytest.approx(total.profit_change)


def test_prices_start_from_todays_regular_ones_and_obey_the_rules(optimise, tiny_store_tables, tmp_path):
    (tmp_path / "rules.csv").write_text("item_id,locked\n00000004,yes\n")
    tables = optimise(by_zone=True, max_change=0.05, endings=[9], path=str(tmp_path / "rules.csv"))
    items, plan = tables["items"].set_index(["item_id", "zone"]), tables["plan"]
    np.testing.assert_allclose(items.old_price, regular_prices(tiny_store_tables)[items.index])
    assert len(plan) > 3
    assert (plan.price_change.abs() <= 0.05 + 1e-9).all()
    assert ((100 * plan.price).round() % 10 == 9).all()
    assert items.rule["00000004"].tolist() == ["locked"] * 2
    assert "00000004" not in set(plan.item_id)


def test_one_price_for_zones_that_differ_is_flagged(optimise):
    assert optimise()["plan"]["flags"].str.contains("zones_differ").any()


def test_a_plan_without_changes_is_a_forecast_at_regular_prices(optimise, tiny_store_model, tiny_store_panel, tmp_path):
    assert optimise(tmp_path / "out", max_change=0)["total"].profit_change[0] == 0
    found = nf.forecast(tiny_store_model, tiny_store_panel, None, settings(), plan=tmp_path / "out/plan.csv")
    assert found["total"].units_lift[0] == 0


def test_profit_needs_costs_and_revenue_does_not(tiny_store_tables, tmp_path):
    panel = plain_panel(
        tiny_store_tables | {"items": tiny_store_tables["items"].drop(columns="cost")}, tmp_path / "panel"
    )
    model = nf.train(panel, tmp_path / "model", settings(model={"preset": "nested"}))
    with pytest.raises(nf.NFSparkError, match=r"needs costs.*costs\.margin"):
        nf.optimize(model, panel, None, settings())
    total = nf.optimize(model, panel, None, settings(optimise={"objective": "revenue", "by_zone": True}))["total"].iloc[
        0
    ]
    assert total.revenue_change > 0
    assert np.isnan(total.profit_change)
    for name, table in nf.delist(model, panel, None, settings()).items():
        assert table.filter(like="profit").isna().all(axis=None), name
    with pytest.raises(nf.NFSparkError, match="needs costs"):
        nf.coupons(model, panel, None, settings(), budget=10)


@pytest.mark.parametrize("category", [0, 1, 3])
def test_the_closed_form_of_single_moves_equals_moving_each_item_in_turn(tiny_store_model, tiny_store_panel, category):
    view = Outlook.open(tiny_store_model, tiny_store_panel, nf.load_settings(), 1).category(category)
    steady, random = Steady.of(view, Calibration.of(view, np.inf), np.ones(view.width)), np.random.default_rng(0)
    before, shape = steady.regular, steady.regular.price.shape
    promotions = before.promotions | {"display": np.ones(shape, np.float32)}
    cut = random.uniform(0, 0.4, shape)
    after = type(before)(before.price * np.exp(-cut), random.random(shape) < 0.7, cut, promotions)
    fast = steady.demand.one_at_a_time(steady.trips, steady.worth(before))[1](after)
    slow = Demand.one_at_a_time(steady.demand, steady.trips, steady.worth(before))[1](after)
    assert np.abs(slow.own).max() > 0.01
    for ours, theirs in zip(fast, slow, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-4, atol=1e-6)


def test_a_margin_floor_holds_at_a_cost_that_rises_within_the_weeks(
    tiny_store_model, tiny_store_panel, tiny_store_tables, tmp_path
):
    highest = regular_prices(tiny_store_tables)["00000001"].max()
    (tmp_path / "costs.csv").write_text(f"item_id,date,cost\n00000001,{on_day(tiny_store_tables, 21)},{2 * highest}\n")
    chosen = settings(costs={"path": str(tmp_path / "costs.csv")}, optimise={"min_margin": 0})
    with pytest.raises(nf.NFSparkError, match="min_margin needs item '00000001'"):
        nf.optimise(tiny_store_model, tiny_store_panel, None, chosen)
