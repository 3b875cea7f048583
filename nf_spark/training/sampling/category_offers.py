"""Each category's offer by zone and day: its items' prices, cuts and promotions, weighted by their usual shares."""

import numpy as np
import pandas as pd

from nf_spark.estimators.offer import PROMOTIONS, offer_of
from nf_spark.model.formula import Formula
from nf_spark.panel.aisle import Aisle
from nf_spark.panel.market import Market
from nf_spark.panel.series import DAY_SPAN
from nf_spark.training.arrays import ArrayStore
from nf_spark.training.sampling.zones import Crew


class OfferIndex:
    """For the zones and days in the table `days`. The work follows the number of change points."""

    def __init__(
        self, formula: Formula, market: Market, days: pd.DataFrame, arrays: ArrayStore, crew: Crew | None = None
    ) -> None:
        design, features = formula.design, formula.promotions
        days = days[["zone", "day"]].drop_duplicates().sort_values(["zone", "day"], ignore_index=True)
        self._keys = (days.zone * DAY_SPAN + days.day).to_numpy()
        self._values = arrays.zeros(PROMOTIONS + len(features), len(days), formula.options)

        def part(aisle: Aisle, zone: int, rows: pd.Series) -> None:
            spells = aisle.spells(zone, dates := rows.to_numpy(), by_promotion=True)
            item = spells.item + aisle.items.start
            found = aisle.market.offer_at(np.array(zone), dates[spells.first], spells.item)
            offer = offer_of(design, features, item, spells.price, *found) * design.reference.item_share[item]
            for table, values in zip(self._values, offer, strict=True):
                table[rows.index[0] : rows.index[-1] + 1, aisle.categories] = spells.summed(values).T

        (crew or Crew()).fill(self._values, design.catalogue, market, days, part)

    @staticmethod
    def if_needed(
        formula: Formula, market: Market, days: pd.DataFrame, arrays: ArrayStore, crew: Crew | None = None
    ) -> "OfferIndex | None":
        needed = len(formula.design.reference.item_share)
        return OfferIndex(formula, market, days, arrays, crew) if needed else None

    def at(self, zone: np.ndarray, day: np.ndarray, trip: np.ndarray, category: np.ndarray) -> np.ndarray:
        """[2 + features, rows] `zone` and `day` are [trips], and `trip` and `category` [rows]."""
        shelf = np.searchsorted(self._keys, zone.astype(np.int64) * DAY_SPAN + day)
        return self._values.reshape(len(self._values), -1).take(shelf[trip] * self._values.shape[2] + category, 1)
