"""From the lines of some receipts to trips, and back."""

import numpy as np
import pandas as pd

from nf_spark.panel.calendar import TRAIN
from nf_spark.panel.shard import Shard, Trips

_TRIP = ["household_id", "day"]


def lines_of(shard: Shard) -> pd.DataFrame:
    """The inverse of `shard_of`."""
    trips, empty = shard.trips, np.flatnonzero(shard.trips.basket_size == 0)
    trip, none = np.append(trips.buyer, empty), np.full(len(empty), -1)
    by_trip = {"household_id": shard.ids_of(trips), "day": trips.day, "zone": trips.zone, "split": trips.split}
    lines = pd.DataFrame({name: values[trip] for name, values in by_trip.items()})
    return lines.assign(item=np.append(trips.item, none), quantity=np.append(trips.units, np.ones(len(empty))))


def shard_of(lines: pd.DataFrame, household_ids: np.ndarray) -> Shard:
    """`lines` has household_id, day, and the zone, item and quantity as numbers. An item of -1 is only a visit.

    A household's day is one trip, in the zone of its first line. The quantities of an item on a trip add up.
    `household_ids` has those of the lines, and may have others, which made no trip. Without the column
    split, all are training trips.
    """
    trips, ids = lines.drop_duplicates(_TRIP).set_index(_TRIP).sort_index(), np.unique(household_ids)
    bought = lines[lines.item >= 0].groupby([*_TRIP, "item"], as_index=False).quantity.sum()
    found = Trips(
        household=pd.Index(ids).get_indexer(trips.index.get_level_values("household_id")),
        day=trips.index.get_level_values("day").to_numpy(np.int64),
        zone=trips.zone.to_numpy(np.int64),
        split=trips.split.to_numpy(np.int64) if "split" in trips else np.full(len(trips), TRAIN),
        basket_size=bought.groupby(_TRIP).size().reindex(trips.index, fill_value=0).to_numpy(np.int64),
        item=bought.item.to_numpy(np.int64),
        quantity=bought.quantity.to_numpy(np.float32),
    )
    return Shard(pd.DataFrame({"household_id": ids}), found)
