"""The first stage: which item, given that the household buys in the category."""

from functools import cached_property

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from nf_spark.model.choices import Choices, choice_log_likelihood
from nf_spark.model.expectations import unbought_residual
from nf_spark.model.stage import Exposed, History, Households, Stage, Tastes
from nf_spark.model.variational import Term, Terms
from nf_spark.panel.market import Market
from nf_spark.panel.shard import Shard, Trips, ranges

# The utility of an item that cannot be bought. It is finite, so that gradients are too.
_OFF_SALE = -1e30
# Keeps an item that no training trip could buy from having a log weight of minus infinity.
LEAST_OFFERED = 1e-6


class ItemStage(Stage):
    """u = level - sensitivity * price, with a softmax over the category's available items."""

    name = "item"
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

    @cached_property
    def _width_classes(self) -> np.ndarray:
        """[categories] The width to which each is padded, which is less than twice its own."""
        widths = self.design.catalogue.widths
        padded = widths.copy()
        for width in np.unique(widths)[::-1]:
            if (padded == width).any():
                padded[(widths < width) & (2 * widths > width) & (padded == widths)] = width
        return padded

    def shared_terms(self) -> dict[str, Term]:
        terms = super().shared_terms()
        if "slope_own" in terms:
            terms["slope_category"] = Term(len(self.design.catalogue.widths), 1, learned=self.settings.learn_priors)
        return terms

    def pooled_slope(self, shared: Terms) -> Tensor:
        pooled = super().pooled_slope(shared)
        return pooled + shared["slope_category"][self.category_of] if "slope_category" in shared else pooled

    def option_of(self, item: np.ndarray) -> np.ndarray:
        return item

    def start(self, generator: torch.Generator, purchases: Tensor, trips: Tensor) -> None:
        self.shared.start(generator)
        popularity = ((purchases + 1) / self.offered.clamp(min=0.05)).log()
        means = self.shared.means
        if self.settings.pooled_slope:
            means["slope_overall"].fill_(self._first_sensitivity)
        elif "slope_loading" in means:
            means["slope_loading"] += self._first_slope_factor
        if self.settings.pooled_slope or self.settings.slope == "household" or self.settings.slope_factors:
            popularity += self._first_sensitivity * self.reference_price_term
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
    def reference_price_term(self) -> Tensor:
        reference, in_logs = self.design.reference, self.design.settings.item.price == "log"
        price = np.exp(reference.log_price) if in_logs else reference.price
        return self.price_term(price, price > 0)

    def price_term(self, price: np.ndarray, available: np.ndarray, item: np.ndarray | slice = slice(None)) -> Tensor:
        """Prices as they enter the utility, and 0 where the item is unavailable.

        Centred linear prices are in units of the median item's price, so that the priors suit any currency.
        """
        reference, in_logs = self.design.reference, self.design.settings.item.price == "log"
        term = np.log(np.where(available, price, 1.0)) if in_logs else price
        if self.settings.centre and in_logs:
            term = term - reference.log_price[item]
        elif self.settings.centre:
            term = (term - reference.price[item]) / self.design.price_unit
        return self.tensor(np.where(available, term, 0.0))

    def price_term_slope(self, price: np.ndarray, available: np.ndarray) -> Tensor:
        """The derivative of `price_term` in log price."""
        unit = self.design.price_unit if self.settings.centre else 1.0
        return self.tensor(np.where(available, 1.0 if self.design.settings.item.price == "log" else price / unit, 0.0))

    def penalty(self, available: np.ndarray) -> Tensor:
        return self.tensor(np.where(available, 0.0, _OFF_SALE))

    def batch(self, trips: Trips, market: Market) -> list[Choices]:
        catalogue = self.design.catalogue
        category = catalogue.category_of[trips.item]
        # In order of household and category, so that the softmax reads memory in order.
        order = np.lexsort((category, trips.household[trips.buyer]))
        batch = []
        for width in np.unique(self._width_classes[category]):
            within = order[self._width_classes[category[order]] == width]
            trip, bought, place = trips.buyer[within], category[within], np.arange(width)
            last = catalogue.widths[bought, None] - 1
            item = catalogue.starts[bought, None] + np.minimum(place, last)
            price, available = market.at(trips.zone[trip, None], trips.day[trip, None], item)
            available &= place <= last
            batch.append(
                Choices(
                    first_cell=self.index(trips.household[trip] * self.options + item[:, 0]),
                    chosen=self.index(np.arange(len(trip)) * width + trips.item[within] - item[:, 0]),
                    price=self.price_term(price, available, item),
                    on_offer=self.tensor(available),
                )
            )
        return batch

    def log_likelihood(self, level: Tensor, summed_slope: Tensor, shared: Terms, batch: list[Choices]) -> Tensor:
        return choice_log_likelihood(level, self.link(summed_slope), batch)

    def predictive_log_likelihood(self, tastes: Tastes, batch: list[Choices]) -> Tensor:
        return choice_log_likelihood(appeal(tastes), tastes.slope, batch)

    def _by_category(self, values: Tensor) -> Tensor:
        """Sum [rows, items] to [rows, categories]."""
        sums = values.new_zeros(len(values), len(self.design.catalogue.widths))
        return sums.scatter_add_(1, self.category_of.expand_as(values), values)

    def by_item(self, values: Tensor) -> Tensor:
        """Spread [rows, categories] to [rows, items]."""
        return values.gather(1, self.category_of.expand(len(values), -1))

    def exposed(self, history: History) -> Exposed:
        """A group is the items of one category in which one household has bought."""
        catalogue, bought = self.design.catalogue, history.bought
        item = bought % self.options
        category = catalogue.category_of[item]
        first_cell, sample, group = np.unique(
            bought - item + catalogue.starts[category], return_index=True, return_inverse=True
        )
        widths = catalogue.widths[category[sample]]
        cell = ranges(first_cell, widths)
        stored, by_zone = np.searchsorted(cell, bought), self.design.reference.item_offered
        offered = by_zone[history.zone[cell // self.options], cell % self.options]
        # An item may have been bought away from the household's usual zone.
        anywhere = (self.design.reference.zone_share @ by_zone)[item].clip(LEAST_OFFERED)
        offered[stored] = np.where(offered[stored] > 0, offered[stored], anywhere)
        return Exposed(
            cell=self.index(cell),
            stored=self.index(stored),
            offered=self.tensor(offered),
            group=self.index(np.repeat(np.arange(len(widths)), widths)),
            occasions=self.tensor(np.bincount(group, history.count)),
        )

    def unbought_residuals(self, level: Tensor, exposed: Exposed, stored: Tensor) -> tuple[Tensor, Tensor]:
        """Exposure is the household's purchases in the category times the item's share at the reference.

        The share's denominator holds the residuals in question, so we start them at zero and solve twice.
        """
        weight = level.view(-1).index_select(0, exposed.cell).clamp_(-30, 30).exp_().mul_(exposed.offered)
        boost = torch.zeros_like(weight)
        for _ in range(2):
            total = _by_group(boost.index_copy_(0, exposed.stored, stored).exp_().mul_(weight), exposed)
            exposure = (exposed.occasions / total).index_select(0, exposed.group).mul_(weight)
            mean, variance = unbought_residual(exposure, self.residual_prior)
            boost = torch.add(mean, variance, alpha=0.5)
        return mean, variance

    def determined_residuals(self, variance: Tensor, exposed: Exposed) -> Tensor:
        """A shift common to a category's residuals cancels in the softmax, so the data cannot determine it.

        A mean-field posterior counts it all the same, which makes the prior too narrow. We take it off again,
        by the Sherman-Morrison formula for the softmax's Hessian.
        """
        each = 1 - variance / self.residual_prior
        common = _by_group(each.square(), exposed) / _by_group(each.abs(), exposed).clamp(min=1e-6)
        return each.sum() - common.sum()

    def choose(self, tastes: Tastes, household: Tensor, price: Tensor, penalty: Tensor) -> tuple[Tensor, Tensor]:
        """Each item's probability within its category [trips, items], and the inclusive values [trips, categories].

        `household` [trips] holds rows of `tastes`. Both results are meaningless where nothing is on offer.
        """
        utility = (appeal(tastes)[household] + penalty).addcmul_(tastes.slope[household], price, value=-1)
        peak = utility.new_full((len(utility), len(self.design.catalogue.widths)), _OFF_SALE)
        peak.scatter_reduce_(1, self.category_of.expand_as(utility), utility, "amax")
        weight = utility.sub_(self.by_item(peak)).exp_()
        total = self._by_category(weight)
        return weight.div_(self.by_item(total)), peak + total.log()

    def reference_value(self, tastes: Tastes) -> Tensor:
        """[households, categories] The inclusive value at reference prices, with items weighted by time on offer."""
        everyone = torch.arange(len(tastes.level), device=self.device)
        return self.choose(tastes, everyone, self.reference_price_term, self.offered.log())[1]


def appeal(tastes: Tastes) -> Tensor:
    """log E[exp(level)]: the softmax of this stands in for the expected softmax."""
    return torch.add(tastes.level, tastes.variance, alpha=0.5)


def _by_group(values: Tensor, exposed: Exposed) -> Tensor:
    """Sum [exposed] to [groups]."""
    return torch.zeros_like(exposed.occasions).index_add_(0, exposed.group, values)
