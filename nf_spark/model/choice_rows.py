"""Trips and options in long format, as a covariate's function sees them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from nf_spark.errors import NFSparkError


class TripColumns(NamedTuple):
    """Each is [trips]. `zone` holds names, and `day` counts days since 1970."""

    household_id: np.ndarray
    day: np.ndarray
    zone: np.ndarray


@dataclass(frozen=True, eq=False)
class ChoiceRows:
    """All properties broadcast to `shape`, and are gathered only if they are read.

    `trip` holds rows of `trips`, and `option` rows of `options`, the table of items or categories. That may be a part
    of the catalogue, so identify an option through `column`. `household_id` is "" for the market as a whole.
    """

    trips: TripColumns
    trip: np.ndarray
    options: pd.DataFrame
    option: np.ndarray
    reference_prices: np.ndarray | None
    find_price: Callable[[], np.ndarray] | None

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
        return self.options[name].to_numpy()[self.option]

    @cached_property
    def price(self) -> np.ndarray:
        """An item without a price has its reference price, so that a covariate never sees NaN."""
        if self.find_price is None:
            raise NFSparkError("A covariate may read the price only in the item stage, and with a price_derivative.")
        price = self.find_price()
        return np.where(price > 0, price, self.reference_price)

    @property
    def reference_price(self) -> np.ndarray:
        if self.reference_prices is None:
            raise NFSparkError("A covariate may read the reference price only in the item stage.")
        return self.reference_prices[self.option]
