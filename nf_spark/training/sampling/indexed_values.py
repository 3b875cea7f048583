"""Approximate inclusive values for the category stage, whose cost does not grow with a category's width."""

import threading
from dataclasses import replace

import numpy as np
import torch

from nf_spark.model.choice_rows import ChoiceRows
from nf_spark.model.stage import History
from nf_spark.model.term import Role
from nf_spark.model.utility import log_mean_exp
from nf_spark.model.utility import utility as tensor_utility
from nf_spark.panel.calendar import TRAIN
from nf_spark.panel.shard import Shard, ranges
from nf_spark.simd.functions import at_least, log
from nf_spark.simd.lanes import WIDTH, kernel, load, store, zeros
from nf_spark.training.arrays import ArrayStore
from nf_spark.training.engine import BlockPredictor, Engine
from nf_spark.training.sampling.batches import empty_x
from nf_spark.training.sampling.groups import Cells, Groups, RunId, gather, runs_of
from nf_spark.training.sampling.items import ItemSampler
from nf_spark.training.sampling.market_index import MAX_LOG_LIFT, MarketIndex
from nf_spark.training.sampling.offers import Offers, x_at
from nf_spark.training.utility import utility

# The least market share by which the rest of a category is divided.
_LEAST_REST = 1e-3


class IndexedValues:
    """A centred inclusive value is log sum(share * lift), where an item's share is at the reference and its lift is how
    its price, stock and covariates then change exp(utility). The items that a household has bought enter with its own
    share and sensitivity. The rest of the category moves with the market's index. The household's history changes its
    items' shares from trip to trip, and everyone's recent demand is left out.
    """

    def __init__(
        self,
        sampler: ItemSampler,
        index: MarketIndex,
        histories: list[History],
        own: list[np.ndarray],
        arrays: ArrayStore,
    ) -> None:
        """`histories` are the item stage's, by block, and `own` are from `own_items`."""
        self._sampler, self._index, self._histories, self._own = sampler, index, histories, own
        self._arrays, self._lock = arrays, threading.Lock()
        self._departures: dict[RunId, np.ndarray] = {}

    def __call__(self, groups: Groups, cells: Cells, run: RunId) -> np.ndarray:
        x, shelf = empty_x(groups, cells), self._index.shelf(groups.zone, groups.day)
        if run not in self._departures:
            self._departures[run] = self._departures_of(groups, shelf, run.block)
        _fill(groups, cells, self._index.values, shelf, self._departures[run], x)
        return x

    def _departures_of(self, groups: Groups, shelf: np.ndarray, block: int) -> np.ndarray:
        """For each trip and known category, what the household's own items add to the index. No sample changes it."""
        stage, index, bought = self._sampler.stage, self._index, self._histories[block].bought
        first, last = (np.searchsorted(bought, (groups.household.astype(np.int64) + n) * stage.options) for n in (0, 1))
        own = slice(first[0], last[-1])
        item, (share, sensitivity) = bought[own] % stage.options, self._own[block][:, own]
        category = stage.design.catalogue.category_of[item]
        # The index less the own items' part in it is the rest, which `scale` brings to the household's share of it.
        pair = np.unique(bought[own] - item + category, return_inverse=True)[1]
        market, offered = index.share[item], stage.offered.numpy()[item]
        count, mine, theirs = (np.bincount(pair, values)[pair] for values in (None, share, market))
        scale = (1 - mine).clip(min=0) / (1 - theirs).clip(min=_LEAST_REST)
        # The lift at the reference price is one over the share of time on offer.
        parts = share / offered, sensitivity, scale * market / offered, index.sensitivity[item]
        facts = np.stack([*parts, stage.reference_x.numpy()[item], (scale - 1) / count, share], 1).astype(float)
        with self._lock:
            found = self._arrays.zeros(int(np.diff(groups.edges).astype(np.int64) @ np.diff(groups.known_edges)))
        edges = first - first[0], last - first[0]
        shifts = self._shifts(groups, block, item, *edges)
        _depart(groups, index.values, shelf, self._sampler.offers, *edges, item, category, facts, shifts, found)
        return found

    def _shifts(self, groups: Groups, block: int, item: np.ndarray, first: np.ndarray, last: np.ndarray) -> np.ndarray:
        """[3, rows] For each trip and own item: the household's shift, the market's, and the household's change in
        level. Empty without covariates.
        """
        sampler, stage, trips = self._sampler, self._sampler.stage, np.diff(groups.edges)
        if not stage.formula.covariate_terms:
            return zeros(3, 0)
        count = (last - first).repeat(trips)
        columns, trip = sampler.shoppers.trips_of(groups, block), np.arange(len(count)).repeat(count)
        mine = sampler.rows_at(columns, groups, trip, item[ranges(first.repeat(trips), count)])
        theirs = replace(mine, trips=columns._replace(household_id=np.full(len(count), "", object)))

        def summed(rows: ChoiceRows, role: Role, personal: bool) -> np.ndarray:
            terms = [one for one in stage.formula.covariate_terms_as(role) if one.covariate.personal == personal]
            return log_mean_exp(*stage.covariate_shift(rows, terms)).numpy()

        common, level = summed(mine, Role.SHIFT, False), summed(mine, Role.LEVEL, True)
        return np.stack([*(common + summed(rows, Role.SHIFT, True) for rows in (mine, theirs)), level])


