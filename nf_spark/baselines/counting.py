"""Each household's own training frequencies, shrunk toward the population's. Prices play no part.

P(category)        = (its purchases there + b * population rate) / (its trips with the category on offer + b)
P(item | category) ~ its purchases of the item + a * the item's share,   over the items on offer

Trips with the category on offer are its trips in each zone, times the share of all trips there that had it.
A trip's purchases in a category share a count of 1.
"""

import logging
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa

from nf_spark.baselines.baskets import purchase_weights
from nf_spark.baselines.popularity import purchase_rates
from nf_spark.distributed.shards import sum_over_shards
from nf_spark.estimators.design import Design
from nf_spark.estimators.estimator import Predictor, Probabilities
from nf_spark.estimators.folder import (
    StoredEstimator,
    as_lists,
    as_matrix,
    flattened,
    owners,
    write_household_file,
    write_shared,
)
from nf_spark.estimators.situation import Situation
from nf_spark.panel.calendar import TRAIN, VALIDATION
from nf_spark.panel.offers import CategoryOffers
from nf_spark.panel.read import Panel
from nf_spark.panel.shard import Shard, Trips, ranges, spans
from nf_spark.storage import Place

log = logging.getLogger(__name__)

# The grid of pseudo-counts a and b, searched on validation trips. Without validation purchases, its middle is used.
_CANDIDATES = np.array([[3.0], [20.0]]) * 2 ** np.linspace(-5, 5, 21)
# Above this many validation trips times categories, b is chosen on a sample of households.
_MAX_OCCASIONS = 2**25


@dataclass(frozen=True)
class _Frequencies:
    """The population's `share` [items] of each category, its purchase `rate` [categories], and the formulas above.

    `design` may hold only some categories. Its items are then those from `first_item` on.
    """

    design: Design
    share: np.ndarray
    rate: np.ndarray
    first_item: int = 0

    def bought(self, rows: pa.Table) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The row, the item and the count of each household's purchases, in ascending order."""
        item = flattened(rows, "counting.bought") - self.first_item
        kept = (item >= 0) & (item < len(self.share))
        return owners(rows, "counting.bought")[kept], item[kept], flattened(rows, "counting.count")[kept]

    def by_category(self, rows: pa.Table) -> tuple[np.ndarray, np.ndarray]:
        """Purchases and occasions [households, categories]."""
        (row, item, count), purchases = self.bought(rows), np.zeros((len(rows), len(self.rate)))
        np.add.at(purchases, (row, self.design.catalogue.category_of[item]), count)
        occasions = as_matrix(rows, "counting.trips") @ self.design.reference.category_offered
        return purchases, np.maximum(occasions, purchases)

    def buys(self, purchases: np.ndarray, occasions: np.ndarray, pseudo_trips: float) -> np.ndarray:
        return (purchases + pseudo_trips * self.rate) / (occasions + pseudo_trips)


class Counting(StoredEstimator):
    def probabilities(self, situation: Situation) -> Probabilities:
        return self.predictor(self.catalogue.everything)(situation)

    def predictor(self, categories: slice) -> Predictor:
        items, design = self.catalogue.items_in(categories), self.design.within(categories)
        frequencies = _Frequencies(
            design, self.tensors["counting.share"][items], self.tensors["counting.rate"][categories], items.start
        )
        pseudo_purchases, pseudo_trips = self.tensors["counting.shrinkage"]

        def predict(situation: Situation) -> Probabilities:
            ids, household = np.unique(situation.household_id, return_inverse=True)
            rows, offered = self.households.take(ids), situation.available
            (row, item, count), weight = frequencies.bought(rows), offered * (pseudo_purchases * frequencies.share)
            trip, own = _matches(row, household)
            weight[trip, item[own]] += count[own] * offered[trip, item[own]]
            total = design.catalogue.by_category(weight)
            buys = frequencies.buys(*frequencies.by_category(rows), pseudo_trips)[household] * (total > 0)
            weight *= (buys / np.where(total > 0, total, 1)).repeat(design.catalogue.widths, 1)
            return Probabilities(buys, weight)

        return predict


