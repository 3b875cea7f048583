"""Scores and the reconciliation on a store panel, against the same figures worked out in pandas."""

import shutil

import numpy as np
import pandas as pd
import pytest
from mlflow import MlflowClient

import nf_spark as nf
from nf_spark.cli import console
from nf_spark.evaluation import sample
from nf_spark.evaluation.events import EVENTS, find_events
from nf_spark.reporting.page import findings
from tests.evaluation.store import COUNTING, FIRST_TEST_DAY, PACK, PAID, InPacks, store_panel, store_tables
from tests.helpers import TRIP, UNTRACKED, day, shelves
from tests.panels import plain_panel
from tests.reporting.made_up import words

OCCASION = [*TRIP, "category"]


@pytest.fixture(scope="module")
def tables():
    return store_tables()


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    return tmp_path_factory.mktemp("store")


@pytest.fixture(scope="module")
def panel(tables, run):
    return store_panel(tables, run / "panel")


@pytest.fixture(scope="module")
def result(panel, run):
    return nf.evaluate(InPacks(COUNTING), panel, run / "evaluation", UNTRACKED)


@pytest.fixture(scope="module")
def rows(tables):
    """By trip and item. `picked` is the chance that the item is the one picked among its category's lines."""
    predicted = nf.load_model(COUNTING).predict(tables["trips"], tables["prices"], tables["availability"])
    rows = shelves(tables).merge(predicted).merge(tables["choices"], how="left").fillna({"quantity": 0, "price": 0})
    lines = rows.groupby(OCCASION).bought.transform("sum")
    assert (lines[rows.bought] > 1).mean() > 0.3
    rows["picked"] = rows.bought / lines.clip(lower=1)
    chance = rows.probability.clip(lower=1e-12)
    rows["bernoulli"] = rows.picked * np.log(chance) + (1 - rows.picked) * np.log(1 - chance)
    rows["error"] = rows.picked * (1 - chance) ** 2 + (1 - rows.picked) * chance**2
    return rows


def test_every_line_counts_for_its_item_a_category_counts_once_and_unscored_trips_never(result, rows):
    test = rows[rows.split == "test"]
    lines, occasions = test[test.bought], test.groupby(OCCASION)[["picked", "probability"]].sum()
    item = np.log(lines.probability / lines.category_probability).groupby(lines.category).sum()
    chosen = occasions.probability.where(occasions.picked > 0, 1 - occasions.probability)
    category, purchases = np.log(chosen).groupby("category").sum(), lines.groupby("category").size()
    assert result["fit"].split.tolist() == ["train", "validation", "test"]
    found = result["fit"].iloc[-1]
    assert found.purchases == len(lines)
    expected = np.array([item.sum(), category.sum(), test.error.sum()]) / len(lines)
    assert [found.item_ll, found.category_ll, found.squared_error] == pytest.approx(expected)
    assert found.predicted_over_actual == pytest.approx(occasions.probability.sum() / (occasions.picked > 0).sum())
    by_category = result["fit_by_category"].set_index("category")
    np.testing.assert_allclose(by_category.log_likelihood, (item + category) / purchases)
    np.testing.assert_allclose(by_category.squared_error, test.groupby("category").error.sum() / purchases)
    deciles = result["fit_by_item_popularity"]
    assert deciles.log_likelihood @ deciles.purchases == pytest.approx(test.bernoulli.sum())


def test_event_scores_are_means_over_the_line_that_is_picked(result, rows):
    pairs = rows[(rows.split == "test") & rows.date.map(lambda date: date.weekday() in (1, 2))]
    offered = rows.groupby(["zone", "item_id", "date"]).available.first()
    # An item that no trip saw on one day of the pair is taken from the other.
    other_day = pairs.date.map(lambda date: date + pd.Timedelta(days=3 - 2 * date.weekday()))
    both = offered.reindex(pd.MultiIndex.from_arrays([pairs.zone, pairs.item_id, other_day])).ne(False).to_numpy()
    scores = pairs.bernoulli[pairs.available & both]
    found = result["counterfactuals"].query("event == 'all' and items == 'all'").iloc[0]
    assert (found.observations, found.log_likelihood) == pytest.approx((len(scores), scores.mean()))


