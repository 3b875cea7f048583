"""What the stages share: from the declared terms and their posterior to a level, a slope and a shift."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import ClassVar, NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from nf_spark.estimators.design import Design
from nf_spark.estimators.features import encode
from nf_spark.estimators.offer import offer_of
from nf_spark.estimators.situation import Shelves, Situation
from nf_spark.history.recall import TripColumns
from nf_spark.model.choice_rows import ChoiceRows, OffersFaced
from nf_spark.model.expectations import gaussian_mean, product_variance
from nf_spark.model.formula import Formula, Of
from nf_spark.model.residuals import GroupTotal, residual_posterior
from nf_spark.model.shifts import CalendarTerms
from nf_spark.model.term import Axis, Latent, Observed, Role, Term, TermKind
from nf_spark.model.variational import Gaussians, Values
from nf_spark.panel.calendar import TRAIN
from nf_spark.panel.shard import Shard, Trips


@dataclass(frozen=True)
class History:
    """What a block of households did in training, as one stage sees it.

    `features` is [households, features]. `trips` and `zone`, the commonest of those trips, are [households]. `bought`
    lists, in rising order, the cells household * options + option with purchases, and `count` says how many.
    """

    features: np.ndarray
    trips: np.ndarray
    zone: np.ndarray
    bought: np.ndarray
    count: np.ndarray


@dataclass(frozen=True)
class Exposed:
    """The household-option pairs that the training data says anything about. The others' residuals keep their prior.

    `cell` [exposed] holds household * options + option, and `stored` [bought] the places of the bought pairs in it.
    `offered`, the option's share of time on offer in the household's zone, and the pair's `occasions` are [exposed].
    `total` sums over the pairs that compete for those occasions, if any do.
    """

    cell: Tensor
    stored: Tensor
    offered: Tensor
    occasions: Tensor
    total: GroupTotal | None = None


@dataclass(frozen=True)
class Households:
    """A block of households and their posterior."""

    history: History
    posterior: Gaussians

    def __len__(self) -> int:
        return len(self.history.trips)


@dataclass(frozen=True)
class Tastes:
    """What prediction needs, each [households, options]. `variance` is the level's, and zero unless predictive.

    `draw` holds the shared latents, if these tastes are a draw from the posterior and not its summary.
    """

    level: Tensor
    variance: Tensor
    slope: Tensor
    draw: Values | None = None

    def take(self, rows: Tensor) -> "Tastes":
        level, variance, slope = (part.index_select(0, rows) for part in (self.level, self.variance, self.slope))
        return Tastes(level, variance, slope, self.draw)

    def plus(self, level: "Shift | None") -> "Tastes":
        """With `Stage.trip_level`, for tastes that have a row for each trip."""
        if level is None:
            return self
        return Tastes(self.level + level.mean, self.variance + level.variance, self.slope, self.draw)


class Shift(NamedTuple):
    """Both are [trips, options]. The variance is zero unless the stage is predictive."""

    mean: Tensor
    variance: Tensor


class Stage(ABC):
    """The terms of one stage, and the posterior of those that all households share."""

    name: ClassVar[str]
    # Maps the summed slope terms into the range that economics allows.
    bound: ClassVar[Callable[[Tensor], Tensor]]
    # Whether the options of a category share a softmax. Otherwise each has a sigmoid of its own.
    competing: ClassVar[bool]

    def __init__(self, design: Design, dtype: torch.dtype = torch.float32) -> None:
        self.design, self.dtype = design, dtype
        self.formula = formula = Formula(design, self.name)
        formula.require(set(TermKind), "Nested Factorization")
        self.settings, self.options, self.calendar = formula.settings, formula.options, CalendarTerms(formula)
        self.features = self.tensor(encode(formula.table, design.encodings[f"{self.name}.features"]))
        self.shared = Gaussians(formula.shared_variables(), dtype)
        # [categories, joint, joint] The Cholesky factor of the covariance of `Formula.joint`, for posterior draws.
        self.joint_scale = torch.zeros(len(design.catalogue.widths), *[len(formula.joint)] * 2, dtype=dtype)
        # The prior variance [columns] of each household latent whose prior is learned.
        self.household_priors = {
            name: self.tensor(np.full(variable.columns, variable.prior_std**2))
            for name, variable in formula.own_variables(0, 0).items()
            if variable.learned
        }

    def tensor(self, values: ArrayLike) -> Tensor:
        return torch.tensor(values, dtype=self.dtype)

    def index(self, values: np.ndarray) -> Tensor:
        return torch.tensor(values, dtype=torch.int64)

    def households(self, history: History) -> Households:
        """A block whose posterior is still to be filled."""
        posterior = Gaussians(self.formula.own_variables(len(history.trips), len(history.bought)), self.dtype)
        posterior.set_prior_variances(self.household_priors)
        return Households(history, posterior)

    def households_of(self, shard: Shard, generator: torch.Generator) -> Households:
        """The shard's households, with their training history and a starting posterior."""
        trips = self.choices(shard.trips.in_split(TRAIN))
        cells = trips.household[trips.buyer] * self.options + trips.item
        visits = shard.training_visits(len(self.design.zones))
        features = encode(shard.households, self.design.encodings[f"{self.name}.household_features"])
        history = History(features, visits.sum(1), visits.argmax(1), *np.unique(cells, return_counts=True))
        households = self.households(history)
        households.posterior.start(generator)
        if self.settings.residuals:
            households.posterior.means["residual"].fill_(0.5)
            households.posterior.log_stds["residual"].fill_(-0.5)
        return households

    def coefficients(self, term: Term, shared: Values) -> Tensor:
        """[options, columns] The sum of the latents on the term's right."""
        parts = [
            shared[one.name] if one.axis is Axis.OPTION else shared[one.name][self.formula.row_of[one.axis]]
            for one in term.coefficients
        ]
        return sum(parts[1:], parts[0])

    def _sides(self, role: Role, shared: Values, own: Values, history: History, known: float) -> tuple[Tensor, Tensor]:
        """Matrices [households, k] and [options, k] whose product is the role's bilinear terms.

        Data is multiplied by `known`, which is 0 if the values are variances.
        """

        def observed(side: object, features: Tensor) -> Tensor:
            return features * known if side is Observed.FEATURES else features.new_full((len(features), 1), known)

        terms, features = self.formula.of_kind(TermKind.BILINEAR, role), self.tensor(history.features)
        left = [own[one.left.name] if isinstance(one.left, Latent) else observed(one.left, features) for one in terms]
        right = [
            self.coefficients(one, shared) if one.coefficients else observed(one.right, self.features) for one in terms
        ]
        return torch.cat(left, 1), torch.cat(right, 1)

    def product(self, role: Role, shared: Values, own: Values, history: History) -> Tensor:
        """[households, options] The level without its residual, or the slope before `link`."""
        left, right = self._sides(role, shared, own, history, 1.0)
        return left @ right.T

    def link(self, summed: Tensor) -> Tensor:
        return type(self).bound(summed) if self.settings.bounded_slope else summed

    def residuals(self, households: Households, exposed: Exposed) -> tuple[Tensor, Tensor]:
        """The mean and variance [exposed] of the residuals: stored where bought, and otherwise derived."""
        posterior, means = households.posterior, self.shared.means
        stored = exposed.stored, posterior.means["residual"][:, 0], (2 * posterior.log_stds["residual"][:, 0]).exp()
        level = self.product(Role.LEVEL, means, posterior.means, households.history)
        if self.calendar.terms:
            level += self.calendar.at_reference(means)
        level = level.view(-1).index_select(0, exposed.cell)
        return residual_posterior(level, exposed.offered, exposed.occasions, stored, self.residual_prior, exposed.total)

    @property
    def residual_prior(self) -> Tensor:
        return self.household_priors.get("residual", self.features.new_ones(1))

    def tastes(self, households: Households) -> Tastes:
        means, history = (self.shared.means, households.posterior.means), households.history
        level, summed = (self.product(role, *means, history) for role in (Role.LEVEL, Role.SLOPE))
        variance = torch.zeros_like(level)
        if self.settings.residuals:
            exposed = self.exposed(history)
            mean, spread = self.residuals(households, exposed)
            level.view(-1).index_add_(0, exposed.cell, mean)
            variance.add_(self.residual_prior).view(-1).index_copy_(0, exposed.cell, spread)
        if not self.settings.predictive:
            return Tastes(level, variance.zero_(), self.link(summed))
        variances = self.shared.variances, households.posterior.variances

        def variance_of(role: Role) -> Tensor:
            left, right = self._sides(role, *means, history, 1.0)
            left_variance, right_variance = self._sides(role, *variances, history, 0.0)
            return product_variance(left, left_variance, right, right_variance)

        slope = gaussian_mean(self.link, summed, variance_of(Role.SLOPE))
        return Tastes(level, variance + variance_of(Role.LEVEL), slope)

    def covariate_coefficients(self, shared: Values) -> Tensor:
        """[options, columns] Those of all covariate terms, side by side."""
        return torch.cat([self.coefficients(term, shared) for term in self.formula.covariate_terms], 1)

    def rows_of(self, situation: Situation) -> ChoiceRows:
        """[trips, options]"""
        return self._rows(situation, cache(lambda: self.offer(situation.shelves)), np.arange(self.options))

    def _rows(self, situation: Situation, offer: Callable[[], np.ndarray], option: np.ndarray) -> ChoiceRows:
        trips = TripColumns(situation.household_id, situation.day, situation.zone, situation.past)
        price = cache(lambda: situation.price) if self.competing else None
        cells = np.arange(len(situation))[:, None], option[None]
        return ChoiceRows(self.formula, trips, *cells, price, lambda: OffersFaced(offer(), situation.shelf))

    def offer(self, shelves: Shelves) -> np.ndarray:
        """[2 + features, shelves, options] See `offer_of`."""
        return offer_of(
            self.design, self.formula.promotions, slice(None), shelves.price, shelves.cut, shelves.promotions
        )

    def covariate_shift(
        self, rows: ChoiceRows, terms: list[Term], draw: Values | None = None, of: Of = "values"
    ) -> Shift:
        """The sum of these covariate terms in the rows' shape, or a derivative of its mean and variance."""
        mean, variance = torch.zeros((2, *rows.shape), dtype=self.dtype)
        option, spread = self.index(rows.option), self.settings.predictive and not draw
        shared, log_stds = draw or self.shared.means, self.shared.log_stds if spread else {}
        for term in (term for term in terms if getattr(term.covariate, of)):
            found = self.formula.covariates(term, rows, of)
            values = self.formula.covariates(term, rows) if spread and of != "values" else found
            means = variances = self.coefficients(term, shared).T
            if spread:
                squares = {latent.name: (2 * log_stds[latent.name]).exp() for latent in term.coefficients}
                variances = self.coefficients(term, squares).T
            for column, own in enumerate(map(self.tensor, found)):
                mean.addcmul_(own, means[column][option])
                if spread:
                    square = own.square_() if values is found else 2 * own * self.tensor(values[column])
                    variance.addcmul_(square, variances[column][option])
        return Shift(mean, variance)

    def trip_level(self, situation: Situation) -> Shift | None:
        """The part of the level that changes from trip to trip, if there is any. No shelf moves it."""
        terms = self.formula.covariate_terms_as(Role.LEVEL)
        return self.covariate_shift(self.rows_of(situation), terms) if terms else None

    def shift_derivative(self, situation: Situation, draw: Values | None, of: Of) -> Shift:
        return self.covariate_shift(self.rows_of(situation), self.formula.covariate_terms_as(Role.SHIFT), draw, of)

    def shift(self, situation: Situation, draw: Values | None = None, offers: np.ndarray | None = None) -> Shift | None:
        """None if the stage has no shift terms. A `draw` sets the covariates' coefficients; the calendar's effects
        are integrated over in any case.

        A stage of one option may be given other `offers` [2 + features, shelves, n], and then gives [trips, n].
        """
        terms, parts = self.formula.covariate_terms_as(Role.SHIFT), []
        offer = cache(lambda: self.offer(situation.shelves) if offers is None else offers)
        option = np.arange(self.options) if offers is None else np.zeros(offers.shape[2], int)
        common = [term for term in terms if term.covariate.steady and not term.covariate.personal]
        if common:
            _, example, shelf = np.unique(situation.shelf, return_index=True, return_inverse=True)
            by_shelf = self.covariate_shift(self._rows(situation.select(example), offer, option), common, draw)
            parts.append(Shift(*(part.index_select(0, self.index(shelf)) for part in by_shelf)))
        if personal := [term for term in terms if term not in common]:
            parts.append(self.covariate_shift(self._rows(situation, offer, option), personal, draw))
        if self.calendar.terms:
            slots, slot = map(self.index, np.unique(self.calendar.slot_of(situation.day), return_inverse=True))
            mean = self.calendar.effect(self.shared.means, slots)
            variance = torch.zeros_like(mean)
            if self.settings.predictive:
                variance = self.calendar.variance(self.shared.means, self.shared.variances, slots)
            parts.append(Shift(mean.index_select(0, slot), variance.index_select(0, slot)))
        return Shift(*(sum(each[1:], each[0]) for each in zip(*parts, strict=True))) if parts else None

    @abstractmethod
    def choices(self, trips: Trips) -> Trips:
        """The trips with the options that they chose in place of their items, each once."""

    @abstractmethod
    def start(self, generator: torch.Generator, purchases: Tensor, trips: float) -> None:
        """Start the shared posterior, given all training purchases by option [options] and the number of trips."""

    @abstractmethod
    def exposed(self, history: History) -> Exposed:
        """Find the exposed pairs."""
