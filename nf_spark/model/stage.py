"""What the two stages share. In both, a household's utility for an option is level + slope * x.

The options are items and x is minus the price, or they are categories and x is the inclusive value.

| Term | Belongs to | Item stage | Category stage |
| --- | --- | --- | --- |
| taste, attributes | household, option | theta, beta | vartheta, beta |
| demographic_effect | option | rho | rho |
| feature_taste | household | sigma | psi |
| slope_taste, slope_loading | household, option | gamma, lambda | phi, lambda |
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from nf_spark.estimators.design import Design
from nf_spark.estimators.features import encode
from nf_spark.model.expectations import gaussian_mean, product_variance
from nf_spark.model.variational import Gaussians, Term, Terms
from nf_spark.panel.calendar import TRAIN
from nf_spark.panel.shard import Shard
from nf_spark.settings.model import StageSettings

Sides = tuple[Tensor, Tensor]

# Where a factor's learned prior starts. The spread of a rare option drifts toward it with every step of the warm-up,
# and comes back only slowly, so from 1 a fit would be the worse the more steps a pass has.
_FIRST_LEARNED_STD = 0.2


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
    `offered` [exposed] is the option's share of time on offer in the household's zone. `group` [exposed] numbers the
    sets of pairs that compete for the same `occasions` [groups].
    """

    cell: Tensor
    stored: Tensor
    offered: Tensor
    group: Tensor
    occasions: Tensor


@dataclass(frozen=True)
class Households:
    """A block of households and their posterior. `features` is the history's, on the stage's device."""

    history: History
    features: Tensor
    posterior: Gaussians

    def __len__(self) -> int:
        return len(self.features)


@dataclass(frozen=True)
class Tastes:
    """What prediction needs, each [households, options]. `variance` is zero unless the stage is predictive."""

    level: Tensor
    variance: Tensor
    slope: Tensor


