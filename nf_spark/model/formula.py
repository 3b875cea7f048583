"""The terms that one stage has under a design's settings, with their shapes."""

from collections import Counter
from collections.abc import Collection
from dataclasses import replace
from functools import cached_property
from typing import Literal

import numpy as np
import pandas as pd

from nf_spark.errors import NFSparkError
from nf_spark.estimators.design import Design
from nf_spark.model.choice_rows import ChoiceRows
from nf_spark.model.term import Axis, Latent, Observed, Role, Term, TermKind
from nf_spark.model.terms import BUILT_IN, extra_terms
from nf_spark.model.variational import Variable
from nf_spark.settings.model import StageSettings

_OWN_AXES = (Axis.HOUSEHOLD, Axis.PAIR)
# A function of a `Covariate`.
Of = Literal["values", "price_derivative", "cut_derivative"]


class Formula:
    """`shared` and `own` have, by name, the latents that all households share and those that each has."""

    def __init__(self, design: Design, stage: str) -> None:
        self.design, self.stage = design, stage
        self.settings: StageSettings = getattr(design.settings, stage)
        self.table = design.catalogue.items if stage == "item" else design.catalogue.categories
        self.options = len(self.table)
        declared = (term for term in (*BUILT_IN, *extra_terms(design.extra_terms)) if stage in term.stages)
        self.terms = [self._resolved(term) for term in declared if self._applies(term)]
        found = [(latent, self.columns(term)) for term in self.terms for latent in term.latents]
        for (name, _), count in Counter((one.name, one.axis in _OWN_AXES) for one, _ in found).items():
            if count > 1:
                raise NFSparkError(f"Two terms of the {stage} stage have a latent called '{name}'. Rename one.")
        self.shared = {latent.name: latent for latent, _ in found if latent.axis not in _OWN_AXES}
        self.own = {latent.name: latent for latent, _ in found if latent.axis in _OWN_AXES}
        self._columns = dict(found)

    def _applies(self, term: Term) -> bool:
        return term.when(self.settings) and (not isinstance(term.left, Latent) or term.left.when(self.settings))

    def _resolved(self, term: Term) -> Term:
        """Without the latents that the settings leave out. Where options are categories, the two axes are one."""
        if not term.coefficients:
            return term
        same = {Axis.CATEGORY: Axis.OPTION} if self.stage == "category" else {}
        kept = (one for one in term.coefficients if one.when(self.settings))
        return replace(term, right=tuple(replace(one, axis=same.get(one.axis, one.axis)) for one in kept))

    def columns(self, term: Term) -> int:
        if Observed.FEATURES in (term.left, term.right):
            side = "household_features" if term.left is Observed.FEATURES else "features"
            return len(self.design.encodings[f"{self.stage}.{side}"])
        if term.left is Observed.WEEKDAY:
            return 7
        return term.columns(self.settings) if callable(term.columns) else term.columns

    def of_kind(self, kind: TermKind, role: Role | None = None) -> list[Term]:
        return [term for term in self.terms if term.kind_in(self.stage) is kind and role in (None, term.role)]

    def require(self, kinds: Collection[TermKind], who: str) -> None:
        """Refuse any term of another kind, which `who` would otherwise leave out without a word."""
        for term in self.terms:
            kind = term.kind_in(self.stage)
            # The residuals' rule is written for the built-in term alone.
            if kind not in kinds or (kind is TermKind.RESIDUAL and term not in BUILT_IN):
                raise NFSparkError(
                    f"{who} cannot handle the term '{term.name}' of the {self.stage} stage: it has no computation for "
                    f"a {term.role.name.lower()} with these two sides. docs/architecture.md lists those that it has."
                )

    def learns_prior(self, latent: Latent) -> bool:
        return latent.learned and self.settings.learn_priors

    def _variable(self, latent: Latent, rows: int) -> Variable:
        std = (self.learns_prior(latent) and latent.first_std) or latent.prior_std
        return Variable(
            rows, self._columns[latent], std, self.learns_prior(latent), latent.is_factor, latent.first_mean
        )

    def shared_variables(self) -> dict[str, Variable]:
        categories, weeks = len(self.design.catalogue.categories), len(self.design.reference.weeks)
        rows = {Axis.OPTION: self.options, Axis.CATEGORY: categories, Axis.OVERALL: 1, Axis.WEEK: weeks}
        return {name: self._variable(latent, rows[latent.axis]) for name, latent in self.shared.items()}

    def own_variables(self, households: int, pairs: int) -> dict[str, Variable]:
        rows = {Axis.HOUSEHOLD: households, Axis.PAIR: pairs}
        return {name: self._variable(latent, rows[latent.axis]) for name, latent in self.own.items()}

    @cached_property
    def row_of(self) -> dict[Axis, np.ndarray]:
        """[options] Each option's row in a latent on the right of a term."""
        own = np.arange(self.options)
        category = self.design.catalogue.category_of if self.stage == "item" else own
        return {Axis.OPTION: own, Axis.CATEGORY: category, Axis.OVERALL: 0 * own}

    @cached_property
    def covariate_terms(self) -> list[Term]:
        """Those that are `within_category` come last."""
        return sorted(self.of_kind(TermKind.COVARIATE), key=self.within_category)

    def within_category(self, term: Term) -> bool:
        """Whether it is a level of the items whose coefficients are all common to a category."""
        by_item = any(latent.axis is Axis.OPTION for latent in term.coefficients)
        return self.stage == "item" and term.role is Role.LEVEL and not by_item

    @property
    def covariate_columns(self) -> int:
        return sum(map(self.columns, self.covariate_terms))

    @property
    def promotions(self) -> list[str]:
        """The features that this stage reads."""
        return list(self.settings.promotions)

    @cached_property
    def recalled(self) -> np.ndarray:
        """[options] Their numbers in the purchase history, or -1 for an item that was added after the fit."""
        assert self.design.recall is not None
        if self.stage == "item":
            return self.design.recall.basis.item_index.get_indexer(self.table.item_id)
        return pd.Index(self.design.recall.basis.categories).get_indexer(self.table.category)

    @cached_property
    def joint(self) -> list[tuple[Latent, int]]:
        """The latents by category, each with a column, whose posterior is kept as a joint Gaussian.

        Prices, cuts and promotions move together, so intervals from independent factors would be too narrow.
        """
        if not (shifts := self.covariate_terms_as(Role.SHIFT)):
            return []
        slopes = [term for term in self.of_kind(TermKind.BILINEAR, Role.SLOPE) if term.is_pooled][:1]
        axis = Axis.CATEGORY if self.stage == "item" else Axis.OPTION
        found = ((latent, term) for term in slopes + shifts for latent in term.coefficients if latent.axis is axis)
        return [(latent, column) for latent, term in found for column in range(self.columns(term))]

    def covariate_terms_as(self, role: Role) -> list[Term]:
        return [term for term in self.covariate_terms if term.role is role]

    def covariates(self, term: Term, rows: ChoiceRows, of: Of = "values") -> list[np.ndarray]:
        """The term's columns, centred, or their derivatives. Each broadcasts to the rows' shape."""
        covariate, columns = term.covariate, self.columns(term)
        if (function := getattr(covariate, of)) is None:
            return [np.zeros(())] * columns
        price, cut = bool(covariate.price_derivative), bool(covariate.cut_derivative)
        values = function(replace(rows, reads_price=price, reads_cut=cut))
        listed = [np.asarray(one) for one in (values if isinstance(values, list | tuple) else [values])]
        listed = [one if one.dtype.kind == "f" else one.astype(float) for one in listed]
        if len(listed) != columns or not all(np.isfinite(one).all() for one in listed):
            raise NFSparkError(f"The covariate of '{term.name}' must give {columns} finite numbers for each row.")
        return [one - covariate.reference for one in listed] if of == "values" and covariate.reference else listed
