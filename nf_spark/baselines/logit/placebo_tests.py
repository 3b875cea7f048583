"""One category's four placebo tests, on the multinomial logit."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.special import ndtr

from nf_spark.baselines.logit.checks import require_distinct, require_finite_slope
from nf_spark.baselines.logit.choice_data import CategoryData, PanelChoiceData
from nf_spark.baselines.logit.fixed import FixedLogit
from nf_spark.baselines.logit.layout import NEST_INTERCEPT
from nf_spark.baselines.logit.newton import Maximum, NoFitError
from nf_spark.baselines.logit.placebo_prices import shifted_prices
from nf_spark.baselines.logit.specification import control_precision, fixed_layout
from nf_spark.estimators.design import Design
from nf_spark.settings.schema import PlaceboSettings

TESTS = ("forward_one", "forward_all", "backward_one", "backward_all")


def category_tests(
    design: Design, choices: PanelChoiceData, category: CategoryData, settings: PlaceboSettings
) -> Iterator[dict[str, object]]:
    """A test that cannot be run has a `note` and no p-value."""
    alternatives, real = category.alternatives, _within_zones(choices, category, category.occasions.covariates[0])
    try:
        model, found = _fit(category, [real])
    except NoFitError as error:
        for test in TESTS:
            yield {"test": test, "note": f"the logit {error}"}
        return
    start = model.layout.weights(found.parameters), found.parameters[model.layout.size :]
    week = design.calendar.price_week_start(choices.day)
    periods = [np.unique(key, return_inverse=True)[1][category.shelf] for key in (week, choices.zone * 2**32 + week)]
    periods = periods if settings.demand_shocks else []
    by_direction = {
        direction: shifted_prices(choices, design.calendar, alternatives, direction == "forward").take(
            category.shelf, 1
        )
        for direction in ("forward", "backward")
    }
    for test in TESTS:
        row: dict[str, object] = {"test": test, "real_price_coefficient": start[0][len(alternatives), 0]}
        direction, scope = test.split("_")
        shifted = _within_zones(choices, category, by_direction[direction])
        covariates = [real, shifted] if settings.keep_real_price else [shifted]
        if scope == "one":
            # The best seller whose shifted price moves gets coefficients of its own.
            moving = _moving(category, shifted)
            if not (moving < design.settings.logit.top_items).any():
                yield row | {"note": "no top item's shifted price moves"}
                continue
            ids = design.catalogue.items.item_id[alternatives.items]
            row["item_id"] = ids[alternatives.alternative == moving[0]].item()
            own = (np.arange(len(alternatives)) == moving[0])[:, None]
            others = [real * ~own] if _moving(category, real * ~own).size else []
            covariates = others + [one * own for one in covariates]
        try:
            model, found = _fit(category, covariates, start, paired=settings.keep_real_price)
        except NoFitError as error:
            yield row | {"note": f"the logit {error}"}
            continue
        place = int(np.flatnonzero(model.layout.places[0] == len(alternatives) + len(covariates) - 1)[0])
        value, std = found.parameters[place], _standard_error(model, found, place, periods)
        yield row | {"coefficient": value, "standard_error": std, "p_value": 2 * ndtr(-abs(value / std))}


def _within_zones(choices: PanelChoiceData, category: CategoryData, centred: np.ndarray) -> np.ndarray:
    """[alternatives, occasions] Demeaned by zone, or lasting gaps in price and demand would fail a test."""
    zone, offered = choices.zone[category.shelf], category.occasions.on_offer > 0
    totals, counts = (np.stack([np.bincount(zone, row) for row in values]) for values in (centred * offered, offered))
    return (centred - (totals / counts.clip(min=1))[:, zone]) * offered


def _moving(category: CategoryData, covariate: np.ndarray) -> np.ndarray:
    """The alternatives for which the covariate varies while they are on offer."""
    offered = category.occasions.on_offer > 0
    spread = covariate.max(1, initial=-np.inf, where=offered) - covariate.min(1, initial=np.inf, where=offered)
    return np.flatnonzero(spread > 1e-9)


def _fit(
    category: CategoryData,
    covariates: list[np.ndarray],
    start: tuple[np.ndarray, np.ndarray] | None = None,
    paired: bool = False,
) -> tuple[FixedLogit, Maximum]:
    """The last covariate is the one to test, and if `paired`, the one before it is its real price.

    The promotion features follow them in the model, on their real dates.
    `start` holds the weights and controls of the fit to real prices.
    """
    occasions, width = replace(category.occasions, covariates=np.stack(covariates)), len(category.alternatives)
    if not len(occasions.buyers):
        raise NoFitError("has no training purchases to fit")
    for n in range(len(covariates)):
        require_finite_slope(occasions, n, "the shifted price" if start and n == len(covariates) - 1 else "price")
    require_distinct(occasions, "the real and shifted prices")
    if paired:
        gap = replace(occasions, covariates=np.diff(occasions.covariates[-2:], axis=0))
        require_finite_slope(gap, 0, "the gap between the real and shifted prices")
    occasions = replace(occasions, covariates=np.concatenate([occasions.covariates, category.promotions]))
    layout = fixed_layout(replace(category, occasions=occasions), prices=len(covariates))
    model = FixedLogit(occasions, layout, control_precision(category))
    if start is None:
        return model, model.fit()
    weights = np.insert(start[0], [width] * (len(covariates) - 1), start[0][width], axis=0)
    weights[width + len(covariates) - 1] = 0
    return model, model.fit(np.append(weights[layout.places], start[1]))


def _standard_error(model: FixedLogit, found: Maximum, place: int, periods: list[np.ndarray]) -> float:
    """The error from sampling households, with that from shocks to an item's demand in a week added.

    A price varies by item and week, so such shocks do not average out over households, and clustering by household
    alone would reject too often. Clustering by week fails too when few weeks have a shifted price. So we estimate
    the shocks' variance from all item-weeks, and pass it through the coefficient's response to each. `periods`
    numbers the occasions' weeks, and their zone-weeks; the one that gives the larger error counts.
    """
    occasions, layout, column = model.occasions, model.layout, found.inverse[place]
    sampling = np.fmax(found.clustered_errors(model.household_scores())[place] ** 2, column[place])
    weights, width = np.zeros_like(layout.mean), occasions.alternatives
    weights[layout.places] = column[: layout.size]
    regressor = ((weights[:width] + weights[NEST_INTERCEPT]) @ occasions.features.T)[:, occasions.household]
    regressor += np.tensordot(weights[width:NEST_INTERCEPT, 0], occasions.covariates, 1)
    regressor += (occasions.controls @ column[layout.size :])[occasions.date]
    probability, bought = model.point.shares.T * model.point.buys, occasions.chosen == np.arange(width)[:, None]
    response = probability * (regressor - (probability * regressor).sum(0))
    shocks = [0.0]
    for period in periods:
        actual, expected, effect = (
            np.stack([np.bincount(period, row) for row in values]) for values in (bought, probability, response)
        )
        shocks.append(((actual - expected) ** 2 - expected).sum() / (expected**2).sum() * (effect**2).sum())
    return float(np.sqrt(sampling + max(shocks)))
