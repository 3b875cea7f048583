"""The shift at a batch's places, and from the gradient there back to the latents."""

import numpy as np
import torch

from nf_spark.model.stage import Stage
from nf_spark.model.term import Latent
from nf_spark.simd.lanes import WIDTH, filled, kernel, load, store, zeros
from nf_spark.training.sampling.batches import Batch
from nf_spark.training.sampling.groups import Cells, Groups, gather

# A matrix for each shared latent, by name.
HostValues = dict[str, np.ndarray]


class ShiftTables:
    """`calendar` is [slots, options] and `coefficients` [options, columns]. Either is empty without such terms."""

    def __init__(self, calendar: np.ndarray, coefficients: np.ndarray) -> None:
        self.calendar, self.coefficients = calendar, coefficients

    @classmethod
    def of(cls, stage: Stage, values: HostValues, variances: HostValues | None = None) -> "ShiftTables":
        """At these values; or the shift's variance, if `variances` are given too."""
        calendar, found = stage.calendar, [zeros(0, 0), zeros(0, 0)]
        if calendar.terms or stage.formula.covariate_terms:
            means, spreads = (
                {name: torch.from_numpy(one) for name, one in side.items()} for side in (values, variances or {})
            )
        if calendar.terms:
            table = (
                calendar.variance(means, spreads, calendar.slots) if spreads else calendar.effect(means, calendar.slots)
            )
            found[0] = table.numpy()
        if stage.formula.covariate_terms:
            found[1] = stage.covariate_coefficients(spreads or means).contiguous().numpy()
        return cls(*found)

    def zeros(self) -> "ShiftTables":
        return ShiftTables(np.zeros_like(self.calendar), np.zeros_like(self.coefficients))

    def at(self, batch: Batch, power: int = 1) -> np.ndarray:
        """[places], or empty if there is no shift. A variance takes the covariates to the second `power`."""
        shift = zeros(len(batch.x) if self.calendar.size or self.coefficients.size else 0)
        if self.calendar.size:
            _gather_calendar(batch.groups, batch.cells, batch.slot, self.calendar, shift)
        if self.coefficients.size:
            own = _scratch(batch)
            _add_covariates(batch.groups, batch.cells, batch.covariates, power == 2, self.coefficients, own, shift)
        return shift

    def add_gradient(self, batch: Batch, by_shift: np.ndarray) -> None:
        """The transpose of `at`."""
        if self.calendar.size:
            _scatter_calendar(batch.groups, batch.cells, batch.slot, by_shift, self.calendar)
        if self.coefficients.size:
            _scatter_covariates(
                batch.groups, batch.cells, batch.covariates, by_shift, _scratch(batch), self.coefficients
            )

    def by_latent(self, stage: Stage, draws: HostValues) -> HostValues:
        """The gradient in the latents at their `draws`, given that these tables hold the gradient in theirs."""
        found, formula, column = {}, stage.formula, 0
        for term in stage.calendar.terms:
            # No training trip falls in the last week, the average one.
            by_slot, right = self.calendar.reshape(-1, 7, stage.options)[:-1], term.coefficients[0].name
            if isinstance(term.left, Latent):
                by_week = by_slot.sum(1)
                found[term.left.name], found[right] = by_week @ draws[right], by_week.T @ draws[term.left.name]
            else:
                found[right] = by_slot.sum(0).T
        for term in formula.covariate_terms:
            by_option = self.coefficients[:, column : (column := column + formula.columns(term))]
            for latent in term.coefficients:
                found[latent.name] = np.zeros(draws[latent.name].shape, np.float32)
                _add_rows(by_option, formula.row_of[latent.axis], found[latent.name])
        return found


def _scratch(batch: Batch) -> np.ndarray:
    return zeros(len(batch.covariates), np.diff(batch.cells.start).max())


@kernel
def _add_rows(values: np.ndarray, row: np.ndarray, out: np.ndarray) -> None:
    """As `np.add.at`, which is slow on a matrix."""
    for n in range(len(row)):
        for column in range(out.shape[1]):
            out[row[n], column] += values[n, column]


@kernel
def _gather_calendar(groups: Groups, cells: Cells, slot: np.ndarray, table: np.ndarray, shift: np.ndarray) -> None:
    at = 0
    for g in range(len(groups.family)):
        for trip in range(groups.edges[g], groups.edges[g + 1]):
            gather(cells, g, table[slot[trip]], shift[at:])
            at += cells.start[g + 1] - cells.start[g]


@kernel
def _scatter_calendar(groups: Groups, cells: Cells, slot: np.ndarray, by_shift: np.ndarray, table: np.ndarray) -> None:
    at = 0
    for g in range(len(groups.family)):
        start = np.uint64(cells.start[g])
        for trip in range(groups.edges[g], groups.edges[g + 1]):
            by_option, by_place = table[slot[trip]], by_shift[at:]
            for place in range(np.uint64(cells.size[g])):
                by_option[np.uint32(cells.option[start + place])] += by_place[place]
            at += cells.start[g + 1] - cells.start[g]


@kernel
def _add_covariates(
    groups: Groups,
    cells: Cells,
    covariates: np.ndarray,
    squared: bool,
    coefficients: np.ndarray,
    own: np.ndarray,
    shift: np.ndarray,
) -> None:
    """`own` [columns, widest group] is scratch for a group's coefficients."""
    at, (columns, widest), places = 0, own.shape, len(shift)
    for g in range(len(groups.family)):
        start, width = cells.start[g], cells.start[g + 1] - cells.start[g]
        for place in range(np.uint64(cells.size[g])):
            for k in range(np.uint64(columns)):
                own[k, place] = coefficients[np.uint32(cells.option[np.uint64(start) + place]), k]
        for _ in range(groups.edges[g], groups.edges[g + 1]):
            for place in range(0, width, WIDTH):
                sums = load(shift, at + place)
                for k in range(columns):
                    value = load(covariates, k * places + at + place)
                    sums += (value * value if squared else value) * load(own, k * widest + place)
                store(shift, at + place, sums)
            at += width


@kernel
def _scatter_covariates(
    groups: Groups, cells: Cells, covariates: np.ndarray, by_shift: np.ndarray, own: np.ndarray, out: np.ndarray
) -> None:
    """`own` [columns, widest group] is scratch for a group's sums."""
    at, (columns, widest), places = 0, own.shape, len(by_shift)
    for g in range(len(groups.family)):
        start, width = cells.start[g], cells.start[g + 1] - cells.start[g]
        for k in range(columns):
            for place in range(0, width, WIDTH):
                sums = filled(0.0)
                for row in range(at + place, at + width * (groups.edges[g + 1] - groups.edges[g]), width):
                    sums += load(covariates, k * places + row) * load(by_shift, row)
                store(own, k * widest + place, sums)
        for place in range(np.uint64(cells.size[g])):
            for k in range(np.uint64(columns)):
                out[np.uint32(cells.option[np.uint64(start) + place]), k] += own[k, place]
        at += width * (groups.edges[g + 1] - groups.edges[g])
