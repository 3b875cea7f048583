"""Drawing and updating a table's rows in place, in one sweep each."""

import math

import numpy as np

from nf_spark.simd.functions import exp
from nf_spark.simd.lanes import WIDTH, kernel, load, prefetch, sqrt, store
from nf_spark.simd.noise import normal
from nf_spark.training.engine import Noise, WorkingTable
from nf_spark.training.tables import BETA2, EPSILON, AdamStep, ParameterTable
from nf_spark.training.threads import Threads


class HostTable(WorkingTable):
    """Work on all rows is split among the threads. Some rows may be drawn from any thread, so those are not."""

    def __init__(self, table: ParameterTable, threads: Threads) -> None:
        self._table, self._threads, self._all = table, threads, np.arange(len(table))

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
            _update(*state, precision, table.free, rows, *adam)

        self._threads.over_rows(update, self._all if rows is None else rows, table.width)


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
    step: int,
    steps_per_pass: int,
    size: float,
    beta1: float,
) -> None:
    width = len(free)
    for n, row in enumerate(rows):
        following = rows[min(n + 1, len(rows) - 1)]
        waited, updated[row] = step - updated[row], step
        decay[row, 0] *= beta1
        decay[row, 1] *= BETA2
        length = size * math.sqrt(min(waited, 1 / (1 - BETA2)) * (1 - decay[row, 1])) / (1 - decay[row, 0])
        weight = waited / steps_per_pass
        for column in range(0, width, WIDTH):
            for part in range(4):
                prefetch(moments, 4 * (following * width + column) + part * WIDTH)
            at, pull = row * width + column, weight * load(precision, column)
            mean, log_std, found = load(parameters, at), load(parameters, draw.size + at), load(gradient, at)
            store(gradient, at, load(free, column) * 0)
            by_log_std = found * (load(draw, at) - mean) + weight - pull * exp(2 * log_std)
            for part, (value, slope) in enumerate(((mean, found - pull * mean), (log_std, by_log_std))):
                first_at, slope = (4 * row + 2 * part) * width + column, slope * load(free, column)
                first = beta1 * load(moments, first_at) + (1 - beta1) * slope
                second = BETA2 * load(moments, first_at + width) + (1 - BETA2) * slope * slope
                store(moments, first_at, first)
                store(moments, first_at + width, second)
                store(parameters, part * draw.size + at, value + length * first / (sqrt(second) + EPSILON))
