"""Fitting one category: the model that was asked for, or else the richest fallback that its data identifies."""

from dataclasses import dataclass, field, replace

import numpy as np

from nf_spark.baselines.logit.checks import require_finite_slope
from nf_spark.baselines.logit.choice_data import CategoryData
from nf_spark.baselines.logit.fixed import FixedLogit
from nf_spark.baselines.logit.history import summarise_posteriors
from nf_spark.baselines.logit.layout import NEST_INTERCEPT, NESTING, Layout
from nf_spark.baselines.logit.mixed import MixedLogit, normal_draws
from nf_spark.baselines.logit.newton import Maximum, NoFitError
from nf_spark.baselines.logit.occasions import Occasions
from nf_spark.baselines.logit.specification import control_precision, fixed_layout, mixed_layout, nested_layout
from nf_spark.settings.baselines import LogitSettings

# Predictions depend on the posterior's upper tail, so they take this many times the draws of the fit.
_PREDICTION_DRAWS = 8


@dataclass(frozen=True)
class Estimates:
    """A category's fitted model.

    `weights` [terms, features] has the fixed logit's terms and then, for the levels and price, their standard
    deviations. `errors` is NaN for those that were not estimated. `controls` is [2, controls]: values and errors.
    `history` is the households' summary, for a mixed logit that predicts from it. `constant_promotions` says whether
    some promotion feature did not vary.
    """

    model: str
    weights: np.ndarray
    errors: np.ndarray
    controls: np.ndarray
    log_likelihood: float = np.nan
    evaluations: int = 0
    history: np.ndarray | None = None
    reasons: list[str] = field(default_factory=list)
    constant_promotions: bool = False


def fit_category(category: CategoryData, settings: LogitSettings, seed: int) -> Estimates:
    occasions, form, reasons = category.occasions, settings.form, []
    layout = fixed_layout(category, prices=0)
    unknown = np.full_like(layout.mean, np.nan)
    controls = np.full((2, occasions.controls.shape[1]), [[0], [np.nan]])
    fit = Estimates("constants", _with_stds(layout.mean, category, 0), _with_stds(unknown, category, np.nan), controls)
    if not len(occasions.buyers):
        return replace(fit, reasons=[f"{form} has no training purchases to fit"])
    try:
        require_finite_slope(occasions, 0, "price")
        layout = fixed_layout(category, prices=1)
    except NoFitError as error:
        reasons.append(f"{form} {error}")
    priced, attempt = bool(layout.free[occasions.alternatives, 0]), "mnl"
    try:
        fit, attempt = _fit_fixed("mnl", category, layout), form
        if form == "nested" and priced:
            fit = _fit_nested(category, layout, fit)
        elif form == "mixed-intercepts" or (form == "mixed-price" and priced):
            fit = _fit_mixed(category, layout, fit, settings, seed)
    except NoFitError as error:
        reasons.append(f"{attempt} {error}")
    name = fit.model if priced or fit.model == "constants" else f"{fit.model} without price"
    constant = bool((category.promotion_variation[:, 0] < 1e-9).any())
    return replace(fit, model=name, reasons=reasons, constant_promotions=constant)


def _with_stds(weights: np.ndarray, category: CategoryData, value: float) -> np.ndarray:
    return np.vstack([weights, np.full((len(category.alternatives) + 1, weights.shape[1]), value)])


