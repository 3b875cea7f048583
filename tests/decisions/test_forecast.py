import json

import numpy as np
import pandas as pd
import pytest

import nf_spark as nf
from nf_spark.decisions.forecasting.backtest import _regression
from nf_spark.decisions.forecasting.noise import Expected, bounds
from nf_spark.decisions.outlook.level import Stockpiling
from nf_spark.decisions.outlook.seasons import find_seasons, without_promotions
from tests.decisions.week import first_day_ahead, on_day, regular_prices, settings, sold
from tests.panels import plain_panel

pytestmark = pytest.mark.usefixtures("in_process")
ITEM = "00000001"


@pytest.fixture
def forecast(tiny_store_model, tiny_store_panel):
    def tables(plan=None, weeks=3, out=None, panel=tiny_store_panel, **sections):
        plan = plan if plan is None or not isinstance(plan, dict) else pd.DataFrame([plan])
        return nf.forecast(tiny_store_model, panel, out, settings(**sections), weeks=weeks, plan=plan)

    return tables


def test_every_item_has_each_block_of_seven_days_after_the_last_trip(forecast, tiny_store_tables, tmp_path):
    forecast(out=tmp_path / "out", currency="EUR")
    items = pd.read_parquet(tmp_path / "out/items.parquet")
    weeks = [(first_day_ahead(tiny_store_tables) + pd.Timedelta(weeks=n)).date() for n in range(3)]
    assert items.groupby("item_id").week.agg(list).to_dict() == dict.fromkeys(tiny_store_tables["items"].item_id, weeks)
    for name in ("units", "revenue", "profit"):
        assert items[name].between(items[f"{name}_lower"], items[f"{name}_upper"]).all()
        assert (items[f"{name}_lift"] == 0).all()
    assert set(pd.read_csv(tmp_path / "out/categories.csv").currency) == {"EUR"}


def test_money_is_at_each_zones_regular_price_and_the_tables_add_up(forecast, tiny_store_tables):
    tables, cost = forecast(), tiny_store_tables["items"].set_index("item_id").cost
    zones = (
        tables["zones"]
        .astype({"item_id": str, "zone": str})
        .join(regular_prices(tiny_store_tables), ["item_id", "zone"])
    )
    np.testing.assert_allclose(zones.revenue, zones.units * zones.regular_price, rtol=1e-5)
    np.testing.assert_allclose(zones.profit, zones.units * (zones.regular_price - zones.item_id.map(cost)), rtol=1e-5)
    for name in ("items", "zones", "categories", "weeks"):
        assert tables[name].profit.sum() == pytest.approx(tables["total"].profit[0], rel=1e-5)


def test_a_promotion_lifts_its_week_takes_from_rivals_and_leaves_earlier_weeks_alone(forecast, tiny_store_tables):
    dates = {"start": on_day(tiny_store_tables, 7), "end": on_day(tiny_store_tables, 13)}
    items = forecast({"item_id": ITEM, "price_factor": 0.7, "display": 1, **dates})["items"]
    np.testing.assert_allclose(items.units_baseline, forecast()["items"].units, rtol=1e-9)
    lift = items.pivot_table("units_lift", "week", "item_id")
    rivals = items.item_id[(items.category == "C0000") & (items.item_id != ITEM)].unique()
    np.testing.assert_allclose(lift.iloc[0], 0, atol=1e-9)
    assert lift[ITEM].iloc[1] > 0 > lift[rivals].iloc[1].max()
    assert (lift.drop(columns=[ITEM, *rivals]) == 0).all(axis=None)
    price = items[items.item_id == ITEM].price.to_numpy()
    assert price[1] == pytest.approx(0.7 * price[0], rel=0.05)


def test_an_item_that_is_off_sale_in_one_zone_sells_only_in_the_other(forecast):
    zones = forecast({"item_id": ITEM, "available": False, "zone": "Z0"})["zones"]
    own = zones[zones.item_id == ITEM]
    assert set(own.zone[own.units > 0]) == {"Z1"}
    assert (own.units_lift[own.zone == "Z0"] < 0).all()


def test_the_level_follows_the_panels_last_weeks_without_a_fit(forecast, tiny_store_tables, tmp_path):
    choices = tiny_store_tables["choices"]
    late = pd.to_datetime(choices.date) >= first_day_ahead(tiny_store_tables) - pd.Timedelta(weeks=12)
    doubled = choices.assign(quantity=choices.quantity * (1 + late))
    panel = nf.Panel(plain_panel(tiny_store_tables | {"choices": doubled}, tmp_path / "panel"))
    assert 1.7 < forecast(panel=panel)["total"].units[0] / forecast()["total"].units[0] < 2.6


