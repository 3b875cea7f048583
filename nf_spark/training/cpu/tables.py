"""Drawing and updating a table's rows in place, in one sweep each."""

import math

import numpy as np
import torch
from torch import Tensor

from nf_spark.simd.functions import exp
from nf_spark.simd.lanes import WIDTH, filled, inlined, kernel, load, prefetch, sqrt, store
from nf_spark.simd.noise import normal
from nf_spark.training.engine import Noise, WorkingTable
from nf_spark.training.tables import BETA2, EPSILON, AdamStep, ParameterTable
from nf_spark.training.threads import Threads

# How many rows ahead a scattered row is prefetched.
_AHEAD = 8


class HostTable(WorkingTable):
    """Work on all rows is split among the threads. Some rows may be drawn from any thread, so those are not."""

    def __init__(self, table: ParameterTable, threads: Threads) -> None:
        self._table, self._threads, self._all = table, threads, np.arange(len(table))
        self._columns = np.flatnonzero(table.free).astype(np.uint64)

    def draw(self, noise: Noise, sign: float = 1.0, rows: np.ndarray | None = None) -> None:
        table = self._table

        def draw(rows: np.ndarray) -> None:
            _draw(table.parameters, table.free, rows, noise, sign, table.draw)

        if isinstance(noise, np.ndarray):
            table.draw[:] = table.parameters[0] + sign * np.exp(table.parameters[1]) * table.free * noise
        else:
            self._threads.over_rows(draw, self._all, table.width) if rows is None else draw(rows)

    def update(self, adam: AdamStep, rows: np.ndarray | None = None) -> None:
        table = self._table
        state = table.parameters, table.moments, table.decay, table.updated, table.draw, table.gradient
        precision = table.free / table.prior

        def update(rows: np.ndarray) -> None:
            _update(*state, precision, table.free, rows, table.owned.step, *adam)

        self._threads.over_rows(update, self._all if rows is None else rows, table.width)

    def draws_of(self, rows: np.ndarray) -> Tensor:
        return self._packed(self._table.draw, rows, False)

    def pop_gradients(self, rows: np.ndarray) -> Tensor:
        return self._packed(self._table.gradient, rows, True)

    def _packed(self, values: np.ndarray, rows: np.ndarray, clear: bool) -> Tensor:
        _pack(values, rows, self._columns, clear, out := np.empty((len(rows), len(self._columns)), np.float32))
        return torch.from_numpy(out)

    def set_draws(self, rows: np.ndarray, values: Tensor) -> None:
        _unpack(values.numpy(), rows, self._columns, False, self._table.draw)

    def add_gradients(self, rows: np.ndarray, values: Tensor) -> None:
        _unpack(values.numpy(), rows, self._columns, True, self._table.gradient)


@inlined
def _prefetch_ahead(values: np.ndarray, rows: np.ndarray, n: int) -> None:
    width = values.shape[1]
    for column in range(0, width, WIDTH):
        prefetch(values, rows[min(n + _AHEAD, len(rows) - 1)] * width + column)


@kernel
def _pack(values: np.ndarray, rows: np.ndarray, columns: np.ndarray, clear: bool, out: np.ndarray) -> None:
    width = values.shape[1]
    for n, row in enumerate(rows):
        _prefetch_ahead(values, rows, n)
        for place in range(np.uint64(len(columns))):
            out[np.uint64(n), place] = values[np.uint64(row), columns[place]]
        for column in range(0, width * clear, WIDTH):
            store(values, row * width + column, filled(0.0))


@kernel
def _unpack(values: np.ndarray, rows: np.ndarray, columns: np.ndarray, add: bool, out: np.ndarray) -> None:
    for n, row in enumerate(rows):
        _prefetch_ahead(out, rows, n)
        target, source = out[np.uint64(row)], values[np.uint64(n)]
        for place in range(np.uint64(len(columns))):
            target[columns[place]] = target[columns[place]] + source[place] if add else source[place]


@kernel
def _draw(parameters: np.ndarray, free: np.ndarray, rows: np.ndarray, key: int, sign: float, out: np.ndarray) -> None:
    width = len(free)
    for row in rows:
        for column in range(0, width, WIDTH):
            at = row * width + column
            std = exp(load(parameters, out.size + at)) * load(free, column)
            store(out, at, load(parameters, at) + sign * std * normal(key, at))


@kernel
def _update(
    parameters: np.ndarray,
    moments: np.ndarray,
    decay: np.ndarray,
    updated: np.ndarray,
    draw: np.ndarray,
    gradient: np.ndarray,
    precision: np.ndarray,
    free: np.ndarray,
    rows: np.ndarray,
    owners: int,
    step: int,
    steps_per_pass: int,
    size: float,
    beta1: float,
) -> None:
    width = len(free)
    for n, row in enumerate(rows):
        own, following = row // owners, rows[min(n + 1, len(rows) - 1)] // owners
        waited, updated[own] = step - updated[own], step
        decay[own, 0] *= beta1
        decay[own, 1] *= BETA2
        length = size * math.sqrt(min(waited, 1 / (1 - BETA2)) * (1 - decay[own, 1])) / (1 - decay[own, 0])
        weight = waited / steps_per_pass
        for column in range(0, width, WIDTH):
            for part in range(4):
                prefetch(moments, 4 * (following * width + column) + part * WIDTH)
            at, pull = row * width + column, weight * load(precision, column)
            mean, log_std, found = load(parameters, at), load(parameters, draw.size + at), load(gradient, at)
            store(gradient, at, load(free, column) * 0)
            by_log_std = found * (load(draw, at) - mean) + weight - pull * exp(2 * log_std)
            for part, (value, slope) in enumerate(((mean, found - pull * mean), (log_std, by_log_std))):
                first_at, slope = (4 * own + 2 * part) * width + column, slope * load(free, column)
                first = beta1 * load(moments, first_at) + (1 - beta1) * slope
                second = BETA2 * load(moments, first_at + width) + (1 - BETA2) * slope * slope
                store(moments, first_at, first)
                store(moments, first_at + width, second)
                store(parameters, part * draw.size + at, value + length * first / (sqrt(second) + EPSILON))
