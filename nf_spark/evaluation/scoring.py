"""Some shards' sums for all models. One task scores every model, so that differences can be paired by household."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations

import numpy as np

from nf_spark.distributed.shards import sum_over_shards
from nf_spark.distributed.tasks import active_context
from nf_spark.estimators.estimator import Estimator
from nf_spark.estimators.situation import Situation
from nf_spark.evaluation.basis import DECILES, AisleBasis, Basis
from nf_spark.evaluation.breakdowns import break_down, by_frequency, by_popularity
from nf_spark.evaluation.counterfactuals import GROUPS, Counterfactuals, individual_scores
from nf_spark.evaluation.events import EVENTS
from nf_spark.evaluation.fit import MEASURES, counts_by_trip, fit_by_household, fit_by_trip, line_shares
from nf_spark.evaluation.personalisation import HouseholdOptions, PairedHouseholds
from nf_spark.evaluation.reconciliation import Reconciliation
from nf_spark.evaluation.sample import Census, Sample, SampledTrips
from nf_spark.evaluation.sums import ByHousehold, Sums, clustered
from nf_spark.panel.calendar import SPLITS
from nf_spark.panel.past import GivenPurchases, PastPurchases
from nf_spark.panel.shard import Shard, spans

# A task of a sample visits every aisle, so it takes shards of up to this many trips together.
_TASK_TRIPS = 1_500_000


class _ModelTotals:
    """One model's weighted totals. Those by household are [households, ...]."""

    def __init__(self, splits: list[str], households: int, weeks: int, categories: int) -> None:
        self.sums = Sums({("categories",): np.zeros((3, categories)), ("sales",): np.zeros((2, weeks, categories))})
        self.fit = {split: np.zeros((households, len(MEASURES) + 2)) for split in splits}
        self.events = np.zeros((households, len(EVENTS), len(GROUPS), 2))
        self.popularity = np.zeros((households, 3, DECILES))

    def scores(self, deciles: np.ndarray) -> ByHousehold:
        scores: ByHousehold = {}
        for split, totals in self.fit.items():
            scores |= fit_by_household(split, totals.T)
        events, popularity = (np.moveaxis(totals, 0, -1) for totals in (self.events, self.popularity))
        return scores | by_frequency(scores, split, deciles) | individual_scores(events) | by_popularity(popularity)


