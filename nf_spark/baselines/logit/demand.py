"""A fitted logit's demand for one category."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import expit, ndtri
from scipy.stats import qmc

from nf_spark.baselines.logit.alternatives import Alternatives
from nf_spark.baselines.logit.choice_data import time_controls
from nf_spark.baselines.logit.layout import NEST_INTERCEPT, NESTING
from nf_spark.baselines.logit.promotions import promotions_of
from nf_spark.estimators.demand import CrossTerms, Curve, Demand, Response, WeightedTrips, nested_response
from nf_spark.estimators.design import Design
from nf_spark.estimators.situation import Shelves

# Gauss-Hermite nodes for a normal price coefficient. A household's multiplies a small centred price, so five suffice.
_OWN_NODES, _OWN_WEIGHTS = np.polynomial.hermite_e.hermegauss(5)
# The population's multiplies the whole price, so it gets a fine grid, with draws of the intercepts at each node.
_GRID = np.linspace(-4.5, 4.5, 25)
_INTERCEPT_DRAWS = 128


@dataclass(frozen=True)
class FittedCategory:
    """`weights` has the fixed logit's terms, and `stds` [alternatives + 1] those of the levels and of price.

    `history` locates the category in a household's summary, if it has one. The last `added` alternatives are new items.
    """

    alternatives: Alternatives
    weights: np.ndarray
    stds: np.ndarray
    controls: np.ndarray
    hpf_centres: np.ndarray
    history: slice | None
    added: int = 0

    @cached_property
    def _intercept_odds(self) -> np.ndarray:
        """[nodes, alternatives, draws]"""
        if not self.stds[:-1].any():
            return np.ones((len(_GRID), len(self.alternatives), 1))
        points = qmc.Sobol(len(self.alternatives), seed=0).random(32 * _INTERCEPT_DRAWS)
        if self.added:
            # Sobol points change with their dimension, and the fitted alternatives must keep theirs.
            points[:, : -self.added] = qmc.Sobol(len(self.alternatives) - self.added, seed=0).random(len(points))
        by_node = ndtri(points.clip(1e-12)).reshape(32, _INTERCEPT_DRAWS, -1)[: len(_GRID)].transpose(0, 2, 1)
        return np.exp(by_node * self.stds[:-1, None])

    def in_population(self, utility: np.ndarray, centred: np.ndarray, on_offer: np.ndarray) -> np.ndarray:
        """Mixed probabilities, from the utilities at the mean coefficients. All are [alternatives, trips]."""
        total, weights = np.zeros_like(utility), np.exp(-(_GRID**2) / 2)
        price = (centred + self.alternatives.centres[:, None]) * self.stds[-1]
        for node, weight, draws in zip(_GRID, weights / weights.sum(), self._intercept_odds, strict=True):
            odds = _odds(utility + node * price, on_offer)
            total += odds * (draws @ np.reciprocal(1 + draws.T @ odds)) * (weight / draws.shape[1])
        return total


@dataclass(frozen=True)
class LogitDemand(Demand):
    """`level` is [alternatives, households] and `nest_intercept` [households]. A mixed logit's `history` replaces both.

    Draws vary the price coefficient alone, by normal `price_noise` whose standard deviation is its standard error.
    """

    design: Design
    number: int
    category: FittedCategory
    level: np.ndarray
    nest_intercept: np.ndarray
    history: np.ndarray | None
    price_error: float = 0.0
    price_noise: float = 0.0

    @property
    def _price_coefficient(self) -> float:
        return float(self.category.weights[len(self.level), 0]) + self.price_noise

    def _time(self, day: np.ndarray) -> np.ndarray:
        days, date = np.unique(day, return_inverse=True)
        return (time_controls(self.design, days) @ self.category.controls)[date]

    def _offers(self, shelves: Shelves, shelf: np.ndarray) -> list[np.ndarray]:
        """Centred prices, the promotions' utility and the shares on offer, all [alternatives, trips], and each item's
        share of its alternative.
        """
        alternatives = self.category.alternatives
        centred, on_offer = alternatives.offers(alternatives.centred_prices(shelves.price), shelves.available)
        part = alternatives.split(np.ones_like(on_offer), on_offer, shelves.available)
        names, by_item = promotions_of(self.design), np.zeros(shelves.price.shape)
        for name, weights in zip(names, self.category.weights[NEST_INTERCEPT - len(names) :], strict=False):
            by_item += weights[:1] * shelves.promotions.get(name, 0)
        lift = alternatives.means(by_item, shelves.available, on_offer) if names else np.zeros_like(centred)
        return [centred.take(shelf, 1), lift.take(shelf, 1), on_offer.take(shelf, 1), part.take(shelf, 0)]

    def curve(self, trips: WeightedTrips) -> Curve:
        category, time = self.category, self._time(trips.day)
        level, nest_intercept = self.level.take(trips.row, 1), self.nest_intercept[trips.row] + time
        if (summary := self.history) is not None:
            summary = summary.take(trips.row, 1)
            summary[0] += self.price_noise

        def at(shelves: Shelves) -> np.ndarray:
            centred, lift, on_offer, part = self._offers(shelves, trips.shelf)
            utility = level + self._price_coefficient * centred + lift
            if summary is not None:
                probability = given_history(summary, time + lift, centred, on_offer)
            elif category.stds.any():
                probability = category.in_population(utility + nest_intercept, centred, on_offer)
            else:
                probability = np.multiply(*_nested(utility, nest_intercept, category.weights[NESTING, 0], on_offer))
            return probability[category.alternatives.alternative].T * part

        return at

    def response(self, trips: WeightedTrips) -> Response:
        if self.history is not None or self.category.stds.any():
            return super().response(trips)
        alternatives, nesting = self.category.alternatives, self.category.weights[NESTING, 0]
        centred, lift, on_offer, part = self._offers(trips.shelves, trips.shelf)
        utility = self.level.take(trips.row, 1) + self._price_coefficient * centred + lift
        share, buys = _nested(utility, self.nest_intercept[trips.row] + self._time(trips.day), nesting, on_offer)
        unit = np.where(trips.shelves.available, 1.0 if alternatives.in_logs else trips.shelves.price, 0.0)
        slope, share = self._price_coefficient * unit[trips.shelf], share[alternatives.alternative].T * part
        apart = nested_response(share, buys, nesting * buys * (1 - buys), slope, trips.weight)
        # A pooled item's price moves its whole alternative, by its share, instead of moving the item alone.
        pooled, direct = alternatives.alternative[:, None] == alternatives.alternative, slope * apart.units
        together = (slope * part * trips.weight[:, None]).T @ apart.units * pooled
        cross = apart.cross + CrossTerms.of(together - np.diag(trips.weight @ direct))
        return Response(apart.units, apart.own + direct * (part - 1), cross)

    def draws(self, count: int) -> Iterator[Demand]:
        noises = np.random.default_rng(self.number).normal(0, self.price_error, count)
        return (replace(self, price_noise=price_noise) for price_noise in noises)


def _odds(utility: np.ndarray, on_offer: np.ndarray) -> np.ndarray:
    """exp(utility) for what is on offer. Against overflow, it is rescaled where the outside good is negligible."""
    utility = np.where(on_offer > 0, utility, -np.inf)
    return np.exp(utility - (utility.max(0) - 30).clip(min=0)) * on_offer


def given_history(summary: np.ndarray, shift: np.ndarray, centred: np.ndarray, on_offer: np.ndarray) -> np.ndarray:
    total, level = np.zeros_like(centred), summary[2:] + shift
    for node, weight in zip(_OWN_NODES, _OWN_WEIGHTS / _OWN_WEIGHTS.sum(), strict=True):
        odds = _odds(level + (summary[0] + node * summary[1]) * centred, on_offer)
        total += odds * (weight / (1 + odds.sum(0)))
    return total


def _nested(
    utility: np.ndarray, nest_intercept: np.ndarray, nesting: float, on_offer: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The shares [alternatives, trips] within the category, and the chance [trips] of buying in it."""
    utility, open_ = np.where(on_offer > 0, utility, -1e300), on_offer.any(0)
    peak = np.where(open_, utility.max(0), 0)
    weight = np.exp(utility - peak) * on_offer
    total = weight.sum(0).clip(min=1e-300)
    return weight / total, expit(nesting * (peak + np.log(total)) + nest_intercept) * open_