def test_one_bulk_purchase_does_not_raise_the_forecast(forecast, tiny_store_tables, tmp_path):
    choices = tiny_store_tables["choices"].copy()
    choices.loc[choices.index[choices.item_id == ITEM][-3], "quantity"] = 500
    panel = nf.Panel(plain_panel(tiny_store_tables | {"choices": choices}, tmp_path / "panel"))
    assert forecast(panel=panel)["total"].units[0] == pytest.approx(forecast()["total"].units[0], rel=0.1)


def test_without_costs_there_is_no_profit_and_a_stated_margin_is_flagged(tiny_store_tables, tmp_path):
    panel = plain_panel(
        tiny_store_tables | {"items": tiny_store_tables["items"].drop(columns="cost")}, tmp_path / "panel"
    )
    model = nf.train(panel, tmp_path / "model", settings(model={"preset": "mnl"}))
    bare = nf.forecast(model, panel, None, settings())
    assert bare["items"].profit.isna().all()
    assert bare["total"].profit.isna().all()
    assumed = nf.forecast(model, panel, None, settings(costs={"margin": 0.25}))
    assert assumed["total"].profit[0] == pytest.approx(0.25 * assumed["total"].revenue[0], rel=0.05)
    assert assumed["items"]["flags"].str.contains("assumed_cost").all()
    recent = sold(tiny_store_tables).query("split in ('test', 'unscored')")
    weekly = recent.quantity.sum() / 3
    assert 0.5 * weekly < bare["total"].units[0] / 4 < 1.1 * weekly, "a logit's purchases must become units"


def test_demand_stops_growing_at_a_price_far_below_any_that_was_seen(forecast):
    usual, tenth, hundredth = (
        forecast({"item_id": ITEM, "price_factor": factor})["items"].query("item_id == @ITEM")
        for factor in (1, 0.1, 0.01)
    )
    assert usual.units.sum() < tenth.units.sum() == pytest.approx(hundredth.units.sum())
    assert tenth.revenue.sum() == pytest.approx(10 * hundredth.revenue.sum())


def test_a_dated_cost_applies_from_its_week(forecast, tiny_store_tables, tmp_path):
    (tmp_path / "costs.csv").write_text(f"item_id,date,cost\n{ITEM},{on_day(tiny_store_tables, 7)},0.5\n")
    own = forecast(costs={"path": str(tmp_path / "costs.csv")})["items"].query("item_id == @ITEM")
    listed = tiny_store_tables["items"].set_index("item_id").cost[ITEM]
    np.testing.assert_allclose((own.revenue - own.profit) / own.units, [listed, 0.5, 0.5])


def test_a_far_price_is_flagged_on_its_row_here_and_in_a_whatif(forecast, tiny_store_model, tiny_store_panel):
    for factor, flagged in ((10, [ITEM]), (1.05, [])):
        plan = pd.DataFrame({"item_id": [ITEM], "price_factor": factor})
        for items in (
            forecast(plan)["items"],
            nf.whatif(tiny_store_model, tiny_store_panel, plan, None, settings())["items"],
        ):
            assert list(items.item_id[items["flags"].str.contains("far_price")].unique()) == flagged


def test_a_failed_placebo_test_is_flagged_on_its_categorys_rows(forecast, tiny_store_panel, tmp_path):
    tests = nf.placebo(tiny_store_panel, tmp_path / "placebo", settings(placebo={"level": 0.5}))
    items = forecast(outlook={"placebo": str(tmp_path / "placebo")})["items"]
    assert (
        set(items.category[items["flags"].str.contains("failed_placebo")]) == set(tests.category[tests.failed]) != set()
    )


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (f"{ITEM},2,,\nTotal,2,,", r"line 3 of .*a row of totals"),
        ("1,2,,", "line 2 .* were leading zeros lost"),
        (f"{ITEM},-2,,", "line 2 .* above zero"),
        (f"{ITEM},2,2020-01-01,2020-01-07", "line 2 .* the dates miss the forecast"),
        (f"{ITEM},2,,\n{ITEM},3,,", "Both line 2 .* and line 3"),
    ],
)
def test_a_bad_plan_names_its_row(forecast, tmp_path, rows, message):
    (tmp_path / "plan.csv").write_text(f"item_id,price,start,end\n{rows}\n")
    with pytest.raises(nf.NFSparkError, match=message):
        forecast(tmp_path / "plan.csv", out=tmp_path / "out")
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("weeks", [0, 53, 1.5])
def test_weeks_must_be_a_whole_number_within_a_year(forecast, weeks):
    with pytest.raises(nf.NFSparkError, match="weeks must be a whole number"):
        forecast(weeks=weeks)


