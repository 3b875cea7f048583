"""What the two stages share on the fast path: from the tables to a level and a slope for each cell, and back."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from nf_spark.model.stage import History, Stage
from nf_spark.panel.shard import Trips
from nf_spark.simd.lanes import WIDTH, aligned, zeros
from nf_spark.training.cpu import residuals
from nf_spark.training.cpu.links import UNBOUNDED, apply_expected_link, apply_link
from nf_spark.training.cpu.products import add_gradients, products
from nf_spark.training.cpu.sides import Sides
from nf_spark.training.cpu.tables import Table
from nf_spark.training.sampling.groups import Cells, Groups, Run
from nf_spark.training.sampling.strata import Strata, stratify

Terms = dict[str, np.ndarray]

# A score from sampled options errs upward, by less the larger the sample.
_SCORING_FACTOR = 2


@dataclass(frozen=True)
class Batch:
    """`x` has, for each occasion, a value for each of its group's cells and their padding. It is NaN off sale.

    The training purchases of the `pair`s in the history fall in the cells `stored`. `extra` is for the stage's own use.
    """

    groups: Groups
    cells: Cells
    x: np.ndarray
    stored: np.ndarray
    pair: np.ndarray
    extra: np.ndarray


@dataclass
class Sums:
    """What one thread adds up: gradients, and the `elbo` and `evidence` of `BlockGradient` for the residuals."""

    households: np.ndarray
    options: np.ndarray
    terms: Terms = field(default_factory=dict)
    elbo: float = 0.0
    evidence: np.ndarray = field(default_factory=lambda: np.zeros(2))

    def add(self, name: str, values: np.ndarray) -> None:
        self.terms[name] = self.terms.get(name, 0) + values

    def absorb(self, other: "Sums") -> None:
        self.households += other.households
        if other.options is not self.options:
            self.options += other.options
        for name, values in other.terms.items():
            self.add(name, values)
        self.elbo, self.evidence = self.elbo + other.elbo, self.evidence + other.evidence


class Engine(ABC):
    """Holds the shared posterior: the `options` table, and the `others` by term."""

    # Whether a group's cells compete for its occasions, and a run of groups has options of its own.
    competing: ClassVar[bool]
    bound: ClassVar[int]
    # The widths of the families of options.
    widths: np.ndarray

    def __init__(self, stage: Stage, purchases: np.ndarray, sampled: int | None) -> None:
        self.stage, self.sides = stage, Sides(stage)
        self.options, self.others = self.sides.shared()
        self.link = self.bound if stage.settings.bounded_slope else UNBOUNDED
        # The prior variance of the residuals, which their tables share.
        self.residual_prior = zeros(WIDTH) + stage.residual_prior.item()
        self.training = stratify(purchases, self.widths, sampled)
        self.scoring = stratify(purchases, self.widths, sampled and _SCORING_FACTOR * sampled)
        self.draws: Terms = {}
        self.means: Terms = {}
        self.variances: Terms = {}
        # While scoring: the options' side of `product_variance`.
        self._spread: tuple[np.ndarray, ...] = ()

    @abstractmethod
    def groups(self, trips: Trips, history: History) -> Groups:
        """These trips of a block."""

    @abstractmethod
    def _likelihood(self, batch: Batch, level: np.ndarray, slope: np.ndarray, by: np.ndarray, sums: Sums) -> float:
        """The log-likelihood. Its gradients in the level and the slope are added to `by` [2, cells]."""

    @abstractmethod
    def _predictive(self, batch: Batch, level: np.ndarray, variance: np.ndarray, slope: np.ndarray) -> float:
        """As `Stage.predictive_log_likelihood`."""

    def _offered(self, cells: Cells) -> np.ndarray:
        """[cells] What turns exp(level) into exposure."""
        return cells.offered

    def begin_step(self) -> None:
        """Call once the `others` have been drawn."""
        self.draws = {name: table.term(table.draw, name) for name, table in self.others.items()}
        self.means = {name: table.term(table.parameters[0], name) for name, table in self.others.items()}

    def end_step(self, found: Terms) -> None:
        """Hand the sum of all threads' `Sums.terms` to the `others`."""
        for name, values in found.items():
            self.others[name].term(self.others[name].gradient, name)[:] = values

    def begin_scoring(self) -> None:
        self.means = {name: table.term(table.parameters[0], name) for name, table in self.others.items()}
        if self.stage.settings.predictive:
            self.variances = {name: table.term(table.variances(), name) for name, table in self.others.items()}
            self._spread = self.options.variances(), np.square(self.options.parameters[0])

    def end_scoring(self) -> None:
        self._spread = ()

    def _offsets(self, terms: Terms, groups: Groups) -> np.ndarray:
        """[2, groups] The part of the level and of the slope that is in no product."""
        offsets = np.zeros((2, len(groups.family)), np.float32)
        for row, name in enumerate(("intercept_overall", "slope_overall")):
            offsets[row] = terms[name][0, 0] if name in terms else 0
        if "slope_category" in terms:
            offsets[1] += terms["slope_category"][groups.family, 0]
        return offsets

    def _residuals(self, batch: Batch, table: Table, level: np.ndarray) -> np.ndarray:
        """[2, cells] Their means and variances, given the `level` at the posterior's means, which is used up."""
        found, (mean, log_std) = zeros(6, len(level)), table.parameters.reshape(2, -1).take(batch.pair, 1)
        found[0] = np.nan
        found[0, batch.stored] = found[1, batch.stored] = mean
        found[2, batch.stored] = np.exp(2 * log_std)
        cells, prior = batch.cells, self.residual_prior[0]
        residuals.derive(cells, batch.groups.exposure, level, self._offered(cells), self.competing, prior, found)
        return found[1:3]

    def add_gradients(self, batch: Batch, own: list[Table], noise: np.ndarray, sums: Sums) -> None:
        """At the tables' draws. `noise` [cells] is for the derived residuals, and is used up."""
        cells, sides, draws = batch.cells, self.sides, (own[0].draw, self.options.draw)
        offsets, by = self._offsets(self.draws, batch.groups), zeros(2, len(cells.option))
        level, slope = products(cells, *draws, sides.spans, offsets)
        for table in own[1:]:
            means, offset = (own[0].parameters[0], self.options.parameters[0]), self._offsets(self.means, batch.groups)
            mean, variance = self._residuals(batch, table, products(cells, *means, sides.spans[:1], offset)[0])
            noise[batch.stored] = 0
            level[batch.stored] += table.draw.ravel()[batch.pair] - mean[batch.stored]
            kl, *evidence = residuals.add_draws(
                cells, mean, variance, noise, self.competing, self.residual_prior[0], level
            )
            sums.elbo -= kl
            sums.evidence += evidence
        if self.link != UNBOUNDED:
            apply_link(slope, self.link, derivative := aligned(len(slope)))
        sums.elbo += self._likelihood(batch, level, slope, by, sums)
        if self.link != UNBOUNDED:
            by[1] *= derivative
        add_gradients(cells, by, *draws, sides.spans, sums.households, sums.options, offsets)
        for table in own[1:]:
            table.gradient.ravel()[batch.pair] = by[0, batch.stored]
        for name, values in zip(("intercept_overall", "slope_overall"), offsets, strict=True):
            if name in self.others:
                sums.add(name, values.sum())
        if "slope_category" in self.others:
            sums.add("slope_category", np.bincount(batch.groups.family, offsets[1], len(self.widths))[:, None])

    def spread_of(self, households: Table) -> tuple[np.ndarray, np.ndarray]:
        """The households' side of `product_variance`."""
        variances = households.variances()
        return np.square(households.parameters[0]) + variances, variances

    def tastes(
        self, batch: Batch, own: list[Table], spread: tuple[np.ndarray, np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """As `Stage.tastes`, each [cells]. `spread` is from `spread_of`."""
        cells, means = batch.cells, (own[0].parameters[0], self.options.parameters[0])
        level, slope = products(cells, *means, self.sides.spans, self._offsets(self.means, batch.groups))
        variance = zeros(2, len(level))
        for table in own[1:]:
            mean, variance[0] = self._residuals(batch, table, level.copy())
            level += mean
        if not self.stage.settings.predictive:
            apply_link(slope, self.link, variance[1])
            return level, np.zeros_like(level), slope
        half_offsets = self._offsets(self.variances, batch.groups) / 2
        for left, right in zip(spread, self._spread, strict=True):
            variance += products(cells, left, right, self.sides.spans, half_offsets)
        apply_expected_link(slope, variance[1], self.link)
        return level, variance[0], slope

    def score(self, batch: Batch, own: list[Table], spread: tuple[np.ndarray, np.ndarray]) -> float:
        return self._predictive(batch, *self.tastes(batch, own, spread))

    @abstractmethod
    def batch(self, groups: Groups, strata: Strata, key: int, run: Run) -> Batch:
        """`key` decides the sample, and `run` names the groups."""


def stored_cells(groups: Groups, cells: Cells) -> tuple[np.ndarray, np.ndarray]:
    """`Batch.stored` and `Batch.pair`."""
    trained = np.flatnonzero(groups.pair >= 0)
    return cells.of_known[trained], groups.pair[trained].astype(np.intp)


def empty_x(groups: Groups, cells: Cells) -> np.ndarray:
    x = zeros(int(np.diff(cells.start) @ np.diff(groups.edges)))
    x.fill(np.nan)
    return x
