"""The shift terms that depend on a trip's day alone, as a small table of calendar slots by options."""

import numpy as np
import torch
from torch import Tensor

from nf_spark.model.expectations import product_variance
from nf_spark.model.formula import Formula
from nf_spark.model.term import Latent, Term, TermKind
from nf_spark.model.variational import Values
from nf_spark.panel.calendar import weekday


class CalendarTerms:
    """A slot is week * 7 + weekday. After the training weeks comes their average, which stands for any unseen week.

    The methods compute on the device of the values that they are given.
    """

    def __init__(self, formula: Formula, device: torch.device | None = None) -> None:
        self.terms, self._design = formula.of_kind(TermKind.CALENDAR), formula.design
        self.slots = torch.arange(7 * (len(formula.design.reference.weeks) + 1), device=device)
        self._weekday_share = torch.tensor(formula.design.reference.weekday_share, device=device)

    def slot_of(self, day: np.ndarray) -> np.ndarray:
        return self._design.week_of(day) * 7 + weekday(day)

    def _right(self, values: Values) -> Tensor:
        """[options, k]"""
        return torch.cat([values[term.coefficients[0].name] for term in self.terms], 1)

    def _left(self, means: Values, slots: Tensor, variances: Values | None = None) -> Tensor:
        """[slots, k] The means, or else the variances if those are given."""

        def side(term: Term) -> Tensor:
            if not isinstance(term.left, Latent):
                indicators = (slots[:, None] % 7 == self.slots[:7]).to(means[term.coefficients[0].name].dtype)
                return indicators if variances is None else 0 * indicators
            factor = means[term.left.name]
            by_week, unseen = factor, factor.mean(0, keepdim=True)
            if variances is not None:
                # An unseen week could be any of those seen.
                by_week = variances[term.left.name]
                unseen = (by_week + (factor - unseen).square()).mean(0, keepdim=True)
            return torch.cat([by_week, unseen]).index_select(0, slots // 7)

        return torch.cat(list(map(side, self.terms)), 1)

    def effect(self, values: Values, slots: Tensor) -> Tensor:
        """[slots, options]"""
        return self._left(values, slots) @ self._right(values).T

    def variance(self, means: Values, variances: Values, slots: Tensor) -> Tensor:
        """[slots, options]"""
        left = self._left(means, slots), self._left(means, slots, variances)
        return product_variance(*left, self._right(means), self._right(variances))

    def at_reference(self, means: Values) -> Tensor:
        """[options] The effect on the average training trip."""
        by_weekday = self.effect(means, self.slots[-7:])
        return self._weekday_share.to(by_weekday.dtype) @ by_weekday
