"""The category stage on the fast path."""

from collections.abc import Callable

import numpy as np
import torch

from nf_spark.model.category_stage import CategoryStage
from nf_spark.model.stage import History
from nf_spark.panel.calendar import weekday
from nf_spark.panel.shard import Trips
from nf_spark.simd.functions import at_least, log, softplus_and_sigmoid
from nf_spark.simd.lanes import WIDTH, filled, if_less, if_nan, inlined, kernel, load, store, total, zeros
from nf_spark.training.cpu.engine import Batch, Engine, Sums, Terms, stored_cells
from nf_spark.training.cpu.links import SIGMOID, expected_link
from nf_spark.training.sampling.groups import Cells, Groups, Occasions, Run, cells_of, gather, groups_of
from nf_spark.training.sampling.strata import Strata

# Gives `Batch.x` for some groups of a block.
InclusiveValues = Callable[[Groups, Cells, Run], np.ndarray]


class CategoryEngine(Engine):
    """`Batch.x` holds inclusive values, and `Batch.extra` [trips] rows of the time effects: week * 7 + weekday."""

    competing, bound = False, SIGMOID
    stage: CategoryStage

    def __init__(
        self, stage: CategoryStage, values: InclusiveValues, purchases: np.ndarray, sampled: int | None
    ) -> None:
        self.widths, self._values = np.array([stage.options]), values
        super().__init__(stage, purchases, sampled)
        self._by_zone = stage.design.reference.category_offered.astype(np.float32)

    def groups(self, trips: Trips, history: History) -> Groups:
        bought, family = self.stage.option_of(trips.item), np.zeros(len(trips), int)
        occasions = Occasions(trips.household, family, trips.zone, trips.day, trips.basket_size, bought)
        return groups_of(occasions, history, self.widths, by_trips=True)

    def batch(self, groups: Groups, strata: Strata, key: int, run: Run) -> Batch:
        cells = cells_of(groups, strata, self._by_zone, key)
        time = self.stage.design.week_of(groups.day) * 7 + weekday(groups.day)
        x = self._values(groups, cells, run)
        return Batch(groups, cells, x, *stored_cells(groups, cells), time)

    def _time_effect(self, terms: Terms) -> np.ndarray:
        """[weeks + 1, 7, categories] The last week is the average one."""
        factor = np.vstack([terms["week_factor"], terms["week_factor"].mean(0)])
        by_weekday = terms["weekday_effect"].T if "weekday_effect" in terms else np.zeros((7, 1), np.float32)
        return np.ascontiguousarray((factor @ terms["week_loading"].T)[:, None] + by_weekday)

    def _set_usual_odds(self) -> None:
        usual = self.means["week_loading"] @ self.means["week_factor"].mean(0)
        if "weekday_effect" in self.means:
            usual += self.means["weekday_effect"] @ self.stage.design.reference.weekday_share
        self._usual_odds = np.exp(usual.clip(-30, 30))

    def _offered(self, cells: Cells) -> np.ndarray:
        return cells.offered * self._usual_odds.take(cells.option)

    def begin_step(self) -> None:
        super().begin_step()
        self._set_usual_odds()
        self._time = self._time_effect(self.draws)

    def end_step(self, found: Terms) -> None:
        if (by_time := found.pop("time", None)) is not None:
            by_week = by_time[:-1].sum(1)
            found["week_factor"] = by_week @ self.draws["week_loading"]
            found["week_loading"] = by_week.T @ self.draws["week_factor"]
            if "weekday_effect" in self.others:
                found["weekday_effect"] = by_time.sum(0).T
        super().end_step(found)

    def begin_scoring(self) -> None:
        super().begin_scoring()
        self._set_usual_odds()
        self._time = self._time_effect(self.means)
        self._time_variance = np.zeros_like(self._time)
        if self.stage.settings.predictive:
            for table in self.others.values():
                table.write(self.stage.shared)
            row = torch.arange(7 * len(self._time))
            self._time_variance.reshape(len(row), -1)[:] = self.stage.time_variance(row // 7, row % 7).numpy()

    def _likelihood(self, batch: Batch, level: np.ndarray, slope: np.ndarray, by: np.ndarray, sums: Sums) -> float:
        if "time" not in sums.terms:
            sums.terms["time"] = np.zeros_like(self._time)
        time = (values.reshape(-1, self.stage.options) for values in (self._time, sums.terms["time"]))
        return float(_sigmoid(batch.groups, batch.cells, batch.x, batch.extra, level, slope, *time, _rows(batch), *by))

    def _predictive(self, batch: Batch, level: np.ndarray, variance: np.ndarray, slope: np.ndarray) -> float:
        time = (values.reshape(-1, self.stage.options) for values in (self._time, self._time_variance))
        return float(
            _score(batch.groups, batch.cells, batch.x, batch.extra, level, variance, slope, *time, _rows(batch))
        )


def _rows(batch: Batch) -> np.ndarray:
    """Scratch for a trip's cells: whether each was bought, its time effect, and one more."""
    return zeros(3, np.diff(batch.cells.start).max())


@inlined
def _mark(groups: Groups, cells: Cells, g: int, trip: int, value: float, out: np.ndarray) -> None:
    for purchase in range(groups.bought_edges[trip], groups.bought_edges[trip + 1]):
        out[cells.of_known[groups.bought[purchase]] - cells.start[g]] = value


@kernel
def _sigmoid(
    groups: Groups,
    cells: Cells,
    x: np.ndarray,
    when: np.ndarray,
    level: np.ndarray,
    slope: np.ndarray,
    time: np.ndarray,
    by_time: np.ndarray,
    rows: np.ndarray,
    by_level: np.ndarray,
    by_slope: np.ndarray,
) -> float:
    at, log_likelihood, bought, effect, surprises = 0, 0.0, rows[0], rows[1], rows[2]
    for g in range(len(groups.family)):
        start, width, sums = cells.start[g], cells.start[g + 1] - cells.start[g], filled(0.0)
        for trip in range(groups.edges[g], groups.edges[g + 1]):
            _mark(groups, cells, g, trip, 1.0, bought)
            gather(cells, g, time[when[trip]], effect)
            for place in range(0, width, WIDTH):
                cell, value, buys = start + place, load(x, at + place), load(bought, place)
                weight, value = if_nan(value, 0.0, load(cells.weight, cell)), if_nan(value, 0.0, value)
                utility = load(level, cell) + load(effect, place) + load(slope, cell) * value
                softplus, chance = softplus_and_sigmoid(utility)
                sums += buys * utility - weight * softplus
                surprise = buys - weight * chance
                store(surprises, place, surprise)
                store(by_level, cell, load(by_level, cell) + surprise)
                store(by_slope, cell, load(by_slope, cell) + surprise * value)
            _mark(groups, cells, g, trip, 0.0, bought)
            by_category = by_time[when[trip]]
            for n in range(np.uint64(cells.size[g])):
                by_category[np.uint32(cells.option[np.uint64(start) + n])] += surprises[n]
            at += width
        log_likelihood += total(sums)
    return log_likelihood


@kernel
def _score(
    groups: Groups,
    cells: Cells,
    x: np.ndarray,
    when: np.ndarray,
    level: np.ndarray,
    variance: np.ndarray,
    slope: np.ndarray,
    time: np.ndarray,
    time_variance: np.ndarray,
    rows: np.ndarray,
) -> float:
    at, log_likelihood, bought, effect, spread = 0, 0.0, rows[0], rows[1], rows[2]
    for g in range(len(groups.family)):
        start, width, sums = cells.start[g], cells.start[g + 1] - cells.start[g], filled(0.0)
        for trip in range(groups.edges[g], groups.edges[g + 1]):
            _mark(groups, cells, g, trip, 1.0, bought)
            gather(cells, g, time[when[trip]], effect)
            gather(cells, g, time_variance[when[trip]], spread)
            for place in range(0, width, WIDTH):
                cell, value = start + place, load(x, at + place)
                utility = load(level, cell) + load(effect, place) + load(slope, cell) * value
                chance = expected_link(utility, load(variance, cell) + load(spread, place), SIGMOID)
                outcome = at_least(if_less(0.5, load(bought, place), chance, 1 - chance), 1e-12)
                sums += if_nan(value, 0.0, load(cells.weight, cell) * log(outcome))
            _mark(groups, cells, g, trip, 0.0, bought)
            at += width
        log_likelihood += total(sums)
    return log_likelihood
