"""A few representative households, whose mean prediction is used for one that the model does not know."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import sparse

from nf_spark.estimators.situation import Situation
from nf_spark.panel.aisle import aisles
from nf_spark.panel.shard import spans

if TYPE_CHECKING:
    from nf_spark.estimators.estimator import Estimator

SIZE = 128
CANDIDATES = 2048
# A large catalogue has fewer candidates, so that candidates times items stay near this.
_MAX_CELLS = 2**29
# Beyond this many, neighbouring options are matched by their sum.
_MAX_OPTIONS = 2048


def candidates(household_id: np.ndarray, trips: np.ndarray, items: int = 1) -> np.ndarray:
    """The rows of some households with trips, sampled by a hash of the id, so that their order does not matter."""
    order = np.argsort(pd.util.hash_array(household_id), kind="stable")
    return order[trips[order] > 0][: np.clip(_MAX_CELLS // items, 2 * SIZE, CANDIDATES)]


def profiles(model: "Estimator", ids: np.ndarray, day: int, price: np.ndarray, fitted: np.ndarray) -> np.ndarray:
    """[households, options] The moments to match: predictions with the `fitted` items on offer at `price` [items]."""
    catalogue, available = model.catalogue, (price > 0) & fitted
    of_category, of_item = _options(np.ones(len(catalogue.categories), bool)), _options(fitted)
    category, item = (np.zeros((len(ids), options.shape[1])) for options in (of_category, of_item))
    for categories in aisles(catalogue):
        part, items = model.within(categories), catalogue.items_in(categories)
        for rows in spans(len(ids), len(part.items)):
            found = part.probabilities(Situation.on_one_shelf(ids[rows], day, price[items], available[items]))
            category[rows] += found.category @ of_category[categories]
            item[rows] += found.item @ of_item[items]
    return np.hstack([category.sum(1, keepdims=True), category, item])


def _options(counted: np.ndarray) -> sparse.csr_array:
    """[items or categories, options] 1 for the option to which each that is `counted` adds."""
    (rows,) = counted.nonzero()
    option = np.arange(len(rows)) // (1 + len(rows) // _MAX_OPTIONS)
    return sparse.csr_array((np.ones(len(rows)), (rows, option)), (len(counted), option[-1] + 1))


def representatives(profiles: np.ndarray, trips: np.ndarray) -> np.ndarray:
    """The rows whose plain mean is close to the mean of all, weighted by `trips`.

    Each pick most lowers the chi-squared distance between the two (kernel herding). A random sample of this size
    has too few buyers of the rarer items.
    """
    target = trips @ profiles / trips.sum()
    scaled = (profiles - target) / np.sqrt(target.clip(min=1e-12))
    cost, chosen = np.square(scaled).sum(1) / 2, []
    for _ in range(min(SIZE, len(profiles))):
        chosen.append(row := int(cost.argmin()))
        cost += scaled @ scaled[row]
        cost[row] = np.inf
    return np.array(chosen)
