"""A stage's latents as tables. A household's row times an option's row gives the level, and likewise the slope."""

import numpy as np
import torch

from nf_spark.model.formula import Formula
from nf_spark.model.stage import Households, Stage
from nf_spark.model.term import Axis, Latent, Observed, Role, TermKind
from nf_spark.simd.lanes import padded, zeros
from nf_spark.training.tables import Allocate, PairTable, ParameterTable

HOUSEHOLDS, OPTIONS = range(2)


class RowLayout:
    """The columns of the bilinear terms. `spans` [2, 2] are where those of the level and the slope begin and end.

    Zeros pad each span to whole SIMD vectors. `places` has, by side, the columns of each latent. `offsets` names, for
    the level and the slope, the latents that have no column since they are the same for a whole category.
    """

    def __init__(self, formula: Formula) -> None:
        self.places: tuple[dict[str, slice], dict[str, slice]] = {}, {}
        self._observed: tuple[list[tuple[Observed, slice]], list[tuple[Observed, slice]]] = [], []
        self.offsets: list[list[Latent]] = []
        spans, column = [], 0
        for role in (Role.LEVEL, Role.SLOPE):
            first, terms = column, formula.of_kind(TermKind.BILINEAR, role)
            self.offsets.append([one for term in terms for one in term.coefficients if one.axis is not Axis.OPTION])
            for term in terms:
                by_option = [one for one in term.coefficients if one.axis is Axis.OPTION]
                if by_option or not term.coefficients:
                    place = slice(column, column := column + formula.columns(term))
                    self._place(HOUSEHOLDS, term.left, place)
                    self._place(OPTIONS, by_option[0] if by_option else term.right, place)
            spans.append((first, column))
            column = padded(column)
        self.spans, self.width = np.array(spans), column

    def _place(self, side: int, what: object, place: slice) -> None:
        if isinstance(what, Latent):
            self.places[side][what.name] = place
        elif isinstance(what, Observed):
            self._observed[side].append((what, place))

    def table(self, side: int, features: np.ndarray, allocate: Allocate = zeros) -> ParameterTable:
        table = ParameterTable(len(features), self.width, self.places[side], allocate)
        for what, place in self._observed[side]:
            table.parameters[0, :, place] = features if what is Observed.FEATURES else 1
        return table


class SharedTables:
    """All that households share: the `options` table, one of the `others` for each latent that has no place in it, and
    the prior variances of the households' two tables. They start from the stage's posterior.
    """

    def __init__(self, stage: Stage) -> None:
        self.stage, self.layout = stage, RowLayout(stage.formula)
        self.options = self.layout.table(OPTIONS, stage.features.numpy())
        self.others = {
            name: ParameterTable(variable.rows, variable.columns, {name: slice(0, variable.columns)})
            for name, variable in stage.shared.variables.items()
            if name not in self.options.places
        }
        self.tables = [self.options, *self.others.values()]
        self.household_priors = [zeros(self.layout.width) + 1, np.ones(1, np.float32)]
        for table in self.tables:
            table.read(stage.shared)
        for name, variable in stage.formula.own_variables(0, 0).items():
            self.household_prior(name)[:] = stage.household_priors.get(name, variable.prior_std**2)

    def table_of(self, latent: str) -> ParameterTable:
        return self.others.get(latent, self.options)

    def household_prior(self, latent: str, priors: list[np.ndarray] | None = None) -> np.ndarray:
        """[columns] A view of `household_priors`, or of a copy of them."""
        (by_household, by_pair), places = priors or self.household_priors, self.layout.places[HOUSEHOLDS]
        return by_household[places[latent]] if latent in places else by_pair

    def own(self, households: Households, allocate: Allocate = zeros) -> list[ParameterTable]:
        """The households' table, and then that of their residuals if they have any."""
        tables = [self.layout.table(HOUSEHOLDS, households.history.features, allocate)]
        for term in self.stage.formula.of_kind(TermKind.RESIDUAL):
            tables.append(PairTable(term.latents[0].name, len(households.history.bought), allocate))
        for table, prior in zip(tables, self.household_priors, strict=False):
            table.read(households.posterior)
            table.prior = prior
        return tables

    def write(self) -> None:
        """Put the posterior and the priors back into the stage."""
        for table in self.tables:
            table.write(self.stage.shared)
        for name, prior in self.stage.household_priors.items():
            prior.copy_(torch.from_numpy(self.household_prior(name)))
