"""Newton steps on the pooled price, nesting and covariate coefficients, on which decisions rest.

Adam moves a parameter by about its learning rate in a step, and the validation score hardly feels these few. So on a
small panel, or under a cap on passes, it would leave them near their start.
"""

from dataclasses import dataclass

import numpy as np
import torch

from nf_spark.model.term import Axis, Latent, Role, Term, TermKind
from nf_spark.panel.calendar import TRAIN
from nf_spark.training.hierarchy import Tier
from nf_spark.training.moments import quadratic_likelihoods
from nf_spark.training.pooling import Pooled
from nf_spark.training.quadratic import QuadraticLikelihood
from nf_spark.training.trainer import Trainer

# A term and its column, or nothing if the model lacks it.
_Direction = list[tuple[Term, int]]
_TIERS = (Axis.OPTION, Axis.CATEGORY, Axis.OVERALL)
# Trust region: the most that a step moves a level, a slope before its link, or a covariate's typical effect.
_LONGEST_STEP = 2.0
# A step that promises less log-likelihood than the larger of these two has converged.
_LEAST_GAIN, _LEAST_GAIN_PER_PURCHASE = 0.05, 2e-6


@dataclass(frozen=True)
class _Slot:
    """One column of a latent, which is one tier of one direction."""

    latent: Latent
    column: int
    tier: int
    direction: int


@dataclass(frozen=True)
class NewtonStep:
    """By tier: the `change` in the means and the new `variance` [rows, directions], and the `prior` [directions]."""

    change: list[np.ndarray]
    variance: list[np.ndarray]
    prior: list[np.ndarray]
    converged: bool


class Newton:
    """Fisher scoring, with all else held fixed. Intercepts move along, since they are correlated with the slopes.

    It also sets the variances of the latents in `held`, to their mean-field optimum, and their learned priors.
    """

    def __init__(self, trainer: Trainer, least_gain: float = _LEAST_GAIN_PER_PURCHASE) -> None:
        """A step that promises less than `least_gain` per purchase has converged."""
        self._trainer, formula = trainer, trainer.stage.formula
        self._tolerance = max(_LEAST_GAIN, least_gain * trainer.purchases[TRAIN])
        self._latest: QuadraticLikelihood | None = None
        first: list[_Direction] = [
            [(term, 0) for term in formula.of_kind(TermKind.BILINEAR, role) if term.is_pooled][:1]
            for role in (Role.LEVEL, Role.SLOPE)
        ]
        second: list[_Direction] = [[], []]
        for term in formula.covariate_terms:
            (second if formula.within_category(term) else first).extend(
                [(term, column)] for column in range(formula.columns(term))
            )
        category = formula.row_of[Axis.CATEGORY]
        self._systems = [_System(trainer, first, category)]
        self._systems += [_System(trainer, second, np.unique(category))] if any(second) else []
        self.held = frozenset().union(*(system.held for system in self._systems))

    def step(self) -> list[NewtonStep]:
        """Work out a step from the tables as they stand. It takes one sweep of the training trips."""
        self._latest = None
        found = quadratic_likelihoods(self._trainer)
        self._latest = found[0]
        return [system.step(one, self._tolerance) for system, one in zip(self._systems, found, strict=True)]

    def apply(self, steps: list[NewtonStep]) -> None:
        for system, step in zip(self._systems, steps, strict=True):
            system.apply(step)

    def converge(self, most_steps: int) -> bool:
        """Take steps until one is small in the terms on which decisions rest, and say whether one was."""
        for _ in range(most_steps if self.held else 0):
            self.apply(steps := self.step())
            if steps[0].converged:
                return True
        return not self.held

    def joint_scale(self, sweep: bool = True) -> np.ndarray:
        """`Stage.joint_scale`, by Laplace's method at the tables as they stand. Without a `sweep` of its own, it takes
        the information that the latest step found.
        """
        latest = None if sweep else self._latest
        return self._systems[0].joint_scale(latest or quadratic_likelihoods(self._trainer)[0])


class _System:
    """Directions that are solved together. `category` has that of each row of their lowest tier."""

    def __init__(self, trainer: Trainer, directions: list[_Direction], category: np.ndarray) -> None:
        self._trainer, self._directions = trainer, len(directions)
        self._slots = [
            _Slot(latent, column, _TIERS.index(latent.axis), direction)
            for direction, found in enumerate(directions)
            for term, column in found
            for latent in term.coefficients
        ]
        self.held = frozenset(slot.latent.name for slot in self._slots if slot.direction)
        self._parents = [category, np.zeros(category.max() + 1, int), np.zeros(1, int)]

    def _views(self, slot: _Slot) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The means and log standard deviations [rows], and the prior variance [1], in the trainer's tables."""
        table = self._trainer.shared.table_of(slot.latent.name)
        column = table.places[slot.latent.name].start + slot.column
        return table.parameters[0, :, column], table.parameters[1, :, column], table.prior[column : column + 1]

    def _pooled(self) -> Pooled:
        stage = self._trainer.stage
        means, variances = ([np.zeros((len(parent), self._directions)) for parent in self._parents] for _ in range(2))
        tiers = [Tier(parent, np.zeros(self._directions)) for parent in self._parents]
        learned = np.zeros((len(tiers), self._directions), bool)
        for slot in self._slots:
            (mean, log_std, prior), at = self._views(slot), (slice(None), slot.direction)
            means[slot.tier][at], variances[slot.tier][at] = mean, np.exp(2 * log_std)
            tiers[slot.tier].prior[slot.direction] = prior[0]
            learned[slot.tier, slot.direction] = slot.latent.name in self.held and stage.formula.learns_prior(
                slot.latent
            )
        return Pooled(tiers, means, variances, learned, lambda summed: stage.link(torch.from_numpy(summed)).numpy())

    def step(self, likelihood: QuadraticLikelihood, tolerance: float) -> NewtonStep:
        pooled = self._pooled()
        before, start = pooled.coefficients(), [means.copy() for means in pooled.means]
        pooled.fit(likelihood)
        converged = likelihood.gain(pooled.coefficients() - before) < tolerance
        wanted = [new - old for new, old in zip(pooled.means, start, strict=True)]
        pooled.means = [np.zeros_like(means) for means in start]
        pooled.move(wanted, _LONGEST_STEP / likelihood.magnitude)
        return NewtonStep(pooled.means, pooled.variances, [tier.prior for tier in pooled.tiers], bool(converged))

    def apply(self, step: NewtonStep) -> None:
        for slot in self._slots:
            mean, log_std, prior = self._views(slot)
            mean += step.change[slot.tier][:, slot.direction]
            if slot.direction:
                log_std[:] = np.log(step.variance[slot.tier][:, slot.direction]) / 2
                prior[:] = step.prior[slot.tier][slot.direction]

    def joint_scale(self, likelihood: QuadraticLikelihood) -> np.ndarray:
        slots = {(slot.latent, slot.column): slot for slot in self._slots}
        joint = [slots[one] for one in self._trainer.stage.formula.joint]
        covariance, wanted = (
            self._pooled().category_covariance(likelihood, joint[0].tier),
            [one.direction for one in joint],
        )
        return np.linalg.cholesky(covariance[:, wanted][:, :, wanted])
