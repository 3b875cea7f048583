"""How far predictions differ between households, and whether the differences are real: also for never-buyers.

Both tables need each household's rates side by side with the others'. On a large panel they use a sample of
households, and the best-selling items and categories, so that the driver holds a bounded matrix.

On a panel that is split by time, a model may recall a held-out purchase on the household's later trips. Its rate over
all of them would then follow the outcome that it is tested on, so only each household's first held-out trip is used.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from nf_spark.evaluation.basis import DECILES, Basis
from nf_spark.evaluation.fit import line_shares
from nf_spark.panel.calendar import TRAIN
from nf_spark.panel.shard import Shard, Trips

_MAX_OPTIONS = 2000
_MAX_CELLS = 2**22


class PairedHouseholds(NamedTuple):
    """The `rows` of the sampled households in shard `number`, and the `last_day` [households] whose trips are used."""

    number: int
    rows: np.ndarray
    last_day: np.ndarray

    def uses(self, trips: Trips) -> np.ndarray:
        """[trips]"""
        return np.isin(trips.household, self.rows) & (trips.day <= self.last_day[trips.household])


@dataclass(frozen=True, eq=False)
class HouseholdOptions:
    """Households by options, where the options are some items and then some categories."""

    basis: Basis

    @cached_property
    def _options(self) -> tuple[np.ndarray, np.ndarray]:
        purchases, items = self.basis.purchases, np.flatnonzero(self.basis.compared)
        return items[_best_sellers(purchases[items])], _best_sellers(self.basis.panel.catalogue.by_category(purchases))

    @property
    def levels(self) -> dict[str, slice]:
        return {"item": slice(len(self._options[0])), "category": slice(len(self._options[0]), None)}

    def sample(self, number: int, shard: Shard, split: int) -> PairedHouseholds:
        share = _MAX_CELLS / sum(map(len, self._options)) / self.basis.panel.total("households")
        last_day = np.full(len(shard.households), np.inf)
        if self.basis.panel.split_by_time:
            held_out = shard.trips.split == split
            np.minimum.at(last_day, shard.trips.household[held_out], shard.trips.day[held_out])
        chosen = np.random.default_rng(number).random(len(last_day)) < share
        return PairedHouseholds(number, np.flatnonzero(chosen), last_day)

    def totals(
        self, sample: PairedHouseholds, trips: Trips, by_item: np.ndarray, by_category: np.ndarray
    ) -> np.ndarray:
        """Sum [trips, items] and [trips, categories] to [sample, options]."""
        rows = np.flatnonzero(sample.uses(trips))
        places = np.searchsorted(sample.rows, trips.household[rows]), rows
        members = sparse.csr_array((np.ones(len(rows)), places), (len(sample.rows), len(trips)))
        return np.hstack([(members @ by_item)[:, self._options[0]], (members @ by_category)[:, self._options[1]]])

    def earlier_trips(self, shard: Shard, split: int) -> Trips:
        """Those on which a never-buyer bought nothing: the training trips, and validation's if they precede `split`."""
        last = max(TRAIN, split - 1) if self.basis.panel.split_by_time else TRAIN
        return shard.trips.take(shard.trips.split <= last)

    def purchases(self, sample: PairedHouseholds, trips: Trips) -> np.ndarray:
        """[sample, options] A trip's purchases in a category add up to 1, as its probabilities do."""
        catalogue, counts = self.basis.panel.catalogue, []
        shares = line_shares(trips, catalogue)
        for options, bought, width in (
            (self._options[0], trips.item, len(catalogue.items)),
            (self._options[1], catalogue.category_of[trips.item], len(catalogue.categories)),
        ):
            cells = shares, (trips.household[trips.buyer], bought)
            counts.append(sparse.csr_array(cells, (len(sample.last_day), width))[sample.rows][:, options].toarray())
        return np.hstack(counts)


def _best_sellers(purchases: np.ndarray) -> np.ndarray:
    return np.sort(np.argsort(-purchases, kind="stable")[:_MAX_OPTIONS])


def personalisation_row(predicted: np.ndarray, actual: np.ndarray, offered: np.ndarray) -> dict[str, object]:
    """From held-out totals [households, options]: predicted and actual purchases, and trips with the option on offer.

    The coefficient of variation of the predicted rates is the mean over options. The slope is that of actual on
    predicted rates with option fixed effects, and its standard error is clustered by household.
    """
    known = offered > 0
    options = known.sum(0) > 1
    known, count = known[:, options], known.sum(0)[options]
    x, y = (totals[:, options] / offered[:, options].clip(min=1) for totals in (predicted, actual))
    mean = x.sum(0) / count
    x, y = (x - mean) * known, (y - y.sum(0) / count) * known
    variation = np.sqrt((x**2).sum(0) / (count - 1)) / mean.clip(min=1e-300)
    households, spread = known.any(1).sum(), (x**2).sum()
    row = {"households": households, "coefficient_of_variation": variation.mean() if options.any() else np.nan}
    if spread <= 1e-12 * (mean**2 * count).sum():
        return row | {"slope": np.nan, "slope_se": np.nan}
    slope = (x * y).sum() / spread
    scores = (x * (y - slope * x)).sum(1)
    return row | {"slope": slope, "slope_se": np.sqrt(scores @ scores * households / (households - 1)) / spread}


def never_buyer_rows(
    predicted: np.ndarray, actual: np.ndarray, offered: np.ndarray, before: np.ndarray
) -> Iterator[dict[str, object]]:
    """Rank each option's households with no purchases `before` by their predicted rate, and pool the deciles."""
    eligible = (offered > 0) & (before == 0)
    eligible &= eligible.sum(0) >= DECILES
    # Ties are broken at random. Without rounding, floating-point error would break them by the number of trips.
    rate = np.where(eligible, np.log((predicted / offered.clip(min=1)).clip(min=1e-300)).round(4), np.inf)
    rank = np.lexsort((np.random.default_rng(0).random(rate.shape), rate), axis=0).argsort(0)
    decile = (DECILES * rank // eligible.sum(0).clip(min=1))[eligible]
    pairs, trips, purchases, expected = (
        np.bincount(decile, values[eligible], DECILES) for values in (eligible, offered, actual, predicted)
    )
    for n in np.flatnonzero(pairs):
        counts = {"decile": n + 1, "pairs": int(pairs[n]), "trips": int(trips[n]), "purchases": round(purchases[n])}
        yield counts | {"purchase_rate": purchases[n] / trips[n], "predicted_rate": expected[n] / trips[n]}
