"""Approximate inclusive values for the category stage, whose cost does not grow with a category's width."""

import threading

import numpy as np

from nf_spark.model.stage import Households
from nf_spark.panel.aisle import sweep
from nf_spark.panel.calendar import TRAIN
from nf_spark.panel.read import Panel
from nf_spark.panel.shard import Shard
from nf_spark.simd.functions import at_least, log
from nf_spark.simd.lanes import WIDTH, kernel, load, padded, store, zeros
from nf_spark.training.cpu.engine import empty_x
from nf_spark.training.cpu.items import ItemEngine
from nf_spark.training.cpu.links import apply_link
from nf_spark.training.sampling.groups import Cells, Groups, Run, gather, runs_of
from nf_spark.training.sampling.offers import Offers, price_term
from nf_spark.training.storage import Storage
from nf_spark.training.threads import Threads

# The least market share by which the rest of a category is divided.
_LEAST_REST = 1e-3


class IndexedValues:
    """A centred inclusive value is log sum(share * lift), where an item's share is at the reference and its lift is
    how its price and stock then change exp(utility). The items that a household has bought enter with its own share
    and sensitivity. The rest of the category moves with one index, which has everyone's shares and mean sensitivity.
    """

    def __init__(
        self,
        engine: ItemEngine,
        households: list[Households],
        blocks: list[Shard],
        panel: Panel,
        totals: tuple[np.ndarray, np.ndarray],
        storage: Storage,
        threads: Threads,
    ) -> None:
        """`totals` are all households' training purchases [items], and the mean of their side of the slope."""
        self._offers, self._stage = engine.offers, engine.stage
        self._category_of = panel.catalogue.category_of
        self._reference, self._offered = engine.stage.reference_price_term.numpy(), engine.stage.offered.numpy()
        self._first_day, self._shelf, self._index = self._indexes(engine, panel, *totals, storage)
        self._storage, self._lock = storage, threading.Lock()
        self._departures: dict[Run, np.ndarray] = {}
        engine.begin_scoring()
        self._histories = [one.history for one in households]
        self._own = [storage.keep(_own_items(engine, *one, threads)) for one in zip(households, blocks, strict=True)]

    def _indexes(
        self, engine: ItemEngine, panel: Panel, purchases: np.ndarray, typical: np.ndarray, storage: Storage
    ) -> tuple[int, np.ndarray, np.ndarray]:
        """The first day, the shelf [zones, days] of each day with trips, and the index [shelves, categories]."""
        stage, days, category_of = engine.stage, panel.days.sort_values(["zone", "day"]), self._category_of
        first, share = int(days.day.min()), purchases + self._offered.astype(float)
        share /= panel.catalogue.by_category(share)[category_of]
        sensitivity = zeros(padded(stage.options))
        sensitivity[: stage.options] = engine.options.parameters[0, :, slice(*engine.sides.slope)] @ typical
        sensitivity[: stage.options] += engine.slope_offsets()[category_of]
        apply_link(sensitivity, engine.link, np.empty_like(sensitivity))
        self._share, self._sensitivity = share, sensitivity
        shelf = np.zeros((len(panel.zones), int(days.day.max()) - first + 1), np.int32)
        shelf[days.zone, days.day - first] = np.arange(len(days))
        index = storage.zeros(len(days), len(engine.widths))
        for aisle in sweep(panel.catalogue, panel.market):
            for zone, dates in days.groupby("zone").day:
                spells = aisle.spells(zone, dates.to_numpy())
                item = spells.item + aisle.items.start
                moved = stage.price_term(spells.price, spells.price > 0, item).numpy() - self._reference[item]
                lift = np.exp((-sensitivity[item] * moved).clip(-20, 20)) / self._offered[item]
                sums, on_offer = spells.summed(share[item] * lift), spells.by_category() > 0
                index[shelf[zone, dates - first], aisle.categories] = np.where(on_offer, sums, np.nan).T
        return first, shelf, index

    def __call__(self, groups: Groups, cells: Cells, run: Run) -> np.ndarray:
        x, shelf = empty_x(groups, cells), self._shelf[groups.zone, groups.day - self._first_day]
        if run not in self._departures:
            self._departures[run] = self._departures_of(groups, shelf, run.block)
        _fill(groups, cells, self._index, shelf, self._departures[run], x)
        return x

    def _departures_of(self, groups: Groups, shelf: np.ndarray, block: int) -> np.ndarray:
        """For each trip and known category, what the household's own items add to the index. No sample changes it."""
        bought, options = self._histories[block].bought, self._stage.options
        first, last = (np.searchsorted(bought, (groups.household.astype(np.int64) + n) * options) for n in (0, 1))
        own = slice(first[0], last[-1])
        item, (share, sensitivity) = bought[own] % options, self._own[block][:, own]
        # The index less the own items' part in it is the rest, which `scale` brings to the household's share of it.
        pair = np.unique(bought[own] - item + self._category_of[item], return_inverse=True)[1]
        market, offered = self._share[item], self._offered[item]
        count, mine, theirs = (np.bincount(pair, values)[pair] for values in (None, share, market))
        scale = (1 - mine).clip(min=0) / (1 - theirs).clip(min=_LEAST_REST)
        # The lift at the reference price is one over the share of time on offer.
        parts = share / offered, sensitivity, scale * market / offered, self._sensitivity[item]
        facts = np.stack([*parts, self._reference[item], (scale - 1) / count], 1).astype(float)
        with self._lock:
            found = self._storage.zeros(int(np.diff(groups.edges).astype(np.int64) @ np.diff(groups.known_edges)))
        edges = first - first[0], last - first[0]
        _depart(groups, self._index, shelf, self._offers, *edges, item, self._category_of[item], facts, found)
        return found


