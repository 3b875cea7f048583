"""The level, the slope and the shift of a batch's cells, as differentiable functions of the tables' rows."""

import numpy as np
import torch
from torch import Tensor

from nf_spark.model.residuals import residual_posterior
from nf_spark.model.shifts import CalendarTerms
from nf_spark.model.term import Latent
from nf_spark.model.variational import Values
from nf_spark.training.layout import SharedTables
from nf_spark.training.torch.batches import DeviceBatch
from nf_spark.training.torch.transfers import Transfers


class DeviceFormula:
    """In its methods, `options` are the rows [used, width] of the batch's options, and `others` go by latent."""

    def __init__(self, shared: SharedTables, transfers: Transfers) -> None:
        self._layout, self._formula, self._competing = shared.layout, shared.stage.formula, shared.stage.competing
        self._calendar = CalendarTerms(self._formula, transfers.device)
        self._row_of = {axis: transfers.upload(rows.astype(np.int64)) for axis, rows in self._formula.row_of.items()}
        columns, spans = np.arange(shared.layout.width), shared.layout.spans
        self._in_span = transfers.upload(((columns >= spans[:, :1]) & (columns < spans[:, 1:])).astype(np.float32))

    def _summed(self, batch: DeviceBatch, latents: list[Latent] | tuple[Latent, ...], others: Values) -> Tensor:
        """[used, columns]"""
        parts = [
            others[one.name].index_select(0, self._row_of[one.axis].index_select(0, batch.used)) for one in latents
        ]
        return sum(parts[1:], parts[0])

    def products(self, batch: DeviceBatch, households: Tensor, options: Tensor, others: Values | None) -> list[Tensor]:
        """The level without its residual and the slope before its link, each [tiles, 16]."""
        left = households.index_select(0, batch.household)[:, None] * self._in_span
        found = list(torch.bmm(left, batch.by_cell(options).mT).unbind(1))
        for n, latents in enumerate(self._layout.offsets):
            if latents and others is not None:
                found[n] = found[n] + batch.by_cell(self._summed(batch, latents, others)[:, 0])
        return found

    def residuals(
        self, batch: DeviceBatch, level: Tensor, others: Values, stored: Tensor, prior: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Their means and variances [tiles, 16], at the posterior's means. `stored` are their table's parameters."""
        if self._calendar.terms:
            level = level + batch.by_cell(self._calendar.at_reference(others).index_select(0, batch.used))

        def total(values: Tensor) -> Tensor:
            return (
                batch.by_group(values.view_as(level)).index_select(0, batch.group)[:, None].expand_as(level).flatten()
            )

        mean, log_std = stored.view(2, -1).index_select(1, batch.pair)
        flat = (values.flatten() for values in (level, batch.offered, batch.exposure[:, None].expand_as(level)))
        known = batch.stored, mean, (2 * log_std).exp()
        mean, variance = residual_posterior(
            next(flat), next(flat), next(flat), known, prior, total if self._competing else None
        )
        return mean.view_as(level), variance.view_as(level)

    def shift(self, batch: DeviceBatch, others: Values, variances: Values | None = None) -> Tensor | None:
        """[lines, 16] At these values; or the shift's variance, if `variances` are given too."""
        calendar, terms, parts = self._calendar, self._formula.covariate_terms, []
        if calendar.terms:
            table = (
                calendar.variance(others, variances, calendar.slots)
                if variances
                else calendar.effect(others, calendar.slots)
            )
            place = batch.by_line(batch.by_cell(batch.used)).add_(batch.slot[:, None], alpha=table.shape[1])
            parts.append(table.view(-1).index_select(0, place.view(-1)).view_as(place))
        if terms:
            coefficients = torch.cat([self._summed(batch, term.coefficients, variances or others) for term in terms], 1)
            covariates = batch.covariates.square() if variances else batch.covariates
            parts.append((batch.by_line(batch.by_cell(coefficients)) * covariates.permute(1, 2, 0)).sum(2))
        return sum(parts[1:], parts[0]) if parts else None
