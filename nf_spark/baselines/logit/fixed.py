"""The likelihood of the multinomial and nested logits, with its exact derivatives.

    P(alternative | buy) = softmax(level + slopes . covariates)
    P(buy)               = sigmoid(nesting * inclusive value + nest intercept + time effect)

A nesting coefficient of 1 gives the multinomial logit. The terms are, in order: the alternatives' levels, the slopes,
the nest intercept and the nesting coefficient. The controls' coefficients follow the layout's parameters.
"""

from itertools import pairwise

import numpy as np
from scipy import sparse

from nf_spark.baselines.logit.layout import NEST_INTERCEPT, Layout
from nf_spark.baselines.logit.newton import Maximum, Quadratic, maximise
from nf_spark.baselines.logit.occasions import Occasions
from nf_spark.baselines.logit.sweep import SweepArrays, sweep


class FixedLogit:
    """`point` describes the latest evaluation."""

    def __init__(self, occasions: Occasions, layout: Layout, control_precision: np.ndarray) -> None:
        self.occasions, self.layout = occasions, layout
        self._prior = (
            np.append(layout.mean[layout.places], np.zeros_like(control_precision)),
            np.append(layout.precision[layout.places], control_precision),
        )
        # Households with the same features form one `kind`, and are summed before the chain rule is applied.
        self._features, kind = np.unique(occasions.features, axis=0, return_inverse=True)
        self._kind_edges, by_kind = _sorted_by(kind[occasions.household], len(self._features))
        self._date_edges, by_date = _sorted_by(occasions.date, len(occasions.controls))
        self._date_features = np.empty((len(occasions), self._features.shape[1]))
        self._date_features[by_date] = occasions.features[occasions.household]
        offers = (
            np.ascontiguousarray(np.moveaxis(one, -1, 0), float) for one in (occasions.covariates, occasions.on_offer)
        )
        self._data = kind, occasions.household, next(offers), next(offers), occasions.chosen
        self._rows = by_kind, by_date
        count, terms = len(occasions), len(layout.mean)
        shapes = (
            (count, occasions.alternatives),
            (count,),
            (count,),
            (len(kind), terms),
            (len(self._features), terms, terms),
        )
        self.point = SweepArrays(*(np.empty(shape) for shape in (*shapes, *[(count, terms)] * 3)))

    def fit(self, start: np.ndarray | None = None) -> Maximum:
        return maximise(self, self._prior[0] if start is None else start, self._prior)

    def __call__(self, parameters: np.ndarray) -> Quadratic:
        occasions, layout, point, controls = self.occasions, self.layout, self.point, self.occasions.controls
        time = (controls @ parameters[layout.size :])[occasions.date]
        terms = self._features @ layout.weights(parameters).T
        value = sweep(terms, *self._data, time, occasions.outside, *self._rows, point)

        by_term = point.moments
        by_term[:, :, :NEST_INTERCEPT] += _products(point.left, point.means[:, :NEST_INTERCEPT], self._kind_edges)
        by_term = np.tril(by_term) + np.tril(by_term, -1).transpose(0, 2, 1)
        by_date = _products(point.cross, self._date_features, self._date_edges)
        cross = controls.T @ by_date[:, layout.free]
        in_time = controls.T @ (by_date[:, NEST_INTERCEPT, :1] * controls)
        gradient = (point.scores.T @ occasions.features)[layout.places]
        return Quadratic(
            value,
            np.append(gradient, np.bincount(occasions.date, point.residual, len(by_date)) @ controls),
            np.block([[layout.information(by_term, self._features), cross.T], [cross, in_time]]),
        )

    def household_scores(self) -> np.ndarray:
        """[households, parameters] Each household's gradient at the latest evaluation."""
        occasions = self.occasions
        shape = len(occasions.features), len(occasions.controls)
        by_date = sparse.csr_array((self.point.residual, (occasions.household, occasions.date)), shape)
        return np.hstack([self.layout.scores(self.point.scores, occasions.features), by_date @ occasions.controls])


def _sorted_by(group: np.ndarray, groups: int) -> tuple[np.ndarray, np.ndarray]:
    """The groups' offsets [groups + 1] after a stable sort, and each occasion's position in that order."""
    rows = np.empty(len(group), np.int64)
    rows[np.argsort(group.astype(np.min_scalar_type(groups)), kind="stable")] = np.arange(len(group))
    return np.append(0, np.bincount(group, minlength=groups).cumsum()), rows


def _products(left: np.ndarray, right: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """[groups, a, b] left.T @ right over each run between `edges`, for [occasions, a] and [occasions, b]."""
    return np.stack([left[low:high].T @ right[low:high] for low, high in pairwise(edges.tolist())])
