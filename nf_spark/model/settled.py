"""Demand for the weeks ahead: each household's history is settled at a standpoint, and rolls forward by a carry-over.

Loyalty is that of the standpoint's day. Timing is averaged over the household's last trips, since the weeks ahead
will find it at any point of its purchase cycle. The carry-over is the model's impulse response: how much less a
household buys in later weeks, had it made one more purchase.
"""

import threading
from dataclasses import replace

import numpy as np
import pyarrow as pa
import torch

from nf_spark.estimators.demand import Demand, Standpoint, WeightedTrips
from nf_spark.estimators.design import Design
from nf_spark.estimators.folder import Tensors
from nf_spark.history.timing import Stocking
from nf_spark.model.category_stage import CategoryStage
from nf_spark.model.demand import Settled, category_demand
from nf_spark.model.restriction import stage_within
from nf_spark.model.stage import Shift, Stage
from nf_spark.model.store import read_households
from nf_spark.model.term import Role

_LAST_TRIPS = 6
_CARRY_WEEKS = 7
# A deal brings larger purchases as well as more of them, so the imagined one has this many further usual lines.
_EXTRA_LINES = 0.5
# The impulse response is smooth, so it is taken on about this many trips.
_CARRY_TRIPS = 6000
# Categories share the replay of a household's trips, so they are settled this many at a time.
_CATEGORIES_AT_ONCE = 64
# The features of a block of this many rows stay in the CPU cache.
_BLOCK_ROWS = 2**17


class SettledDemands:
    """`Demands`, of the households in these `rows` of the store."""

    def __init__(self, design: Design, tensors: Tensors, rows: pa.Table, standpoint: Standpoint) -> None:
        self._design, self._tensors, self._rows, self._standpoint = design, tensors, rows, standpoint
        self._timing: dict[int, tuple[Shift | None, np.ndarray]] = {}
        self._lock = threading.Lock()

    def __call__(self, category: int, rows: np.ndarray | None) -> Demand:
        stored, at = self._rows if rows is None else self._rows.take(rows), self._standpoint
        demand, chosen = (
            category_demand(self._design, self._tensors, stored, category),
            slice(None) if rows is None else rows,
        )
        first = np.flatnonzero(np.diff(at.trips.row, prepend=-1))
        today = replace(at.trips.select(first), day=np.full(len(first), at.day), zone=at.zone).select(chosen)
        run, column = divmod(category, _CATEGORIES_AT_ONCE)
        with self._lock:
            if run not in self._timing:
                self._timing[run] = self._settle_categories(run)
        timing, carry_over = self._timing[run]
        own = timing and Shift(*(part[chosen, column : column + 1] for part in timing))
        return replace(demand, settled=Settled((_levels(demand.items, today), own), carry_over[:, column]))

    def _settle_categories(self, run: int) -> tuple[Shift | None, np.ndarray]:
        """The levels [households, categories], and the carry-over [weeks, categories]."""
        start, trips = run * _CATEGORIES_AT_ONCE, self._standpoint.trips
        own = slice(start, min(start + _CATEGORIES_AT_ONCE, len(self._design.catalogue.categories)))
        stage = stage_within(CategoryStage, self._design, self._tensors, own)
        counts = np.bincount(trips.row)
        last = trips.select(counts.cumsum()[trips.row] - np.arange(len(trips)) <= _LAST_TRIPS)
        if (levels := _levels(stage, last)) is None:
            return None, np.zeros((1, stage.options))
        row, taken = stage.index(last.row), stage.tensor(counts.clip(max=_LAST_TRIPS))[:, None]

        def mean(values: torch.Tensor) -> torch.Tensor:
            return values.new_zeros(len(counts), stage.options).index_add_(0, row, values) / taken

        level = mean(levels.mean)
        settled = Shift(level, mean(levels.variance + (levels.mean - level[row]).square()))
        if not stage.settings.history:
            return settled, np.zeros((1, stage.options))
        tastes = stage.tastes(read_households(stage, self._rows, own)).level
        return settled, _carry_over(stage, tastes, trips, self._standpoint.day)


def _levels(stage: Stage, trips: WeightedTrips, stocking: Stocking | None = None) -> Shift | None:
    """[trips, options] As `Stage.trip_level`, in blocks."""
    if not (terms := stage.formula.covariate_terms_as(Role.LEVEL)):
        return None
    parts, step = [], max(1, _BLOCK_ROWS // stage.options)
    if stage.design.recall is not None:
        stage.design.recall.preload(trips.household_id, trips.past)
    for span in (slice(start, start + step) for start in range(0, len(trips), step)):
        rows = stage.rows_of(trips.select(span))
        imagined = stocking and stocking._replace(lag=stocking.lag[span])
        parts.append(stage.covariate_shift(replace(rows, trips=rows.trips._replace(stocking=imagined)), terms))
    return Shift(*map(torch.cat, zip(*parts, strict=True)))


def _carry_over(stage: CategoryStage, tastes: torch.Tensor, trips: WeightedTrips, today: int) -> np.ndarray:
    """[weeks, categories] Each household imagines a purchase on one early trip, and its later trips are as they were.

    A deal makes a purchase happen in proportion to p (1 - p), and enlarges those that happen anyway. A high recent
    rate may mean a full pantry or a grown appetite, and a deal causes only the first. So the purchase counts in the
    recent rates only in a category where that lowers demand.
    """
    early = np.flatnonzero(trips.day < today - 7 * _CARRY_WEEKS)
    households, first, counts = np.unique(trips.row[early], return_index=True, return_counts=True)
    step = 1 + (len(trips) - len(early)) // _CARRY_TRIPS
    households, first, counts = households[::step], first[::step], counts[::step]
    if not len(households):
        return np.zeros((1, stage.options))
    start, weight = np.full((2, len(tastes)), np.inf)
    start[households] = trips.day[early[first + np.random.default_rng(0).integers(counts)]]
    weight[households] = counts
    lag = trips.day - start[trips.row]
    followed = (lag >= 0) & (lag <= 7 * _CARRY_WEEKS)
    trips, lag = trips.select(followed), lag[followed].astype(np.int64)

    def chance(stocking: Stocking | None) -> np.ndarray:
        levels = _levels(stage, trips, stocking)
        assert levels is not None
        return (tastes[trips.row] + levels.mean).sigmoid().numpy()

    usual, opening = chance(None), lag == 0
    at_start = np.zeros(tastes.shape)
    at_start[trips.row[opening]] = usual[opening] * weight[trips.row[opening], None]
    added = (at_start[trips.row[opening]] * (1 - usual[opening] + _EXTRA_LINES)).sum(0)
    # A purchase may fall on any day of its week, so a lag is shared between the two weeks that it can reach.
    in_week = np.maximum(1 - np.abs(lag / 7 - np.arange(_CARRY_WEEKS)[:, None]), 0)
    stocked = (chance(Stocking(lag, _EXTRA_LINES, purchases)) for purchases in (0.0, 1.0))
    apart, counted = (in_week @ (at_start[trips.row] * (usual - one)) / added.clip(min=1e-300) for one in stocked)
    return np.where(counted.sum(0) > apart.sum(0), counted, apart)
