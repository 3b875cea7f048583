"""The quantity stage's fit on a worker's households, and new households' habits under a fitted one."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pyarrow as pa

from nf_spark.distributed.group import Group
from nf_spark.estimators.design import Design
from nf_spark.estimators.folder import Tensors
from nf_spark.model.quantity_stage import COUNTED, ITEMS, REGRESSIONS, WEIGHED, QuantityPosterior
from nf_spark.panel.calendar import TRAIN
from nf_spark.panel.market import Market
from nf_spark.panel.shard import Shard, Trips
from nf_spark.training.arrays import ArrayStore
from nf_spark.training.quantities.credibility import Level
from nf_spark.training.quantities.measures import measures_of
from nf_spark.training.quantities.observations import buying_trips_of, lines_of, runs_of
from nf_spark.training.quantities.regression import HouseholdRows, fit_regression
from nf_spark.training.sampling.category_offers import OfferIndex

# Blocks are joined into parts of about this many purchases, since each part costs a loop over its categories.
_PART_PURCHASES = 2**18


def fit_quantities(
    design: Design, market: Market, offers: OfferIndex, blocks: list[Shard], group: Group, arrays: ArrayStore
) -> tuple[Tensors, list[dict[str, pa.Array]]]:
    """From training trips alone: the shared tensors, and each block's columns of the household file."""
    catalogue, (sizes, parts) = design.catalogue, zip(*_parts(blocks, arrays), strict=True)
    measures = measures_of(list(parts), catalogue, group)
    tensors = {"quantity.limit": measures.limit, "quantity.left_out": measures.left_out}
    columns: dict[str, pa.Array] = {}
    scales = {ITEMS: catalogue.widths > 1, COUNTED: measures.usual_weight == 0, WEIGHED: measures.usual_weight}
    for name, scale in scales.items():
        rows = [
            _kept(_rows(design, market, offers, trips, households, name, ordinary, scale), arrays)
            for trips, households, ordinary in zip(parts, sizes, measures.ordinary, strict=True)
        ]
        category_of = np.arange(len(scale)) if name == ITEMS else catalogue.category_of
        fitted = fit_regression(rows, scale.astype(float), category_of, group)
        tensors |= fitted.tensors(name)
        habits = [own.columns(name, fitted) for own in rows]
        columns |= {column: pa.concat_arrays([own[column] for own in habits]) for column in habits[0]}
        del rows
    edges = np.cumsum([0, *(len(block.households) for block in blocks)]).tolist()
    return tensors, [{name: values[start:stop] for name, values in columns.items()} for start, stop in pairwise(edges)]


def fold_in_habits(
    design: Design, tensors: Tensors, market: Market, offers: OfferIndex, shard: Shard
) -> dict[str, pa.Array]:
    """The habits of the shard's households, from their training trips. Trips without quantities tell only of items."""
    trips = shard.trips.in_split(TRAIN)
    columns: dict[str, pa.Array] = {}
    ordinary = (trips.units > 0) & (trips.units <= tensors["quantity.limit"][trips.item]) & (len(trips.quantity) > 0)
    for name in REGRESSIONS:
        fitted = QuantityPosterior.stored(name, tensors)
        rows = _rows(design, market, offers, trips, len(shard.households), name, ordinary, fitted.scale)
        columns |= rows.columns(name, fitted)
    return columns


def _parts(blocks: list[Shard], arrays: ArrayStore) -> Iterator[tuple[int, Trips]]:
    """The number of households and the training trips of each run of blocks."""
    for _, own in runs_of(np.cumsum([len(block.trips.item) for block in blocks]) // _PART_PURCHASES):
        joined = Shard.joined([Shard(block.households[[]], block.trips.in_split(TRAIN)) for block in blocks[own]])
        yield len(joined.households), arrays.keep_fields(joined.trips)


def _rows(
    design: Design,
    market: Market,
    offers: OfferIndex,
    trips: Trips,
    households: int,
    regression: str,
    ordinary: np.ndarray,
    scale: np.ndarray,
) -> HouseholdRows:
    """Works on a shallow copy of the trips, so that they do not keep the arrays that are cached on them."""
    if regression == ITEMS:
        return HouseholdRows.of(buying_trips_of(design, offers, replace(trips), scale), households, by_item=False)
    lines = lines_of(design, market, replace(trips), regression, ordinary, scale)
    return HouseholdRows.of(lines, households, by_item=True)


def _kept(own: HouseholdRows, arrays: ArrayStore) -> HouseholdRows:
    levels = [Level(*map(arrays.keep, level)) for level in own.levels]
    return HouseholdRows(arrays.keep_fields(own.rows), levels, arrays.keep(own.cell))
