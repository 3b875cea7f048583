"""The first stage: which item, given that the household buys in the category."""

from functools import cached_property

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from nf_spark.estimators.situation import Situation
from nf_spark.model.stage import Exposed, History, Households, Stage, Tastes
from nf_spark.model.utility import log_mean_exp, utility
from nf_spark.panel.shard import Shard, Trips, ranges

# The utility of an item that cannot be bought. It is finite, so that differences are too.
OFF_SALE = -1e30
# Keeps an item that no training trip could buy from having a log weight of minus infinity.
LEAST_OFFERED = 1e-6


class ItemStage(Stage):
    """x is minus the price, so the slope is the price sensitivity. The softmax is over a category's available items."""

    name, competing = "item", True
    bound = F.softplus

    @cached_property
    def category_of(self) -> Tensor:
        return self.index(self.design.catalogue.category_of)

    @cached_property
    def offered(self) -> Tensor:
        """[items] An item's share of the trips on which its category was on offer, if there were any."""
        reference = self.design.reference
        category = (reference.zone_share @ reference.category_offered)[self.design.catalogue.category_of]
        item = reference.zone_share @ reference.item_offered
        share = np.divide(item, category, out=np.ones_like(item), where=category > 0)
        return self.tensor(np.maximum(share, LEAST_OFFERED))

    def choices(self, trips: Trips) -> Trips:
        return trips

    def start(self, generator: torch.Generator, purchases: Tensor, trips: float) -> None:
        self.shared.start(generator)
        popularity = ((purchases + 1) / self.offered.clamp(min=0.05)).log()
        means = self.shared.means
        if self.settings.pooled_slope:
            means["slope_overall"].fill_(self._first_sensitivity)
        elif "slope_loading" in means:
            means["slope_loading"] += self._first_slope_factor
        if self.settings.pooled_slope or self.settings.slope == "household" or self.settings.slope_factors:
            popularity -= self._first_sensitivity * self.reference_x
        typical = self._by_category(popularity[None])[0] / self.tensor(self.design.catalogue.widths)
        means["intercept"][:, 0] = popularity - typical[self.category_of]

    def households_of(self, shard: Shard, generator: torch.Generator) -> Households:
        households = super().households_of(shard, generator)
        if not self.settings.pooled_slope:
            households.posterior.means["slope_taste"].add_(self._first_slope_factor)
        return households

    @property
    def _first_sensitivity(self) -> float:
        """Training starts near an elasticity of -1. From zero, a product of two factors finds the sign too late."""
        in_money = self.design.settings.item.price == "linear" and not self.settings.centre
        return 1 / self.design.price_unit if in_money else 1.0

    @property
    def _first_slope_factor(self) -> float:
        if self.settings.slope == "household":
            return self._first_sensitivity
        return (self._first_sensitivity / max(self.settings.slope_factors, 1)) ** 0.5

    @cached_property
    def reference_x(self) -> Tensor:
        reference, in_logs = self.design.reference, self.design.settings.item.price == "log"
        price = np.exp(reference.log_price) if in_logs else reference.price
        return self.x(price, price > 0)

    def x(self, price: np.ndarray, available: np.ndarray, item: np.ndarray | slice = slice(None)) -> Tensor:
        """Minus the price as it enters the utility, and 0 where the item is unavailable.

        Centred linear prices are in units of the median item's price, so that the priors suit any currency.
        """
        reference, in_logs = self.design.reference, self.design.settings.item.price == "log"
        term = np.log(np.where(available, price, 1.0)) if in_logs else price
        if self.settings.centre and in_logs:
            term = term - reference.log_price[item]
        elif self.settings.centre:
            term = (term - reference.price[item]) / self.design.price_unit
        return self.tensor(np.where(available, -term, 0.0))

    def utilities(self, tastes: Tastes, situation: Situation) -> Tensor:
        """[trips, items] The predictive utilities, given each trip's `tastes`. Unavailable items have `OFF_SALE`."""
        shelves, shelf, shift = situation.shelves, self.index(situation.shelf), self.shift(situation, tastes.draw)
        x = self.x(shelves.price, shelves.available).index_select(0, shelf)
        found = utility(log_mean_exp(tastes.level, tastes.variance), tastes.slope, x, shift and log_mean_exp(*shift))
        if shelves.available.all():
            return found
        return found.masked_fill_(torch.from_numpy(~shelves.available).index_select(0, shelf), OFF_SALE)

    def price_derivative(self, tastes: Tastes, situation: Situation) -> Tensor:
        """[trips, items] The derivative of `utilities` in the item's own log price."""
        shelves, unit = situation.shelves, self.design.price_unit if self.settings.centre else 1.0
        of_price = np.where(
            shelves.available, 1.0 if self.design.settings.item.price == "log" else shelves.price / unit, 0
        )
        found = -tastes.slope * self.tensor(of_price).index_select(0, self.index(situation.shelf))
        if self.formula.covariate_terms:
            found += log_mean_exp(*self.shift_derivative(situation, tastes.draw, "price_derivative"))
        return found

    def _by_category(self, values: Tensor) -> Tensor:
        """Sum [rows, items] to [rows, categories]."""
        sums = values.new_zeros(len(values), len(self.design.catalogue.widths))
        return sums.scatter_add_(1, self.category_of.expand_as(values), values)

    def by_item(self, values: Tensor) -> Tensor:
        """Broadcast [rows, categories] to [rows, items]."""
        return values.gather(1, self.category_of.expand(len(values), -1))

    def softmax(self, utilities: Tensor) -> tuple[Tensor, Tensor]:
        """Each item's probability within its category [trips, items], and the inclusive values [trips, categories].

        It overwrites `utilities`. Both results are meaningless where nothing is on offer.
        """
        if len(self.design.catalogue.widths) == 1:
            peak = utilities.amax(1, keepdim=True)
            # The exponential is slow where it underflows.
            weight = torch.threshold_(utilities.sub_(peak).clamp_(min=-600).exp_(), 1e-260, 0)
            total = weight @ weight.new_ones(self.options, 1)
            return weight.div_(total), peak + total.log()
        peak = utilities.new_full((len(utilities), len(self.design.catalogue.widths)), OFF_SALE)
        peak.scatter_reduce_(1, self.category_of.expand_as(utilities), utilities, "amax")
        weight = utilities.sub_(self.by_item(peak)).exp_()
        total = self._by_category(weight)
        return weight.div_(self.by_item(total)), peak + total.log()

    def reference_utilities(self, tastes: Tastes) -> Tensor:
        """[rows, items] At reference prices, where every shift is at its centre."""
        return utility(log_mean_exp(tastes.level, tastes.variance), tastes.slope, self.reference_x)

    def reference_value(self, tastes: Tastes) -> Tensor:
        """[rows, categories] The inclusive value at the reference, with items weighted by time on offer."""
        return self.softmax(self.reference_utilities(tastes) + self.offered.log())[1]

    def exposed(self, history: History) -> Exposed:
        """The items of each category in which a household has bought, which compete for its purchases there."""
        catalogue, bought = self.design.catalogue, history.bought
        item = bought % self.options
        category = catalogue.category_of[item]
        first_cell, sample, group_of_bought = np.unique(
            bought - item + catalogue.starts[category], return_index=True, return_inverse=True
        )
        widths = catalogue.widths[category[sample]]
        cell, group = ranges(first_cell, widths), self.index(np.arange(len(widths)).repeat(widths))
        stored, by_zone = np.searchsorted(cell, bought), self.design.reference.item_offered
        offered = by_zone[history.zone[cell // self.options], cell % self.options]
        # An item may have been bought away from the household's usual zone.
        anywhere = (self.design.reference.zone_share @ by_zone)[item].clip(LEAST_OFFERED)
        offered[stored] = np.where(offered[stored] > 0, offered[stored], anywhere)
        return Exposed(
            cell=self.index(cell),
            stored=self.index(stored),
            offered=self.tensor(offered),
            occasions=self.tensor(np.bincount(group_of_bought, history.count).repeat(widths)),
            total=lambda values: values.new_zeros(len(widths)).index_add_(0, group, values).index_select(0, group),
        )
