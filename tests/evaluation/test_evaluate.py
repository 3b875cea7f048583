"""The tables against the same figures worked out in pandas, from one row per trip and item."""

import datetime

import numpy as np
import pandas as pd
import pytest
from scipy.special import logsumexp
from scipy.stats import poisson

import nf_spark as nf
from nf_spark.evaluation.counterfactuals import skellam_log_probability
from tests.helpers import TRIP, UNTRACKED, clustered, shelves, with_offers

POPULAR_PER_DAY = 0.3
WEEK = ["zone", "tuesday", "item_id"]


@pytest.fixture(scope="module")
def result(small_model, small_panel, tmp_path_factory):
    out = tmp_path_factory.mktemp("evaluation") / "scores"
    tables = nf.evaluate(small_model, small_panel, out, {**UNTRACKED, "evaluate": {"popular_per_day": POPULAR_PER_DAY}})
    pd.testing.assert_frame_equal(pd.read_csv(out / "fit.csv"), tables["fit"])
    return tables


@pytest.fixture(scope="module")
def rows(small_model, tables):
    return shelves(tables).merge(small_model.predict(tables["trips"], tables["prices"], tables["availability"]))


@pytest.fixture(scope="module")
def pairs(rows, tables):
    """The test rows of Tuesdays and Wednesdays, marked with their events and popularity."""
    pairs = rows[(rows.split == "test") & rows.date.map(lambda date: date.weekday() in (1, 2))]
    pairs = pairs.assign(tuesday=pairs.date.map(lambda date: date - datetime.timedelta(days=date.weekday() - 1)))
    weeks = pairs[[*WEEK, "category"]].drop_duplicates(ignore_index=True)
    before, after = (with_offers(weeks.assign(date=weeks.tuesday + datetime.timedelta(days=n)), tables) for n in (0, 1))
    cents = (100 * (after.price - before.price)).abs().round()
    weeks["all"] = before.available & after.available
    weeks["own_price"] = weeks["all"] & (cents >= 10)
    weeks["restocked"] = (before.available != after.available) & before.price.notna()
    neighbours = weeks.groupby(["zone", "tuesday", "category"])
    for event, cause in (("cross_price", "own_price"), ("out_of_stock", "restocked")):
        weeks[event] = weeks["all"] & (cents == 0) & neighbours[cause].transform("any")
    trips_per_day = len(tables["trips"]) / len(tables["trips"][["zone", "date"]].drop_duplicates())
    popular = rows.query("split == 'train'").groupby("item_id").bought.mean() * trips_per_day >= POPULAR_PER_DAY
    return pairs.merge(weeks).assign(
        items=lambda frame: frame.item_id.map(popular).map({True: "popular", False: "less_common"})
    )


@pytest.mark.parametrize("split", ["train", "validation", "test"])
def test_fit_is_per_purchase_with_errors_clustered_by_household(result, rows, split):
    rows = rows[rows.split == split]
    rows = rows.assign(error=(rows.bought - rows.probability) ** 2, chosen=rows.probability * rows.bought)
    occasions = rows.groupby([*TRIP, "category"])[["bought", "chosen", "probability", "error"]].sum()
    occasions["total"] = np.log(occasions.chosen.where(occasions.bought > 0, 1 - occasions.probability))
    occasions["item"] = np.log((occasions.chosen / occasions.probability).where(occasions.bought > 0, 1))
    households = occasions.groupby("household_id").sum()
    found = result["fit"].set_index("split").loc[split]
    assert found.purchases == rows.bought.sum()
    assert (found.total_ll, found.total_ll_se) == pytest.approx(clustered(households.total, households.bought))
    assert (found.squared_error, found.squared_error_se) == pytest.approx(
        clustered(households.error, households.bought)
    )
    assert found.item_ll == pytest.approx(households["item"].sum() / found.purchases)
    assert found.predicted_over_actual == pytest.approx(rows.probability.sum() / found.purchases)


def cell(result, event, level, items):
    found = result["counterfactuals"].set_index(["event", "level", "items"]).loc[event, level, items]
    return found.log_likelihood, found.standard_error, found.observations


every_cell = pytest.mark.parametrize(
    ("event", "items"),
    [
        (event, items)
        for event in ("all", "own_price", "cross_price", "out_of_stock")
        for items in ("popular", "less_common")
    ],
)


@every_cell
def test_individual_scores_are_bernoulli_on_the_pair(result, pairs, event, items):
    chosen = pairs[pairs[event] & (pairs["items"] == items)]
    scores = np.log(chosen.probability.where(chosen.bought, 1 - chosen.probability)).groupby(chosen.household_id)
    assert scores.ngroups > 1
    assert cell(result, event, "individual", items) == pytest.approx(
        (*clustered(scores.sum(), scores.size()), len(chosen))
    )


@every_cell
def test_aggregate_scores_are_skellam_for_popular_items_and_bernoulli_for_the_rest(result, pairs, event, items):
    scores, sold = [], np.arange(60)
    for _, week in pairs[pairs[event] & (pairs["items"] == items)].groupby(WEEK):
        days = week.groupby("date")[["probability", "bought"]].sum()
        if len(days) == 2 and items == "popular":
            (first, second), change = days.probability, days.bought.diff().iloc[1]
            scores.append(np.log(poisson.pmf(sold, first) @ poisson.pmf(sold + change, second)))
        elif len(days) == 2:
            none = np.exp(-days.probability)
            scores.append(np.log(none.where(days.bought == 0, 1 - none)).sum())
    assert scores
    expected = np.mean(scores), pd.Series(scores).sem(), len(scores)
    assert cell(result, event, "aggregate", items) == pytest.approx(expected, nan_ok=True)


def test_a_look_at_validation_shows_nothing_of_test(small_model, small_panel, tmp_path):
    fit = nf.evaluate(small_model, small_panel, tmp_path / "scores", UNTRACKED, split="validation")["fit"]
    assert fit.split.tolist() == ["train", "validation"]


@pytest.mark.parametrize(
    ("change", "before", "after"), [(-2, 3, 1.5), (600, 3000, 3000), (4000, 3000, 3000), (300, 2, 1)]
)
def test_the_skellam_score_tells_large_misses_apart(change, before, after):
    sold = np.arange(20_000)
    exact = logsumexp(poisson.logpmf(sold, before) + poisson.logpmf(sold + change, after))
    assert skellam_log_probability(*np.array([[change], [before], [after]], float)) == pytest.approx(exact, rel=1e-5)
