"""Elasticities against a truth that lies far from the fit's start: a sensitivity of 1.3 and a nesting of 0.5."""

import logging

import numpy as np
import pytest

import nf_spark as nf
from nf_spark.training import loop
from nf_spark.training.curves import read_records
from nf_spark.training.hierarchy import Hierarchy, Tier
from tests.helpers import QUICK, UNTRACKED
from tests.training.shops import KnownShop, elasticities, independent_cuts

NESTING = np.array([0.1, 0.1, 0.1, 0.3, 0.5, 0.7, 1, 1, 1])
SAMPLED = ["train.sampled_items=3", "train.sampled_categories=4"]


def errors(shop, folder, *overrides):
    """In the elasticities of the items and of the categories."""
    panel = shop.panel(folder / "panel")
    model = nf.train(panel, folder / "model", nf.load_settings(UNTRACKED, overrides))
    items, categories = elasticities(model, panel, folder / "elasticities")
    return items - shop.item_elasticities(), categories - shop.category_elasticities()


def assert_right_at_each_end(categories):
    for end in (0.1, 1):
        assert abs(categories[..., end == NESTING].mean()) < 0.15


@pytest.mark.parametrize("nesting", [0.1, 1])
@pytest.mark.slow
def test_category_elasticities_are_right_at_either_end_of_the_nesting_with_200_households(tmp_path, nesting):
    assert np.abs(errors(KnownShop(200, [nesting] * 9, seed=10), tmp_path)[1]).mean() < 0.15


@pytest.mark.slow
def test_category_elasticities_are_right_at_both_ends_of_the_nesting_with_2000_households(tmp_path):
    items, categories = errors(KnownShop(2000, NESTING, seed=10), tmp_path)
    assert_right_at_each_end(categories)
    assert np.abs(categories).mean() < 0.1
    assert np.abs(items).mean() < 0.12


@pytest.mark.slow
def test_a_plain_multinomial_logit_without_heterogeneity_comes_out_right(tmp_path):
    """Its validation score dips after the first passes, whose state must not be the one that is kept."""
    items, categories = errors(KnownShop(200, [1] * 5, spread=0, seed=10), tmp_path)
    assert abs(categories.mean()) < 0.15
    assert abs(np.median(items)) < 0.15
    assert min(record["best_pass"] for record in read_records(tmp_path / "model") if record["last"]) > 30


@pytest.mark.parametrize("sample", [[], SAMPLED], ids=["exact", "sampled"])
@pytest.mark.slow
def test_both_engines_recover_low_and_high_elasticities(tmp_path, kernels, sample):
    shop = KnownShop(700, [0.15, 0.95, 0.15, 0.95, 0.5, 0.5], [0.4, 0.4, 5, 5, 1, 3], seed=10)
    items, categories = errors(shop, tmp_path, f"train.kernels={kernels}", "train.max_passes=60", *sample)
    assert np.abs(items.reshape(-1, 4).mean(1) / shop.sensitivity).max() < 0.35
    assert np.abs(items).mean() < 0.2
    assert np.abs(categories).mean() < 0.15


@pytest.mark.parametrize(("nesting", "sensitivity"), [(0.1, 4.0), (0.95, 4.0), (0.95, 0.4)])
def test_a_cap_on_passes_leaves_no_slope_at_its_start(tmp_path, nesting, sensitivity):
    items, categories = errors(KnownShop(600, [nesting] * 4, sensitivity, seed=10), tmp_path, "train.max_passes=1")
    assert abs(items.mean()) < 0.1 + 0.05 * sensitivity
    assert abs(categories.mean()) < 0.1 + 0.05 * sensitivity


def line_pricing(random, shape):
    return np.exp(random.normal(0, 0.15, (*shape[:2], 1)) + random.normal(0, 0.03, shape))


def taking_turns(random, shape):
    """The two best sellers are cut in alternate weeks."""
    return np.where(np.arange(shape[0])[:, None, None] % 2 == np.arange(shape[2]), 0.7, np.ones(shape))


@pytest.mark.parametrize(
    ("prices", "overrides"),
    [(line_pricing, []), (taking_turns, []), (independent_cuts, ["model.item.centre=false"])],
    ids=["prices move together", "two items take turns", "uncentred prices"],
)
def test_newton_steps_converge_where_items_inform_each_other(tmp_path, prices, overrides):
    shop = KnownShop(1500, [0.5] * 4, 3.5, spread=0, price_factors=prices, seed=10)
    settings = nf.load_settings(UNTRACKED, ["train.max_passes=1", *overrides])
    model = nf.train(shop.panel(tmp_path / "panel"), tmp_path / "model", settings)
    assert [record["unconverged"] for record in read_records(model.path)] == [["passes"]] * 2
    assert model.tastes(model.population)[0].slope.mean().item() == pytest.approx(3.5, abs=0.5)


def test_a_stage_that_has_not_converged_says_so_in_the_log_and_the_report(small_panel, tmp_path, caplog, monkeypatch):
    monkeypatch.setattr(loop, "_LAST_NEWTON_STEPS", 0)
    with caplog.at_level(logging.WARNING, "nf_spark"):
        nf.train(small_panel, tmp_path / "run/model", QUICK)
    page = nf.report(tmp_path / "run").read_text(encoding="utf-8")
    for text in (caplog.text, page):
        assert "The item stage has not converged: train.max_passes stopped it at pass 12" in text
        assert "its price coefficients were still moving" in text


def test_a_stage_that_has_converged_gives_no_warning(small_panel, tmp_path, caplog):
    with caplog.at_level(logging.WARNING, "nf_spark"):
        nf.train(small_panel, tmp_path / "run/model", {**UNTRACKED, "train": {"patience": 2}})
    assert "not converged" not in caplog.text + nf.report(tmp_path / "run").read_text(encoding="utf-8")


def test_the_hierarchys_posterior_is_that_of_the_dense_linear_model():
    random, category = np.random.default_rng(0), np.array([0, 0, 0, 1, 2, 2])
    roots, linear = random.normal(size=(6, 2, 2)), random.normal(size=(6, 2))
    priors = np.array([[0.5, 2.0], [0.0, 0.3], [4.0, 9.0]])
    tiers = list(map(Tier, [category, np.zeros(3, int), np.zeros(1, int)], priors))
    hierarchy = Hierarchy(tiers, precision := roots @ roots.mT)
    means, variances = hierarchy.means(linear), hierarchy.marginal_variances()

    # Ten rows of latents with two directions each, and the matrix that sums them by option.
    to_options = np.kron(np.hstack([np.eye(6), np.eye(3)[category], np.ones((6, 1))]), np.eye(2))
    prior, blocks = np.diag(priors.repeat([6, 3, 1], 0).ravel()), np.einsum("ij,iab->iajb", np.eye(6), precision)
    covariance = np.linalg.solve(np.eye(20) + prior @ to_options.T @ blocks.reshape(12, 12) @ to_options, prior)
    np.testing.assert_allclose(np.vstack(means).ravel(), covariance @ to_options.T @ linear.ravel(), atol=1e-10)
    np.testing.assert_allclose(np.vstack(variances).ravel(), covariance.diagonal(), atol=1e-10)
