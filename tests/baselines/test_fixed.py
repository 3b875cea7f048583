from dataclasses import replace

import numpy as np
import pytest

from benchmarks.peers import conditional_logit, yogurt
from nf_spark.baselines.logit.checks import require_distinct, require_finite_slope
from nf_spark.baselines.logit.fixed import FixedLogit
from nf_spark.baselines.logit.newton import NoFitError
from nf_spark.baselines.logit.specification import nested_layout
from tests.baselines.choices import differences, layout_of, log_probabilities, simulate

# Three levels, price, nest intercept and nesting, each with a constant and the effect of a feature.
TRUTH = np.array([[0, 0], [-0.5, 0.4], [0.3, -0.6], [-2, 0], [-1, 0.5], [0.5, 0]])
NESTED = layout_of(TRUTH != 0, [(-1, 1)])


def nested_choices(households, persistence=0.0):
    def terms(features, random):
        own = TRUTH @ features.T
        own[:3] += persistence * random.normal(size=(3, households))
        return own

    return simulate(households, 20, terms)


def test_the_yogurt_panel_gives_the_published_conditional_logit():
    found = conditional_logit(yogurt())
    assert found.log_likelihood == pytest.approx(-2656.888, abs=5e-4)
    assert found.parameters[3:] == pytest.approx([-0.36658, 0.49143], abs=5e-6)


def test_the_nested_logit_recovers_a_simulated_truth():
    model = FixedLogit(nested_choices(4000), NESTED, np.zeros(2))
    found = model.fit()
    errors, truth = found.clustered_errors(model.household_scores()), [*TRUTH[TRUTH != 0], 0.3, -0.2]
    assert errors.max() < 0.05
    assert (np.abs(found.parameters - truth) < 4 * errors).all()


def test_a_curved_effect_of_a_feature_does_not_send_the_nesting_coefficient_away():
    def terms(features, random):
        own = np.zeros((6, len(features)))
        own[-2] = features[:, 1].clip(-2, 2) ** 2 - 3
        return own

    occasions, fixed = simulate(300, 10, terms), layout_of([[1, 1], [1, 1], [1, 1], [1, 0], [0, 1], [0, 0]], [(-1, 1)])
    fixed.precision[:, 1] = 1
    occasions.on_offer[:], layout = 1, nested_layout(fixed, 3)
    occasions.covariates[:] /= 100

    def nesting():
        return layout.weights(FixedLogit(occasions, layout, np.ones(2)).fit().parameters)[-1, 0]

    held = nesting()
    layout.precision[-1, 0] = 1e-3
    assert 1 < held < 8 < 2 * held < nesting()


def test_the_likelihood_and_clustered_errors_match_a_plain_version_and_its_finite_differences():
    occasions = nested_choices(60, persistence=1.5)

    def by_household(parameters):
        terms = (NESTED.weights(parameters) @ occasions.features.T)[:, occasions.household]
        scores = log_probabilities(occasions, terms, parameters[-2:])[occasions.chosen, np.arange(len(occasions))]
        return np.bincount(occasions.household, scores, 60)

    model = FixedLogit(occasions, NESTED, np.zeros(2))
    found = model.fit()
    scores = differences(by_household, found.parameters).T
    inverse = np.linalg.inv(differences(lambda at: -differences(by_household, at).sum(1), found.parameters, 1e-3))
    clusters = len(np.unique(occasions.household))
    expected = np.sqrt(np.diag(inverse @ scores.T @ scores @ inverse) * clusters / (clusters - 1))
    assert found.log_likelihood == pytest.approx(by_household(found.parameters).sum())
    assert np.abs(scores.sum(0)).max() < 0.05
    assert found.clustered_errors(model.household_scores()) == pytest.approx(expected, rel=1e-3)
    assert expected[0] > 1.5 * np.sqrt(inverse[0, 0])


def test_a_price_that_cannot_be_estimated_is_told_from_one_that_can():
    occasions = nested_choices(30)
    require_finite_slope(occasions, 0, "price")
    constant = np.broadcast_to([[[1.0], [2.0], [3.0]]], occasions.covariates.shape)
    with pytest.raises(NoFitError, match="collinear: price does not vary"):
        require_finite_slope(replace(occasions, covariates=constant), 0, "price")

    # Only the first alternative is ever cut, and then only sometimes bought; it never sells at its full price.
    cut = constant.copy()
    cut[0, 0] -= (occasions.chosen == 0) | (np.arange(len(occasions)) % 3 == 0)
    with pytest.raises(NoFitError, match="separated"):
        require_finite_slope(replace(occasions, covariates=cut), 0, "price")

    in_step = replace(occasions, covariates=constant + occasions.covariates[:, :1])
    require_finite_slope(in_step, 0, "price")
    with pytest.raises(NoFitError, match="does not vary between the alternatives"):
        require_finite_slope(in_step, 0, "price", among_buyers=True)
    with pytest.raises(NoFitError, match="move together"):
        require_distinct(
            replace(occasions, covariates=np.vstack([in_step.covariates, 2 * in_step.covariates + constant])), "they"
        )
