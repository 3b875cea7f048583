"""The vocabulary in which a term of the utility is declared. `terms.py` has the declarations."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any

from numpy.typing import ArrayLike

from nf_spark.model.choice_rows import ChoiceRows

# Given a stage's settings, whether something is part of that stage.
Condition = Callable[[Any], bool]
# An array that broadcasts to the rows' shape, or a list of them with one for each of the term's columns.
OfRows = Callable[[ChoiceRows], ArrayLike | Sequence[ArrayLike]]


def always(settings: Any) -> bool:
    return True


class Role(Enum):
    """utility = level[household, option] + slope[household, option] * x[trip, option] + shift[trip, option]

    A level with a covariate changes from trip to trip, as with the household's history. Engines compute it as a shift,
    but it also enters the reference on which inclusive values are centred, so it does not move them.
    """

    LEVEL = auto()
    SLOPE = auto()
    SHIFT = auto()


class Axis(Enum):
    """What a latent variable has one row for. A `PAIR` is a household and an option that it has bought."""

    HOUSEHOLD = auto()
    PAIR = auto()
    WEEK = auto()
    OPTION = auto()
    CATEGORY = auto()
    OVERALL = auto()


class Observed(Enum):
    """A side of a term that is data: a constant, the encoded features of that side, or weekday indicators."""

    ONE = auto()
    FEATURES = auto()
    WEEKDAY = auto()


class TermKind(Enum):
    """How a term is computed. An engine lists the kinds that it handles."""

    BILINEAR = auto()
    RESIDUAL = auto()
    CALENDAR = auto()
    COVARIATE = auto()


@dataclass(frozen=True)
class Latent:
    """A matrix of latent variables with a zero-mean Gaussian prior. Its name keys stored models and checkpoints.

    Where the stage learns priors and this is `learned`, each column's prior scale is fitted, from `first_std` if that
    is given. A factor starts at random, since a product of two zeros has no gradient. Any other starts at 0,
    or with each column at its `first_mean`.
    """

    name: str
    axis: Axis
    prior_std: float = 1.0
    learned: bool = True
    first_std: float | None = None
    is_factor: bool = False
    first_mean: tuple[float, ...] = ()
    when: Condition = always


@dataclass(frozen=True)
class Covariate:
    """Data about a trip and an option. `reference` is its value on the average trip, on which it is centred.

    One that reads the price or the cut must give its derivative in that: in the item's own log price or depth of cut
    or, in the category stage, in their weighted sum over the items. It is `steady` if, for the market as a whole, it
    depends on the shelf alone, and not `personal` if it is the same for all households.
    """

    values: OfRows
    price_derivative: OfRows | None = None
    reference: float = 0.0
    cut_derivative: OfRows | None = None
    steady: bool = False
    personal: bool = True


@dataclass(frozen=True)
class Term:
    """The inner product of a household's or trip's `left` side and an option's `right` side, over `columns`.

    Several latents on the right add up, as in a hierarchical prior: an overall mean, and deviations by category.
    `columns` may follow from the stage's settings. A side that is `Observed` gives the number itself.
    """

    name: str
    role: Role
    left: Latent | Observed | Covariate
    right: tuple[Latent, ...] | Observed
    columns: int | Callable[[Any], int] = 1
    stages: tuple[str, ...] = ("item", "category")
    when: Condition = always

    @property
    def coefficients(self) -> tuple[Latent, ...]:
        """The latents on the right."""
        return self.right if isinstance(self.right, tuple) else ()

    @property
    def covariate(self) -> Covariate:
        assert isinstance(self.left, Covariate)
        return self.left

    @property
    def latents(self) -> tuple[Latent, ...]:
        return (*self.coefficients, self.left) if isinstance(self.left, Latent) else self.coefficients

    @property
    def is_pooled(self) -> bool:
        """Whether it is a coefficient that all households share, of a constant or of a covariate."""
        return bool(self.coefficients) and (self.left is Observed.ONE or isinstance(self.left, Covariate))

    def kind_in(self, stage: str) -> TermKind | None:
        """None if the sides and the role combine in a way for which there is no computation."""
        left = self.left.axis if isinstance(self.left, Latent) else self.left
        right = [latent.axis for latent in self.coefficients]
        nested = 0 < len(right) == len({*right}) and {*right} <= {Axis.OPTION, Axis.CATEGORY, Axis.OVERALL}
        if isinstance(left, Covariate):
            # A level must be the same at any prices.
            is_level = self.role is Role.LEVEL and not (left.price_derivative or left.cut_derivative)
            return TermKind.COVARIATE if nested and (is_level or self.role is Role.SHIFT) else None
        if self.role is Role.SHIFT:
            in_time = left in (Axis.WEEK, Observed.WEEKDAY) and right == [Axis.OPTION] and stage == "category"
            return TermKind.CALENDAR if in_time else None
        if left is Axis.PAIR:
            return TermKind.RESIDUAL
        if left is Observed.ONE:
            return TermKind.BILINEAR if nested and self.columns == 1 else None
        with_data = left is Axis.HOUSEHOLD and self.right in (Observed.ONE, Observed.FEATURES) and self.columns == 1
        with_options = left in (Axis.HOUSEHOLD, Observed.FEATURES) and right == [Axis.OPTION]
        return TermKind.BILINEAR if with_data or with_options else None