def _matches(keys: np.ndarray, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """An equi-join: the indices in `wanted` and in the sorted `keys` of all equal pairs."""
    first, end = (np.searchsorted(keys, wanted, side) for side in ("left", "right"))
    return np.arange(len(wanted)).repeat(end - first), ranges(first, end - first)


def fit_counting(panel: Panel, design: Design, folder: Place) -> None:
    catalogue, reference, settings = design.catalogue, design.reference, design.settings.counting
    purchases, rates = purchase_rates(panel, design)
    occasions = panel.total("train_trips") * reference.zone_share @ reference.category_offered
    # One more trip at the overall rate keeps every rate above 0 and below 1.
    rate = (catalogue.by_category(purchases) + purchases.sum() / (occasions.sum() + 1)) / (occasions + 1)
    frequencies = _Frequencies(design, rates / catalogue.by_category(rates)[catalogue.category_of], rate)
    offers = CategoryOffers(panel, panel.days[panel.days.validation > 0], frequencies.share)
    sampled = _MAX_OCCASIONS / max(1, panel.total("validation_trips") * len(rate))
    scores = sum_over_shards(partial(_count_shard, panel, frequencies, offers, sampled, folder), list(panel.shards))
    best = scores.argmax(1) if panel.total("validation_purchases") else _CANDIDATES.shape[1] // 2
    a, b = _CANDIDATES[[0, 1], best]
    shrinkage = np.array([settings.item_pseudo_purchases or a, settings.category_pseudo_trips or b])
    log.info("Everyone's frequencies count as %.3g purchases and %.3g trips", *shrinkage)
    write_shared(
        folder, design, {"counting.share": frequencies.share, "counting.rate": rate, "counting.shrinkage": shrinkage}
    )


def _count_shard(
    panel: Panel, frequencies: _Frequencies, offers: CategoryOffers, sampled: float, folder: Place, number: int
) -> np.ndarray:
    """Write the shard's counts, and return the validation log-likelihood [2, candidates] of each a and each b."""
    shard = panel.read_shards([number])
    rows = count_rows(shard, panel.catalogue.category_of, len(panel.zones))
    write_household_file(folder, number, rows)
    held_out = shard.trips.in_split(VALIDATION)
    chosen = pd.util.hash_array(shard.households.household_id.to_numpy()) / 2**64 <= sampled
    some = held_out.take(chosen[held_out.household])
    return np.stack(
        [_score_items(panel, frequencies, offers, rows, held_out), _score_categories(frequencies, offers, rows, some)]
    )


def _score_items(
    panel: Panel, frequencies: _Frequencies, offers: CategoryOffers, rows: pa.Table, trips: Trips
) -> np.ndarray:
    """[candidates] Each purchase is joined only with its household's training purchases in the category."""
    category_of, (row, item, count) = frequencies.design.catalogue.category_of, frequencies.bought(rows)
    zone, day, category = trips.zone[trips.buyer], trips.day[trips.buyer], category_of[trips.item]
    pairs = (
        row * len(frequencies.rate) + category_of[item],
        trips.household[trips.buyer] * len(frequencies.rate) + category,
    )
    purchase, earlier = _matches(*pairs)
    available = panel.market.at(zone[purchase], day[purchase], item[earlier])[1]
    same, own = (
        np.bincount(purchase, count[earlier] * counted, len(category))
        for counted in (item[earlier] == trips.item[purchase], available)
    )
    share, everyone = frequencies.share[trips.item], offers.at(zone, day, category)
    weight = purchase_weights(trips, category_of)
    return np.array([weight @ np.log((same + a * share) / (own + a * everyone)) for a in _CANDIDATES[0]])


def _score_categories(frequencies: _Frequencies, offers: CategoryOffers, rows: pa.Table, trips: Trips) -> np.ndarray:
    """[candidates]"""
    scores = np.zeros(_CANDIDATES.shape[1])
    for span in spans(len(trips), len(frequencies.rate)):
        block = trips.take(span)
        households, first, row = np.unique(block.household, return_index=True, return_inverse=True)
        (zone, day), shelf = block.shelves()
        on_offer = offers.at(zone[:, None], day[:, None], np.arange(len(frequencies.rate))) > 0
        passed, own = (
            np.add.reduceat(on_offer[shelf], first, dtype=float),
            frequencies.by_category(rows.take(households)),
        )
        category_of = frequencies.design.catalogue.category_of
        bought, weight = (row[block.buyer], category_of[block.item]), purchase_weights(block, category_of)
        np.subtract.at(passed, bought, weight)
        for n, b in enumerate(_CANDIDATES[1]):
            buys = frequencies.buys(*own, b)
            scores[n] += weight @ np.log(buys[bought]) + np.vdot(passed, np.log(1 - buys))
    return scores


def count_rows(shard: Shard, category_of: np.ndarray, zones: int) -> pa.Table:
    """The households as a model stores them."""
    trips, items = shard.trips.in_split(TRAIN), len(category_of)
    cells, cell = np.unique(trips.household[trips.buyer] * items + trips.item, return_inverse=True)
    count = np.bincount(cell, purchase_weights(trips, category_of)).astype(float)
    offsets = np.searchsorted(cells, np.arange(len(shard.households) + 1) * items)
    columns = {
        "household_id": pa.array(shard.households.household_id, pa.string()),
        "counting.trips": as_lists(shard.training_visits(zones)),
        "counting.bought": as_lists(cells % items, offsets),
        "counting.count": as_lists(count, offsets),
    }
    return pa.table(columns)
