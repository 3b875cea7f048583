"""`update`: a model continued on a newer panel, and its report."""

import datetime
import logging

import numpy as np
import pandas as pd
import pytest

import nf_spark as nf
from nf_spark.cli import app
from nf_spark.model.category_stage import CategoryStage
from nf_spark.model.item_stage import ItemStage
from nf_spark.steps.update import continue_fit
from nf_spark.tables.csv_files import read_csv
from nf_spark.training import continuation
from tests.helpers import QUICK, ROOT, TRIP, UNTRACKED, files_in, value_on
from tests.panels import plain_panel
from tests.stores import predicted

HELD_OUT = UNTRACKED | {"update": {"test_weeks": False}}
WEEK = datetime.timedelta(weeks=1)
NEW_HOUSEHOLDS, NEW_ITEM = ["0000002", "0000005"], "00000000"


@pytest.fixture(scope="module")
def earlier(tiny_store_tables):
    """The store four weeks earlier, without two households, an item, a category and a feature, and with one household
    and one item that have other ids.
    """
    tables, trips = dict(tiny_store_tables), tiny_store_tables["trips"]
    first_test = trips.date[trips.split == "test"].min() - 4 * WEEK
    trips = trips[(trips.date < first_test + WEEK) & ~trips.household_id.isin(NEW_HOUSEHOLDS)]
    tables["trips"] = trips.assign(split=trips.split.mask(trips.date >= first_test, "test"))
    tables["choices"] = tables["choices"].merge(trips[TRIP])
    tables["households"] = tables["households"][tables["households"].household_id.isin(trips.household_id)]
    tables["promotions"] = tables["promotions"].drop(columns="display")
    kept = tables["items"].query("item_id != @NEW_ITEM and category != 'C0002'").item_id
    tables = {name: one[one.item_id.isin(kept)] if "item_id" in one else one for name, one in tables.items()}
    renamed = {"household_id": {"0000007": "gone"}, "item_id": {"00000004": "gone"}}
    return {name: one.replace(renamed) for name, one in tables.items()}


@pytest.fixture(scope="module")
def old(earlier, tmp_path_factory):
    folder = tmp_path_factory.mktemp("update")
    return nf.train(plain_panel(earlier, folder / "panel", shards=2), folder / "old", QUICK)


