"""How often each item was on offer to each household, without a matrix of households by items."""

import numpy as np
from scipy import sparse

from nf_spark.panel.market import Market
from nf_spark.panel.shard import Trips, spans


class Exposure:
    """The matrix [households, items] of trips with the item on offer, as a linear operator.

    It is the product of visits [households, shelves] and availability [shelves, items], where a shelf is a zone on
    a day. Availability is stored as its first differences between shelves, which are sparse.
    """

    def __init__(self, trips: Trips, households: int, items: int, market: Market) -> None:
        (zone, day), self.shelf = trips.shelves()
        self._visits = sparse.csr_array((np.ones(len(trips)), (trips.household, self.shelf)), (households, len(day)))
        changes, before = [sparse.csr_array((0, items))], np.zeros((1, items))
        for rows in spans(len(day), items):
            available = market.at(zone[rows, None], day[rows, None], np.arange(items))[1].astype(float)
            changes.append(sparse.csr_array(np.diff(available, axis=0, prepend=before)))
            before = available[-1:]
        self._changes = sparse.vstack(changes, format="csr")

    def on_shelves(self, by_item: np.ndarray) -> np.ndarray:
        """Sum [items, k] to [shelves, k], over the items on offer."""
        return np.maximum((self._changes @ by_item).cumsum(0), 0)

    def of_households(self, by_item: np.ndarray) -> np.ndarray:
        """[households, k] The matrix times `by_item` [items, k]."""
        return self._visits @ self.on_shelves(by_item)

    def of_items(self, by_household: np.ndarray) -> np.ndarray:
        """[items, k] Its transpose times `by_household` [households, k]."""
        from_here_on = (self._visits.T @ by_household)[::-1].cumsum(0)[::-1]
        return np.maximum(self._changes.T @ from_here_on, 0)
