"""The exact posterior of a Gaussian hierarchy: an overall mean, deviations by category, and deviations by option."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Tier:
    """One tier, from the options up. `parent` [rows] holds rows of the next, and is 0 in the last.

    `prior` [directions] has variances, which are 0 where the tier has no latent.
    """

    parent: np.ndarray
    prior: np.ndarray


def to_parents(values: np.ndarray, parent: np.ndarray) -> np.ndarray:
    """Sum the rows by their parent. Every parent has some, and they are adjacent."""
    return np.add.reduceat(values, np.flatnonzero(np.diff(parent, prepend=-1)), dtype=float)


def times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return np.einsum("nij,nj->ni", matrices, vectors)


def by_option(tiers: list[Tier], by_tier: list[np.ndarray]) -> np.ndarray:
    """[options, directions] The sum over the tiers."""
    total = by_tier[-1]
    for tier, values in zip(tiers[-2::-1], by_tier[-2::-1], strict=True):
        total = total[tier.parent] + values
    return total


class Hierarchy:
    """By belief propagation, up the tree and down. Results go by tier, each [rows, directions].

    An option's log-likelihood in the sum z of its tiers is linear . z - z . precision . z / 2, where `linear` is
    [options, directions] and `precision` [options, directions, directions].
    """

    def __init__(self, tiers: list[Tier], precision: np.ndarray) -> None:
        self._tiers, self._identity = tiers, np.eye(precision.shape[1])
        # By tier: what passes to its parent, its covariance given its parent, and how that parent pulls its mean.
        self._factors = []
        for tier in tiers:
            shrink = np.linalg.inv(self._identity + precision * tier.prior)
            self._factors.append((shrink, conditional := tier.prior[:, None] * shrink, conditional @ precision))
            precision = to_parents(shrink @ precision, tier.parent)

    def means(self, linear: np.ndarray) -> list[np.ndarray]:
        means = []
        for tier, (shrink, conditional, _) in zip(self._tiers, self._factors, strict=True):
            means.append(times(conditional, linear))
            linear = to_parents(times(shrink, linear), tier.parent)
        above = np.zeros_like(linear)
        for tier, (_, _, pull), own in zip(self._tiers[::-1], self._factors[::-1], means[::-1], strict=True):
            own -= times(pull, above := above[tier.parent])
            above = above + own
        return means

    def marginal_variances(self) -> list[np.ndarray]:
        above, variances = 0 * self._identity[None], []
        for tier, (_, conditional, pull) in zip(self._tiers[::-1], self._factors[::-1], strict=True):
            above, rest = above[tier.parent], self._identity - pull
            variances.append(np.diagonal(conditional + pull @ above @ pull.mT, axis1=1, axis2=2))
            above = conditional + rest @ above @ rest.mT
        return variances[::-1]
