"""The plain regression, against scikit-learn's on item-weeks that pandas builds, and its place in the report."""

import shutil

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import PoissonRegressor

import nf_spark as nf
from nf_spark.evaluation import regression
from nf_spark.evaluation.basis import Basis
from nf_spark.reporting.page import findings, write_report
from nf_spark.tables.csv_files import write_csv
from tests.helpers import ROOT, TRIP, day
from tests.panels import plain_panel
from tests.reporting import made_up

ELASTICITY = -1.5
CATEGORIES = {"a": "tea", "b": "tea", "c": "tea", "d": "salt", "e": "jam", "f": "jam", "g": "rice"}


@pytest.fixture(scope="module")
def rows():
    """By trip and item. Most cuts come with a display, jam's two prices move as one, and rice's never does."""
    random, weeks = np.random.default_rng(0), 60
    cut = random.choice([0, 0, 0.15, 0.3], (weeks, len(CATEGORIES)))
    cut[:, 5], cut[:, 6] = cut[:, 4], 0
    offers = pd.MultiIndex.from_product([range(weeks), CATEGORIES], names=["week", "item_id"]).to_frame(index=False)
    offers = offers.assign(price=2 * np.exp(-cut.ravel()), regular_price=2.0, date=(3 + 7 * offers.week).map(day))
    offers["display"] = 1.0 * (random.random(cut.size) < 0.05 + 2.5 * cut.ravel())
    trips = pd.MultiIndex.from_product([range(weeks), range(60)], names=["week", "household_id"]).to_frame(index=False)
    trips = trips.sample(frac=0.8, random_state=0)
    rows = trips.assign(zone=trips.household_id % 20, split=np.where(trips.week < 55, "train", "test")).merge(offers)
    return rows.assign(quantity=random.poisson(0.6 * rows.price**ELASTICITY * np.exp(0.7 * rows.display)))


def regressed(rows, out):
    offers = rows.drop_duplicates(["item_id", "date"])
    tables = {
        "trips": rows[[*TRIP, "zone", "split"]].drop_duplicates(),
        "choices": rows[rows.quantity > 0][[*TRIP, "item_id", "quantity"]],
        "items": pd.DataFrame({"item_id": CATEGORIES.keys(), "category": CATEGORIES.values()}),
        "prices": offers[["item_id", "date", "price", "regular_price"]],
        "promotions": offers[["item_id", "date", "display"]],
    }
    found = regression.regression_tables(Basis.of(plain_panel(tables, out), np.ones(len(CATEGORIES), bool)))
    return found["regression"].set_index("category"), found["regression_weights"]


@pytest.fixture(scope="module")
def found(rows, tmp_path_factory):
    return regressed(rows, tmp_path_factory.mktemp("regression") / "panel")


@pytest.mark.parametrize("category", ["tea", "salt"])
def test_it_is_a_poisson_regression_of_training_item_weeks_with_errors_clustered_by_week(rows, found, category):
    own = rows[(rows.split == "train") & (rows.item_id.map(CATEGORIES) == category)]
    columns = {"units": ("quantity", "sum"), "trips": ("quantity", "size"), "display": ("display", "first")}
    cells = own.groupby(["week", "item_id"], as_index=False).agg(
        **columns, x=("price", lambda price: np.log(price).mean())
    )
    sold = cells.groupby("item_id").units.transform("sum")
    rivals = (sold * cells.x).groupby(cells.week).transform("sum") - sold * cells.x
    others = [rivals / (cells.units.sum() - sold)] if category == "tea" else []
    for name, controls in (("without_promotions", others), ("with_promotions", [*others, cells.display])):
        x = np.column_stack([cells.x, *controls, pd.get_dummies(cells.item_id)]).astype(float)
        fit = PoissonRegressor(alpha=0, fit_intercept=False, solver="newton-cholesky", tol=1e-10)
        mean = cells.trips * fit.fit(x, cells.units / cells.trips, cells.trips).predict(x)
        bread, residual = np.linalg.inv(x.T * mean.to_numpy() @ x)[0], cells.units - mean
        clustered = ((x @ bread * residual).groupby(cells.week).sum() ** 2).sum() * 55 / 54
        plain = bread[0] * (residual**2 / mean).sum() / (len(x) - x.shape[1])
        expected = fit.coef_[0], np.sqrt(max(clustered, plain))
        assert found[0].loc[category, [name, f"{name}_se"]].tolist() == pytest.approx(expected, rel=1e-4)


