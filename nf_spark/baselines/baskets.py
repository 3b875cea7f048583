"""Trips with several items of a category. As `Probabilities` says, they count for one, picked at random."""

import numpy as np
import pandas as pd

from nf_spark.panel.shard import Trips


def purchase_weights(trips: Trips, category_of: np.ndarray) -> np.ndarray:
    """[purchases] Each one's chance of being picked, so a trip's purchases in a category add up to 1."""
    occasion = pd.factorize(trips.buyer * len(category_of) + category_of[trips.item])[0]
    return 1 / np.bincount(occasion)[occasion]


def picked_purchases(trips: Trips, household_id: np.ndarray, category_of: np.ndarray) -> np.ndarray:
    """[purchases] True for one in each trip and category.

    The pick is a hash of `household_id` [households], the day and the item, so it does not depend on the shards.
    """
    household = pd.util.hash_array(household_id)[trips.household[trips.buyer]]
    draw = pd.util.hash_array(household ^ (trips.day[trips.buyer] * 2**32 + trips.item).astype(np.uint64))
    occasion, distinct = pd.factorize(trips.buyer * len(category_of) + category_of[trips.item])
    highest = np.zeros(len(distinct), np.uint64)
    np.maximum.at(highest, occasion, draw)
    return draw == highest[occasion]
