"""From the lines of some receipts to trips."""

import numpy as np
import pandas as pd

from nf_spark.panel.calendar import TRAIN
from nf_spark.panel.shard import Shard, Trips

_TRIP = ["household_id", "day"]


def shard_of(lines: pd.DataFrame, household_ids: np.ndarray) -> Shard:
    """`lines` has household_id, day, and the zone, item and quantity as numbers. An item of -1 is only a visit.

    A household's day is one trip, in the zone of its first line. The quantities of an item on a trip add up.
    `household_ids` has those of the lines, and may have others, which made no trip.
    """
    trips, ids = lines.drop_duplicates(_TRIP).set_index(_TRIP).sort_index(), np.unique(household_ids)
    bought = lines[lines.item >= 0].groupby([*_TRIP, "item"], as_index=False).quantity.sum()
    found = Trips(
        household=pd.Index(ids).get_indexer(trips.index.get_level_values("household_id")),
        day=trips.index.get_level_values("day").to_numpy(np.int64),
        zone=trips.zone.to_numpy(np.int64),
        split=np.full(len(trips), TRAIN),
        basket_size=bought.groupby(_TRIP).size().reindex(trips.index, fill_value=0).to_numpy(np.int64),
        item=bought.item.to_numpy(np.int64),
        quantity=bought.quantity.to_numpy(np.float32),
    )
    return Shard(pd.DataFrame({"household_id": ids}), found)
