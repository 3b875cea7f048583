"""The mixed logit's panel likelihood, simulated with quasi-random draws.

Some of a household's levels and slopes are mean + std * z, for independent standard normal z. Draws from that prior
mostly miss the posterior of a household with many purchases. So this uses adaptive importance sampling: a household's
draws are centred on its posterior mode, scaled by the curvature there (a Laplace approximation), and reweighted. The
likelihood is the same, with far less simulation error.

The terms are, in order: the alternatives' levels, the slopes, the nest intercept and the standard deviations.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri
from scipy.stats import qmc

from nf_spark.baselines.logit.kernel import simulate_households
from nf_spark.baselines.logit.layout import Layout
from nf_spark.baselines.logit.newton import Maximum, Quadratic, maximise
from nf_spark.baselines.logit.occasions import Occasions
from nf_spark.panel.shard import spans

# Households cycle through this many sets of draws.
_DRAW_SETS = 64
# In log-likelihood, for the whole fit and for one household's mode. Both are far below the sampling error.
_TOLERANCE, _MODE_TOLERANCE = 0.02, 1e-3
# With at most this much log-likelihood left to gain, every coefficient is within one standard error of the maximum.
_ROUGH_TOLERANCE = 0.5
_MAX_MODE_STEPS = 40
# A posterior's lower tail is heavier than its Laplace approximation's, and draws that miss it give erratic weights.
# So the proposal's scale is inflated, by less in many dimensions, where wide draws are mostly wasted.
_SCALE_INFLATION = 0.4


def normal_draws(dimensions: int, draws: int, seed: int) -> np.ndarray:
    """[sets, dimensions, draws] Scrambled Sobol points and their antithetic draws."""
    half = -(-draws // 2)
    sobol = qmc.Sobol(dimensions, seed=seed).random_base2(int(np.ceil(np.log2(_DRAW_SETS * half))))
    points = ndtri(sobol[: _DRAW_SETS * half].clip(1e-12)).reshape(_DRAW_SETS, half, dimensions).transpose(0, 2, 1)
    return np.concatenate([points, -points], axis=2)


@dataclass(frozen=True)
class SimulatedDraws:
    """Some households' draws. The fields are those of `simulate_households`."""

    coefficients: np.ndarray
    deviates: np.ndarray
    weight: np.ndarray
    log_likelihood: np.ndarray
    gradient: np.ndarray
    information: np.ndarray


