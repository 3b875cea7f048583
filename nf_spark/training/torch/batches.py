"""A sampler's batch on the device, in tiles of 16 cells that each belong to one group."""

import numpy as np
from torch import Tensor

from nf_spark.panel.shard import ranges
from nf_spark.simd.lanes import WIDTH
from nf_spark.training.sampling.batches import Batch
from nf_spark.training.torch.transfers import Transfers


class DeviceBatch:
    """`used` lists the options, and `option` [tiles, 16] holds places in that list.

    `household`, `group` and `exposure` are [tiles], and `weight` and `offered` [tiles, 16]. `x` is [lines, 16], and NaN
    off sale. A line belongs to a `tile` and an `occasion`, and may have a calendar `slot`. `chosen`
    [purchases] holds places in the flattened `x`.
    """

    def __init__(self, batch: Batch, transfers: Transfers) -> None:
        def index(values: np.ndarray) -> Tensor:
            return transfers.upload(values.astype(np.int64, copy=False))

        def tiled(values: np.ndarray) -> Tensor:
            return transfers.upload(values).view(-1, WIDTH)

        self.host, groups, cells = batch, batch.groups, batch.cells
        self.groups, self.occasions = len(groups.family), len(groups.day)
        group, place = (
            np.arange(self.groups).repeat(np.diff(cells.start) // WIDTH),
            np.zeros(batch.span.stop - batch.span.start, np.int64),
        )
        place[batch.used - batch.span.start] = np.arange(len(batch.used))
        # Padding has option 0, which may lie before the span. It weighs nothing.
        self.used, self.option = index(batch.used), tiled(place.take(cells.option - batch.span.start, mode="clip"))
        self.group, self.household = index(group), index(groups.household[group])
        self.exposure = transfers.upload(groups.exposure[group].astype(np.float32))
        self.weight, self.offered = tiled(cells.weight), tiled(cells.offered)
        self.stored, self.pair = index(batch.stored), index(batch.pair)
        if len(batch.x):
            first, size = (values // WIDTH for values in batch.occasion_cells())
            occasion, x = np.arange(self.occasions).repeat(size), tiled(batch.x)
            self.tile, self.occasion, self.chosen = index(ranges(first, size)), index(occasion), index(batch.chosen())
            self.slot, self.chosen_weight = (
                index(batch.slot[occasion] if len(batch.slot) else batch.slot),
                transfers.upload(batch.chosen_weight),
            )
            self.x = x
            self.covariates = transfers.upload(batch.covariates).view(len(batch.covariates), *x.shape)

    def by_line(self, by_tile: Tensor) -> Tensor:
        return by_tile.index_select(0, self.tile)

    def by_cell(self, by_used: Tensor) -> Tensor:
        """[tiles, 16, ...] from [used, ...]."""
        return by_used.index_select(0, self.option.view(-1)).unflatten(0, (-1, WIDTH))

    def by_group(self, values: Tensor) -> Tensor:
        """[groups] The weighted sums of [tiles, 16]."""
        return values.new_zeros(self.groups).index_add_(0, self.group, (values * self.weight).sum(1))
