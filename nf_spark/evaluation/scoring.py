"""One shard's sums for all models. They meet in one task, so that differences can be taken by household."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np

from nf_spark.estimator import Estimator
from nf_spark.evaluation.basis import Basis
from nf_spark.evaluation.breakdowns import break_down, by_frequency, by_popularity
from nf_spark.evaluation.counterfactuals import Counterfactuals, individual_scores
from nf_spark.evaluation.fit import fit_by_household, fit_by_trip
from nf_spark.evaluation.personalisation import Pairs
from nf_spark.evaluation.sums import ByHousehold, Sums, clustered
from nf_spark.panel.calendar import SPLITS
from nf_spark.panel.shard import Shard, Trips, spans


@dataclass(frozen=True)
class Scoring:
    """Fit is scored on all `splits`, and everything else on the last.

    The result holds sums under ("model", NAME) and ("versus", NAME, NAME). The pairs' matrices are under
    ("predicted", SHARD) in a model's sums, and under ("observed", SHARD) for the data.
    """

    models: dict[str, Estimator]
    splits: list[str]
    basis: Basis
    events: Counterfactuals
    pairs: Pairs

    def __call__(self, number: int) -> Sums:
        shard = self.basis.panel.read_shards([number])
        sample, total = self.pairs.sample(number, len(shard.households)), Sums()
        scores: dict[str, ByHousehold] = {}
        for name, model in self.models.items():
            sums, scores[name] = self._score(model, shard, number, sample)
            total["model", name] = sums + clustered(scores[name])
        for first, second in combinations(scores, 2):
            total["versus", first, second] = clustered(scores[first], less=scores[second])
        total["observed", number] = self._observed(shard, sample)
        return total

    def _score(self, model: Estimator, shard: Shard, number: int, sample: np.ndarray) -> tuple[Sums, ByHousehold]:
        panel, sums = self.basis.panel, Sums()
        scores: ByHousehold = {}
        for split in self.splits:
            trips, totals = shard.trips.in_split(SPLITS.index(split)), Sums()
            for rows, predicted in model.blocks(shard.ids_of(trips), trips.day, trips.zone, panel.market):
                block, found = self.basis.pool(trips.take(rows), predicted)
                by_trip = {"fit": fit_by_trip(block, found, panel.catalogue), "purchases": block.basket_size}
                if split == self.splits[-1]:
                    by_trip["events"] = self.events.score_block(sums, block, found.item)
                    by_trip["popularity"] = break_down(sums, self.basis, block, found)
                    expected = self.pairs.totals(sample, block, found.item, found.category)
                    sums.add(("predicted", number), expected.astype(np.float32))
                for key, values in by_trip.items():
                    totals.add((key,), _by_household(values, block, len(shard.households)))
            if totals:
                scores |= fit_by_household(split, totals["fit",], totals["purchases",])
            if totals and split == self.splits[-1]:
                scores |= by_frequency(scores, split, self.basis.household_deciles(shard))
                scores |= individual_scores(totals["events",]) | by_popularity(totals["popularity",])
        return sums, scores

    def _observed(self, shard: Shard, sample: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The sample's ids, and [3, sample, options]: held-out purchases, trips on offer, and training purchases.

        The last are NaN for a household without training trips, which is new rather than a never-buyer.
        """
        panel, split = self.basis.panel, SPLITS.index(self.splits[-1])
        trips, actual = shard.trips.in_split(split), self.pairs.purchases(sample, shard, split)
        offered = np.zeros_like(actual)
        for rows in spans(len(trips), len(panel.items)):
            _, available, shelf = panel.market.shelves(trips.zone[rows], trips.day[rows])
            by_category = panel.catalogue.any_in_category(available)
            offered += self.pairs.totals(sample, trips.take(rows), available[shelf], by_category[shelf])
        shopped = shard.training_visits(len(panel.zones))[sample].any(1, keepdims=True)
        before = np.where(shopped, self.pairs.purchases(sample, shard), np.nan)
        matrices = np.stack([actual, offered, before]).astype(np.float32)
        return shard.households.household_id.to_numpy()[sample], matrices


def _by_household(values: np.ndarray, trips: Trips, households: int) -> np.ndarray:
    """Sum [..., trips] to [..., households]."""
    present, first = np.unique(trips.household, return_index=True)
    totals = np.zeros((*values.shape[:-1], households))
    totals[..., present] = np.add.reduceat(values, first, axis=-1)
    return totals
