"""The paper's equations, one trip at a time, from the pandas tables. Slow, and plain enough to check by eye."""

import datetime

import numpy as np
import torch
from torch.distributions import Normal, kl_divergence
from torch.nn.functional import softplus

from tests.helpers import shelves


def dot(left, right):
    return (left * right).sum()


def draw(parameters, noise):
    return parameters[0] + parameters[1].exp() * noise


def kl(mean, std, prior_variance):
    return kl_divergence(Normal(mean, std), Normal(torch.zeros_like(mean), prior_variance.sqrt())).sum()


def training_shelves(tables, design):
    """The rows of each training trip and category that has something on offer."""
    rows = shelves(tables).query("split == 'train' and available")
    rows["j"] = rows.item_id.map({item: j for j, item in enumerate(design.catalogue.items.item_id)})
    rows["c"] = rows.category.map({name: c for c, name in enumerate(design.catalogue.categories.category)})
    return rows, [(key, list(group.itertuples())) for key, group in rows.groupby(["household_id", "date", "c"])]


def price_terms(rows, settings):
    """The function from item number and price to the price term."""
    rows = rows.assign(term=np.log(rows.price) if settings.price == "log" else rows.price)
    centre, scale = rows.groupby("j").term.mean(), rows.groupby("j").price.mean().median()

    def term(j, value):
        value = torch.tensor(value, dtype=torch.float64)
        if settings.price == "log":
            return value.log() - (centre[j] if settings.centre else 0)
        return (value - centre[j]) / scale if settings.centre else value

    return term


def level(shared, own, observed, i, j):
    """theta.beta + W.rho + sigma.X, with the intercepts and the residual."""
    household_features, option_features = observed
    total = shared["intercept"][j, 0] + sum(shared.get("intercept_overall", [[0]])[0])
    total = total + dot(own["taste"][i], shared["attributes"][j])
    total = total + dot(household_features[i], shared["demographic_effect"][j])
    total = total + dot(own["feature_taste"][i], option_features[j])
    return total + (own["intercept"][i, 0] if "intercept" in own else 0) + own["residuals"][i, j]


def slope(shared, own, i, j, category=None):
    total = dot(own["slope_taste"][i], shared["slope_loading"][j] if "slope_loading" in shared else 1)
    pooled = {"slope_overall": 0, "slope_own": j, "slope_category": category}
    return total + sum(shared[name][row, 0] for name, row in pooled.items() if name in shared)


def item_log_likelihood(tables, design, ids, shared, own, observed):
    settings = design.settings.item
    rows, occasions = training_shelves(tables, design)
    term, total = price_terms(rows, settings), 0
    for (household, _, c), offered in occasions:
        if any(row.bought for row in offered):
            i, utilities = ids.index(household), []
            for row in offered:
                sensitivity = slope(shared, own, i, row.j, c)
                sensitivity = softplus(sensitivity) if settings.bounded_slope else sensitivity
                utilities.append(level(shared, own, observed, i, row.j) - sensitivity * term(row.j, row.price))
            chosen = [row.bought for row in offered].index(True)
            total = total + utilities[chosen] - torch.stack(utilities).exp().sum().log()
    return total


def category_log_likelihood(tables, design, ids, shared, own, observed, tastes):
    """`tastes` are the item stage's."""
    settings = design.settings.category
    rows, occasions = training_shelves(tables, design)
    term, total = price_terms(rows, design.settings.item), 0
    appeal = tastes.level + tastes.variance / 2
    trips = tables["trips"].query("split == 'train'")
    open_trips = rows.drop_duplicates(["household_id", "date", "c"]).groupby("c").size()
    offered_share = rows.groupby(["c", "j"]).size() / open_trips

    def tuesday(date):
        return date - datetime.timedelta(days=(date.weekday() - 1) % 7)

    weeks = sorted(set(map(tuesday, trips.date)))
    for (household, date, c), offered in occasions:
        i = ids.index(household)
        value = sum((appeal[i, row.j] - tastes.slope[i, row.j] * term(row.j, row.price)).exp() for row in offered).log()
        if settings.centre:
            # Prices are centred too, so the price term is zero at the reference.
            value = value - sum(share * appeal[i, j].exp() for j, share in offered_share[c].items()).log()
        nesting = slope(shared, own, i, c)
        utility = (
            level(shared, own, observed, i, c) + (nesting.sigmoid() if settings.bounded_slope else nesting) * value
        )
        utility = utility + dot(shared["week_loading"][c], shared["week_factor"][weeks.index(tuesday(date))])
        buys = (utility + shared["weekday_effect"][c, date.weekday()]).sigmoid()
        total = total + (buys if any(row.bought for row in offered) else 1 - buys).log()
    return total