def _errors(layout: Layout, found: Maximum, scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The standard errors of the weights [terms, features], and of the parameters after them."""
    errors, by_weight = found.clustered_errors(scores), np.full_like(layout.mean, np.nan)
    by_weight[layout.places] = errors[: layout.size]
    return by_weight, errors[layout.size :]


def _fit_fixed(name: str, category: CategoryData, layout: Layout, start: np.ndarray | None = None) -> Estimates:
    model = FixedLogit(category.occasions, layout, control_precision(category))
    found = model.fit(start)
    errors, control_errors = _errors(layout, found, model.household_scores())
    return Estimates(
        model=name,
        weights=_with_stds(layout.weights(found.parameters), category, 0),
        errors=_with_stds(errors, category, np.nan),
        controls=np.stack([found.parameters[layout.size :], control_errors]),
        log_likelihood=found.log_likelihood,
        evaluations=found.evaluations,
    )


def _fit_nested(category: CategoryData, fixed: Layout, plain: Estimates) -> Estimates:
    """Without price variation within the nest, only the product of the price and nesting coefficients is identified."""
    require_finite_slope(category.occasions, 0, "price", among_buyers=True)
    width = len(category.alternatives)
    layout, weights = nested_layout(fixed, width), plain.weights[: len(fixed.mean)].copy()
    weights[NEST_INTERCEPT, 0] = weights[0, 0]
    weights[:width, 0] -= weights[NEST_INTERCEPT, 0]
    return _fit_fixed("nested", category, layout, np.append(weights[layout.places], plain.controls[0]))


def _uncentred(category: CategoryData, controls: np.ndarray) -> tuple[Occasions, np.ndarray]:
    """The occasions as a mixed logit takes them, with uncentred prices and fixed time effects, and the centres."""
    occasions, centres = category.occasions, np.zeros(category.occasions.covariates.shape[:2])
    centres[0] = category.alternatives.centres
    on_offer = occasions.on_offer * np.exp(occasions.controls @ controls)[occasions.date]
    return replace(occasions, covariates=occasions.covariates + centres[:, :, None], on_offer=on_offer), centres


def new_histories(
    category: CategoryData, weights: np.ndarray, stds: np.ndarray, controls: np.ndarray, draws: int
) -> np.ndarray:
    """New households' posterior summaries in a mixed logit. They share draws, so results do not depend on order."""
    random, (whole, centres) = np.flatnonzero(stds), _uncentred(category, controls)
    mean = np.vstack([weights[:NESTING], stds[random, None].repeat(weights.shape[1], 1)])
    layout = Layout(np.zeros(mean.shape, bool), mean, np.zeros_like(mean))
    points = normal_draws(len(random), _PREDICTION_DRAWS * draws, 0)[:1]
    model = MixedLogit(whole, layout, random, points, centres)
    return summarise_posteriors(model, np.empty(0), points, category.usual + centres[:, :, None])


def _fit_mixed(
    category: CategoryData, fixed: Layout, plain: Estimates, settings: LogitSettings, seed: int
) -> Estimates:
    """The week and weekday effects stay as the multinomial logit found them."""
    width, kept = len(category.alternatives), len(fixed.mean) + NESTING
    varies = np.append(np.full(width, settings.form == "mixed-intercepts"), fixed.free[width, 0])
    random, (whole, centres) = np.flatnonzero(varies), _uncentred(category, plain.controls[0])
    layout = mixed_layout(fixed, random, width)
    model = MixedLogit(whole, layout, random, normal_draws(len(random), settings.draws, seed), centres)

    start = np.vstack([plain.weights[:kept], layout.mean[kept:]])
    start[kept:, 0] = np.where(random < width, 1.5, 1 / np.sqrt((whole.covariates[0] ** 2).mean()).clip(min=0.5))
    start[:width, 0] -= 1.0 if varies[0] else 0.5
    found = model.fit(start[layout.places])

    weights, errors = plain.weights.copy(), plain.errors.copy()
    rows = np.append(np.arange(kept), len(fixed.mean) + random)
    weights[rows], errors[rows] = layout.weights(found.parameters), _errors(layout, found, model.scores)[0]
    weights[len(fixed.mean) :] = np.abs(weights[len(fixed.mean) :])
    history = None
    if settings.predict_from == "history":
        draws = normal_draws(len(random), _PREDICTION_DRAWS * settings.draws, seed)
        history = summarise_posteriors(model, found.parameters, draws, category.usual + centres[:, :, None])
    return Estimates(settings.form, weights, errors, plain.controls, found.log_likelihood, found.evaluations, history)
