"""Batches: some groups with a sample of their options, and all the data that a step needs about them."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from nf_spark.history.recall import TripColumns
from nf_spark.model.choice_rows import ChoiceRows
from nf_spark.model.stage import History, Stage
from nf_spark.panel.shard import Trips, ranges
from nf_spark.simd.lanes import zeros
from nf_spark.training.sampling.groups import Cells, Groups, RunId, mark_options
from nf_spark.training.sampling.shoppers import Shoppers
from nf_spark.training.sampling.strata import Strata, stratify

# A score from sampled options is biased upward, by less the larger the sample.
_SCORING_FACTOR = 2


def _nothing() -> np.ndarray:
    return zeros(0)


@dataclass(eq=False)
class Batch:
    """`x` has, for each occasion, a place for each of its group's cells and their padding. It is NaN off sale, and
    empty if only tastes are wanted. `covariates` [columns, places] are 0 where it is NaN. All options lie in `span`.

    The item stage has each purchase's `chosen_weight` in its softmax, and the category stage each trip's calendar
    `slot`.
    """

    groups: Groups
    cells: Cells
    span: slice
    x: np.ndarray = field(default_factory=_nothing)
    covariates: np.ndarray = field(default_factory=lambda: zeros(0, 0))
    chosen_weight: np.ndarray = field(default_factory=_nothing)
    slot: np.ndarray = field(default_factory=_nothing)

    def __post_init__(self) -> None:
        # The history's `pair`s of a household and an option that it bought in training fall in the cells `stored`.
        trained = np.flatnonzero(self.groups.pair >= 0)
        self.stored, self.pair = self.cells.of_known[trained], self.groups.pair[trained].astype(np.intp)

    @cached_property
    def used(self) -> np.ndarray:
        """The options that have a cell, in rising order."""
        flags = np.zeros(self.span.stop - self.span.start, bool)
        mark_options(self.cells, self.span.start, flags)
        return self.span.start + np.flatnonzero(flags)

    def occasion_cells(self) -> tuple[np.ndarray, np.ndarray]:
        """[occasions] The first cell of each, and its number of places."""
        count = np.diff(self.groups.edges)
        return self.cells.start[:-1].repeat(count), np.diff(self.cells.start).repeat(count)

    def chosen(self) -> np.ndarray:
        """[purchases] Their places in `x`."""
        first, size = self.occasion_cells()
        offset = (np.cumsum(size) - size - first).repeat(np.diff(self.groups.bought_edges))
        return self.cells.of_known[self.groups.bought] + offset


class Sampler(ABC):
    """Builds one stage's batches. `widths` are those of the families of options."""

    widths: np.ndarray

    def __init__(self, stage: Stage, shoppers: Shoppers, purchases: np.ndarray, sampled: int | None) -> None:
        """`purchases` [options] are all workers', in training."""
        self.stage, self.shoppers = stage, shoppers
        self.training = stratify(purchases, self.widths, sampled)
        self.scoring = stratify(purchases, self.widths, sampled and _SCORING_FACTOR * sampled)

    @abstractmethod
    def groups(self, trips: Trips, history: History) -> Groups:
        """These trips of a block."""

    @abstractmethod
    def _batch(self, groups: Groups, strata: Strata, key: int, run: RunId) -> Batch:
        """Without its covariates."""

    def batch(self, groups: Groups, strata: Strata, key: int, run: RunId) -> Batch:
        """`key` decides the sample, and `run` names the groups."""
        batch, formula = self._batch(groups, strata, key, run), self.stage.formula
        if formula.covariate_terms:
            (first, size), on_offer = batch.occasion_cells(), np.flatnonzero(~np.isnan(batch.x))
            trip, option = (
                np.arange(len(size)).repeat(size)[on_offer],
                batch.cells.option[ranges(first, size)[on_offer]],
            )
            rows = self.rows_at(self.shoppers.trips_of(groups, run.block), groups, trip, option)
            batch.covariates = zeros(formula.covariate_columns, len(batch.x))
            columns = (one for term in formula.covariate_terms for one in formula.covariates(term, rows))
            for column, values in zip(batch.covariates, columns, strict=True):
                column[on_offer] = values
        return batch

    @abstractmethod
    def rows_at(self, trips: TripColumns, groups: Groups, trip: np.ndarray, option: np.ndarray) -> ChoiceRows:
        """Each `option` on its `trip`, which is one of the groups' occasions."""


def empty_x(groups: Groups, cells: Cells) -> np.ndarray:
    x = zeros(int(np.diff(cells.start) @ np.diff(groups.edges)))
    x.fill(np.nan)
    return x
