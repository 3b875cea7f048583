"""A fitted logit, read from its folder."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import expit, ndtri
from scipy.stats import qmc

from nf_spark.baselines.hpf.fitted import Rates
from nf_spark.baselines.logit.alternatives import Alternatives
from nf_spark.baselines.logit.fixed import APPETITE, NESTING
from nf_spark.baselines.logit.sample import time_controls
from nf_spark.estimator import Probabilities
from nf_spark.model.folder import StoredEstimator, as_matrix, under
from nf_spark.storage import PathLike

# Nodes for a normal price coefficient. A household's multiplies a small price move, and a few nodes are exact enough.
_OWN_NODES, _OWN_WEIGHTS = np.polynomial.hermite_e.hermegauss(5)
# The population's multiplies the whole price, so it gets a fine grid, with draws of the intercepts at each node.
_GRID = np.linspace(-4.5, 4.5, 25)
_INTERCEPT_DRAWS = 128


@dataclass(frozen=True)
class _Category:
    """`weights` has the fixed logit's terms, and `stds` [alternatives + 1] those of the levels and of price.

    `history` locates the category in a household's summary, if it has one.
    """

    alternatives: Alternatives
    weights: np.ndarray
    stds: np.ndarray
    controls: np.ndarray
    hpf_centres: np.ndarray
    history: slice | None

    @cached_property
    def _intercept_odds(self) -> np.ndarray:
        """[nodes, alternatives, draws]"""
        if not self.stds[:-1].any():
            return np.ones((len(_GRID), len(self.alternatives), 1))
        points = qmc.Sobol(len(self.alternatives), seed=0).random(32 * _INTERCEPT_DRAWS).clip(1e-12)
        by_node = ndtri(points).reshape(32, _INTERCEPT_DRAWS, -1)[: len(_GRID)].transpose(0, 2, 1)
        return np.exp(by_node * self.stds[:-1, None])

    def in_population(self, utility: np.ndarray, moves: np.ndarray, on_offer: np.ndarray) -> np.ndarray:
        """Mixed probabilities, from the utilities at the mean coefficients. All are [alternatives, trips]."""
        total, weights = np.zeros_like(utility), np.exp(-(_GRID**2) / 2)
        price = (moves + self.alternatives.centres[:, None]) * self.stds[-1]
        for node, weight, draws in zip(_GRID, weights / weights.sum(), self._intercept_odds, strict=True):
            odds = _odds(utility + node * price, on_offer)
            total += odds * (draws @ np.reciprocal(1 + draws.T @ odds)) * (weight / draws.shape[1])
        return total


class Logit(StoredEstimator):
    def __init__(self, path: PathLike) -> None:
        super().__init__(path)
        self._settings = settings = self.design.settings.logit
        self._rates = Rates(self.design, self.tensors) if settings.hpf_controls else None
        self._categories = list(self._read_categories())
        if not (settings.mixed and settings.predict_from == "history"):
            self.predicts_from = "population, with HPF controls" if settings.hpf_controls else "population"

    def _read_categories(self) -> Iterator[_Category]:
        stored, row, column, first = under("logit", self.tensors), 0, 0, 0
        for number, has_history in enumerate(stored["has_history"]):
            alternatives = Alternatives.of(self.design, number, stored["alternative"], stored["rate"])
            width = len(alternatives)
            weights = stored["weights"][row : (row := row + width + 3 + self._settings.hpf_controls)]
            stds = stored["weights"][row : (row := row + width + 1), 0]
            centres = stored["hpf_centres"][first : (first := first + width)]
            history = slice(column, column := column + 2 + width) if has_history else None
            yield _Category(alternatives, weights, stds, stored["controls"][number], centres, history)

    @property
    def pooled(self) -> np.ndarray:
        return self.tensors["logit.alternative"] == self._settings.top_items

    def probabilities(
        self, household_id: np.ndarray, day: np.ndarray, price: np.ndarray, available: np.ndarray
    ) -> Probabilities:
        ids, household = np.unique(household_id, return_inverse=True)
        rows, controls = self.households.take(ids), time_controls(self.design, day)
        features = np.hstack([np.ones((len(ids), 1)), as_matrix(rows, "logit.features")]).T
        histories, item = as_matrix(rows, "logit.history").T.astype(float), np.empty(price.shape)
        rates = None if self._rates is None else self._rates.attributes @ self._rates.tastes(rows).T
        for category in self._categories:
            alternatives, weights = category.alternatives, category.weights
            items, width, time = alternatives.items, len(alternatives), controls @ category.controls
            moves, on_offer = alternatives.offers(alternatives.price_moves(price[:, items]), available[:, items])
            if category.history is not None:
                probability = given_history(histories[category.history][:, household], time, moves, on_offer)
            else:
                level = weights[:width] @ features
                if rates is not None:
                    control = np.log(alternatives.members @ rates[items]) - category.hpf_centres[:, None]
                    level += weights[width + 1, 0] * control
                utility = level[:, household] + weights[width, 0] * moves
                appetite = (weights[APPETITE] @ features)[household] + time
                if category.stds.any():
                    probability = category.in_population(utility + appetite, moves, on_offer)
                else:
                    probability = _nested(utility, appetite, weights[NESTING, 0], on_offer)
            item[:, items] = alternatives.split(probability, on_offer, available[:, items])
        return Probabilities(self.catalogue.by_category(item), item)


def _odds(utility: np.ndarray, on_offer: np.ndarray) -> np.ndarray:
    """exp(utility) for what is on offer. A trip's are scaled down together once the outside good has no chance."""
    utility = np.where(on_offer > 0, utility, -np.inf)
    return np.exp(utility - (utility.max(0) - 30).clip(min=0)) * on_offer


def given_history(summary: np.ndarray, time: np.ndarray, moves: np.ndarray, on_offer: np.ndarray) -> np.ndarray:
    total, level = np.zeros_like(moves), summary[2:] + time
    for node, weight in zip(_OWN_NODES, _OWN_WEIGHTS / _OWN_WEIGHTS.sum(), strict=True):
        odds = _odds(level + (summary[0] + node * summary[1]) * moves, on_offer)
        total += odds * (weight / (1 + odds.sum(0)))
    return total


def _nested(utility: np.ndarray, appetite: np.ndarray, nesting: float, on_offer: np.ndarray) -> np.ndarray:
    utility = np.where(on_offer > 0, utility, -1e300)
    peak = np.where(on_offer.any(0), utility.max(0), 0)
    weight = np.exp(utility - peak) * on_offer
    total = weight.sum(0).clip(min=1e-300)
    return weight * (expit(nesting * (peak + np.log(total)) + appetite) / total)
