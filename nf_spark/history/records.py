"""Households' trips and purchases in order of day, as the kernels read them and as a model stores them."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from nf_spark.history.basis import PRICE_GAP, HistoryBasis
from nf_spark.panel.past import PastPurchases
from nf_spark.panel.series import DAY_SPAN
from nf_spark.panel.shard import Shard, ranges

# A purchase's facts are those of `HistoryBasis.weigh`, and then its quantity.
QUANTITY, FACTS = 3, 4
# The purchases' worth of zeros with which a household's record of deals starts.
_DEAL_PSEUDO_PURCHASES = 10


class Baskets(NamedTuple):
    """`edges` [households + 1] cuts the trips' `day` and `zone`, and `basket_edges` [trips + 1] the purchases' `item`
    and `facts`. The zone is -1 if the basis lacks it.

    `until` [households] is the first day of which nothing is known. A later trip has the history of that day.
    """

    edges: np.ndarray
    until: np.ndarray
    day: np.ndarray
    zone: np.ndarray
    basket_edges: np.ndarray
    item: np.ndarray
    facts: np.ndarray


@dataclass(frozen=True, eq=False)
class Records:
    """`ids` and `until` are [households], `item` and `facts` go by purchase, and the rest are [trips]."""

    ids: pd.Index
    until: np.ndarray
    household: np.ndarray
    day: np.ndarray
    zone: np.ndarray
    size: np.ndarray
    item: np.ndarray
    facts: np.ndarray

    @staticmethod
    def of(shard: Shard, past: PastPurchases, basis: HistoryBasis) -> "Records":
        """Purchases of items that the basis lacks are left out."""
        trips, ids = shard.trips, pd.Index(shard.households.household_id)
        item = basis.item_index.get_indexer(past.item_ids)[trips.item]
        known = item >= 0
        buyer, item = trips.buyer[known], item[known]
        weights = basis.weigh(past.market, (trips.zone[buyer], trips.day[buyer], trips.item[known]), item)
        facts = np.column_stack([weights, trips.units[known]]).astype(np.float32)
        size, until = np.bincount(buyer, minlength=len(trips)), np.full(len(ids), past.last_day + 1)
        zone = basis.zone_index.get_indexer(past.zones)[trips.zone]
        return Records(ids, until, trips.household, trips.day, zone, size, item, facts).sorted()

    @staticmethod
    def stored(table: pa.Table) -> "Records":
        """From rows of the model's households."""
        day, zone, size, item, facts = (
            table[f"history.{name}"].combine_chunks() for name in ("day", "zone", "size", "item", "facts")
        )

        def numbers(lists: pa.Array) -> np.ndarray:
            return lists.flatten().to_numpy().astype(np.int64)

        return Records(
            pd.Index(table["household_id"].to_pandas()),
            table["history.until"].to_numpy(),
            day.value_parent_indices().to_numpy(),
            numbers(day),
            numbers(zone),
            numbers(size),
            numbers(item),
            facts.flatten().to_numpy().reshape(-1, FACTS),
        )

    def columns(self) -> dict[str, pa.Array]:
        """The inverse of `stored`."""
        baskets = self.baskets
        by_purchase = baskets.basket_edges[baskets.edges]
        lists = {
            "day": (baskets.edges, self.day.astype(np.int32)),
            "zone": (baskets.edges, self.zone.astype(np.int32)),
            "size": (baskets.edges, self.size.astype(np.int32)),
            "item": (by_purchase, baskets.item),
            "facts": (by_purchase * FACTS, baskets.facts.ravel()),
        }
        found = {f"history.{name}": pa.LargeListArray.from_arrays(*parts) for name, parts in lists.items()}
        return found | {"history.until": pa.array(baskets.until)}

    def _trips(self, rows: np.ndarray) -> "Records":
        bought = ranges((self.size.cumsum() - self.size)[rows], self.size[rows])
        by_trip = self.household[rows], self.day[rows], self.zone[rows], self.size[rows]
        return Records(self.ids, self.until, *by_trip, self.item[bought], self.facts[bought])

    def sorted(self) -> "Records":
        return self._trips(np.lexsort((self.day, self.household)))

    def after(self, earlier: "Records") -> "Records":
        """These trips, in place of those that were stored `earlier` from a household's first one here on."""
        ids = self.ids.append(earlier.ids.difference(self.ids))
        number, first = ids.get_indexer(earlier.ids), np.full(len(ids), DAY_SPAN)
        np.minimum.at(first, self.household, self.day)
        until = np.append(self.until, np.full(len(ids) - len(self.ids), -DAY_SPAN))
        owner = number[earlier.household]
        kept = earlier._trips(np.flatnonzero((earlier.day < first[owner]) | (earlier.day >= until[owner])))
        until[number] = np.maximum(until[number], earlier.until)
        joined = (
            np.concatenate([getattr(one, name) for one in (kept, self)])
            for name in ("day", "zone", "size", "item", "facts")
        )
        return Records(ids, until, np.append(number[kept.household], self.household), *joined).sorted()

    @cached_property
    def baskets(self) -> Baskets:
        return Baskets(
            np.searchsorted(self.household, np.arange(len(self.ids) + 1)),
            self.until.astype(np.int64),
            self.day.astype(np.int64),
            self.zone.astype(np.int32),
            np.append(0, self.size.cumsum()).astype(np.int64),
            self.item.astype(np.int32),
            np.array(self.facts, np.float32, order="C"),
        )

    @cached_property
    def _running_gap(self) -> tuple[np.ndarray, np.ndarray]:
        return self.household * DAY_SPAN + self.day, np.append(0, self.facts[:, PRICE_GAP].cumsum(dtype=float))

    def deal_record(self, household: np.ndarray, day: np.ndarray) -> np.ndarray:
        """[trips] How far below the reference log price the household had bought before that day, as a shrunk mean."""
        (keys, running), baskets = self._running_gap, self.baskets
        first = baskets.basket_edges[baskets.edges[household.clip(min=0)]]
        end = np.where(household < 0, first, baskets.basket_edges[np.searchsorted(keys, household * DAY_SPAN + day)])
        return (running[end] - running[first]) / (end - first + _DEAL_PSEUDO_PURCHASES)
