import numpy as np
import pandas as pd
import pytest
from scipy.stats import kstest

import nf_spark as nf
from nf_spark.baselines.logit.placebo_prices import shift_prices
from tests.helpers import UNTRACKED, day
from tests.panels import plain_panel

WEEKS, HOUSEHOLDS, WIDTH = 60, 250, 4
KINDS = ["exogenous"] * 50 + ["stockpiled"] * 2 + ["anticipated"] * 2 + ["flat"]


def daily(*weekly):
    """One column per list of weekly prices, of which the first is that of the eve."""
    return np.array(weekly, float).T.repeat(7, axis=0)[6:]


def test_changes_move_to_each_items_own_quiet_weeks_and_add_up():
    long_cut, one_week_cut, launch = [5, 5, 4, 3, 3, 5, 5, 5], [5, 5, 5, 4, 5, 5, 5, 6], [np.nan] * 3 + [2, 2, 1, 1, 1]
    prices = daily(long_cut, one_week_cut, launch)
    assert shift_prices(prices, forward=True).T.tolist() == [[5, 5, 5, 3, 3, 5, 5], [5] * 7, [2, 2, 2, 2, 2, 1, 1]]
    assert shift_prices(prices, forward=False).T.tolist() == [
        [3, 3, 3, 5, 5, 5, 5],
        [5, 5, 5, 5, 5, 6, 6],
        [2, 2, 2, 1, 1, 1, 1],
    ]


def test_a_week_with_a_cut_of_a_few_days_is_not_quiet():
    prices = daily([5, 5, 4, 4, 4])
    prices[17:19] = 1
    assert shift_prices(prices, forward=True).ravel().tolist() == [5, 5, 5, 4]