@dataclass(frozen=True)
class Scoring:
    """Fit is scored on all `splits`, and everything else on the last. Without a `sample`, the `census` applies.

    The result holds sums under ("model", NAME) and ("versus", NAME, NAME), and the number of purchases that were
    scored under ("scored", SPLIT). The pairs' matrices, which a sample lacks, are under ("predicted", SHARD) in a
    model's sums, and under ("observed", SHARD) for the data. The `reconciliation`, which also takes the unscored trips,
    has ("sales",) in both.
    """

    models: dict[str, Estimator]
    splits: list[str]
    basis: Basis
    events: Counterfactuals
    pairs: HouseholdOptions
    sample: Sample | None
    census: Census
    reconciliation: Reconciliation

    def total(self) -> Sums:
        groups = self._groups()
        return sum_over_shards(partial(_task, self, groups), range(len(groups)))

    def _groups(self) -> list[list[int]]:
        panel, context = self.basis.panel, active_context()
        shards, slots = list(panel.shards), context.defaultParallelism if context else 1
        count = len(shards) if self.sample is None else slots * -(-panel.sizes["trips"] // (slots * _TASK_TRIPS))
        return [shards[first::count] for first in range(min(count, len(shards)))]

    def sums(self, numbers: list[int]) -> Sums:
        panel, total = self.basis.panel, Sums({("scored", split): 0 for split in self.splits})
        shard = panel.read_shards(numbers)
        ids, paired = shard.households.household_id.to_numpy(), None
        tallies = {name: _ModelTotals(self.splits, len(ids), *self.reconciliation.shape) for name in self.models}
        # Reading the market takes much memory for a moment, so it comes first.
        past = panel.market.past
        if self.sample is None:
            paired = self.pairs.sample(numbers[0], shard, SPLITS.index(self.splits[-1]))
            total["observed", numbers[0]] = self._observed(shard, paired)
        else:
            # Every aisle asks for households of all these shards, whose history would be read each time.
            past = past and GivenPurchases(shard, past.market, past.item_ids, past.zones, past.last_day, past)
            for model in self.models.values():
                model.preload(ids)
        total["sales",] = self.reconciliation.observed(shard)
        splits = [*self.splits[:-1], *self.reconciliation.splits]
        for categories, draws in self.sample.draws(shard) if self.sample else self.census.draws(panel, shard, splits):
            basis = self.basis.within(categories)
            models = [(model.within(categories), tallies[name]) for name, model in self.models.items()]
            for draw in draws:
                total.add(("scored", draw.split), len(draw.trips.item))
                for block in _blocks(draw, len(basis.compared)):
                    self._score(block, basis, models, ids, past, paired)
        deciles = self.basis.household_deciles(shard)
        scores = {name: tally.scores(deciles) for name, tally in tallies.items()}
        for name, tally in tallies.items():
            total["model", name] = tally.sums + clustered(scores[name])
        for first, second in combinations(scores, 2):
            total["versus", first, second] = clustered(scores[first], less=scores[second])
        return total

    def _score(
        self,
        block: SampledTrips,
        basis: AisleBasis,
        models: list[tuple[Estimator, _ModelTotals]],
        ids: np.ndarray,
        past: PastPurchases | None,
        paired: PairedHouseholds | None,
    ) -> None:
        """`paired` is None unless everything is scored."""
        trips, aisle = basis.pool_purchases(block.trips), basis.aisle
        situation = replace(Situation.in_market(aisle.market, ids[trips.household], trips.day, trips.zone), past=past)
        pair_days = self.events.pair_days(aisle, trips) if block.split == self.splits[-1] else None
        counts = counts_by_trip(trips, line_shares(trips, aisle.catalogue))
        for model, tally in models:
            found = model.probabilities_of_anyone(situation)
            if block.split in self.reconciliation.splits:
                self.reconciliation.add_predicted(tally.sums["sales",], aisle, block, situation, found)
            if block.split not in self.splits:
                continue
            found = basis.pool(found)
            _add(tally.fit[block.split], block, np.vstack([fit_by_trip(trips, found, aisle.catalogue), counts]))
            if pair_days is None:
                continue
            _add(tally.events, block, pair_days.scores(found.item))
            _add(tally.popularity, block, break_down(tally.sums["categories",], basis, trips, block.weight, found))
            if paired is not None:
                if self.census.aggregates:
                    pair_days.add_demand(tally.sums, found.item)
                expected = self.pairs.totals(paired, trips, found.item, found.category)
                tally.sums.add(("predicted", paired.number), expected.astype(np.float32))

    def _observed(self, shard: Shard, sample: PairedHouseholds) -> tuple[np.ndarray, np.ndarray]:
        """The sample's ids, and [3, sample, options]: held-out purchases, trips on offer, and training purchases.

        The last are NaN for a household without training trips, which is new rather than a never-buyer.
        """
        panel, split = self.basis.panel, SPLITS.index(self.splits[-1])
        trips = shard.trips.take((shard.trips.split == split) & sample.uses(shard.trips))
        actual = self.pairs.purchases(sample, trips)
        offered = np.zeros_like(actual)
        for rows in spans(len(trips), len(panel.items)):
            _, available, shelf = panel.market.shelves(trips.zone[rows], trips.day[rows])
            by_category = panel.catalogue.any_in_category(available)
            offered += self.pairs.totals(sample, trips.take(rows), available[shelf], by_category[shelf])
        shopped = shard.training_visits(len(panel.zones))[sample.rows].any(1, keepdims=True)
        before = np.where(shopped, self.pairs.purchases(sample, self.pairs.earlier_trips(shard, split)), np.nan)
        matrices = np.stack([actual, offered, before]).astype(np.float32)
        return shard.households.household_id.to_numpy()[sample.rows], matrices


def _task(scoring: Scoring, groups: list[list[int]], number: int) -> Sums:
    return scoring.sums(groups[number])


def _blocks(draw: SampledTrips, width: int) -> Iterator[SampledTrips]:
    return (
        SampledTrips(draw.split, draw.trips.take(rows), draw.weight[rows]) for rows in spans(len(draw.trips), width)
    )


def _add(totals: np.ndarray, block: SampledTrips, values: np.ndarray) -> None:
    """Add `values` [..., trips], with the trips' weights, to `totals` [households, ...]."""
    present, first = np.unique(block.trips.household, return_index=True)
    totals[present] += np.moveaxis(np.add.reduceat(values * block.weight, first, axis=-1), -1, 0)