class Stage(ABC):
    """The terms of one stage, and the posterior of those that all households share."""

    name: ClassVar[str]
    # Maps the summed slope terms into the range that economics allows.
    bound: ClassVar[Callable[[Tensor], Tensor]]

    def __init__(self, design: Design, device: torch.device, dtype: torch.dtype = torch.float32) -> None:
        self.design, self.device, self.dtype = design, device, dtype
        self.settings: StageSettings = getattr(design.settings, self.name)
        table = design.catalogue.items if self.name == "item" else design.catalogue.categories
        self.options = len(table)
        self.features = self.tensor(encode(table, design.encodings[f"{self.name}.features"]))
        self._household_encoding = design.encodings[f"{self.name}.household_features"]
        self.shared = Gaussians(self.shared_terms(), device, dtype)
        # The prior variance [columns] of each learned household term.
        self.household_priors = {
            name: self.tensor(np.full(term.columns, term.prior_std**2))
            for name, term in self.household_terms(0, 0).items()
            if term.learned
        }

    def tensor(self, values: ArrayLike) -> Tensor:
        return torch.tensor(values, device=self.device, dtype=self.dtype)

    def index(self, values: np.ndarray) -> Tensor:
        return torch.tensor(values, device=self.device, dtype=torch.int64)

    def shared_terms(self) -> dict[str, Term]:
        settings, learned = self.settings, self.settings.learn_priors
        first = _FIRST_LEARNED_STD if learned else 1.0
        terms = {
            "intercept": Term(self.options, 1, learned=learned),
            "attributes": Term(self.options, settings.factors, first, learned=learned, is_factor=True),
            "demographic_effect": Term(self.options, len(self._household_encoding), learned=learned),
        }
        if settings.slope == "factorised":
            terms["slope_loading"] = Term(self.options, settings.slope_factors, first, learned=learned, is_factor=True)
        if settings.pooled_slope:
            terms["slope_overall"] = Term(1, 1, prior_std=3.0)
        if settings.pooled_slope and settings.slope == "factorised":
            terms["slope_own"] = Term(self.options, 1, learned=learned)
        return terms

    def household_terms(self, households: int, bought: int) -> dict[str, Term]:
        """A factor's scale is learned on the options' side alone: only the product of the two is identified."""
        settings, learned = self.settings, self.settings.learn_priors
        factorised = Term(households, settings.slope_factors, is_factor=True)
        terms = {
            "taste": Term(households, settings.factors, is_factor=True),
            "feature_taste": Term(households, self.features.shape[1], learned=learned),
            "slope_taste": factorised if settings.slope == "factorised" else Term(households, 1, learned=learned),
        }
        if settings.residuals:
            terms["residual"] = Term(bought, 1, learned=learned)
        return terms

    def households(self, history: History) -> Households:
        """A block whose posterior is still to be filled."""
        posterior = Gaussians(self.household_terms(len(history.trips), len(history.bought)), self.device, self.dtype)
        posterior.set_prior_variances(self.household_priors)
        return Households(history, self.tensor(history.features), posterior)

    def households_of(self, shard: Shard, generator: torch.Generator) -> Households:
        """The shard's households, with their training history and a starting posterior."""
        trips = shard.trips.in_split(TRAIN)
        cells = trips.household[trips.buyer] * self.options + self.option_of(trips.item)
        visits = shard.training_visits(len(self.design.zones))
        features = encode(shard.households, self._household_encoding)
        history = History(features, visits.sum(1), visits.argmax(1), *np.unique(cells, return_counts=True))
        households = self.households(history)
        households.posterior.start(generator)
        if self.settings.residuals:
            households.posterior.means["residual"].fill_(0.5)
            households.posterior.log_stds["residual"].fill_(-0.5)
        return households

    def _level_sides(self, shared: Terms, own: Terms, features: Tensor, known: float = 1.0) -> Sides:
        """Matrices [households, k] and [options, k] whose product is the level. For variances, `known` is 0."""
        left = [own["taste"], features * known, own["feature_taste"], features.new_full((len(features), 1), known)]
        intercept = shared["intercept"] + shared.get("intercept_overall", 0)
        right = [shared["attributes"], shared["demographic_effect"], self.features * known, intercept]
        if "intercept" in own:
            left.append(own["intercept"])
            right.append(torch.full_like(shared["intercept"], known))
        return torch.cat(left, 1), torch.cat(right, 1)

    def _slope_sides(self, shared: Terms, own: Terms, features: Tensor, known: float = 1.0) -> Sides:
        left, right = own["slope_taste"], shared.get("slope_loading", features.new_full((self.options, 1), known))
        if not self.settings.pooled_slope:
            return left, right
        ones = features.new_full((len(features), 1), known)
        return torch.cat([left, ones], 1), torch.cat([right, self.pooled_slope(shared)], 1)

    def pooled_slope(self, shared: Terms) -> Tensor:
        """[options, 1] The part of the slope that is the same for every household."""
        return shared["slope_overall"].expand(self.options, 1) + shared.get("slope_own", 0)

    def link(self, summed: Tensor) -> Tensor:
        return type(self).bound(summed) if self.settings.bounded_slope else summed

    def level(self, shared: Terms, own: Terms, households: Households) -> Tensor:
        """[households, options] The level without its residual."""
        left, right = self._level_sides(shared, own, households.features)
        return left @ right.T

    def summed_slope(self, shared: Terms, own: Terms, households: Households) -> Tensor:
        """[households, options] The slope before `link`."""
        left, right = self._slope_sides(shared, own, households.features)
        return left @ right.T

    def residuals(self, households: Households, exposed: Exposed) -> tuple[Tensor, Tensor]:
        """The mean and variance [exposed] of the residuals: stored where bought, and otherwise derived."""
        posterior = households.posterior
        stored = posterior.means["residual"][:, 0], (2 * posterior.log_stds["residual"][:, 0]).exp()
        level = self.level(self.shared.means, posterior.means, households)
        mean, variance = self.unbought_residuals(level, exposed, stored[0] + stored[1] / 2)
        return mean.index_copy_(0, exposed.stored, stored[0]), variance.index_copy_(0, exposed.stored, stored[1])

    @property
    def residual_prior(self) -> Tensor:
        return self.household_priors.get("residual", self.features.new_ones(1))

    def determined_residuals(self, variance: Tensor, exposed: Exposed) -> Tensor:
        """How many of the residuals [exposed] the data has determined, each counting from 0 to 1."""
        return (1 - variance / self.residual_prior).sum()

    def tastes(self, households: Households, exposed: Exposed | None = None) -> Tastes:
        """Pass `exposed` if you have it, to save finding it again."""
        means = self.shared.means, households.posterior.means
        level, summed = self.level(*means, households), self.summed_slope(*means, households)
        variance = torch.zeros_like(level)
        if self.settings.residuals:
            exposed = exposed or self.exposed(households.history)
            mean, spread = self.residuals(households, exposed)
            level.view(-1).index_add_(0, exposed.cell, mean)
            variance.add_(self.residual_prior).view(-1).index_copy_(0, exposed.cell, spread)
        if not self.settings.predictive:
            return Tastes(level, variance.zero_(), self.link(summed))

        def variance_of(sides: Callable[..., Sides]) -> Tensor:
            left, right = sides(*means, households.features)
            spreads = sides(self.shared.variances, households.posterior.variances, households.features, known=0.0)
            return product_variance(left, spreads[0], right, spreads[1])

        slope = gaussian_mean(self.link, summed, variance_of(self._slope_sides))
        return Tastes(level, variance + variance_of(self._level_sides), slope)

    @abstractmethod
    def option_of(self, item: np.ndarray) -> np.ndarray:
        """The option that a purchase of each item counts for."""

    @abstractmethod
    def start(self, generator: torch.Generator, purchases: Tensor, trips: Tensor) -> None:
        """Start the shared posterior, given all training purchases by option [options] and the number of trips."""

    @abstractmethod
    def exposed(self, history: History) -> Exposed:
        """Find the exposed pairs. They are many, so only a cache with a budget should keep them."""

    @abstractmethod
    def unbought_residuals(self, level: Tensor, exposed: Exposed, stored: Tensor) -> tuple[Tensor, Tensor]:
        """Derive residuals [exposed] from exposure. `stored` [bought] is log E[exp(residual)] of the bought pairs."""

    @abstractmethod
    def log_likelihood(self, level: Tensor, summed_slope: Tensor, shared: Terms, batch: Any) -> Tensor:
        """The batch's log-likelihood at one draw of the terms."""

    @abstractmethod
    def predictive_log_likelihood(self, tastes: Tastes, batch: Any) -> Tensor:
        """The batch's log-likelihood under the model's predictions."""
