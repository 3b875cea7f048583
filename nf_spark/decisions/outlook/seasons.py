"""How many trips the coming days will bring, and what holidays and the time of year do to each category."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.ndimage import convolve1d, median_filter

from nf_spark.decisions.intervals import safe_divide
from nf_spark.panel.calendar import weekday
from nf_spark.panel.holidays import named_holidays

_YEAR = 52
_NOT_FOR_SHOPPERS = ("government", "armed_forces", "bank", "school", "workday")
# Days before a holiday that belong to it.
_RUN_UP = 6
# The level of trips is a mean with this half-life in days, and their weekday profile is of this many weeks.
_TRIPS_HALF_LIFE, _PROFILE_WEEKS = 21, 12
# With this many weeks beyond a year, last year's change of season is seen apart from the trend.
_OVERLAP = 4
# With fewer, the two cannot be told apart, and this share of the difference counts as season.
_UNSURE_SEASON = 2 / 3
# Of a category's log rate in a week, beyond the noise of counts, and of its response to promotions about everyone's.
_WEEK_VARIANCE, _COEFFICIENT_VARIANCE = 0.005, 1.0


@dataclass(frozen=True, eq=False)
class Seasons:
    """`trips` [days ahead] are expected, with a relative error of `trips_error` in a week.

    `factor` [days, categories] multiplies a category's purchases per trip, from the day `first` to the last ahead.
    `holidays` and `unprecedented` are text [weeks ahead], the latter of what the panel has never seen.
    """

    first: int
    trips: np.ndarray
    trips_error: float
    factor: np.ndarray
    holidays: list[str]
    unprecedented: list[str]


def without_promotions(trips: np.ndarray, sales: np.ndarray) -> np.ndarray:
    """[days, categories] Purchases at a usual level of promotion, so that last year's deals do not pass for a season.

    `sales` is from `ItemSales.by_day`. Weekly changes in the log rate are regressed on those in the mean cut and in the
    share on promotion, with each category's coefficients shrunk to the pooled ones.
    """
    week = (np.arange(len(trips)) - len(trips) % 7).clip(min=0) // 7
    starts = np.flatnonzero(np.diff(week, prepend=-1))
    weekly, usual = np.add.reduceat(sales, starts, 1), safe_divide(sales[1:].sum(1), sales[0].sum(0))[:, None]
    expected = np.outer(np.add.reduceat(trips, starts), sales[0].sum(0) / trips.sum())
    promoted = (weekly[1:] - usual * weekly[0]) / (weekly[0] + 1)
    x, y = np.diff(promoted, axis=1), np.diff(np.log((weekly[0] + 1) / (expected + 1)), axis=0)
    weight = 0.5 / (1 / (weekly[0].mean(0) + 1) + _WEEK_VARIANCE)
    squares, products = np.einsum("iwc,jwc,c->cij", x, x, weight), np.einsum("iwc,wc,c->ci", x, y, weight)
    prior = np.eye(len(x)) / _COEFFICIENT_VARIANCE
    pooled = np.linalg.solve(squares.sum(0) + prior, products.sum(0))
    own = np.linalg.solve(squares + prior, (products + prior @ pooled)[..., None])[..., 0]
    return sales[0] * np.exp(-np.einsum("ci,iwc->wc", own, promoted))[week]


def find_seasons(trips: np.ndarray, purchases: np.ndarray, first: int, weeks: int, country: str) -> Seasons:
    """`trips` [days] and `purchases` [days, categories] run from the day `first` up to the forecast."""
    past, days = len(trips), first + np.arange(len(trips) + 7 * weeks)
    name, until = _holidays(days, country)
    recent = slice(-7 * _PROFILE_WEEKS, None)
    counts = (np.bincount(weekday(days[:past][recent]), values, 7) for values in (trips[recent], None))
    profile = safe_divide(*counts)[weekday(days)]

    # A shop fills up and closes day by day, while what people buy shifts over the whole run-up.
    by_day = np.where(name == "", "", name + until.astype(str))
    traffic, noise = _factors(trips[:, None], profile, by_day, weeks, sure_only=True)
    usual, weight = profile * traffic[:, 0], 0.5 ** (np.arange(past)[::-1] / _TRIPS_HALF_LIFE)
    level = safe_divide(weight @ trips, weight @ usual[:past])
    factor, _ = _factors(purchases, np.append(trips, usual[past:]), name, weeks, sure_only=False)

    seen = {*name[:past][until[:past] == 0]}
    ahead = [list(dict.fromkeys(filter(None, one))) for one in (name * (until == 0))[past:].reshape(weeks, 7)]
    run_ups = [dict.fromkeys(one for one in week if one and one not in seen) for week in name[past:].reshape(weeks, 7)]
    new = [[*names, *["this time of year"] * (past // 7 + week < _YEAR)] for week, names in enumerate(run_ups)]
    error = float(np.sqrt(noise[0]))
    return Seasons(first, level * usual[past:], error, factor, [*map(", ".join, ahead)], [*map(", ".join, new)])


def _holidays(days: np.ndarray, country: str) -> tuple[np.ndarray, np.ndarray]:
    """[days] The next holiday's name, or "" if it is not near, and the days until it."""
    years = days[[0, -1]].astype("datetime64[D]").astype("datetime64[Y]").astype(int) + 1970
    listed = named_holidays(country, range(years[0], years[1] + 2), "outlook.country", _NOT_FOR_SHOPPERS)
    names = pd.Series({np.datetime64(date, "D").astype(int): name for name, date in sorted(listed)[::-1]}).sort_index()
    dates = np.append(names.index, days[-1] + _RUN_UP + 1).astype(int)
    following = np.searchsorted(dates[:-1], days)
    until = dates[following] - days
    return np.where(until <= _RUN_UP, np.append(names.to_numpy(object), "")[following], "").astype(object), until


