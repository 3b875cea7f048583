"""Dividing a panel: shards among workers, and a worker's households among the steps of a pass."""

import math
from dataclasses import dataclass

import numpy as np

from nf_spark.errors import NFSparkError
from nf_spark.panel.calendar import TRAIN
from nf_spark.panel.read import Panel
from nf_spark.panel.shard import BLOCK_CELLS, Shard

# A small panel still takes several steps per pass, or the shared terms would hardly move.
_MIN_STEPS = 8


@dataclass(frozen=True)
class Plan:
    """Every worker takes `steps` steps per pass, whatever it holds, or the collectives would hang."""

    shards: list[list[int]]
    steps: int


def _load(panel: Panel, shards: list[int], count: str) -> int:
    return sum(panel.shards[shard][count] for shard in shards)


def deal_shards(panel: Panel, workers: int) -> list[list[int]]:
    """Each worker's shards, such that all have about as many training trips."""
    if workers > len(panel.shards):
        raise NFSparkError(
            f"The panel has {len(panel.shards)} shards, too few for {workers} workers. "
            "Lower train.workers, or prepare it again with a higher panel.shards."
        )
    shards: list[list[int]] = [[] for _ in range(workers)]
    for shard in sorted(panel.shards, key=lambda shard: -panel.shards[shard]["train_trips"]):
        min(shards, key=lambda assigned: (_load(panel, assigned, "train_trips"), len(assigned))).append(shard)
    return [sorted(assigned) for assigned in shards]


def plan_for(panel: Panel, workers: int, batch_trips: int) -> Plan:
    shards, widths = deal_shards(panel, workers), {"households": panel.items, "train_trips": panel.catalogue.categories}
    cells = max(
        _load(panel, assigned, count) * len(options) for assigned in shards for count, options in widths.items()
    )
    steps = max(_MIN_STEPS, math.ceil(panel.total("train_trips") / batch_trips), math.ceil(cells / BLOCK_CELLS))
    return Plan(shards, steps)


def deal_blocks(shard: Shard, steps: int) -> list[Shard]:
    """Deal households out from the busiest down, so that the blocks are alike. A block may be empty."""
    trips = np.bincount(shard.trips.in_split(TRAIN).household, minlength=len(shard.households))
    busiest = np.argsort(-trips, kind="stable")
    return [shard.take(busiest[step::steps]) for step in range(steps)]
