"""Batches: some groups with a sample of their options, and all the data that a step needs about them."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from nf_spark.model.choice_rows import ChoiceRows, TripColumns
from nf_spark.model.stage import History, Stage
from nf_spark.panel.market import Market
from nf_spark.panel.shard import Trips, ranges
from nf_spark.simd.lanes import zeros
from nf_spark.training.sampling.groups import Cells, Groups, RunId, mark_options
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
    """Builds one stage's batches. `widths` are those of the families of options, and `ids` the households by block."""

    widths: np.ndarray

    def __init__(
        self, stage: Stage, market: Market, ids: list[np.ndarray], purchases: np.ndarray, sampled: int | None
    ) -> None:
        """`purchases` [options] are all workers', in training."""
        self.stage, self.market, self.ids = stage, market, ids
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
            values = formula.covariates(rows_at(self.stage, self.market, self.ids[run.block], groups, trip, option))
            batch.covariates = zeros(len(values), len(batch.x))
            batch.covariates[:, on_offer] = values
        return batch


def rows_at(
    stage: Stage, market: Market, ids: np.ndarray, groups: Groups, trip: np.ndarray, option: np.ndarray
) -> ChoiceRows:
    """Each `option` on its `trip`, which is one of the groups' occasions. `ids` are the households of their block."""

    def price() -> np.ndarray:
        return market.at(*(values.astype(np.int64) for values in (groups.zone[trip], groups.day[trip], option)))[0]

    trips = TripColumns(ids[groups.household.repeat(np.diff(groups.edges))], groups.day, market.zone_names(groups.zone))
    return stage.formula.choice_rows(trips, trip, option, price)


def empty_x(groups: Groups, cells: Cells) -> np.ndarray:
    x = zeros(int(np.diff(cells.start) @ np.diff(groups.edges)))
    x.fill(np.nan)
    return x