def test_an_item_whose_promotion_changes_is_no_bystander_of_anothers_price(tables, tmp_path):
    prices = pd.DataFrame({"item_id": tables["items"].item_id, "date": day(1), "price": 2.0})
    prices.loc[len(prices)] = "000", day(24), 1.0
    panel = plain_panel(tables | {"prices": prices}, tmp_path / "panel")
    tuesday = (day(23) - pd.Timestamp(0).date()).days
    events = find_events(panel, np.array([0]), np.array([tuesday]), 0.1)[EVENTS.index("cross_price"), 0]
    assert panel.items.item_id[events].tolist() == ["002", "003", "004", "006"]


def test_never_buyers_are_judged_on_their_first_test_trip_and_bought_nothing_before(result, rows):
    first = rows[rows.split == "test"].loc[lambda test: test.date == test.groupby("household_id").date.transform("min")]
    earlier = rows[rows.date < day(FIRST_TEST_DAY)].groupby(["household_id", "item_id"]).bought.sum().rename("before")
    trained = first.household_id.isin(rows.household_id[rows.split == "train"])
    never = first[trained & first.available].join(earlier, ["household_id", "item_id"]).query("before == 0")
    never = never[never.groupby("item_id").before.transform("size") >= 10]
    found = result["never_buyers"].query("level == 'item'")
    assert found.trips.sum() == found.pairs.sum() == len(never) > 0
    assert found.purchase_rate @ found.trips == pytest.approx(never.picked.sum())