def _factors(
    counts: np.ndarray, exposure: np.ndarray, holiday: np.ndarray, weeks: int, sure_only: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The factors [days, series] of holidays and seasons, and the variance [series] of a week's log rate.

    `counts` [past days, series] ends where a week does. `exposure` and `holiday` go on for the `weeks` ahead.
    """
    past, whole = len(counts), len(counts) // 7
    week = (np.arange(len(exposure)) - past % 7).clip(min=0) // 7
    rate = safe_divide(counts.sum(0), exposure[:past].sum())

    def weekly(expected: np.ndarray) -> np.ndarray:
        """[past weeks, series] Log ratios, in which a week without exposure has 0."""
        sold, usual = (one[past % 7 : past].reshape(whole, 7, -1).sum(1) for one in (counts, expected))
        return np.log((sold + 1) / (usual + 1))

    expected = exposure[:, None] * rate
    ratio = weekly(expected)
    local = median_filter(ratio, (5, 1), mode="mirror")
    # Differences of neighbouring weeks are free of the season, and their median is free of holidays.
    robust = (1.48 * np.median(np.abs(np.diff(ratio, axis=0)), axis=0)) ** 2 / 2
    noise = np.maximum(robust, 1 / (counts.sum(0) / whole + 1))

    factor, usual = np.ones(expected.shape), expected[:past] * np.exp(local[week[:past]])
    for one in sorted({*holiday[:past]} - {""}):
        seen = holiday[:past] == one
        excess = safe_divide(counts[seen].sum(0) - usual[seen].sum(0), usual[seen].sum(0))
        # The positive-part James-Stein estimate, so that an ordinary day stays ordinary.
        variance = np.maximum(noise * 7 / seen.sum(), 1 / (usual[seen].sum(0) + 1e-9))
        factor[holiday == one] = 1 + excess * (1 - safe_divide(2 * variance, excess**2)).clip(min=0)
    if whole >= _YEAR + _OVERLAP * sure_only:
        factor *= np.exp(_season(weekly(expected * factor), noise, weeks))[week]
    return factor, noise


def _season(ratio: np.ndarray, noise: np.ndarray, weeks: int) -> np.ndarray:
    """[past weeks + weeks, series] The log ratio of a year before, smoothed, and shrunk by its reliability."""
    kernel = np.array([1, 2, 1]) / 4
    if len(ratio) < _YEAR + _OVERLAP:
        # What all categories share is more likely a trend, or the panel's own start.
        ratio = ratio - np.average(ratio, 1, 1 / noise, keepdims=True)
    smooth = convolve1d(ratio, kernel, axis=0, mode="nearest")
    smooth -= smooth.mean(0)
    reliability = (1 - safe_divide(noise * (kernel @ kernel), smooth.var(0))).clip(min=0)
    week = np.arange(len(ratio) + weeks)
    if len(ratio) >= _YEAR + _OVERLAP:
        return reliability * smooth[(week - _YEAR).clip(min=0)]
    return _UNSURE_SEASON * reliability * smooth[np.where(week < len(ratio), week, week - _YEAR)]
