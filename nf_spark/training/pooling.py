"""The posterior of the pooled coefficients, given a quadratic approximation of each option's log-likelihood.

The log-likelihood is nearly quadratic in the slope itself, but far from it before the link, which saturates. So the
link stays exact, and the ELBO is maximised by natural-gradient steps that need no further pass over the data.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.sparse.linalg import LinearOperator, gmres

from nf_spark.model.expectations import NODES, WEIGHTS
from nf_spark.training.hierarchy import Hierarchy, Tier, by_option, times, to_parents
from nf_spark.training.priors import LEAST_VARIANCE
from nf_spark.training.quadratic import SLOPE, QuadraticLikelihood

# The most rounds, and the most rounds times options. A large catalogue makes up for few with its Newton steps.
_MOST_ROUNDS, _MOST_WORK = 60, 400_000
_GMRES_STEPS = 20
_DAMPING, _TOLERANCE, _FINITE_DIFFERENCE = 0.6, 3e-3, 1e-3
# A learned prior has a hyperprior worth one observation of this variance, so that a few categories cannot collapse it.
_HYPERPRIOR_VARIANCE = 0.25
# Slopes at the bound of their link would drive their prior variance to infinity.
_WIDEST_SLOPE_PRIOR = 16.0


@dataclass
class Pooled:
    """By tier: the mean-field `means` and `variances` [rows, directions]. `learned` is [tiers, directions]."""

    tiers: list[Tier]
    means: list[np.ndarray]
    variances: list[np.ndarray]
    learned: np.ndarray
    link: Callable[[np.ndarray], np.ndarray]

    def _nodes(self) -> np.ndarray:
        """[options, nodes] Gauss-Hermite nodes of the slope before its link."""
        mean, variance = (by_option(self.tiers, part)[:, SLOPE, None] for part in (self.means, self.variances))
        return mean + np.sqrt(variance) * NODES

    def coefficients(self) -> np.ndarray:
        """[options, directions] Their posterior means, with the slope's taken after its link."""
        found = by_option(self.tiers, self.means)
        found[:, SLOPE] = self.link(self._nodes()) @ WEIGHTS
        return found

    def move(self, change: list[np.ndarray], limit: np.ndarray) -> float:
        """Add `change` to the means, within a trust region. Returns the longest move, as a share of its `limit`.

        The limit is on the sum down to each tier, and not on each one's part, since those may cancel.
        """
        wanted = taken = np.zeros_like(change[-1])
        for own, means, tier in zip(change[::-1], self.means[::-1], self.tiers[::-1], strict=True):
            wanted, taken = wanted[tier.parent] + own, taken[tier.parent]
            step = (wanted.clip(-limit, limit) - taken) * (tier.prior > 0)
            means += step
            taken = taken + step
        return float(np.abs(taken / limit).max())

    def fit(self, likelihood: QuadraticLikelihood) -> None:
        """The likelihood is in `coefficients`, about their present values."""
        start = self.coefficients()
        for _ in range(np.clip(_MOST_WORK // len(start), 2, _MOST_ROUNDS)):
            gradient, precision, scale = self._through_link(likelihood, self.coefficients() - start)
            hierarchy, own = Hierarchy(self.tiers, precision), np.diagonal(precision, axis1=1, axis2=2).clip(min=0)
            linear = gradient + times(precision, by_option(self.tiers, self.means))
            means = self._targets(
                hierarchy, linear, lambda change, by=scale: by * likelihood.between_options(by * change)
            )
            change = [_DAMPING * (new - old) for new, old in zip(means, self.means, strict=True)]
            moved = self.move(change, 1 / likelihood.magnitude)
            for n, (tier, marginals) in enumerate(zip(self.tiers, hierarchy.marginal_variances(), strict=True)):
                moved = max(moved, self._learn_prior(tier.prior, self.learned[n], means[n], marginals))
                optimum = tier.prior / (1 + tier.prior * own)
                self.variances[n] = self.variances[n] ** (1 - _DAMPING) * optimum**_DAMPING
                own = to_parents(own, tier.parent) * (1 if n else likelihood.ratio)
            if moved < _TOLERANCE:
                break

    def category_covariance(self, likelihood: QuadraticLikelihood, tier: int) -> np.ndarray:
        """[categories, directions, directions] Of the `tier` that goes by category, with the options' intercepts
        integrated out and all else held fixed. It is 0 in the directions that this tier lacks.
        """
        precision = self._through_link(likelihood, np.zeros_like(self.means[0]))[1]
        if tier:
            level, prior = precision[:, :, 0], self.tiers[0].prior[0]
            precision = precision - level[:, :, None] * (level * prior / (1 + prior * level[:, :1]))[:, None]
            root = np.sqrt(likelihood.ratio)
            precision = to_parents(precision, self.tiers[0].parent) * root[:, :, None] * root[:, None]
        std = np.sqrt(self.tiers[tier].prior)
        # The approximations above may leave a slightly negative eigenvalue.
        values, vectors = np.linalg.eigh(std[:, None] * precision * std)
        return std[:, None] * (vectors / (1 + values.clip(min=0))[:, None] @ vectors.mT) * std

    def _targets(
        self, hierarchy: Hierarchy, linear: np.ndarray, between: Callable[..., np.ndarray]
    ) -> list[np.ndarray]:
        """The means at the optimum. The hierarchy leaves out the information `between` options, so it preconditions."""

        def apply(change: np.ndarray) -> np.ndarray:
            return change + by_option(self.tiers, hierarchy.means(between(change.reshape(linear.shape)))).ravel()

        alone = by_option(self.tiers, hierarchy.means(linear)) - by_option(self.tiers, self.means)
        if not np.isfinite(alone).all():
            return hierarchy.means(linear)
        operator = LinearOperator((linear.size, linear.size), apply, dtype=float)
        change = gmres(operator, alone.ravel(), rtol=1e-3, restart=_GMRES_STEPS, maxiter=1)[0]
        return hierarchy.means(linear - between(change.reshape(linear.shape)))

    def _through_link(self, likelihood: QuadraticLikelihood, change: np.ndarray) -> tuple[np.ndarray, ...]:
        """The expected gradient and curvature before the link, after this `change` in `coefficients`; and the mean
        derivative [options, directions] of those.
        """
        nodes, information = self._nodes(), likelihood.information
        below, slope, above = (self.link(nodes + n * _FINITE_DIFFERENCE) for n in (-1, 0, 1))
        first, second = (above - below) / (2 * _FINITE_DIFFERENCE), (above + below - 2 * slope) / _FINITE_DIFFERENCE**2
        gradient = likelihood.score - times(information, change) - likelihood.between_options(change)
        # Variance that is common to a category costs only what the common information says.
        total, alone = by_option(self.tiers, self.variances)[:, SLOPE], self.variances[0][:, SLOPE]
        common = np.divide(total - alone, total, out=np.zeros_like(total), where=total > 0)
        cost = information[:, SLOPE, SLOPE] * (1 + common * (likelihood.ratio[self.tiers[0].parent, SLOPE] - 1))
        at_nodes = gradient[:, SLOPE, None] - cost[:, None] * (slope - (slope @ WEIGHTS)[:, None])
        scale = np.ones_like(gradient)
        gradient[:, SLOPE], scale[:, SLOPE] = (at_nodes * first) @ WEIGHTS, first @ WEIGHTS
        precision = information * scale[:, :, None] * scale[:, None, :]
        # Beyond Gauss-Newton's curvature at the mean: its spread over the nodes, and the link's own where concave.
        spread = np.square(first - scale[:, SLOPE, None]) @ WEIGHTS
        precision[:, SLOPE, SLOPE] += cost * spread + (-(at_nodes * second) @ WEIGHTS).clip(min=0)
        return gradient, precision, scale

    @staticmethod
    def _learn_prior(prior: np.ndarray, learned: np.ndarray, means: np.ndarray, marginals: np.ndarray) -> float:
        """MacKay's update, damped and in place. Returns the largest relative change."""
        widest = np.where(np.arange(len(prior)) == SLOPE, _WIDEST_SLOPE_PRIOR, np.inf)[learned]
        determined = (1 - marginals[:, learned] / prior[learned]).sum(0)
        target = (np.square(means[:, learned]).sum(0) + _HYPERPRIOR_VARIANCE) / (determined + 1)
        change = _DAMPING * np.log(target.clip(LEAST_VARIANCE, widest) / prior[learned])
        prior[learned] *= np.exp(change)
        return float(np.abs(change).max(initial=0))
