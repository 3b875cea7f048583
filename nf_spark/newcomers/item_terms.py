"""New items in Nested Factorization: a Gaussian for each item-side term, as in BEMB's obs2prior."""

import numpy as np
import pyarrow as pa
import torch

from nf_spark.estimators.folder import Tensors, as_lists, flattened, owners, under
from nf_spark.estimators.situation import Situation
from nf_spark.model.formula import Formula
from nf_spark.model.item_stage import OFF_SALE, ItemStage
from nf_spark.model.store import fill_stage, read_households
from nf_spark.model.term import Axis
from nf_spark.model.utility import log_mean_exp, utility
from nf_spark.newcomers.launch import Launch, fitted_items, intercepts_for
from nf_spark.panel.shard import spans


def with_item_terms(launch: Launch) -> Tensors:
    """The model's tensors, with rows for the new items.

    The intercept's mean is solved for last. A prediction adds half of the variance to the level, and a new item has
    far more variance than one that households have tried, so the regression's own mean would sell too much.
    """
    tensors, fitted = dict(launch.model.tensors), fitted_items(launch.model)
    odds, spread = launch.popularity
    for term in (name for name, one in Formula(launch.design, "item").shared.items() if one.axis is Axis.OPTION):
        old = under(term, under("item", tensors))
        if term == "intercept" or not old["mean"].size:
            mean, variance = np.zeros(1), np.array([spread])
        else:
            mean, variance = launch.prior(old["mean"])
        # The regression saw posterior means. The terms themselves vary about those.
        variance = variance + np.exp(2 * old["log_std"][fitted]).mean(0)
        new = {"mean": mean, "log_std": np.log(variance) / 2, "prior_variance": old["prior_variance"][0]}
        tensors |= {f"item.{term}.{part}": launch.merged(old[part], values) for part, values in new.items()}
    tensors["item.intercept.mean"][launch.new_places, 0] = intercepts_for(
        odds, _lead(launch, tensors), launch.demand[0]
    )
    return tensors


def renumbered(launch: Launch, households: pa.Table) -> pa.Table:
    """Stored households, with their purchases in the larger catalogue's numbers."""
    offsets = np.searchsorted(owners(households, "item.bought"), np.arange(len(households) + 1))
    bought = as_lists(launch.old_places[flattened(households, "item.bought")], offsets)
    return households.set_column(households.column_names.index("item.bought"), "item.bought", bought)


def _lead(launch: Launch, tensors: Tensors) -> np.ndarray:
    """[households, new] Each new item's utility less the inclusive value of the fitted items, at usual prices."""
    stage, ids = ItemStage(launch.design, torch.float64), launch.sample[0]
    fill_stage(stage, tensors)
    new, unfitted = launch.new_places, torch.from_numpy(~launch.merged(fitted_items(launch.model), False))
    price, day = launch.design.reference.price, launch.design.reference.weeks[-1]
    lead, x = np.empty((len(ids), len(new))), stage.x(price, price > 0)
    for rows in spans(len(ids), len(price)):
        tastes = stage.tastes(read_households(stage, renumbered(launch, launch.model.households.take(ids[rows]))))
        if launch.model.has_history:
            tastes = tastes.plus(stage.trip_level(Situation.on_one_shelf(ids[rows], day, price, price > 0)))
        utilities = utility(log_mean_exp(tastes.level, tastes.variance), tastes.slope, x)
        _, value = stage.softmax(utilities.masked_fill(unfitted, OFF_SALE))
        lead[rows] = utilities.numpy()[:, new] - value.numpy()[:, launch.category]
    return lead
