"""The second stage: whether the household buys in the category at all."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from nf_spark.model.expectations import gaussian_mean, product_variance, unbought_residual
from nf_spark.model.item_stage import ItemStage
from nf_spark.model.stage import Exposed, History, Stage, Tastes
from nf_spark.model.variational import Term, Terms
from nf_spark.panel.calendar import weekday
from nf_spark.panel.market import Market
from nf_spark.panel.shard import Trips, spans


@dataclass(frozen=True)
class Occasions:
    """Trips as this stage sees them.

    `household` and `date` are [trips]; the second holds rows of `week` and `weekday` [dates].
    `inclusive_value` and `on_offer`, which is 1 or 0, are [trips, categories].
    """

    household: Tensor
    date: Tensor
    week: Tensor
    weekday: Tensor
    inclusive_value: Tensor
    on_offer: Tensor


@dataclass(frozen=True)
class Baskets:
    """Occasions, and the cells trip * categories + category in which something was `bought`."""

    occasions: Occasions
    bought: Tensor


class CategoryStage(Stage):
    """u = level + nesting coefficient * inclusive value + week and weekday effects, through a sigmoid.

    `week_loading`, `week_factor` and `weekday_effect` are the paper's mu, delta and w.
    """

    name = "category"
    bound = torch.sigmoid

    def shared_terms(self) -> dict[str, Term]:
        settings, terms = self.design.settings.category, super().shared_terms()
        learned = settings.learn_priors
        terms["week_loading"] = Term(self.options, settings.week_factors, learned=learned, is_factor=True)
        terms["week_factor"] = Term(len(self.design.reference.weeks), settings.week_factors, is_factor=True)
        if learned:
            terms["intercept_overall"] = Term(1, 1, prior_std=5.0)
        if settings.weekday_effects:
            terms["weekday_effect"] = Term(self.options, 7, learned=learned)
        return terms

    def household_terms(self, households: int, bought: int) -> dict[str, Term]:
        terms = super().household_terms(households, bought)
        if self.settings.residuals:
            terms["intercept"] = Term(households, 1, learned=self.settings.learn_priors)
        return terms

    def option_of(self, item: np.ndarray) -> np.ndarray:
        return self.design.catalogue.category_of[item]

    def start(self, generator: torch.Generator, purchases: Tensor, trips: Tensor) -> None:
        self.shared.start(generator)
        reference, means = self.design.reference, self.shared.means
        occasions = trips * self.tensor(reference.zone_share @ reference.category_offered)
        # One more trip at the overall rate gives a start to a category that was never on offer.
        odds = ((purchases + purchases.sum() / occasions.sum()) / (occasions + 1)).logit(eps=1e-6)
        if "intercept_overall" in means:
            means["intercept_overall"][0] = odds.mean()
            odds -= odds.mean()
        means["intercept"][:, 0] = odds

    def occasions(self, household: np.ndarray, day: np.ndarray, value: Tensor, on_offer: np.ndarray) -> Occasions:
        days, date = np.unique(day, return_inverse=True)
        offered = self.tensor(on_offer)
        return Occasions(
            household=self.index(household),
            date=self.index(date),
            week=self.index(self.design.week_of(days)),
            weekday=self.index(weekday(days)),
            inclusive_value=value.where(offered > 0, 0.0),
            on_offer=offered,
        )

    def baseline_value(self, items: ItemStage, tastes: Tastes) -> Tensor:
        """[households, categories] What is subtracted from inclusive values, given the item stage's tastes."""
        if self.settings.centre:
            return items.reference_value(tastes)
        return tastes.level.new_zeros(len(tastes.level), self.options)

    def batch(self, trips: Trips, market: Market, items: ItemStage, tastes: Tastes) -> Baskets:
        household = self.index(trips.household)
        value = -self.baseline_value(items, tastes)[household]
        on_offer = np.zeros(value.shape, bool)
        for rows in spans(len(trips), items.options):
            price, available, shelf = market.shelves(trips.zone[rows], trips.day[rows])
            seen = self.index(shelf)
            offer = items.price_term(price, available)[seen], items.penalty(available)[seen]
            value[rows] += items.choose(tastes, household[rows], *offer)[1]
            on_offer[rows] = self.design.catalogue.any_in_category(available)[shelf]
        bought = self.index(trips.buyer * self.options + self.option_of(trips.item))
        return Baskets(self.occasions(trips.household, trips.day, value, on_offer), bought)

    def _time_effect(self, shared: Terms, week: Tensor, weekday: Tensor) -> Tensor:
        """[dates, categories]"""
        effect = _with_average_week(shared["week_factor"])[week] @ shared["week_loading"].T
        return effect + shared["weekday_effect"].T[weekday] if "weekday_effect" in shared else effect

    def time_variance(self, week: Tensor, weekday: Tensor) -> Tensor:
        means, variances = self.shared.means, self.shared.variances
        factor, spread = means["week_factor"], variances["week_factor"]
        # An unseen week could be any of those seen.
        spread = torch.cat([spread, (spread + (factor - factor.mean(0)).square()).mean(0, keepdim=True)])
        loading = means["week_loading"], variances["week_loading"]
        variance = product_variance(_with_average_week(factor)[week], spread[week], *loading)
        return variance + variances["weekday_effect"].T[weekday] if "weekday_effect" in variances else variance

    def _utility(self, level: Tensor, nesting: Tensor, shared: Terms, occasions: Occasions) -> Tensor:
        """[trips, categories]"""
        time = self._time_effect(shared, occasions.week, occasions.weekday).index_select(0, occasions.date)
        utility = level.index_select(0, occasions.household) + time
        return utility.addcmul(nesting.index_select(0, occasions.household), occasions.inclusive_value)

    def log_likelihood(self, level: Tensor, summed_slope: Tensor, shared: Terms, batch: Baskets) -> Tensor:
        utility = self._utility(level, self.link(summed_slope), shared, batch.occasions)
        return utility.take(batch.bought).sum() - (F.softplus(utility) * batch.occasions.on_offer).sum()

    def predictive_utility(self, tastes: Tastes, occasions: Occasions) -> tuple[Tensor, Tensor | None]:
        """[trips, categories] The utility's mean, and its variance if the stage is predictive."""
        utility = self._utility(tastes.level, tastes.slope, self.shared.means, occasions)
        if not self.settings.predictive:
            return utility, None
        in_time = self.time_variance(occasions.week, occasions.weekday)
        return utility, tastes.variance[occasions.household] + in_time[occasions.date]

    def probability(self, tastes: Tastes, occasions: Occasions) -> Tensor:
        """[trips, categories] The chance of a purchase, which is 0 where nothing is on offer."""
        utility, variance = self.predictive_utility(tastes, occasions)
        buys = utility.sigmoid() if variance is None else gaussian_mean(torch.sigmoid, utility, variance)
        return buys * occasions.on_offer

    def predictive_log_likelihood(self, tastes: Tastes, batch: Baskets) -> Tensor:
        buys = self.probability(tastes, batch.occasions)
        return (1 - buys).put_(batch.bought, buys.take(batch.bought)).clamp_(min=1e-12).log_().sum()

    def exposed(self, history: History) -> Exposed:
        """Every pair is exposed, and is a group of its own."""
        cell = self.index(np.arange(len(history.trips) * self.options))
        return Exposed(
            cell=cell,
            stored=self.index(history.bought),
            offered=self.tensor(self.design.reference.category_offered[history.zone].ravel()),
            group=cell,
            occasions=self.tensor(history.trips.repeat(self.options)),
        )

    def unbought_residuals(self, level: Tensor, exposed: Exposed, stored: Tensor) -> tuple[Tensor, Tensor]:
        """Exposure is the household's trips times its odds of buying on the average trip."""
        reference = self.design.reference
        weekdays = torch.arange(7, device=self.device)
        by_weekday = self._time_effect(self.shared.means, torch.full_like(weekdays, len(reference.weeks)), weekdays)
        odds = (level + self.tensor(reference.weekday_share) @ by_weekday).clamp_(max=30).exp_()
        return unbought_residual(odds.view(-1) * exposed.offered * exposed.occasions, self.residual_prior)


def _with_average_week(factor: Tensor) -> Tensor:
    return torch.cat([factor, factor.mean(0, keepdim=True)])
