"""Population purchase rates by item, which the baselines shrink toward."""

from functools import partial

import numpy as np

from nf_spark.baselines.baskets import purchase_weights
from nf_spark.distributed.shards import sum_over_shards
from nf_spark.estimators.design import Design
from nf_spark.panel.calendar import TRAIN
from nf_spark.panel.read import Panel

_PSEUDO_PURCHASES = 0.5


def purchase_rates(panel: Panel, design: Design) -> tuple[np.ndarray, np.ndarray]:
    """[items] The weighted training purchases, and their smoothed rate per trip on which the item was on offer."""
    catalogue, reference = design.catalogue, design.reference
    purchases = sum_over_shards(partial(_purchases, panel), list(panel.shards))
    exposure = panel.total("train_trips") * reference.zone_share @ reference.item_offered
    overall = purchases.sum() / exposure.sum()
    typical = _shrunk(catalogue.by_category(purchases), catalogue.by_category(exposure), overall)
    return purchases, _shrunk(purchases, exposure, typical[catalogue.category_of])


def _purchases(panel: Panel, shard: int) -> np.ndarray:
    trips = panel.read_shards([shard]).trips.in_split(TRAIN)
    return np.bincount(trips.item, purchase_weights(trips, panel.catalogue.category_of), len(panel.items)).astype(float)


def _shrunk(purchases: np.ndarray, exposure: np.ndarray, toward: np.ndarray) -> np.ndarray:
    return (purchases + _PSEUDO_PURCHASES) / (exposure + _PSEUDO_PURCHASES / toward)
