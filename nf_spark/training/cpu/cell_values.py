"""From the tables' rows to a level and a slope for each cell, and back."""

import numpy as np
import torch

from nf_spark.model.term import Axis
from nf_spark.simd.lanes import WIDTH, kernel, prefetch, zeros
from nf_spark.training.cpu import residuals
from nf_spark.training.cpu.products import add_gradients, products
from nf_spark.training.cpu.shifts import HostValues
from nf_spark.training.layout import SharedTables
from nf_spark.training.sampling.batches import Batch
from nf_spark.training.tables import ParameterTable

# A table up to this size stays in the processor's cache.
_CACHED_BYTES = 2**21


def _warm(table: np.ndarray, batch: Batch) -> None:
    """A sample meets its rows at random, each time waiting for RAM. If it has most of a span, stream that in first."""
    if table.nbytes > _CACHED_BYTES and len(batch.cells.option) > batch.span.stop - batch.span.start:
        _stream(table[batch.span])


@kernel
def _stream(values: np.ndarray) -> None:
    for at in range(0, values.size, WIDTH):
        prefetch(values, at)


class CellValues:
    """At one value of the shared latents: the `options` table's [options, width], and the `others` by name."""

    def __init__(self, shared: SharedTables, options: np.ndarray, others: HostValues) -> None:
        self._shared, self._layout, self.options, self.others = shared, shared.layout, options, others

    @classmethod
    def at_means(cls, shared: SharedTables) -> "CellValues":
        others = {name: table.latent(table.parameters[0], name) for name, table in shared.others.items()}
        return cls(shared, shared.options.parameters[0], others)

    def _offsets(self, batch: Batch) -> np.ndarray:
        """[2, groups] The part of the level and of the slope that is in no product."""
        offsets = np.zeros((2, len(batch.groups.family)), np.float32)
        for row, latents in zip(offsets, self._layout.offsets, strict=True):
            for latent in latents:
                row += self.others[latent.name][batch.groups.family if latent.axis is Axis.CATEGORY else 0, 0]
        return offsets

    def products(self, batch: Batch, households: np.ndarray, spans: int = 2) -> np.ndarray:
        """[spans, cells] The level without its residual, and then the slope before its link."""
        _warm(self.options, batch)
        return products(batch.cells, households, self.options, self._layout.spans[:spans], self._offsets(batch))

    def add_gradients(
        self, batch: Batch, households: np.ndarray, by_cell: np.ndarray, out: tuple[np.ndarray, np.ndarray, HostValues]
    ) -> None:
        """The transpose of `products`. `out` has the gradients in the households' rows, the options' and the others."""
        by_group = np.empty((2, len(batch.groups.family)), np.float32)
        _warm(out[1], batch)
        add_gradients(batch.cells, by_cell, households, self.options, self._layout.spans, out[0], out[1], by_group)
        for values, latents in zip(by_group, self._layout.offsets, strict=True):
            for latent in latents:
                rows, by_family = len(self.others[latent.name]), latent.axis is Axis.CATEGORY
                found = np.bincount(batch.groups.family, values, rows)[:, None] if by_family else values.sum()
                out[2][latent.name] = out[2].get(latent.name, 0) + found


class ResidualValues:
    """The residuals' posterior in each cell, at the shared latents' present means."""

    def __init__(self, shared: SharedTables) -> None:
        self.means, self.prior = CellValues.at_means(shared), shared.household_priors[1][0]
        self._competing, calendar, self._usual_odds = shared.stage.competing, shared.stage.calendar, None
        if calendar.terms:
            usual = calendar.at_reference({name: torch.from_numpy(one) for name, one in self.means.others.items()})
            self._usual_odds = np.exp(usual.numpy().clip(-30, 30))

    def posterior(self, batch: Batch, table: ParameterTable, level: np.ndarray) -> np.ndarray:
        """[2, cells] The means and variances, given the `level` at the posterior's means, which is overwritten."""
        found, (mean, log_std) = zeros(6, len(level)), table.parameters.reshape(2, -1).take(batch.pair, 1)
        found[0] = np.nan
        found[0, batch.stored] = found[1, batch.stored] = mean
        found[2, batch.stored] = np.exp(2 * log_std)
        cells = batch.cells
        offered = cells.offered if self._usual_odds is None else cells.offered * self._usual_odds.take(cells.option)
        residuals.derive(cells, batch.groups.exposure, level, offered, self._competing, self.prior, found)
        return found[1:3]

    def add_draws(
        self, batch: Batch, own: list[ParameterTable], noise: np.ndarray, level: np.ndarray
    ) -> tuple[float, float, float]:
        """Add a draw to `level`, and return as `residuals.add_draws`. `noise` [cells] is overwritten."""
        mean, variance = self.posterior(batch, own[1], self.means.products(batch, own[0].parameters[0], 1)[0])
        noise[batch.stored] = 0
        level[batch.stored] += own[1].draw.ravel()[batch.pair] - mean[batch.stored]
        return tuple(residuals.add_draws(batch.cells, mean, variance, noise, self._competing, self.prior, level))