def _own_items(engine: ItemEngine, households: Households, block: Shard, threads: Threads) -> np.ndarray:
    """[2, bought] The share at the reference, and the sensitivity, of each item that a household has bought."""
    own, stage = engine.sides.own(households), engine.stage
    spread, found = engine.spread_of(own[0]), np.zeros((2, len(households.history.bought)), np.float32)
    reference, offered = stage.reference_price_term.numpy(), stage.offered.numpy()

    def fill(groups: Groups, _: int) -> None:
        batch = engine.unpriced(groups, engine.training, 0)
        cells, (level, variance, slope) = batch.cells, engine.tastes(batch, own, spread)
        utility = np.where(cells.weight > 0, level + variance / 2 - slope * reference[cells.option], -np.inf)
        widths = np.diff(cells.start)
        weight = np.exp(utility - np.maximum.reduceat(utility, cells.start[:-1]).repeat(widths))
        weight *= cells.weight * offered[cells.option]
        total = np.add.reduceat(weight, cells.start[:-1]).repeat(widths)[batch.stored]
        found[:, batch.pair] = weight[batch.stored] / total, slope[batch.stored]

    groups = engine.groups(block.trips.in_split(TRAIN), households.history)
    threads.each(fill, list(runs_of(groups, engine.training, whole_families=False)))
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
    out: np.ndarray,
) -> None:
    """A group's own items run from `first` to `last`. `facts` [own, 6] are as the caller stacks them."""
    at = 0
    for g in range(len(groups.family)):
        for trip in range(groups.edges[g], groups.edges[g + 1]):
            place = 0
            for own in range(first[g], last[g]):
                while groups.known[groups.known_edges[g] + place] != category[own]:
                    place += 1
                moved = price_term(offers, groups.zone[trip], groups.day[trip], item[own]) - facts[own, 4]
                found = facts[own, 5] * index[shelf[trip], category[own]]
                if not np.isnan(moved):
                    found += facts[own, 0] * np.exp(min(-facts[own, 1] * moved, 20))
                    found -= facts[own, 2] * np.exp(min(-facts[own, 3] * moved, 20))
                out[at + place] += found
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