def own_items(
    sampler: ItemSampler, block: Shard, history: History, predict: BlockPredictor, engine: Engine
) -> np.ndarray:
    """[2, bought] The share at the reference, and the sensitivity, of each item that a household has bought."""
    found, stage = np.zeros((2, len(history.bought)), np.float32), sampler.stage

    def fill(groups: Groups, _: int) -> None:
        batch = sampler.unpriced(groups, sampler.training, 0)
        cells, (level, variance, slope) = batch.cells, map(torch.from_numpy, predict(batch, False).tastes)
        x = torch.from_numpy(stage.reference_x.numpy()[cells.option])
        values = np.where(cells.weight > 0, tensor_utility(log_mean_exp(level, variance), slope, x).numpy(), -np.inf)
        widths = np.diff(cells.start)
        weight = np.exp(values - np.maximum.reduceat(values, cells.start[:-1]).repeat(widths))
        weight *= cells.weight * stage.offered.numpy()[cells.option]
        total = np.add.reduceat(weight, cells.start[:-1]).repeat(widths)[batch.stored]
        found[:, batch.pair] = weight[batch.stored] / total, slope.numpy()[batch.stored]

    groups = sampler.groups(block.trips.in_split(TRAIN), history)
    engine.threads.each(fill, list(runs_of(groups, sampler.training, engine.run_cells, whole_families=False)))
    return found


@kernel
def _depart(
    groups: Groups,
    index: np.ndarray,
    shelf: np.ndarray,
    offers: Offers,
    first: np.ndarray,
    last: np.ndarray,
    item: np.ndarray,
    category: np.ndarray,
    facts: np.ndarray,
    shifts: np.ndarray,
    out: np.ndarray,
) -> None:
    """A group's own items run from `first` to `last`. `facts` [own, 7] are as the caller stacks them."""
    at = row = 0
    for g in range(len(groups.family)):
        for trip in range(groups.edges[g], groups.edges[g + 1]):
            place, total = 0, 1.0
            for own in range(first[g], last[g]):
                while groups.known[groups.known_edges[g] + place] != category[own]:
                    place += 1
                moved = x_at(offers, groups.zone[trip], groups.day[trip], item[own]) - facts[own, 4]
                found = facts[own, 5] * index[shelf[trip], category[own]]
                loyalty = np.exp(min(shifts[2, row], MAX_LOG_LIFT)) if shifts.size else 1.0
                if not np.isnan(moved):
                    mine, theirs = (shifts[0, row], shifts[1, row]) if shifts.size else (np.float32(0), np.float32(0))
                    found += loyalty * facts[own, 0] * np.exp(min(utility(0, facts[own, 1], moved, mine), MAX_LOG_LIFT))
                    found -= facts[own, 2] * np.exp(min(utility(0, facts[own, 3], moved, theirs), MAX_LOG_LIFT))
                out[at + place] += found
                row, total = row + 1, total + facts[own, 6] * (loyalty - 1)
                if total != 1 and (own == last[g] - 1 or category[own + 1] != category[own]):
                    # The category's shares must still sum to 1.
                    out[at + place] = (out[at + place] + (1 - total) * index[shelf[trip], category[own]]) / total
                    total = 1.0
            at += groups.known_edges[g + 1] - groups.known_edges[g]


@kernel
def _fill(
    groups: Groups, cells: Cells, index: np.ndarray, shelf: np.ndarray, departures: np.ndarray, x: np.ndarray
) -> None:
    at = taken = 0
    for g in range(len(groups.family)):
        start = cells.start[g]
        for trip in range(groups.edges[g], groups.edges[g + 1]):
            gather(cells, g, index[shelf[trip]], x[at:])
            for known in range(groups.known_edges[g], groups.known_edges[g + 1]):
                x[at + cells.of_known[known] - start] += departures[taken]
                taken += 1
            at += cells.start[g + 1] - start
    for at in range(0, len(x), WIDTH):
        store(x, at, log(at_least(load(x, at), 1e-6)))