def test_promotions_remove_the_displays_bias_and_prices_that_cannot_tell_give_no_figure(found):
    table, weights = found
    tea = table.loc["tea"]
    assert abs(tea.with_promotions - ELASTICITY) < 2 * tea.with_promotions_se
    assert tea.without_promotions < ELASTICITY - 4 * tea.without_promotions_se
    assert table.loc[["jam", "rice"]].filter(like="promotions").isna().all(axis=None)
    sums = weights.groupby("category")[["weight", "cut_weight"]].sum()
    assert sums.index.tolist() == ["salt", "tea"]
    np.testing.assert_allclose(sums, 1)


def test_a_bulk_order_test_purchases_and_sampling_the_shelves_move_little(rows, found, tmp_path, monkeypatch):
    monkeypatch.setattr(regression, "_WEEK_SHELVES", 5)
    changed = rows.assign(quantity=rows.quantity.where(rows.split == "train", 9))
    pd.testing.assert_frame_equal(regressed(changed, tmp_path / "sampled")[0], found[0], rtol=1e-4)
    changed.loc[changed.query("item_id == 'a' and split == 'train' and price == 2").index[0], "quantity"] = 5000
    assert regressed(changed, tmp_path / "bulk")[0].with_promotions["tea"] == pytest.approx(ELASTICITY, abs=0.5)


def report_of(run, fits, elasticities, panel=made_up.PANEL):
    """Each category has the items 1 and 2, of weights 3 to 1. The first's price moved only by cuts."""
    made_up.evaluation(run / "evaluation", panel=panel)
    fits = pd.DataFrame(fits).assign(without_promotions=-3.0, without_promotions_se=0.1)
    weights = fits[["category"]].merge(pd.DataFrame({"weight": [0.75, 0.25], "cut_weight": [0.75, 0]}), how="cross")
    weights["item_id"] = weights.category + np.tile(["1", "2"], len(fits))
    write_csv(fits, run / "evaluation/regression.csv")
    write_csv(weights, run / "evaluation/regression_weights.csv")
    made_up.elasticities(run / "elasticities", weights[["item_id", "category"]].assign(**elasticities), panel=panel)
    return (
        text.replace("\N{MINUS SIGN}", "-") for text in (findings(run)[-1], made_up.words(write_report(run, "run")))
    )


def test_the_report_flags_a_gap_that_is_both_clear_and_large(tmp_path):
    fits = {"category": ["eggs", "near", "vague", "unknown"], "with_promotions": [-1.0, -2.2, -1.0, np.nan]}
    fits["with_promotions_se"] = [0.1, 0.1, 1.0, np.nan]
    said, page = report_of(tmp_path, fits, {"elasticity": -1.0, "cut_elasticity": -3.0})
    assert "the model gives -2.50 and a plain regression with promotions -1.60 ± 0.14." in said
    assert "They disagree in 1 of 3 categories: eggs." in said
    assert "eggs regression disagrees -2.50 -3.00 ± 0.20 -1.00 ± 0.20 -1.00" in page
    assert "near -2.50 -3.00 ± 0.20 -2.20 ± 0.20" in page
    assert "For a temporary cut" in page
    assert "displays and advertising" not in page


def test_without_promotion_data_the_report_says_so_and_it_marks_the_papers_rules(tmp_path):
    panel = shutil.copytree(ROOT / "tests/formats/v1/panel", tmp_path / "panel")
    rules = {"category": ["tea", "salt", "removed"], "flags": ["multi_item seasonality", "", "multi_item"]}
    write_csv(pd.DataFrame(rules), panel / "category_rules.csv")
    fits = {"category": ["tea", "salt"], "with_promotions": np.nan, "with_promotions_se": np.nan}
    said, page = report_of(tmp_path, fits, {"elasticity": -2.9}, nf.Panel(panel).fingerprint)
    assert "They disagree in 0 of 2 categories." in said
    assert "no promotion data, so these elasticities include the effect of displays and advertising" in said
    assert "tea several items a trip, seasonal -2.90 -3.00 ± 0.20" in page
    assert "kept here and marked: several items a trip in 1 category; seasonal in 1 category." in page