def test_the_backtest_counts_what_the_receipts_sold_in_the_weeks_that_the_model_has_not_seen(
    forecast, tiny_store_tables, tmp_path
):
    table = forecast(weeks=4, out=tmp_path / "out", forecast={"backtest": True})["backtest"].set_index("method")
    lines, start = sold(tiny_store_tables), first_day_ahead(tiny_store_tables) - pd.Timedelta(weeks=3)
    assert (table.first_day == start.date()).all()
    assert table.units["model"] == pytest.approx(lines.quantity[lines.date >= start].sum())
    before = lines.quantity[lines.date.between(start - pd.Timedelta(weeks=8), start, "left")].sum()
    assert table.predicted_units["moving average"] == pytest.approx(before * 3 / 8)
    assert any("no precedent" in note for note in json.loads((tmp_path / "out/_nf-spark.json").read_text())["notes"])


def test_a_holiday_and_a_season_of_last_year_return():
    days = pd.date_range("2022-01-03", "2023-12-17")
    trips = np.where((days.month == 12) & (days.day == 25), 0, 1000.0)
    rate = np.column_stack([np.where(days.month == 1, 0.4, 0.2), np.full(len(days), 0.2)])
    purchases = np.random.default_rng(0).poisson(trips[:, None] * rate)
    seasons = find_seasons(trips, purchases, (days[0] - pd.Timestamp(0)).days, 5, "US")
    assert seasons.trips[7] < 10
    np.testing.assert_allclose(np.delete(seasons.trips, 7), 1000, rtol=0.05)
    np.testing.assert_allclose(seasons.factor[-7:].mean(0) / seasons.factor[len(days) - 14], [2, 1], rtol=0.12)
    assert "Christmas Day" in seasons.holidays[1]
    assert seasons.unprecedented == [""] * 5


def test_promotions_are_taken_out_of_a_season_and_the_season_stays():
    random, trips = np.random.default_rng(0), np.full(364, 1000.0)
    cut, season = 0.2 * (random.random(52) < 0.3).repeat(7), np.where(np.arange(364) < 182, 0.2, 0.4)
    purchases = random.poisson(trips * season * np.exp(3 * cut))
    plain = without_promotions(trips, np.stack([purchases, purchases * cut, 0 * cut])[..., None])[:, 0] / season
    assert plain[cut > 0].mean() == pytest.approx(plain[cut == 0].mean(), rel=0.03)
    assert plain[:182].mean() == pytest.approx(plain[182:].mean(), rel=0.03)


def test_stockpiling_takes_back_its_share_of_a_lift():
    stock, demand = Stockpiling(np.array([0, 0.3, 0.2]), usual=1.0), np.array([1, 2.0, *[1] * 30])
    units = demand * stock.factors(demand)
    np.testing.assert_allclose(units[:4], [1, 2, 0.7, 1 - 0.2 + 0.3 * 0.3])
    assert (units - 1).sum() == pytest.approx(1 / 1.5)
    assert 2 * stock.lasting(np.array(2.0)) == pytest.approx(1 + 1 / 1.5)


@pytest.mark.parametrize("shock", [0.1, 0.5])
def test_intervals_that_are_calibrated_on_some_weeks_hold_on_others(shock):
    random = np.random.default_rng(0)
    mean = np.tile(random.uniform(5, 60, 2000), (4, 1))
    past, later = (random.poisson(mean * random.gamma(shock**-2, shock**2, mean.shape)) for _ in range(2))
    expected = Expected.of(mean, 0 * mean, np.ones(2000), np.zeros(2000))
    lower, upper = bounds(mean, expected.variance(expected.calibrated_shock(past, np.array(True), 0.9)), True, 0.9)
    assert 0.88 < np.mean((lower <= later) & (later <= upper)) < 0.93


def test_the_backtests_regression_finds_an_elasticity_and_is_not_thrown_by_a_stray_price():
    price = np.append(np.tile([1.0, 0.5], 20), [1, 0.5, 0.001])[:, None]
    np.testing.assert_allclose(_regression(100 / price[:40] ** 2, np.log(price))[:, 0], [100, 400, 400], rtol=0.02)