class MixedLogit:
    """`random` lists the levels and slopes that vary. `draws` is [sets, random, draws].

    Each slope's mean multiplies its covariate less `centres` [covariates, alternatives], and its random part the
    uncentred covariate.
    The occasions' controls are not used: give time effects as part of `on_offer`.
    `scores` [households, parameters] holds each household's gradient at the latest evaluation.
    """

    def __init__(
        self, occasions: Occasions, layout: Layout, random: np.ndarray, draws: np.ndarray, centres: np.ndarray
    ) -> None:
        self.occasions, self.layout, self.random, self.draws = occasions, layout, random, draws
        width, self._terms = occasions.alternatives, occasions.alternatives + len(centres)
        # From the layout's terms to the kernel's, which has neither centres nor a nest intercept.
        self._to_kernel = np.delete(np.eye(len(layout.free)), self._terms, axis=0)
        self._to_kernel[:width, width : self._terms], self._to_kernel[:width, self._terms] = -centres.T, 1
        self._mode = np.zeros((len(occasions.features), len(random)))
        self.scores = np.zeros((len(occasions.features), layout.size))

    def fit(self, start: np.ndarray) -> Maximum:
        prior = self.layout.mean[self.layout.places], self.layout.precision[self.layout.places]
        # The simulated likelihood and its simulated gradient disagree a little, and it is the gradient that we zero.
        return maximise(self, start, prior, _TOLERANCE, 1 + len(self._mode) ** 0.5 / 10, _ROUGH_TOLERANCE)

    def __call__(self, parameters: np.ndarray) -> Quadratic:
        value, information, stds = 0.0, np.zeros((len(parameters),) * 2), self._split(parameters)[1]
        for households, found in self.posterior(parameters, self.draws, derivatives=True):
            features, (score, curvature) = self.occasions.features[households], self._derivatives(found, stds)
            value += found.log_likelihood.sum()
            self.scores[households] = self.layout.scores(score @ self._to_kernel, features)
            information += self.layout.information(self._to_kernel.T @ curvature @ self._to_kernel, features)
        return Quadratic(value, self.scores.sum(0), information)

    def posterior(
        self, parameters: np.ndarray, draws: np.ndarray, derivatives: bool = False
    ) -> Iterator[tuple[np.ndarray, SimulatedDraws]]:
        """Yield blocks of households, with their weighted draws."""
        means, stds = self._split(parameters)
        root = (1 + _SCALE_INFLATION / len(stds) ** 0.5) * self._find_modes(means, stds)
        for rows in spans(len(means), 4 * (self._terms + 2 * len(stds)) * draws.shape[2]):
            households = np.arange(len(means))[rows]
            standard = draws[households % len(draws)]
            deviates = self._mode[rows, :, None] + root[rows] @ standard
            log_volume = np.log(np.diagonal(root[rows], axis1=1, axis2=2)).sum(1, keepdims=True)
            log_weight = (_squares(standard) - _squares(deviates)) / 2 + log_volume
            yield households, self._simulate(households, means, stds, deviates, log_weight, derivatives)

    def _split(self, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The means [households, levels and slopes], and the standard deviations."""
        weights = self._to_kernel @ self.layout.weights(parameters)
        return self.occasions.features @ weights[: self._terms].T, weights[self._terms :, 0]

    def _simulate(
        self,
        households: np.ndarray,
        means: np.ndarray,
        stds: np.ndarray,
        deviates: np.ndarray,
        log_weight: np.ndarray,
        derivatives: bool,
    ) -> SimulatedDraws:
        occasions, size, wanted = self.occasions, self._terms + len(stds), len(households) if derivatives else 0
        coefficients = np.repeat(means[households, :, None], deviates.shape[2], axis=2)
        coefficients[:, self.random] += stds[:, None] * deviates
        outputs = np.empty(len(households)), np.empty_like(coefficients[:wanted]), np.empty((wanted, size, size))
        found = SimulatedDraws(coefficients, deviates, log_weight, *outputs)
        simulate_households(
            occasions.edges[households],
            occasions.edges[households + 1],
            occasions.covariates,
            occasions.on_offer,
            occasions.chosen,
            float(occasions.outside),
            self.random,
            **vars(found),
        )
        return found

    def _precision(self, found: SimulatedDraws, stds: np.ndarray) -> np.ndarray:
        """[households, random, random] The curvature of the log posterior in z."""
        return found.information[:, self.random[:, None], self.random] * np.outer(stds, stds) + np.eye(len(stds))

    def _find_modes(self, means: np.ndarray, stds: np.ndarray) -> np.ndarray:
        """Find each household's posterior mode, and return the Cholesky factor of the covariance there.

        The log posterior is concave, so Newton steps find the mode if those that overshoot are halved.
        """
        best, step = np.full(len(means), -np.inf), np.zeros_like(self._mode)
        precision, moving = np.tile(np.eye(len(stds)), (len(means), 1, 1)), np.arange(len(means))
        for _ in range(_MAX_MODE_STEPS):
            trial = (self._mode[moving] + step[moving])[:, :, None]
            found = self._simulate(moving, means, stds, trial, -_squares(trial) / 2, derivatives=True)
            rose = found.log_likelihood >= best[moving]
            accepted, gradient = moving[rose], (stds[:, None] * found.gradient[:, self.random] - trial)[rose]
            self._mode[accepted], best[accepted] = trial[rose, :, 0], found.log_likelihood[rose]
            precision[accepted] = self._precision(found, stds)[rose]
            step[moving] /= 2
            step[accepted] = np.linalg.solve(precision[accepted], gradient)[:, :, 0]
            arrived = np.zeros(len(moving), bool)
            arrived[rose] = (gradient[:, :, 0] * step[accepted]).sum(1) / 2 < _MODE_TOLERANCE
            self._mode[moving[arrived]] += step[moving[arrived]]
            if not len(moving := moving[~arrived]):
                break
        return np.linalg.cholesky(np.linalg.inv(precision))

    def _derivatives(self, found: SimulatedDraws, stds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The gradient [households, n] and the information [households, n, n], in the kernel's terms and the stds.

        These are Fisher's and Louis's identities. Any shift of the draws with the parameters leaves both true, and
        we take the shift that follows the mode: it cancels most of the simulation error.
        """
        random, own = self.random, np.arange(len(stds))
        by_random, weight = found.gradient[:, random], found.weight[:, :, None]
        # The curvature between z and the parameters, and from it the mode's derivative in them.
        cross = stds[:, None] * found.information[:, random]
        cross[:, own, self._terms + own] -= (by_random @ weight)[:, :, 0]
        follow = -np.linalg.solve(self._precision(found, stds), cross).transpose(0, 2, 1)
        by_draw = np.concatenate([found.gradient, found.deviates * by_random], axis=1)
        by_draw += follow @ (stds[:, None] * by_random - found.deviates)
        score = by_draw @ weight
        by_draw -= score
        covariance = (by_draw * found.weight[:, None]) @ by_draw.transpose(0, 2, 1)
        return score[:, :, 0], found.information + follow @ cross - covariance


def _squares(values: np.ndarray) -> np.ndarray:
    """Sum the squares of [households, random, draws] to [households, draws]."""
    return np.einsum("hsr,hsr->hr", values, values)
