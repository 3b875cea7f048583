"""The likelihood of the multinomial and nested logits, with its exact derivatives.

    P(alternative | buy) = softmax(level + slopes . covariates)
    P(buy)               = sigmoid(nesting * inclusive value + appetite + time effect)

A nesting coefficient of 1 gives the multinomial logit. The terms are, in order: the alternatives' levels, the slopes,
the appetite and the nesting coefficient. The controls' coefficients follow the layout's parameters.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import sparse
from scipy.special import expit

from nf_spark.baselines.logit.layout import Layout
from nf_spark.baselines.logit.newton import Maximum, Quadratic, maximise
from nf_spark.baselines.logit.occasions import Occasions

APPETITE, NESTING = -2, -1


@dataclass(frozen=True)
class Point:
    """The model at some parameters: `shares` [alternatives, occasions], the chance that each occasion `buys`,
    and its gradient by term, `scores` [terms, occasions]."""

    shares: np.ndarray
    buys: np.ndarray
    scores: np.ndarray


class FixedLogit:
    """`point` describes the latest evaluation."""

    point: Point

    def __init__(self, occasions: Occasions, layout: Layout, control_precision: np.ndarray) -> None:
        self.occasions, self.layout = occasions, layout
        self._prior = (
            np.append(layout.mean[layout.places], np.zeros_like(control_precision)),
            np.append(layout.precision[layout.places], control_precision),
        )
        with np.errstate(divide="ignore"):
            self._log_offer = np.log(occasions.on_offer)
        self._bought = (occasions.chosen >= 0).astype(float)
        # Households with the same features can be summed before the chain rule, and without features all are.
        alike = occasions.features.shape[1] == 1
        self._edges = np.array([0, len(occasions)]) if alike else occasions.edges
        self._features = occasions.features[:1] if alike else occasions.features
        self._by_date = np.argsort(occasions.date, kind="stable")
        self._date_edges = np.searchsorted(occasions.date[self._by_date], np.arange(len(occasions.controls) + 1))
        self._date_features = occasions.features[occasions.household[self._by_date]].T

    def fit(self, start: np.ndarray | None = None) -> Maximum:
        return maximise(self, self._prior[0] if start is None else start, self._prior)

    def __call__(self, parameters: np.ndarray) -> Quadratic:
        occasions, layout, bought = self.occasions, self.layout, self._bought
        width, x, chosen = (
            occasions.alternatives,
            occasions.covariates,
            (occasions.chosen[occasions.buyers], occasions.buyers),
        )
        weights = layout.weights(parameters)
        nesting, counts = weights[NESTING, 0], np.diff(self._edges)
        utility = np.repeat(weights[:width] @ self._features.T, counts, axis=1) + self._log_offer
        for slope, covariate in zip(weights[width:APPETITE, 0], x, strict=True):
            utility += slope * covariate
        peak = utility.max(0)
        value = (utility[chosen] - peak[occasions.buyers]).sum()

        # The mean of each term's regressor over the alternatives, and then the appetite's and the nesting's own.
        means = np.ones((len(weights), len(occasions)))
        shares = np.exp(np.subtract(utility, peak, out=utility), out=means[:width])
        total = shares.sum(0)
        shares /= total
        weighted = shares * x
        means[width:APPETITE], means[NESTING] = weighted.sum(1), peak + np.log(total)
        value -= np.log(total[occasions.buyers]).sum()
        buys = bought
        if occasions.outside:
            time = (occasions.controls @ parameters[layout.size :])[occasions.date]
            outer = nesting * means[NESTING] + np.repeat(self._features @ weights[APPETITE], counts) + time
            buys, value = expit(outer), value + bought @ outer - np.logaddexp(0, outer).sum()

        surprise, spread = bought - buys, buys * (1 - buys)
        within = bought - nesting * surprise
        scores = means * -within
        scores[APPETITE:] = surprise * means[APPETITE:]
        scores[chosen] += 1
        scores[width:APPETITE, occasions.buyers] += x[:, *chosen]
        self.point = Point(shares, buys, scores)

        # The derivatives of the outer utility, times `spread`, and the rest of the curvature between means.
        moved = means * spread
        moved[:APPETITE] *= nesting
        left = moved * nesting
        left[:APPETITE] -= within * means[:APPETITE]
        left[NESTING] -= surprise
        by_term = np.empty((len(counts), len(weights), len(weights)))
        by_term[:, :, :APPETITE] = _products(left, means[:APPETITE], self._edges)
        by_term[:, APPETITE:, APPETITE:] = _products(moved[APPETITE:], means[APPETITE:], self._edges)
        by_term[:, :APPETITE, APPETITE:] = by_term[:, APPETITE:, :APPETITE].transpose(0, 2, 1)
        self._add_second_moments(by_term, shares * within, weighted * within)

        by_date = _products(moved[:, self._by_date], self._date_features, self._date_edges)
        cross = occasions.controls.T @ by_date[:, layout.free]
        in_time = occasions.controls.T @ (by_date[:, APPETITE, :1] * occasions.controls)
        gradient = layout.scores(_sums(scores, self._edges), self._features).sum(0)
        return Quadratic(
            value,
            np.append(gradient, np.bincount(occasions.date, surprise, len(by_date)) @ occasions.controls),
            np.block([[layout.information(by_term, self._features), cross.T], [cross, in_time]]),
        )

    def _add_second_moments(self, by_term: np.ndarray, shares: np.ndarray, weighted: np.ndarray) -> None:
        """Add the sum of share * regressor * regressor over alternatives. `weighted` is shares * covariates."""
        width, x = len(shares), self.occasions.covariates
        by_term[:, range(width), range(width)] += _sums(shares, self._edges)
        for term, one in enumerate(weighted, width):
            by_term[:, term, :width] += (sums := _sums(one, self._edges))
            by_term[:, :width, term] += sums
            by_term[:, term, width:APPETITE] += _sums(np.einsum("jt,kjt->kt", one, x), self._edges)

    def household_scores(self) -> np.ndarray:
        """[households, parameters] Each household's gradient at the latest evaluation."""
        occasions, scores = self.occasions, self.point.scores
        shape = len(occasions.features), len(occasions.controls)
        by_date = sparse.csr_array((scores[APPETITE], (occasions.household, occasions.date)), shape)
        own = self.layout.scores(_sums(scores, occasions.edges), occasions.features)
        return np.hstack([own, by_date @ occasions.controls])


def _sums(values: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Sum [k, occasions] to [groups, k], over the runs between `edges`."""
    sums, filled = np.zeros((len(edges) - 1, len(values))), np.diff(edges) > 0
    sums[filled] = np.add.reduceat(values, edges[:-1][filled], axis=1).T
    return sums


def _products(left: np.ndarray, right: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """[groups, a, b] left @ right.T over each run between `edges`, for [a, occasions] and [b, occasions]."""
    return np.stack([left[:, low:high] @ right[:, low:high].T for low, high in pairwise(edges.tolist())])
