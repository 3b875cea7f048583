"""The baskets that an item's loyal buyers might take elsewhere, from the receipts."""

from functools import partial

import numpy as np
import pandas as pd

from nf_spark.decisions.outlook.outlook import Outlook
from nf_spark.distributed.shards import sum_over_shards

# A loyal buyer bought the item on at least this many trips, which is at least this share of its lines in the category.
_LEAST_PURCHASES, _LEAST_SHARE = 2, 0.5


def loyal_buyers(outlook: Outlook) -> np.ndarray:
    """[2, items] The loyal households of the past weeks, and the revenue of the whole baskets in which they bought the
    item, scaled to the weeks ahead.
    """
    found = sum_over_shards(partial(_of_group, outlook), range(len(outlook.study.groups)))
    return found * np.array([[1], [outlook.weeks / outlook.past_weeks]])


def _of_group(outlook: Outlook, group: int) -> np.ndarray:
    study = outlook.study
    trips = study.panel.read_shards(study.groups[group]).trips
    trips = trips.take((trips.day >= outlook.first) & (trips.day < outlook.origin))
    item, trip = study.item_number[trips.item], trips.buyer
    price, _ = study.market.at(trips.zone[trip], trips.day[trip], item)
    basket = np.bincount(trip, np.nan_to_num(price) * trips.units, len(trips))[trip]
    keys = {"household": trips.household[trip], "category": study.catalogue.category_of[item], "item": item}
    pairs = pd.DataFrame(keys | {"basket": basket}).groupby(list(keys)).basket.agg(["size", "sum"]).reset_index()
    share = pairs["size"] / pairs.groupby(["household", "category"])["size"].transform("sum")
    loyal = pairs[(pairs["size"] >= _LEAST_PURCHASES) & (share >= _LEAST_SHARE)]
    return np.stack([np.bincount(loyal["item"], by, len(study.catalogue.items)) for by in (None, loyal["sum"])])
