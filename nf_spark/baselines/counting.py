"""Each household's own training frequencies, shrunk toward everyone's. Prices play no part.

P(category)        = (its purchases there + b * everyone's rate) / (its trips with the category on offer + b)
P(item | category) ~ its purchases of the item + a * the item's share,   over the items on offer

Trips with the category on offer are its trips in each zone, times the share of all trips there that had it.
"""

import logging
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa

from nf_spark.baselines.popularity import purchase_rates
from nf_spark.distributed.shards import sum_over_shards
from nf_spark.estimator import Probabilities
from nf_spark.model.design import Design
from nf_spark.model.folder import (
    StoredEstimator,
    as_lists,
    as_matrix,
    flattened,
    owners,
    write_household_file,
    write_shared,
)
from nf_spark.panel.calendar import TRAIN, VALIDATION
from nf_spark.panel.read import Panel
from nf_spark.panel.shard import Shard, spans

log = logging.getLogger(__name__)

# The values of a and b that validation chooses from. Without validation purchases, they are the middle ones.
_CANDIDATES = np.array([[3.0], [20.0]]) * 2 ** np.linspace(-5, 5, 21)


@dataclass(frozen=True)
class _Rule:
    """Everyone's `share` [items] of its category and `rate` [categories], and the formulas above."""

    design: Design
    share: np.ndarray
    rate: np.ndarray

    def own(self, rows: pa.Table) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Purchases [households, items], and purchases and occasions [households, categories]."""
        counts = np.zeros((len(rows), len(self.share)))
        counts[owners(rows, "counting.bought"), flattened(rows, "counting.bought")] = flattened(rows, "counting.count")
        purchases = self.design.catalogue.by_category(counts)
        occasions = as_matrix(rows, "counting.trips") @ self.design.reference.category_offered
        return counts, purchases, np.maximum(occasions, purchases)

    def buys(self, purchases: np.ndarray, occasions: np.ndarray, pseudo_trips: float) -> np.ndarray:
        return (purchases + pseudo_trips * self.rate) / (occasions + pseudo_trips)


class Counting(StoredEstimator):
    def probabilities(
        self, household_id: np.ndarray, day: np.ndarray, price: np.ndarray, available: np.ndarray
    ) -> Probabilities:
        catalogue, rule = (
            self.catalogue,
            _Rule(self.design, self.tensors["counting.share"], self.tensors["counting.rate"]),
        )
        pseudo_purchases, pseudo_trips = self.tensors["counting.shrinkage"]
        ids, household = np.unique(household_id, return_inverse=True)
        counts, purchases, occasions = rule.own(self.households.take(ids))
        weight = (counts + pseudo_purchases * rule.share)[household] * available
        total = catalogue.by_category(weight)
        buys = rule.buys(purchases, occasions, pseudo_trips)[household] * (total > 0)
        return Probabilities(buys, weight * (buys / np.where(total > 0, total, 1))[:, catalogue.category_of])


def fit_counting(panel: Panel, design: Design, folder: Path) -> None:
    catalogue, reference, settings = design.catalogue, design.reference, design.settings.counting
    purchases, rates = purchase_rates(panel, design)
    occasions = panel.total("train_trips") * reference.zone_share @ reference.category_offered
    # One more trip at the overall rate keeps every rate above 0 and below 1.
    rate = (catalogue.by_category(purchases) + purchases.sum() / (occasions.sum() + 1)) / (occasions + 1)
    rule = _Rule(design, rates / catalogue.by_category(rates)[catalogue.category_of], rate)
    scores = sum_over_shards(partial(_count_shard, panel, rule, folder), list(panel.shards))
    best = scores.argmax(1) if panel.total("validation_purchases") else _CANDIDATES.shape[1] // 2
    a, b = _CANDIDATES[[0, 1], best]
    shrinkage = np.array([settings.item_pseudo_purchases or a, settings.category_pseudo_trips or b])
    log.info("Everyone's frequencies count as %.3g purchases and %.3g trips", *shrinkage)
    write_shared(folder, design, {"counting.share": rule.share, "counting.rate": rate, "counting.shrinkage": shrinkage})


def _count_shard(panel: Panel, rule: _Rule, folder: Path, number: int) -> np.ndarray:
    """Write the shard's counts, and return the validation log-likelihood [2, candidates] of each a and each b."""
    shard, catalogue = panel.read_shards([number]), panel.catalogue
    rows = count_rows(shard, len(panel.items), len(panel.zones))
    write_household_file(folder, number, rows)
    held_out, scores = shard.trips.in_split(VALIDATION), np.zeros(_CANDIDATES.shape)
    for span in spans(len(held_out), len(panel.items)):
        trips = held_out.take(span)
        _, on_shelf, shelf = panel.market.shelves(trips.zone, trips.day)
        available, (counts, purchases, occasions) = on_shelf[shelf], rule.own(rows.take(trips.household))
        bought = trips.buyer, catalogue.category_of[trips.item]
        own, everyone = (catalogue.by_category(weight * available)[bought] for weight in (counts, rule.share))
        for n, (a, b) in enumerate(_CANDIDATES.T):
            chosen = counts[trips.buyer, trips.item] + a * rule.share[trips.item]
            buys = rule.buys(purchases, occasions, b) * catalogue.any_in_category(available)
            outcome = 1 - buys
            outcome[bought] = buys[bought]
            scores[:, n] += np.log(chosen / (own + a * everyone)).sum(), np.log(outcome).sum()
    return scores


def count_rows(shard: Shard, items: int, zones: int) -> pa.Table:
    """The households as a model stores them."""
    trips = shard.trips.in_split(TRAIN)
    cells, count = np.unique(trips.household[trips.buyer] * items + trips.item, return_counts=True)
    offsets = np.searchsorted(cells, np.arange(len(shard.households) + 1) * items)
    columns = {
        "household_id": pa.array(shard.households.household_id, pa.string()),
        "counting.trips": as_lists(shard.training_visits(zones)),
        "counting.bought": as_lists(cells % items, offsets),
        "counting.count": as_lists(count, offsets),
    }
    return pa.table(columns)
