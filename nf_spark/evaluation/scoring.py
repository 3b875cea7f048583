"""Some shards' sums for all models. One task scores every model, so that differences can be paired by household."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations

import numpy as np

from nf_spark.distributed.shards import sum_over_shards
from nf_spark.distributed.tasks import active_context
from nf_spark.estimators.estimator import Estimator, Probabilities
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
from nf_spark.panel.past import GivenPurchases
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
    has ("sales",) in both. With `fit_only`, all but the fit is left at zero.
    """

    models: dict[str, Estimator]
    splits: list[str]
    basis: Basis
    events: Counterfactuals
    pairs: HouseholdOptions
    sample: Sample | None
    census: Census
    reconciliation: Reconciliation
    fit_only: bool = False

    def groups(self) -> list[list[int]]:
        """The shards of each task."""
        panel, context = self.basis.panel, active_context()
        shards, slots = list(panel.shards), context.defaultParallelism if context else 1
        count = len(shards) if self.sample is None else slots * -(-panel.sizes["trips"] // (slots * _TASK_TRIPS))
        return [shards[first::count] for first in range(min(count, len(shards)))]


def totals_of(scorings: Sequence[Scoring]) -> list[Sums]:
    """Each one's sums, from one prediction of each trip.

    They may differ in the compared items, and have some of the first one's models.
    """
    groups = scorings[0].groups()
    total = sum_over_shards(partial(_task, scorings, groups), range(len(groups)))
    return [total[number,] for number in range(len(scorings))]


def _task(scorings: Sequence[Scoring], groups: list[list[int]], number: int) -> Sums:
    first, panel = scorings[0], scorings[0].basis.panel
    shard = panel.read_shards(groups[number])
    ids = shard.households.household_id.to_numpy()
    # Reading the market takes much memory for a moment, so it comes first.
    past = panel.market.past
    if first.sample is not None:
        # Every aisle asks for households of all these shards, whose history would be read each time.
        past = past and GivenPurchases(shard, past.market, past.item_ids, past.zones, past.last_day, past)
        for model in first.models.values():
            model.preload(ids)
    scorers = [_ShardScorer(scoring, shard, groups[number][0]) for scoring in scorings]
    splits = [*first.splits[:-1], *first.reconciliation.splits]
    for categories, draws in first.sample.draws(shard) if first.sample else first.census.draws(panel, shard, splits):
        bases = [scoring.basis.within(categories) for scoring in scorings]
        aisle, models = bases[0].aisle, {name: model.within(categories) for name, model in first.models.items()}
        for block in (block for draw in draws for block in _blocks(draw, len(bases[0].compared))):
            trips = block.trips
            situation = Situation.in_market(aisle.market, ids[trips.household], trips.day, trips.zone)
            situation = replace(situation, past=past)
            adders = [scorer.adder(block, basis, situation) for scorer, basis in zip(scorers, bases, strict=True)]
            for name, model in models.items():
                found = model.probabilities_of_anyone(situation)
                for scoring, add in zip(scorings, adders, strict=True):
                    if name in scoring.models:
                        add(name, found)
    return Sums({(n,): scorer.sums() for n, scorer in enumerate(scorers)})


class _ShardScorer:
    """One scoring's totals in one task. `number` is the shard's, and matters only where everything is scored."""

    def __init__(self, scoring: Scoring, shard: Shard, number: int) -> None:
        self.scoring, self.shard, sales = scoring, shard, scoring.reconciliation
        self.total = Sums({("scored", split): 0 for split in scoring.splits})
        self.tallies = {
            name: _ModelTotals(scoring.splits, len(shard.households), *sales.shape) for name in scoring.models
        }
        self.paired: PairedHouseholds | None = None
        if scoring.fit_only:
            return
        if scoring.sample is None:
            self.paired = scoring.pairs.sample(number, shard, SPLITS.index(scoring.splits[-1]))
            self.total["observed", number] = self._observed(self.paired)
        self.total["sales",] = sales.observed(shard)

    def adder(
        self, block: SampledTrips, basis: AisleBasis, situation: Situation
    ) -> Callable[[str, Probabilities], None]:
        """A function that adds a model's scores on these trips, given its name and its predictions."""
        scoring, paired, aisle, trips = self.scoring, self.paired, basis.aisle, basis.pool_purchases(block.trips)
        self.total.add(("scored", block.split), len(trips.item))
        in_detail = block.split == scoring.splits[-1] and not scoring.fit_only
        pair_days = scoring.events.pair_days(aisle, trips) if in_detail else None
        counts = counts_by_trip(trips, line_shares(trips, aisle.catalogue))

        def add(name: str, found: Probabilities) -> None:
            tally = self.tallies[name]
            if block.split in scoring.reconciliation.splits and not scoring.fit_only:
                scoring.reconciliation.add_predicted(tally.sums["sales",], aisle, block, situation, found)
            if block.split not in scoring.splits:
                return
            found = basis.pool(found)
            _add(tally.fit[block.split], block, np.vstack([fit_by_trip(trips, found, aisle.catalogue), counts]))
            if pair_days is None:
                return
            _add(tally.events, block, pair_days.scores(found.item))
            _add(tally.popularity, block, break_down(tally.sums["categories",], basis, trips, block.weight, found))
            if paired is not None:
                if scoring.census.aggregates:
                    pair_days.add_demand(tally.sums, found.item)
                expected = scoring.pairs.totals(paired, trips, found.item, found.category)
                tally.sums.add(("predicted", paired.number), expected.astype(np.float32))

        return add

    def sums(self) -> Sums:
        deciles, total = self.scoring.basis.household_deciles(self.shard), Sums(self.total)
        scores = {name: tally.scores(deciles) for name, tally in self.tallies.items()}
        for name, tally in self.tallies.items():
            total["model", name] = tally.sums + clustered(scores[name])
        for first, second in combinations(scores, 2):
            total["versus", first, second] = clustered(scores[first], less=scores[second])
        return total

    def _observed(self, sample: PairedHouseholds) -> tuple[np.ndarray, np.ndarray]:
        """The sample's ids, and [3, sample, options]: held-out purchases, trips on offer, and training purchases.

        The last are NaN for a household without training trips, which is new rather than a never-buyer.
        """
        shard, pairs, panel = self.shard, self.scoring.pairs, self.scoring.basis.panel
        split = SPLITS.index(self.scoring.splits[-1])
        trips = shard.trips.take((shard.trips.split == split) & sample.uses(shard.trips))
        actual = pairs.purchases(sample, trips)
        offered = np.zeros_like(actual)
        for rows in spans(len(trips), len(panel.items)):
            _, available, shelf = panel.market.shelves(trips.zone[rows], trips.day[rows])
            by_category = panel.catalogue.any_in_category(available)
            offered += pairs.totals(sample, trips.take(rows), available[shelf], by_category[shelf])
        shopped = shard.training_visits(len(panel.zones))[sample.rows].any(1, keepdims=True)
        before = np.where(shopped, pairs.purchases(sample, pairs.earlier_trips(shard, split)), np.nan)
        matrices = np.stack([actual, offered, before]).astype(np.float32)
        return shard.households.household_id.to_numpy()[sample.rows], matrices


def _blocks(draw: SampledTrips, width: int) -> Iterator[SampledTrips]:
    return (
        SampledTrips(draw.split, draw.trips.take(rows), draw.weight[rows]) for rows in spans(len(draw.trips), width)
    )


def _add(totals: np.ndarray, block: SampledTrips, values: np.ndarray) -> None:
    """Add `values` [..., trips], with the trips' weights, to `totals` [households, ...]."""
    present, first = np.unique(block.trips.household, return_index=True)
    totals[present] += np.moveaxis(np.add.reduceat(values * block.weight, first, axis=-1), -1, 0)
