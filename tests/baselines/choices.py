"""Choices for the logits' core, and their likelihood written out plainly."""

import numpy as np
from scipy.special import expit, logsumexp

from nf_spark.baselines.logit.layout import Layout
from nf_spark.baselines.logit.occasions import Occasions


def layout_of(free, fixed_at=()):
    """No priors. `fixed_at` pairs a term with its value."""
    free = np.array(free, bool).reshape(len(free), -1)
    mean = np.zeros(free.shape)
    for term, value in fixed_at:
        mean[term, 0] = value
    return Layout(free, mean, np.zeros(free.shape))


def log_probabilities(occasions, terms, controls):
    """[alternatives + 1, occasions] for terms [terms, occasions]: levels, slopes, nest intercept and nesting."""
    width = occasions.alternatives
    with np.errstate(divide="ignore"):
        utility = terms[:width] + (terms[width:-2, None] * occasions.covariates).sum(0) + np.log(occasions.on_offer)
    value = logsumexp(utility, axis=0)
    buys = expit(terms[-1] * value + terms[-2] + (occasions.controls @ controls)[occasions.date])
    return np.vstack([utility - value + np.log(buys), np.log(1 - buys)])


def simulate(households, trips, draw_terms, controls=(0.3, -0.2), seed=0):
    """Three alternatives, one price, one feature. `draw_terms(features, random)` gives [terms, households]."""
    random = np.random.default_rng(seed)
    household = np.repeat(np.arange(households), random.integers(0, 2 * trips, households))
    size, on_offer = len(household), random.choice([0, 0.6, 1], (3, len(household)), p=[0.1, 0.1, 0.8])
    on_offer[0, ~on_offer.any(0)] = 1
    occasions = Occasions(
        household=household,
        features=np.column_stack([np.ones(households), random.normal(size=households)]),
        date=random.integers(3, size=size),
        controls=np.eye(3)[:, 1:],
        covariates=random.normal(0, 0.4, (1, 3, size)),
        on_offer=on_offer,
        chosen=np.zeros(size, int),
    )
    scores = log_probabilities(occasions, draw_terms(occasions.features, random)[:, household], np.array(controls))
    occasions.chosen[:] = ((scores + random.gumbel(size=scores.shape)).argmax(0) + 1) % 4 - 1
    return occasions


def differences(function, point, step=1e-5):
    return np.stack(
        [(function(point + move) - function(point - move)) / (2 * step) for move in step * np.eye(len(point))]
    )
