"""Trips and options in long format, as a covariate's function sees them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from nf_spark.errors import NFSparkError
from nf_spark.estimators.offer import CUT, PRICE_GAP, PROMOTIONS
from nf_spark.history.recall import Recall, TripColumns

if TYPE_CHECKING:
    from nf_spark.model.formula import Formula


@dataclass(frozen=True, eq=False)
class OffersFaced:
    """An `offer` [rows, shelves, options] as seen from each trip's `shelf`. A row is gathered only if it is read."""

    offer: np.ndarray
    shelf: np.ndarray

    def __getitem__(self, rows: int | slice) -> np.ndarray:
        return self.offer[rows].take(self.shelf, -2)


@dataclass(frozen=True, eq=False)
class ChoiceRows:
    """All properties broadcast to `shape`, and are gathered only if they are read.

    `trip` holds rows of `trips`, and `option` rows of the formula's items or categories. Those may be
    a part of the catalogue, so identify an option through `column`. `household_id` is "" for the market as a whole.

    `find_offer` gives an `offer_of` each row. A category's is the sum of its items' on offer, weighted by their usual
    shares. A covariate may read the price or the cut only if it gives its derivative in it.
    """

    formula: "Formula"
    trips: TripColumns
    trip: np.ndarray
    option: np.ndarray
    find_price: Callable[[], np.ndarray] | None
    find_offer: Callable[[], np.ndarray | OffersFaced]
    reads_price: bool = True
    reads_cut: bool = True

    @property
    def shape(self) -> tuple[int, ...]:
        return np.broadcast_shapes(self.trip.shape, self.option.shape)

    @property
    def household_id(self) -> np.ndarray:
        return self.trips.household_id[self.trip]

    @property
    def day(self) -> np.ndarray:
        return self.trips.day[self.trip].astype(np.int64)

    @property
    def zone(self) -> np.ndarray:
        return self.trips.zone[self.trip]

    def column(self, name: str) -> np.ndarray:
        """A column of the options' table, such as item_id, category or a feature."""
        return self.formula.table[name].to_numpy()[self.option]

    @property
    def price(self) -> np.ndarray:
        """An item without a price has its reference price, so that a covariate never sees NaN."""
        if self.find_price is None or not self.reads_price:
            raise NFSparkError("A covariate may read the price only in the item stage, and with a price_derivative.")
        price = self.find_price()
        return np.where(price > 0, price, self.reference_price)

    @property
    def reference_price(self) -> np.ndarray:
        if self.formula.stage != "item":
            raise NFSparkError("A covariate may read the reference price only in the item stage.")
        return self.formula.design.reference.price[self.option]

    @property
    def price_gap(self) -> np.ndarray:
        """The reference log price less the log price."""
        if not self.reads_price:
            raise NFSparkError("A covariate may read the price gap only with a price_derivative.")
        return self.find_offer()[PRICE_GAP]

    @property
    def cut(self) -> np.ndarray:
        """The depth of a temporary cut, log(regular price / price)."""
        if not self.reads_cut:
            raise NFSparkError("A covariate may read the cut only with a cut_derivative.")
        return self.find_offer()[CUT]

    @property
    def promotions(self) -> list[np.ndarray]:
        """The features that the stage's settings name."""
        return list(self.find_offer()[PROMOTIONS:])

    @property
    def _recall(self) -> Recall:
        if self.formula.design.recall is None:
            raise NFSparkError("A covariate may read the purchase history only where the model has one.")
        return self.formula.design.recall

    @property
    def own_history(self) -> list[np.ndarray]:
        """The features of the household's earlier purchases."""
        recall, formula = self._recall, self.formula
        return list(recall.of_households(formula.stage == "item", self.trips, self.trip, formula.recalled[self.option]))

    @property
    def recent_demand(self) -> list[np.ndarray]:
        """The features of everyone's earlier purchases."""
        recall, formula = self._recall, self.formula
        return list(recall.of_everyone(formula.stage == "item", self.trips, self.trip, formula.recalled[self.option]))

    @property
    def deal_record(self) -> np.ndarray:
        """The mean price gap of the household's earlier purchases, shrunk to 0."""
        return self._recall.deal_record(self.trips)[self.trip]
