"""Purchases that were made, from which a model recalls what happened before a trip. They are data, and no parameter."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from nf_spark.panel.calendar import STORED_SPLITS, day_numbers
from nf_spark.panel.market import Market
from nf_spark.panel.series import positions
from nf_spark.panel.shard import Shard

if TYPE_CHECKING:
    from nf_spark.panel.read import Panel

# A request for households of this few shards reads all of theirs, since the next is likely to ask for others of them.
_WHOLE_SHARDS = 2


class Sales(NamedTuple):
    """Everyone's: the `purchases` [rows] of an `item` in a `zone` on a `day`, and `trips` [3, shelves], which has the
    zone, the day and the number of trips.
    """

    item: np.ndarray
    zone: np.ndarray
    day: np.ndarray
    purchases: np.ndarray
    trips: np.ndarray


class PastPurchases(ABC):
    """Items and zones are numbered as in `market`, whose `item_ids` and `zones` these are.

    Nothing is known of days after `last_day`. `derived` is where a model caches what it makes of them.
    """

    market: Market
    item_ids: pd.Series
    zones: list[str]
    last_day: int
    derived: dict[Any, Any]

    @abstractmethod
    def of(self, household_ids: np.ndarray) -> Shard:
        """Those of these households that it has, and perhaps others, with their trips in order of day."""

    @property
    def sales(self) -> Sales | None:
        """None if it does not have everyone's, as when a request brings one household's receipts."""
        return None

    @property
    def source_of_sales(self) -> "PastPurchases | None":
        return None if self.sales is None else self


@dataclass(eq=False)
class GivenPurchases(PastPurchases):
    """Some households' trips in RAM. `everyone` is the source of everyone's sales, if there is one."""

    shard: Shard
    market: Market
    item_ids: pd.Series
    zones: list[str]
    last_day: int
    everyone: PastPurchases | None = None
    derived: dict[Any, Any] = field(default_factory=dict)

    def of(self, household_ids: np.ndarray) -> Shard:
        return self.shard

    @property
    def source_of_sales(self) -> PastPurchases | None:
        return self.everyone and self.everyone.source_of_sales


class PanelPurchases(PastPurchases):
    """All of a panel's trips, whatever their split. Shards are read when their households are asked for."""

    def __init__(self, panel: "Panel", market: Market) -> None:
        self._panel, self.market, self.item_ids, self.zones = panel, market, panel.items.item_id, panel.zones
        self.last_day, self.derived = int(panel.days.day.max()), {}

    @cached_property
    def _shard_of(self) -> pd.Series:
        ids = {n: self._panel.household_table([n])["household_id"].to_numpy() for n in self._panel.shards}
        return pd.Series(np.repeat(list(ids), list(map(len, ids.values()))), np.concatenate(list(ids.values())))

    def of(self, household_ids: np.ndarray) -> Shard:
        found = self._shard_of.index.get_indexer(household_ids)
        shards = np.unique(self._shard_of.to_numpy()[found[found >= 0]]).tolist()
        if len(shards) <= _WHOLE_SHARDS:
            return self._panel.read_shards(shards)
        parts = (self._panel.read_shards([shard]) for shard in shards)
        return Shard.joined(
            [one.take(np.flatnonzero(one.households.household_id.isin(household_ids))) for one in parts]
        )

    @cached_property
    def _sales(self) -> Sales | None:
        if not self._panel.has_table("sales"):
            return None
        table, days = self._panel.table("sales", ["item_id", "zone", "date", "purchases"]), self._panel.days
        where = positions(table["item_id"], self.item_ids), positions(table["zone"], self.zones)
        trips = np.stack([days.zone, days.day, days[list(STORED_SPLITS)].sum(axis=1)])
        return Sales(*where, day_numbers(table["date"]), table["purchases"].to_numpy(), trips)

    @property
    def sales(self) -> Sales | None:
        return self._sales
