from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from scipy.special import logsumexp, softmax

from benchmarks.peers import our_mixed_logit, xlogits_mixed_logit, yogurt
from nf_spark.baselines.logit.demand import given_history
from nf_spark.baselines.logit.history import summarise_posteriors
from nf_spark.baselines.logit.mixed import MixedLogit, normal_draws
from tests.baselines.choices import differences, layout_of, log_probabilities, simulate

# Three levels, price and nest intercept, and the standard deviations of the first level and of price.
TRUTH = np.array([[-2, 0], [-1.5, 0.4], [-2.5, 0], [-2, 0], [0, 0.5], [2, 0], [0.8, 0]])
LAYOUT, RANDOM, CENTRES = layout_of(TRUTH != 0), np.array([0, 3]), np.array([[1.0, 0.5, 1.5]])
GRID = np.array(list(product(np.linspace(-5, 5, 27), repeat=2))).T


def terms_at(weights, features, deviates):
    """The plain logit's terms [terms, n] for features [n, features] and deviates [2, n]."""
    terms = np.vstack([weights[:5] @ features.T, np.ones(len(features))])
    terms[RANDOM] += weights[5:, :1] * deviates
    terms[:3] += CENTRES.T * weights[6, 0] * deviates[1]
    return terms


def mixed_choices(households):
    occasions = simulate(
        households, 15, lambda features, random: terms_at(TRUTH, features, random.normal(size=(2, households))), (0, 0)
    )
    whole = replace(occasions, covariates=occasions.covariates + CENTRES[:, :, None])
    return occasions, lambda draws: MixedLogit(whole, LAYOUT, RANDOM, normal_draws(2, draws, 0), CENTRES)


def on_grid(occasions, weights):
    """[grid, households] The log of prior weight times likelihood."""
    rows, features = np.arange(len(occasions)), occasions.features[occasions.household]
    scores = (log_probabilities(occasions, terms_at(weights, features, z[:, None]), np.zeros(2)) for z in GRID.T)
    totals = [np.bincount(occasions.household, one[occasions.chosen, rows], len(occasions.features)) for one in scores]
    return np.array(totals) + np.log(softmax(-(GRID**2).sum(0) / 2))[:, None]


def test_the_simulated_likelihood_and_its_derivatives_match_quadrature():
    occasions, model = mixed_choices(20)
    point, exact = TRUTH[TRUTH != 0], model(4096)
    found = exact(point)

    def integral(parameters):
        return logsumexp(on_grid(occasions, LAYOUT.weights(parameters)), axis=0).sum()

    assert found.value == pytest.approx(integral(point), abs=0.02)
    assert model(32)(point).value == pytest.approx(found.value, abs=0.3)
    assert found.gradient == pytest.approx(differences(integral, point), abs=0.03)
    assert found.information == pytest.approx(-differences(lambda at: exact(at).gradient, point, 0.02), abs=0.15)


def test_the_mixed_logit_recovers_a_simulated_truth():
    model = mixed_choices(3000)[1](32)
    found = model.fit(np.array([-1, -1, 0, -1, -1, 0, 1, 0.3]))
    errors = found.clustered_errors(model.scores)
    assert errors.max() < 0.06
    assert (np.abs(found.parameters - TRUTH[TRUTH != 0]) < 3 * errors).all()


@pytest.mark.slow
def test_the_yogurt_panel_gives_xlogits_mixed_logit():
    ours, theirs = our_mixed_logit(yogurt(), normal_draws(2, 128, 0)), xlogits_mixed_logit(yogurt(), 2000)
    assert ours[0] == pytest.approx(theirs[0], abs=0.5)
    assert ours[1] == pytest.approx(theirs[1], rel=0.03)


@pytest.mark.parametrize(("move", "tolerance"), [(0, 0.02), (-0.3, 0.06)])
def test_a_households_summary_predicts_as_its_whole_posterior_does(move, tolerance):
    occasions, model = mixed_choices(20)
    usual = np.broadcast_to(CENTRES[:, :, None], (1, 3, 20))
    summary = summarise_posteriors(model(32), TRUTH[TRUTH != 0], normal_draws(2, 1024, 0), usual)
    moves, on_offer = np.outer([move, 0, 0], np.ones(20)), np.outer(occasions.on_offer.mean(1), np.ones(20))
    trips = replace(occasions, covariates=moves[None], on_offer=on_offer, date=np.zeros(20, int))
    by_node = [log_probabilities(trips, terms_at(TRUTH, trips.features, z[:, None]), np.zeros(2)) for z in GRID.T]
    expected = (softmax(on_grid(occasions, TRUTH), axis=0)[:, None] * np.exp(by_node)).sum(0)[:3]
    ratio = given_history(summary.T, np.zeros(20), moves, on_offer) / expected
    assert np.abs(ratio - 1).mean() < tolerance