def test_units_and_revenue_are_reconciled_over_everyones_trips_by_category_and_week(result, rows):
    late = rows[rows.date >= day(FIRST_TEST_DAY)]
    late = late.assign(
        week=late.date.map(lambda date: str(day(FIRST_TEST_DAY + (date - day(FIRST_TEST_DAY)).days // 7 * 7))),
        purchases=late.bought,
        units=late.quantity,
        revenue=PAID * late.quantity * late.price,
        shelf_revenue=late.quantity * late.price,
        predicted_units=PACK * late.probability,
        predicted_revenue=PACK * late.probability * late.price,
    )
    columns = ["purchases", "units", "revenue", "shelf_revenue", "predicted_units", "predicted_revenue"]
    expected = late.groupby(["category", "week"])[columns].sum()
    pd.testing.assert_frame_equal(result["reconciliation_by_week"].set_index(["category", "week"])[columns], expected)

    total, by_category, days = expected.sum(), expected.groupby("category").sum(), 43 - FIRST_TEST_DAY
    bridge = [total.revenue + 80 * days, total.revenue + 30 * days, *total[[*columns[2:4], "predicted_revenue"]]]
    assert result["bridge"].revenue.tolist() == pytest.approx(bridge)
    assert result["bridge"].units.iloc[0] == pytest.approx(total.units + 1010 * days)
    found = result["reconciliation"].iloc[0]
    assert found.modelled_revenue_share == pytest.approx(bridge[2] / bridge[0])
    for name in ("units", "revenue"):
        assert found[f"{name}_error"] == pytest.approx(total[f"predicted_{name}"] / total[name] - 1)
        errors = by_category[f"predicted_{name}"] / by_category[name] - 1
        assert found[f"median_category_{name}_error"] == pytest.approx(errors.abs().median())
    assert (found.sold_in, found.predicted_in, found.note) == ("units", "units", "")


def test_a_sample_with_every_unit_is_exact_and_a_thin_one_is_unbiased(result, panel, tmp_path, monkeypatch):
    def scores(**settings):
        return nf.evaluate(InPacks(COUNTING), panel, tmp_path / "scores", {**UNTRACKED, "evaluate": settings})

    thin = pd.concat(scores(sample=0.15, seed=seed)["reconciliation"] for seed in range(8))
    exact = result["reconciliation"].iloc[0]
    assert thin.estimated.all()
    assert thin.median_category_units_error.isna().all()
    assert thin.units.tolist() == pytest.approx([exact.units] * 8)
    assert abs(thin.predicted_units.mean() - exact.predicted_units) < 3 * thin.predicted_units.sem()
    monkeypatch.setattr(sample, "_MAX_CELLS", 100)
    monkeypatch.setattr(sample, "_EARLIER_SPLITS", 0.2)
    whole = scores()
    for name in ("fit_by_category", "reconciliation", "reconciliation_by_week"):
        pd.testing.assert_frame_equal(whole[name].drop(columns="scored"), result[name].drop(columns="scored"))


def test_a_large_store_scores_its_test_split_exactly_and_saves_on_the_rest(result, panel, tmp_path, monkeypatch):
    monkeypatch.setattr(sample, "_STORE_EARLIER_CELLS", 15 * panel.total("validation_trips"))
    monkeypatch.setattr(sample, "_STORE_ITEM_WEEKS", 10)
    found = nf.evaluate(InPacks(COUNTING), panel, tmp_path / "scores", UNTRACKED)
    assert found["fit"].scored.tolist() == ["sample", "all", "all"]
    pd.testing.assert_frame_equal(found["fit"][1:], result["fit"][1:])
    train, exact = found["fit"].iloc[0], result["fit"].iloc[0]
    assert 0 < abs(train.total_ll - exact.total_ll) < 3 * train.total_ll_se
    for name in ("personalisation", "reconciliation"):
        pd.testing.assert_frame_equal(found[name], result[name])
    assert found["counterfactuals"].query("level == 'aggregate'").note.str.startswith("too many").all()
    asked = nf.evaluate(InPacks(COUNTING), panel, tmp_path / "scores", {**UNTRACKED, "evaluate": {"sample": 1}})
    pd.testing.assert_frame_equal(asked["counterfactuals"], result["counterfactuals"])


def test_the_report_and_the_console_lead_with_the_reconciliation(result, run, capsys):
    row = result["reconciliation"].iloc[0]
    first = findings(run)[0].replace("\N{MINUS SIGN}", "-")
    assert first.startswith(f"The model covers {row.modelled_revenue_share:.1%} of the revenue from 2024-01-23 to ")
    assert f"units are off by {row.units_error:+.1%} and revenue by {row.revenue_error:+.1%}" in first
    page = words(nf.report(run, UNTRACKED))
    assert f"All receipts {result['bridge'].units[0]:,.0f} {result['bridge'].revenue[0]:,.0f} 100.0%" in page
    assert "Items Categories Units Revenue" in page
    console.show_scores(result)
    assert f"{row.revenue_error:+.1%}" in capsys.readouterr().out


def metrics_of(model, panel, out):
    tables = nf.evaluate(model, panel, out / "evaluation", {"tracking": {"experiment": out.name}})
    client = MlflowClient()
    (logged,) = client.search_runs([client.get_experiment_by_name(out.name).experiment_id])
    return tables["reconciliation"].iloc[0], logged.data.metrics


def test_a_model_without_quantities_is_set_against_the_units_sold_and_says_so(panel, result, tmp_path):
    row, metrics = metrics_of(COUNTING, panel, tmp_path)
    in_packs = result["reconciliation"].iloc[0]
    assert metrics["test/units_error"] == pytest.approx(in_packs.predicted_units / PACK / in_packs.units - 1)
    assert metrics["test/modelled_revenue_share"] == row.modelled_revenue_share
    assert metrics["test/median_category_revenue_error"] == row.median_category_revenue_error
    assert "A model without quantities predicts purchases" in findings(tmp_path)[0]


def test_a_panel_without_quantities_does_not_call_its_purchases_sales(tmp_path):
    shutil.copytree(COUNTING.with_name("panel"), tmp_path / "panel")
    row, metrics = metrics_of(COUNTING, tmp_path / "panel", tmp_path)
    assert (row.sold_in, row.units) == ("purchases", 112)
    assert metrics["test/purchases_error"] == pytest.approx(metrics["test/predicted_over_actual"] - 1)
    assert not [name for name in metrics if "units" in name or "revenue" in name]
    page = words(nf.report(tmp_path, UNTRACKED))
    assert "does not say what share of the shop's revenue it holds" in page
    assert '"units" are purchases and not what was sold' in page


def test_trips_that_share_their_days_with_others_are_not_set_against_the_days_receipts(tables, tmp_path):
    trips = tables["trips"].assign(split=lambda trips: trips.split.replace("unscored", "train"))
    panel = store_panel(tables | {"trips": trips}, tmp_path / "panel")
    found = nf.evaluate(COUNTING, panel, tmp_path / "scores", UNTRACKED)
    row, paid = found["reconciliation"].iloc[0], panel.table("sales").to_pandas().revenue.sum()
    assert found["bridge"].step.tolist() == ["shelf_prices", "predicted"]
    assert row.units == tables["choices"].merge(trips).query("split == 'test'").quantity.sum()
    assert (row.share_of, row.modelled_revenue_share) == ("the whole log", pytest.approx(paid / (paid + 80 * 42)))