@pytest.fixture(scope="module")
def forecast(tiny_store_tables, tmp_path_factory):
    """Twice the sales of the last two weeks, a week that is still to come, and an item that the panel lacks."""
    lines = tiny_store_tables["choices"].merge(tiny_store_tables["trips"])
    start = tiny_store_tables["trips"].date.max() - 2 * WEEK + datetime.timedelta(days=1)
    lines = lines.assign(revenue=lines.quantity * value_on(lines, tiny_store_tables["prices"], "price"))
    lines = lines[lines.date >= start].assign(
        week=lambda rows: [start + (day - start) // WEEK * WEEK for day in rows.date]
    )
    rows = lines.groupby(["item_id", "week"]).agg(units=("quantity", "sum"), revenue=("revenue", "sum")).reset_index()
    rows[["units", "revenue"]] *= 2
    rows = pd.concat([rows, rows[:1].assign(week=start + 2 * WEEK), rows[:1].assign(item_id="other", units=0)])
    # Only the first week's intervals hold the sales.
    rows = rows.assign(units_lower=rows.units * np.where(rows.week == start, 0.4, 0.6), units_upper=rows.units)
    rows.assign(in_model=True).to_parquet((folder := tmp_path_factory.mktemp("forecast")) / "items.parquet")
    return folder


@pytest.fixture(scope="module")
def updated(old, tiny_store_panel, forecast):
    before = files_in(old.path)
    found = nf.update(old, tiny_store_panel, old.path.with_name("new"), UNTRACKED, forecast=forecast)
    assert files_in(old.path) == before
    return found


def table(model, name):
    return read_csv(model.path / "update" / f"{name}.csv")


@pytest.mark.parametrize("kernels", ["fast", "reference"])
def test_it_scores_as_a_fresh_fit_does(old, tiny_store_panel, tiny_store_model, tmp_path, kernels, caplog):
    model = nf.update(old, tiny_store_panel, tmp_path / "model", HELD_OUT | {"train": {"kernels": kernels}})
    assert model.manifest["last_trained_day"] == tiny_store_model.manifest["last_trained_day"]
    fit = nf.evaluate([model, tiny_store_model], tiny_store_panel, tmp_path / "scores", UNTRACKED)["fit"]
    ours, fresh = fit.query("split == 'test'").total_ll
    assert ours > fresh - 0.02
    assert "flatter" not in caplog.text


def test_it_takes_in_what_is_new_and_drops_what_is_gone(updated, tiny_store_tables):
    assert updated.knows(np.array([*NEW_HOUSEHOLDS, "gone"], object)).tolist() == [True, True, False]
    assert updated.items.item_id.tolist() == tiny_store_tables["items"].item_id.tolist()
    changes, added = table(updated, "changes").set_index("what"), (tiny_store_tables["items"].category == "C0002").sum()
    assert changes[["new", "gone"]].T.to_dict("list") == {
        "households": [3, 1],
        "items": [2 + added, 1],
        "categories": [1, 0],
        "zones": [0, 0],
        "promotion features": [1, 0],
    }
    sold = tiny_store_tables["choices"].groupby("item_id").quantity.sum()
    units = predicted(updated, tiny_store_tables).groupby("item_id").units.sum()
    assert units[NEW_ITEM] == pytest.approx(sold[NEW_ITEM], rel=0.2)


def test_the_start_is_the_old_model_under_its_new_numbers(old, tiny_store_panel, tmp_path, monkeypatch):
    monkeypatch.setattr(continuation, "_take_passes", lambda *_: 0.0)
    monkeypatch.setattr(continuation.Newton, "apply", lambda *_: None)
    new = continue_fit(old, tiny_store_panel, tmp_path / "model", nf.load_settings(UNTRACKED))

    def by(model, tensor, keys):
        return pd.DataFrame(model.tensors[tensor], keys(model))

    for tensor, keys in {
        "item.attributes.mean": lambda model: model.items.item_id,
        "item.slope_category.log_std": lambda model: model.catalogue.categories.category,
        "category.timing_category.mean": lambda model: model.catalogue.categories.category,
    }.items():
        before = by(old, tensor, keys).drop("gone", errors="ignore")
        np.testing.assert_array_equal(by(new, tensor, keys).loc[before.index], before)
    mailers = [
        pd.Series(one.tensors["item.promotion_overall.mean"][0], one.promotion_features)["mailer=front"]
        for one in (old, new)
    ]
    assert mailers[0] == mailers[1] != 0
    ids, names = (
        np.array(["0000011", "0000003"], object),
        [f"{one.name}.taste.mean" for one in (ItemStage, CategoryStage)],
    )
    assert new.households.take(ids).select(names) == old.households.take(ids).select(names)
    assert not (new.path / "update").exists()


def test_all_weeks_train_it_and_evaluate_says_so(updated, tiny_store_panel, tiny_store_tables, tmp_path, caplog):
    trips = tiny_store_tables["trips"]
    assert updated.manifest["last_trained_day"] == trips.date.max().isoformat()
    assert updated.households.trips().sum() == (trips.split != "validation").sum()
    stored = updated.households.take(updated.households.ids.to_numpy())["history.day"].to_pylist()
    assert sum(map(len, stored)) == len(trips)
    nf.evaluate(updated, tiny_store_panel, tmp_path / "scores", UNTRACKED)
    assert f"new was trained on purchases up to {trips.date.max()}" in caplog.text


def test_the_old_model_is_scored_on_the_new_weeks(updated, old, earlier, tiny_store_tables):
    tables = {
        name: one[one.item_id.isin(old.items.item_id)] if "item_id" in one else one
        for name, one in tiny_store_tables.items()
    }
    tables["promotions"] = tables["promotions"].drop(columns="display")
    trips = tables["trips"][tables["trips"].household_id.isin(earlier["trips"].household_id)]
    new = trips[trips.date > datetime.date.fromisoformat(old.manifest["last_trained_day"])]
    weeks = table(updated, "new_weeks")
    assert (weeks.trips.sum(), weeks.week[0]) == (len(new), new.date.min().isoformat())
    assert weeks.sold.sum() == pytest.approx(tables["choices"].merge(new).quantity.sum())
    # `predict` is given no one else's sales, so its recent demand differs a little.
    expected = predicted(old, tables | {"trips": trips}).merge(new[TRIP]).units.sum()
    assert weeks.predicted.sum() == pytest.approx(expected, rel=0.05)


def test_the_elasticities_are_those_of_the_models(updated, tiny_store_panel, tmp_path):
    moved = table(updated, "elasticities").set_index("item_id")
    own = nf.elasticities(updated, tiny_store_panel, tmp_path / "own", UNTRACKED | {"intervals": {"draws": 2}})["own"]
    assert NEW_ITEM not in moved.index
    np.testing.assert_allclose(moved.after, own.set_index("item_id").elasticity[moved.index], rtol=0.2)


def test_the_forecast_is_checked_on_the_complete_weeks(updated):
    weeks = table(updated, "forecast_weeks")
    np.testing.assert_allclose(weeks[["units_error", "revenue_error"]], np.ones((2, 2)), rtol=1e-5)
    assert (weeks.within_interval / weeks.steady_rows).tolist() == [1, 0]
    assert "In 2 of its 3 weeks, the forecast was off by +100.0% in units" in " ".join(
        updated.manifest["update"]["notes"]
    )


def test_much_new_data_calls_for_a_fresh_fit_and_none_does_not(updated, tiny_store_model, tiny_store_panel, tmp_path):
    assert updated.manifest["update"]["fit_afresh"]
    assert "since the last fresh fit" in updated.manifest["update"]["notes"][-1]
    again = nf.update(tiny_store_model, tiny_store_panel, tmp_path / "again", HELD_OUT).manifest["update"]
    assert (again["fit_afresh"], again["new_share"]) == (False, 0)


@pytest.mark.parametrize("name", ["model", "counting"])
def test_a_released_study_model_is_updated_by_the_command(name, tmp_path, capsys, caplog):
    stored, out = ROOT / "tests/formats/v1", tmp_path / "model"
    arguments = ["--model", stored / name, "--panel", stored / "panel", "--out", out, "--set", "tracking.enabled=false"]
    app(["update", *map(str, arguments)], standalone_mode=False)
    assert "The model is now trained up to 2024-02-11" in capsys.readouterr().out
    scores = nf.evaluate([out, stored / name], stored / "panel", tmp_path / "scores", UNTRACKED)["fit"]
    new, before = scores.query("split == 'test'").total_ll
    assert new > before
    assert "was trained on the test trips too" in caplog.text


def test_the_report_is_logged_with_the_fit(tiny_store_model, tiny_store_panel, tmp_path):
    from mlflow import MlflowClient

    model = nf.update(tiny_store_model, tiny_store_panel, tmp_path / "model", {"tracking": {"log_model": False}})
    client, run = MlflowClient(), model.manifest["mlflow_run"]
    weeks, metrics = table(model, "new_weeks"), client.get_run(run).data.metrics
    assert metrics["update/old_sales_error"] == pytest.approx(weeks.predicted.sum() / weeks.sold.sum() - 1)
    assert "update/notes.txt" in {one.path for one in client.list_artifacts(run, "update")}


def test_two_workers_update_as_one_does(spark, old, updated, tiny_store_panel, tiny_store_tables, tmp_path):
    two = continue_fit(old, tiny_store_panel, tmp_path / "two", nf.load_settings(UNTRACKED, ["train.workers=2"]))
    assert two.manifest["update"]["new_share"] == pytest.approx(updated.manifest["update"]["new_share"])
    ours, theirs = (predicted(one, tiny_store_tables).groupby("item_id").units.sum() for one in (two, updated))
    np.testing.assert_allclose(ours, theirs, rtol=0.05)


def test_what_cannot_be_continued_is_refused(old, updated, tiny_store_panel, small_panel, forecast, tmp_path):
    out = tmp_path / "model"
    for message, arguments in {
        "a folder apart": (old, tiny_store_panel, old.path / ".." / "old"),
        "must be a folder apart": (old, tiny_store_panel, old.path / "inner"),
        "none of the items": (old, small_panel, out),
        "Give a newer panel": (updated, old.path.with_name("panel"), out),
        "leave update.test_weeks on": (updated, tiny_store_panel, out, HELD_OUT),
    }.items():
        with pytest.raises(nf.NFSparkError, match=message):
            nf.update(*arguments)
    rows = pd.read_parquet(forecast / "items.parquet")
    for message, wrong in {
        "no column 'units_lower'": rows.drop(columns="units_lower"),
        "Row 2 of .*come twice": rows.iloc[[0, 0]],
        "Row 1 of .*no date": rows.assign(week="soon"),
    }.items():
        wrong.to_parquet(tmp_path / "items.parquet")
        with pytest.raises(nf.NFSparkError, match=message):
            nf.update(old, tiny_store_panel, out, forecast=tmp_path)
    assert not out.exists()


def test_a_panel_of_the_last_weeks_alone_and_other_settings_get_warnings(
    tiny_store_model, tiny_store_tables, tmp_path, caplog
):
    trips = tiny_store_tables["trips"]
    trips = trips[trips.date > trips.date.max() - 6 * WEEK]
    tables = tiny_store_tables | {"trips": trips, "choices": tiny_store_tables["choices"].merge(trips[TRIP])}
    settings = UNTRACKED | {"model": {"item": {"factors": 3}}}
    with caplog.at_level(logging.WARNING):
        model = nf.update(tiny_store_model, plain_panel(tables, tmp_path / "panel"), tmp_path / "model", settings)
    assert "prepare it from the earlier logs too" in caplog.text
    assert "ignores model.item.factors." in caplog.text
    assert model.manifest["update"]["fit_afresh"]
