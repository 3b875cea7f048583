"""Who shops in each block of a worker, and in which market."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from nf_spark.history.recall import TripColumns
from nf_spark.panel.market import Market
from nf_spark.panel.past import GivenPurchases, PastPurchases
from nf_spark.panel.shard import Shard
from nf_spark.training.sampling.groups import Groups


@dataclass(frozen=True, eq=False)
class Shoppers:
    """`ids` and `pasts` go by block."""

    market: Market
    ids: list[np.ndarray]
    pasts: list[PastPurchases]

    @staticmethod
    def of(blocks: list[Shard], market: Market, item_ids: pd.Series, zones: list[str], last_day: int) -> "Shoppers":
        """Each block's history is its own trips. Everyone's sales are the market's."""
        pasts = [GivenPurchases(block, market, item_ids, zones, last_day, market.past) for block in blocks]
        return Shoppers(market, [block.households.household_id.to_numpy() for block in blocks], list(pasts))

    def trips_of(self, groups: Groups, block: int) -> TripColumns:
        """The groups' occasions."""
        ids = self.ids[block][groups.household.repeat(np.diff(groups.edges))]
        return TripColumns(ids, groups.day, self.market.zone_names(groups.zone), self.pasts[block])
