"""A table on the device: its draws and its Adam steps, as the CPU engine's kernels take them."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from nf_spark.simd.lanes import WIDTH
from nf_spark.simd.noise import INCREMENT, MULTIPLIER, POOL, POOL_SIZE
from nf_spark.training.engine import Noise, WorkingTable
from nf_spark.training.tables import BETA2, EPSILON, AdamStep, ParameterTable
from nf_spark.training.torch.transfers import Transfers


class DeviceNoise:
    """The numbers of `simd.noise`, in wrapping int64 arithmetic."""

    def __init__(self, transfers: Transfers) -> None:
        self._transfers, self._windows = transfers, transfers.upload(POOL).unfold(0, WIDTH, 1)

    def at(self, noise: Noise, rows: Tensor, width: int) -> Tensor:
        """[rows, width] For these rows of a matrix of this width."""
        if isinstance(noise, np.ndarray):
            return self._transfers.upload(noise).view(-1, width).index_select(0, rows)
        index = rows[:, None] * width + torch.arange(0, width, WIDTH, device=rows.device)
        bits = index.view(-1) * int(INCREMENT.view(np.int64)) + noise
        for _ in range(2):
            bits = (bits ^ _high_half(bits)) * int(MULTIPLIER.view(np.int64))
        return self._windows.index_select(0, _high_half(bits) * POOL_SIZE >> 32).view(len(rows), width)


def _high_half(bits: Tensor) -> Tensor:
    return bits >> 32 & 0xFFFFFFFF


class DeviceTable(WorkingTable):
    """`drawn` is the host table's `draw`. The other tensors have its names."""

    def __init__(self, table: ParameterTable, transfers: Transfers, noise: DeviceNoise) -> None:
        self.host, self._transfers, self._noise = table, transfers, noise
        self._arrays = table.parameters, table.moments, table.decay, table.updated
        self.parameters, self.moments, self.decay, self.updated = map(transfers.upload, self._arrays)
        self.drawn, self.gradient, self.free = map(transfers.upload, (table.draw, table.gradient, table.free))
        self._precision = transfers.upload(table.free / table.prior)

    def download(self) -> Callable[[], None]:
        tensors = self.parameters, self.moments, self.decay, self.updated
        return self._transfers.download(list(zip(tensors, self._arrays, strict=True)))

    def _index(self, rows: np.ndarray | None) -> Tensor:
        return torch.arange(len(self.host), device=self.free.device) if rows is None else self._transfers.upload(rows)

    def draw(self, noise: Noise, sign: float = 1.0, rows: np.ndarray | None = None) -> None:
        index = self._index(rows)
        mean, log_std = self.parameters if rows is None else self.parameters.index_select(1, index)
        drawn = torch.addcmul(
            mean, log_std.exp().mul_(self.free), self._noise.at(noise, index, self.host.width), value=sign
        )
        self.drawn.copy_(drawn) if rows is None else self.drawn.index_copy_(0, index, drawn)

    def update(self, adam: AdamStep, rows: np.ndarray | None = None) -> None:
        whole = [self.parameters.transpose(0, 1), self.moments, self.decay, self.updated, self.gradient]
        if rows is None:
            self._adam(adam, self.drawn, *whole)
            return
        index = self._index(rows)
        indices = [index, *[index // self.host.owned.step] * 3, index]
        parts = [tensor.index_select(0, at) for tensor, at in zip(whole, indices, strict=True)]
        self._adam(adam, self.drawn.index_select(0, index), *parts)
        for tensor, at, part in zip(whole, indices, parts, strict=True):
            tensor.index_copy_(0, at, part)

    def draws_of(self, rows: np.ndarray) -> Tensor:
        return self.drawn.index_select(0, self._index(rows))

    def set_draws(self, rows: np.ndarray, values: Tensor) -> None:
        self.drawn.index_copy_(0, self._index(rows), values)

    def pop_gradients(self, rows: np.ndarray) -> Tensor:
        values = self.gradient.index_select(0, index := self._index(rows))
        self.gradient.index_fill_(0, index, 0)
        return values

    def add_gradients(self, rows: np.ndarray, values: Tensor) -> None:
        self.gradient.index_add_(0, self._index(rows), values)

    def _adam(
        self,
        adam: AdamStep,
        drawn: Tensor,
        parameters: Tensor,
        moments: Tensor,
        decay: Tensor,
        updated: Tensor,
        found: Tensor,
    ) -> None:
        """In place. `parameters` is [rows, 2, width], and `found` the log-likelihood's gradient at the draw."""
        waited, (mean, log_std) = (adam.number - updated).to(drawn.dtype)[:, None], parameters.unbind(1)
        updated.fill_(adam.number)
        # Rounded as on the host, where a resumed fit sets these counters.
        for column, beta in zip(decay.unbind(1), (adam.beta1, BETA2), strict=True):
            column.copy_(column.double() * beta)
        length = adam.size * (waited.clamp(max=1 / (1 - BETA2)) * (1 - decay[:, 1:])).sqrt() / (1 - decay[:, :1])
        pull = (weight := waited / adam.steps_per_pass) * self._precision
        by_log_std = found * (drawn - mean) + weight - pull * (2 * log_std).exp()
        gradient = torch.stack([found - pull * mean, by_log_std], 1).mul_(self.free)
        first, second = (
            moments[:, 0::2].lerp_(gradient, 1 - adam.beta1),
            moments[:, 1::2].lerp_(gradient.square(), 1 - BETA2),
        )
        parameters.addcdiv_(first * length[:, None], second.sqrt().add_(EPSILON))
        found.zero_()
