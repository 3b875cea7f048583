"""How each category's appeal to the market as a whole moves with its prices, stock and covariates."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import torch

from nf_spark.estimators.offer import offer_of
from nf_spark.history.recall import TripColumns
from nf_spark.model.choice_rows import ChoiceRows
from nf_spark.model.item_stage import ItemStage
from nf_spark.model.term import Role
from nf_spark.model.utility import log_mean_exp, utility
from nf_spark.panel.aisle import Aisle, Spells
from nf_spark.panel.read import Panel
from nf_spark.panel.shard import ranges, spans
from nf_spark.training.arrays import ArrayStore
from nf_spark.training.sampling.zones import Crew

# A lift is cut off at the exponential of this.
MAX_LOG_LIFT = 20


class MarketIndex:
    """`values` [shelves, categories] is sum(share * lift), or NaN with nothing on offer. An item's `share` [items] is
    of its category's purchases, and its lift is exp(utility) over that at the reference, at the mean `sensitivity`.
    """

    def __init__(
        self,
        stage: ItemStage,
        panel: Panel,
        purchases: np.ndarray,
        sensitivity: np.ndarray,
        arrays: ArrayStore,
        crew: Crew,
    ) -> None:
        self._stage, self.sensitivity, days = stage, sensitivity, panel.days.sort_values(["zone", "day"])
        self._market, self._terms = panel.market, stage.formula.covariate_terms_as(Role.SHIFT)
        self.share = purchases + stage.offered.numpy().astype(float)
        self.share /= panel.catalogue.by_category(self.share)[panel.catalogue.category_of]
        self._first_day = first = int(days.day.min())
        self._shelf = np.zeros((len(panel.zones), int(days.day.max()) - first + 1), np.int32)
        self._shelf[days.zone, days.day - first] = np.arange(len(days))
        self.values = arrays.zeros(len(days), len(panel.catalogue.categories))

        def part(aisle: Aisle, zone: int, rows: pd.Series) -> None:
            spells = aisle.spells(zone, dates := rows.to_numpy(), by_promotion=bool(self._terms))
            nobody, zones = (np.full(len(dates), name, object) for name in ("", panel.zones[zone]))
            sums = self._sums(spells, aisle.items.start, zone, TripColumns(nobody, dates, zones, panel.market.past))
            found = np.where(spells.by_category() > 0, sums, np.nan)
            self.values[self._shelf[zone, dates - first], aisle.categories] = found.T

        crew.fill(self.values, panel.catalogue, panel.market, days, part)

    def shelf(self, zone: np.ndarray, day: np.ndarray) -> np.ndarray:
        return self._shelf[zone, day - self._first_day]

    def _sums(self, spells: Spells, first_item: int, zone: int, trips: TripColumns) -> np.ndarray:
        """[categories, days] A spell counts once for all its days, unless a covariate may change within it."""
        if all(term.covariate.steady for term in self._terms):
            return spells.summed(self._weights(spells, first_item, zone, trips))
        sums = np.zeros((len(spells.catalogue.categories), spells.days))
        for some in spans(len(spells.item), spells.days):
            length = spells.end[some] - spells.first[some]
            day, item, price = (
                ranges(spells.first[some], length),
                spells.item[some].repeat(length),
                spells.price[some].repeat(length),
            )
            daily = replace(spells, item=item, first=day, end=day + 1, price=price)
            sums += daily.summed(self._weights(daily, first_item, zone, trips))
        return sums

    def _weights(self, spells: Spells, first_item: int, zone: int, trips: TripColumns) -> np.ndarray:
        """[spells] share * lift. At the reference price the lift is one over the share of time on offer."""
        stage, item, shift = self._stage, spells.item + first_item, None

        @cache
        def offer() -> np.ndarray:
            found = self._market.offer_at(np.array(zone), trips.day[spells.first], item)
            return offer_of(stage.design, stage.formula.promotions, item, spells.price, *found)

        if self._terms:
            rows = ChoiceRows(stage.formula, trips, spells.first, item, lambda: spells.price, offer)
            shift = log_mean_exp(*stage.covariate_shift(rows, self._terms))
        moved = stage.x(spells.price, spells.price > 0, item) - stage.reference_x[item]
        change = utility(moved.new_zeros(()), torch.from_numpy(self.sensitivity[item]), moved, shift)
        return self.share[item] * (change.clamp(-MAX_LOG_LIFT, MAX_LOG_LIFT).exp() / stage.offered[item]).numpy()