@pytest.fixture(scope="module")
def panel(spark, tmp_path_factory):
    """Promotions last a random number of weeks. Households differ, and each item-week has a shock to its demand."""
    random, items = np.random.default_rng(0), len(KINDS) * WIDTH
    kind, cut = np.repeat(KINDS, WIDTH), np.zeros((WEEKS + 2, items))
    for week in range(1, WEEKS + 2):
        switch = random.random(items) < np.where(cut[week - 1] < 0, 0.45, 0.2)
        cut[week] = np.where(switch, np.where(cut[week - 1] < 0, 0, -random.uniform(0.1, 0.5, items)), cut[week - 1])
    cut[:, kind == "flat"] = 0
    utility = -2.5 * cut[1:-1] + 2.5 * ((kind == "stockpiled") * cut[:-2] + (kind == "anticipated") * cut[2:])
    utility += random.normal(-3.2, 0.4, items) + random.normal(0, 0.1, utility.shape)
    household, days = np.nonzero(random.random((HOUSEHOLDS, 7 * WEEKS)) < 0.15)
    utility = (utility[days // 7] + random.normal(0, 0.7, (HOUSEHOLDS, items))[household]).reshape(len(days), -1, WIDTH)
    utility = np.pad(utility, ((0, 0), (0, 0), (0, 1)))
    chosen = (utility + random.gumbel(size=utility.shape)).argmax(2)
    trip, category = np.nonzero(chosen < WIDTH)
    dates, week, item = np.array([day(n + 1) for n in range(7 * WEEKS)]), *np.indices((WEEKS, items)).reshape(2, -1)
    trips = pd.DataFrame({"household_id": household, "date": dates[days]})
    tables = {
        "trips": trips.assign(split="train"),
        "choices": trips.iloc[trip].assign(item_id=WIDTH * category + chosen[trip, category]),
        "items": pd.DataFrame(
            {"item_id": range(items), "category": [f"{one} {n // WIDTH}" for n, one in enumerate(kind)]}
        ),
        "prices": pd.DataFrame({"item_id": item, "date": dates[7 * week], "price": 3 * np.exp(cut[1:-1]).ravel()}),
    }
    return plain_panel(tables, tmp_path_factory.mktemp("placebo") / "panel", "monday")


@pytest.fixture(scope="module")
def tests(panel, tmp_path_factory):
    out = tmp_path_factory.mktemp("placebo") / "tests"
    nf.placebo(panel, out, UNTRACKED)
    return pd.read_csv(out / "placebo.csv").assign(kind=lambda table: table.category.str.split().str[0])


def test_p_values_are_close_to_uniform_when_prices_are_exogenous(tests):
    clean = tests[tests.kind == "exogenous"]
    assert list(tests.columns[:4]) == ["category", "test", "coefficient", "p_value"]
    assert clean.p_value.count() == 200
    assert kstest(clean.p_value, "uniform").statistic < 0.1
    assert clean.failed.mean() <= 0.03
    assert clean.real_price_coefficient.mean() == pytest.approx(-2.5, abs=0.25)


@pytest.mark.parametrize(
    ("kind", "fails", "passes"), [("stockpiled", "forward", "backward"), ("anticipated", "backward", "forward")]
)
def test_a_planted_effect_fails_the_matching_test(tests, kind, fails, passes):
    rows = tests[tests.kind == kind].set_index("test")
    assert rows.failed[f"{fails}_all"].all()
    assert (rows.coefficient[f"{fails}_all"] > 0).all()
    assert not rows.failed[f"{passes}_all"].any()
    assert rows.failed[f"{fails}_one"].any()


def test_a_category_that_cannot_be_tested_says_why(tests):
    flat = tests[tests.kind == "flat"]
    assert flat.p_value.isna().all()
    assert flat.note.tolist() == ["the logit is collinear: price does not vary"] * 4


def test_the_papers_form_rejects_even_exogenous_prices(panel, tmp_path):
    tests = nf.placebo(
        panel, tmp_path / "tests", {**UNTRACKED, "placebo": {"keep_real_price": False, "demand_shocks": False}}
    )
    assert tests[tests.category.str.startswith("exogenous")].failed.mean() > 0.2


def one_item_panel(folder, weekly_prices, chance):
    """Each of the 20 households of each zone shops daily. `weekly_prices` and `chance` are [zones, weeks]."""
    zone, household, days = np.indices((len(chance), 20, 7 * chance.shape[1])).reshape(3, -1)
    dates = np.array([day(n + 1) for n in range(days.max() + 1)])
    trips = pd.DataFrame({"household_id": 20 * zone + household, "date": dates[days], "zone": zone, "split": "train"})
    bought = np.random.default_rng(0).random(len(trips)) < chance[zone, days // 7]
    zone, week = np.indices(chance.shape).reshape(2, -1)
    tables = {
        "trips": trips,
        "choices": trips[bought][["household_id", "date"]].assign(item_id="a"),
        "items": pd.DataFrame({"item_id": ["a"], "category": "c"}),
        "prices": pd.DataFrame({"item_id": "a", "zone": zone, "date": dates[7 * week], "price": weekly_prices.ravel()}),
    }
    return plain_panel(tables, folder / "panel", "monday")


def test_a_zone_that_is_dearer_and_buys_more_fails_no_test(tmp_path):
    cut = np.where(np.random.default_rng(1).random((2, 20)) < 0.4, 0.8, 1).repeat(3, axis=1)
    panel = one_item_panel(tmp_path, cut * [[2], [4]], cut**-2 * [[0.05], [0.15]])
    tests = nf.placebo(panel, tmp_path / "tests", UNTRACKED)
    assert tests.p_value.min() > 0.05
    assert tests.real_price_coefficient.tolist() == pytest.approx([-2.3] * 4, abs=0.6)


def test_a_test_with_no_finite_coefficient_is_not_passed(tmp_path):
    # Only in the week of the cut do the real and the forward price differ, and nothing sells then.
    prices = np.array([[3.0] * 5 + [2.0] * 6])
    panel = one_item_panel(tmp_path, prices, np.where(np.arange(11) == 5, 0, 0.2)[None])
    test = nf.placebo(panel, tmp_path / "tests", UNTRACKED).set_index("test").loc["forward_all"]
    assert np.isnan(test.p_value)
    assert "separated: the gap between the real and shifted prices" in test.note
