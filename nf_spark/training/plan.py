"""Dividing a panel: shards among workers, a worker's households among the steps of a pass, and options into samples."""

import logging
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from nf_spark.errors import NFSparkError
from nf_spark.panel.calendar import TRAIN
from nf_spark.panel.read import Panel
from nf_spark.panel.shard import BLOCK_CELLS, Shard
from nf_spark.settings.model import ModelSettings, SampleSize, TrainSettings

log = logging.getLogger(__name__)

# A small panel still takes several steps per pass, or the shared terms would hardly move.
_MIN_STEPS = 8
_SLOW_STEPS = 1000
# The least that a worker's sampled step has for each item of the catalogue: alone, and where rows are exchanged.
_PURCHASES_PER_ITEM, _PURCHASES_PER_SENT_ITEM = 0.5, 1.0
# Up to this many training trips times items, nothing is sampled unless the settings ask for it.
_EXACT_CELLS = 4e9
# How many times the work a cell is with the features of purchase history.
_HISTORY_COST = 16
# Two short of a multiple of 16 leaves room in the kernels' vectors for the items that were bought.
_SAMPLED_ITEMS, _SAMPLED_CATEGORIES = 30, 128
# With history a sample is kept, so its error does not average out. Up to this many categories it also saves little.
_FEW_CATEGORIES = 3 * _SAMPLED_CATEGORIES
# A worker reads its shards in bundles of about this many purchases.
BUNDLE_PURCHASES = 2**21


@dataclass(frozen=True)
class Plan:
    """Every worker takes `steps` steps per pass, whatever it holds, or the collectives would hang.

    A sample's size is None where nothing is left out. Without `exact_values`, inclusive values come from an index.
    """

    shards: list[list[int]]
    steps: int
    sampled_items: int | None = None
    sampled_categories: int | None = None
    exact_values: bool = True

    @property
    def sampled(self) -> bool:
        return bool(self.sampled_items or self.sampled_categories)


def load_of(panel: Panel, shards: list[int], count: str) -> int:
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
        min(shards, key=lambda assigned: (load_of(panel, assigned, "train_trips"), len(assigned))).append(shard)
    return [sorted(assigned) for assigned in shards]


def plan_for(panel: Panel, model: ModelSettings, train: TrainSettings) -> Plan:
    shards, (items, categories) = deal_shards(panel, train.workers), _samples(panel, model, train)
    exact_values = not (model.category.centre and (items or categories))
    # A step meets most of a large catalogue on every worker, and must have the purchases there to repay that.
    per_item = _PURCHASES_PER_ITEM if train.workers == 1 else _PURCHASES_PER_SENT_ITEM * train.workers
    repaid = panel.total("train_purchases") / len(panel.items) / per_item if items or categories else math.inf
    steps = max(_MIN_STEPS, math.ceil(min(panel.total("train_trips") / model.batch_trips, repaid)))
    if exact_values:
        widths = {"households": len(panel.items), "train_trips": len(panel.catalogue.categories)}
        cells = max(load_of(panel, own, count) * width for own in shards for count, width in widths.items())
        steps = max(steps, math.ceil(cells / BLOCK_CELLS))
        if items and steps > _SLOW_STEPS:
            log.warning("Without model.category.centre a pass takes %d steps. Prefer the default preset.", steps)
    elif items is None:
        widest = max(load_of(panel, own, "households") for own in shards) * int(panel.catalogue.widths.max())
        steps = max(steps, math.ceil(widest / BLOCK_CELLS))
    return Plan(shards, steps, items, categories, exact_values)


def _samples(panel: Panel, model: ModelSettings, train: TrainSettings) -> tuple[int | None, int | None]:
    if isinstance(train.sampled_categories, int) and not model.category.centre:
        raise NFSparkError("train.sampled_categories needs model.category.centre, which the default preset has.")
    trips, widths = panel.total("train_trips"), panel.catalogue.widths
    large = trips * len(panel.items) * (_HISTORY_COST if model.item.history is True else 1) > _EXACT_CELLS

    def size(setting: SampleSize, usual: int, options: int) -> int | None:
        if setting == "auto" and large:
            setting = usual
        return setting if isinstance(setting, int) and setting < options else None

    items = size(train.sampled_items, _SAMPLED_ITEMS, widths.max())
    categories = size(train.sampled_categories, _SAMPLED_CATEGORIES, len(widths))
    if train.sampled_categories == "auto" and model.category.history is True and len(widths) <= _FEW_CATEGORIES:
        categories = None
    return items, categories if model.category.centre else None


def read_blocks(panel: Panel, shards: list[int], steps: int) -> Iterator[tuple[list[int], list[Shard]]]:
    """Bundles of a worker's shards, each with the blocks into which it is dealt. There are `steps` blocks in all."""
    count = min(math.ceil(load_of(panel, shards, "train_purchases") / BUNDLE_PURCHASES) or 1, len(shards), steps)
    for bundle, own in zip(np.array_split(shards, count), np.array_split(range(steps), count), strict=True):
        yield bundle.tolist(), deal_blocks(panel.read_shards(bundle.tolist()), len(own))


def deal_blocks(shard: Shard, steps: int) -> list[Shard]:
    """Deal households out from the busiest down, so that the blocks are alike. A block may be empty."""
    trips = np.bincount(shard.trips.in_split(TRAIN).household, minlength=len(shard.households))
    busiest = np.argsort(-trips, kind="stable")
    return [shard.take(busiest[step::steps]) for step in range(steps)]
