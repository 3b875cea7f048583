"""The second stage: whether the household buys in the category at all."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from nf_spark.errors import NFSparkError
from nf_spark.estimators.situation import Shelves
from nf_spark.model.expectations import gaussian_mean
from nf_spark.model.item_stage import ItemStage
from nf_spark.model.stage import Exposed, History, Shift, Stage, Tastes
from nf_spark.model.utility import utility
from nf_spark.panel.shard import Trips


class CategoryStage(Stage):
    """x is the inclusive value, so the slope is the nesting coefficient. Each category has a sigmoid."""

    name, competing = "category", False
    bound = torch.sigmoid

    def choices(self, trips: Trips) -> Trips:
        # A basket is sorted, so a category's items are adjacent in it.
        category, buyer = self.design.catalogue.category_of[trips.item], replace(trips).buyer
        first = np.diff(buyer * self.options + category, prepend=-1) != 0
        size = np.bincount(buyer[first], minlength=len(trips))
        return Trips(trips.household, trips.day, trips.zone, trips.split, size, category[first])

    def start(self, generator: torch.Generator, purchases: Tensor, trips: float) -> None:
        self.shared.start(generator)
        reference, means = self.design.reference, self.shared.means
        occasions = trips * self.tensor(reference.zone_share @ reference.category_offered)
        # One more trip at the overall rate gives a start to a category that was never on offer.
        odds = ((purchases + purchases.sum() / occasions.sum()) / (occasions + 1)).logit(eps=1e-6)
        if "intercept_overall" in means:
            means["intercept_overall"][0] = odds.mean()
            odds -= odds.mean()
        means["intercept"][:, 0] = odds

    def offer(self, shelves: Shelves) -> np.ndarray:
        return self.design.catalogue.by_category(self.offer_parts(shelves))

    def offer_parts(self, shelves: Shelves) -> np.ndarray:
        """[2 + features, shelves, items] What each item adds to its category's offer."""
        return super().offer(shelves) * self.offer_weights(shelves)

    def offer_weights(self, shelves: Shelves) -> np.ndarray:
        """[shelves, items] How much each item's offer counts in its category's."""
        if not len(self.design.reference.item_share):
            raise NFSparkError("A covariate may read a category's offer only with model.category.own_price.")
        return shelves.available * self.design.reference.item_share

    def baseline_value(self, items: ItemStage, tastes: Tastes) -> Tensor:
        """[rows, categories] What is subtracted from inclusive values, given the item stage's tastes."""
        if self.settings.centre:
            return items.reference_value(tastes)
        return tastes.level.new_zeros(len(tastes.level), self.options)

    def utilities(self, tastes: Tastes, value: Tensor, shift: Shift | None) -> tuple[Tensor, Tensor | None]:
        """[trips, categories] The utility's mean, and its variance if predictive, given each trip's `tastes`."""
        mean = utility(tastes.level, tastes.slope, value, shift and shift.mean)
        if not self.settings.predictive:
            return mean, None
        return mean, tastes.variance if shift is None else tastes.variance + shift.variance

    def probability(self, tastes: Tastes, value: Tensor, shift: Shift | None, on_offer: np.ndarray) -> Tensor:
        """[trips, categories] The chance of a purchase, which is 0 where nothing is `on_offer`."""
        offered = torch.from_numpy(on_offer)
        mean, variance = self.utilities(tastes, value.where(offered, 0.0), shift)
        return (mean.sigmoid() if variance is None else gaussian_mean(torch.sigmoid, mean, variance)) * offered

    def exposed(self, history: History) -> Exposed:
        """Every pair is exposed, on all of the household's trips."""
        return Exposed(
            cell=self.index(np.arange(len(history.trips) * self.options)),
            stored=self.index(history.bought),
            offered=self.tensor(self.design.reference.category_offered[history.zone].ravel()),
            occasions=self.tensor(history.trips.repeat(self.options)),
        )
