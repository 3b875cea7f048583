"""The forecast of weeks that are over, at the prices that they had, against two plain methods."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import xlogy

from nf_spark.decisions.forecasting.offers import AsTheyWere
from nf_spark.decisions.forecasting.predicted import Predicted
from nf_spark.decisions.intervals import safe_divide
from nf_spark.decisions.outlook.outlook import LEAST_WEEKS, Outlook
from nf_spark.decisions.outlook.publish import dates
from nf_spark.decisions.outlook.sales import weekly
from nf_spark.evaluation.regression import systematic_sample

_MEAN_WEEKS, _REGRESSION_WEEKS, _NEWTON_STEPS = 8, 52, 25
# Items are compared if they sold this many units a week before the backtest.
_BUSY = 5
# The regression's elasticity has a standard normal prior, for items whose price has hardly moved.
_RIDGE = 1.0
# The least that a method is taken to predict, so that one sale cannot make a deviance infinite.
_LEAST_MEAN = 0.01


def first_unseen_day(outlook: Outlook) -> int:
    """The first day of the panel from which the model was trained on no purchase."""
    trained, study = outlook.model.manifest.get("last_trained_day"), outlook.study
    if trained is not None:
        return int(np.datetime64(trained, "D").astype(int)) + 1
    recall = getattr(getattr(outlook.model, "design", None), "recall", None)
    return int(recall.basis.last_day) + 1 if recall else study.first_test_day or outlook.origin


def backtest(outlook: Outlook, categories: list[int]) -> pd.DataFrame:
    """A row for each method, over the outlook's weeks, which the panel must have."""
    study, level = outlook.study, outlook.settings.forecast.level
    items, history = study.items_of(categories), min(_REGRESSION_WEEKS, (outlook.origin - outlook.panel_start) // 7)
    first, count = outlook.origin - 7 * history, len(study.catalogue.items)
    sold = weekly(outlook.sales.table, "units", first, history + outlook.weeks, count)[:, items]
    before, actual = sold[:history], sold[history:]
    mean = before[-_MEAN_WEEKS:].mean(0)
    busy = mean >= _BUSY

    found = Predicted.of(outlook, categories, AsTheyWere(), by_zone=False)
    starts = np.searchsorted(study.catalogue.category_of[items], categories)
    lower, upper = found.unit_bounds(found.shocks(starts, level)[0], outlook.seasons.trips_error, level)
    regression = np.tile(mean, (outlook.weeks, 1))
    regression[:, busy] = _regression(before[:, busy], _log_prices(outlook, items[busy], first, len(sold)))
    methods = {"model": found.planned[0], "moving average": np.tile(mean, (outlook.weeks, 1)), "regression": regression}

    def scores(units: np.ndarray) -> dict[str, float]:
        y, mu = actual[:, busy], units[:, busy].clip(min=_LEAST_MEAN)
        return {
            "units": actual.sum(),
            "predicted_units": units.sum(),
            "total_error": float(safe_divide(units.sum() - actual.sum(), actual.sum())),
            "item_weeks": y.size,
            "deviance": 2 * (xlogy(y, y / mu) - y + mu).mean() if y.size else np.nan,
            "absolute_error": np.abs(y - mu).sum() / y.sum() if y.any() else np.nan,
        }

    table = pd.DataFrame([{"method": name} | scores(units) for name, units in methods.items()])
    held = ((lower <= actual) & (actual <= upper))[:, busy]
    table.insert(1, "first_day", dates(np.array(outlook.origin)))
    table.insert(2, "weeks", outlook.weeks)
    coverage = [held.mean() if held.size else np.nan, np.nan, np.nan]
    return table.assign(relative_deviance=table.deviance / table.deviance[1], coverage=coverage)


def of_last_weeks(outlook: Outlook) -> Outlook | None:
    """As many of the panel's last weeks as are forecast, or as the model has not seen. None if it has seen all."""
    weeks = min(
        outlook.weeks, (outlook.origin - max(first_unseen_day(outlook), outlook.panel_start + 7 * LEAST_WEEKS)) // 7
    )
    return replace(outlook, origin=outlook.origin - 7 * weeks, weeks=weeks) if weeks > 0 else None


def _log_prices(outlook: Outlook, items: np.ndarray, first: int, weeks: int) -> np.ndarray:
    """[weeks, items] The mean over trips, or NaN where the item was not on offer."""
    (zone, day, trips), means = outlook.study.visited(), np.full((weeks, len(items)), np.nan)
    for week in range(weeks):
        own = np.flatnonzero((day - first) // 7 == week)
        chosen, weight = systematic_sample(trips[own])
        price, available = outlook.study.market.at(zone[own[chosen], None], day[own[chosen], None], items)
        total = weight @ available
        np.divide(weight @ np.log(np.where(available, price, 1)), total, out=means[week], where=total > 0)
    return means


def _regression(sold: np.ndarray, log_price: np.ndarray) -> np.ndarray:
    """[weeks ahead, items] Each item's Poisson regression on its log price, with the intercept profiled out."""
    offered, past = ~np.isnan(log_price), len(sold)
    x = np.nan_to_num(log_price)
    x = (x - safe_divide(x[:past].sum(0), offered[:past].sum(0))) * offered
    # An exponential must not be extrapolated: one stray price would swamp the whole comparison.
    x = x.clip(x[:past].min(0), x[:past].max(0))
    y, slope = sold * offered[:past], np.zeros(sold.shape[1])
    for _ in range(_NEWTON_STEPS + 1):
        mean = np.exp(slope * x) * offered
        mean *= safe_divide(y.sum(0), mean[:past].sum(0))
        centred = x[:past] - safe_divide((mean * x)[:past].sum(0), y.sum(0))
        gradient = (centred * (y - mean[:past])).sum(0) - _RIDGE * slope
        slope += (gradient / ((centred**2 * mean[:past]).sum(0) + _RIDGE)).clip(-1, 1)
    return mean[past:]
