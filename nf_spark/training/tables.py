"""Independent Gaussians in rows, with Adam's state. They live on the host, in the same form for both engines."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from nf_spark.model.variational import Gaussians
from nf_spark.simd.functions import exp
from nf_spark.simd.lanes import WIDTH, kernel, load, padded, store, zeros
from nf_spark.simd.scalar import MAX_EXPONENT

Allocate = Callable[..., np.ndarray]

BETA2, EPSILON = 0.99, 1e-8


class AdamStep(NamedTuple):
    """A step up the ELBO. A row's prior counts for the steps since its last update, and so once per pass.

    A row that has waited n steps moves sqrt(n) times as far, as it would in dense Adam with zero gradients between,
    for as long as the second moment remembers.
    """

    number: int
    steps_per_pass: int
    size: float
    beta1: float


class ParameterTable:
    """`places` says which columns each latent has. The others are data: they keep their means, and have no variance.

    `parameters` [2, rows, width] holds means and log standard deviations, and `prior` [width] variances. `free` [width]
    is 1 in the latents' columns. `draw` and the log-likelihood's `gradient` at it are [rows, width]. `moments`
    [rows, 4, width] has Adam's first and second for the means, and then for the log standard deviations.
    """

    def __init__(self, rows: int, width: int, places: dict[str, slice], allocate: Allocate = zeros) -> None:
        self.places, self.width = places, padded(width)
        self.parameters, self.moments = allocate(2, rows, self.width), allocate(rows, 4, self.width)
        self.draw, self.gradient = allocate(rows, self.width), allocate(rows, self.width)
        self.prior, self.free = zeros(self.width) + 1, zeros(self.width)
        for place in places.values():
            self.free[place] = 1
        # By row: the step of its last update, and beta1^t and beta2^t, for bias correction.
        self.updated, self.decay = allocate(rows, dtype=np.int64), allocate(rows, 2)
        self.decay += 1
        self.owned = slice(0, None, 1)

    def keep_state_of(self, rank: int, workers: int) -> None:
        """Before any update: keep Adam's state for the `owned` rows alone. That of row r is then at r // workers."""
        self.owned = slice(rank, None, workers)
        count = len(range(len(self))[self.owned])
        self.moments, self.decay = zeros(count, 4, self.width), self.decay[:count].copy()
        self.updated = self.updated[:count].copy()

    def __len__(self) -> int:
        return len(self.draw)

    def latent(self, values: np.ndarray, name: str) -> np.ndarray:
        """A view of [rows, width] as the latent's matrix."""
        return values[:, self.places[name]]

    def read(self, posterior: Gaussians) -> None:
        priors = posterior.unpack(posterior.prior_variance)
        for name, place in self.places.items():
            for values, found in zip(self.parameters, (posterior.means, posterior.log_stds), strict=True):
                self.latent(values, name)[:] = found[name].numpy()
            if len(priors[name]):
                self.prior[place] = priors[name][0].numpy()

    def write(self, posterior: Gaussians) -> None:
        priors = posterior.unpack(posterior.prior_variance)
        for name, place in self.places.items():
            for values, found in zip(self.parameters, (posterior.means, posterior.log_stds), strict=True):
                found[name].numpy()[:] = self.latent(values, name)
            priors[name].numpy()[:] = self.prior[place]

    def count_updates(self, updates: int, beta1: float) -> None:
        """Set the counters as if every row had been updated so often, with the same rounding."""
        decay = np.ones(2, np.float32)
        for _ in range(updates):
            decay[:] = decay * np.array([beta1, BETA2])
        self.updated[:], self.decay[:] = updates, decay

    def variances(self) -> np.ndarray:
        found = np.multiply(self.parameters[1], 2, out=zeros(len(self), self.width))
        return np.multiply(np.exp(found, out=found), self.free, out=found)

    def sums(self) -> np.ndarray:
        """[3, width] The sums over rows of the squared means, of the variances and of their logs."""
        sums = np.zeros((3, self.width))
        _add_sums(self.parameters, zeros(3, self.width), sums)
        return sums

    def kl(self, sums: np.ndarray, rows: int | None = None) -> float:
        """`sums` may be over other `rows` with the same prior."""
        (squares, variances, logs), rows = sums, len(self) if rows is None else rows
        # A variance at the exponential's cut-off has overflowed.
        if not variances.max(initial=0) < math.exp(MAX_EXPONENT - 1):
            return math.inf
        return float(self.free @ ((squares + variances) / self.prior - logs + rows * (np.log(self.prior) - 1))) / 2


class PairTable(ParameterTable):
    """One latent of one column, wrapped into rows so that no SIMD lanes are wasted. Its `prior` is [1]."""

    def __init__(self, name: str, count: int, allocate: Allocate = zeros) -> None:
        super().__init__(padded(count) // WIDTH, WIDTH, {name: slice(0, WIDTH)}, allocate)
        self._count, self.prior = count, self.prior[:1]

    def latent(self, values: np.ndarray, name: str) -> np.ndarray:
        return values.reshape(-1, 1)[: self._count]


@kernel
def _add_sums(parameters: np.ndarray, recent: np.ndarray, sums: np.ndarray) -> None:
    """Single precision would lose a long sum, so `recent` holds only a few rows'."""
    _, rows, width = parameters.shape
    for row in range(rows):
        for column in range(0, width, WIDTH):
            mean, log_std = load(parameters, row * width + column), load(parameters, (rows + row) * width + column)
            for part, value in enumerate((mean * mean, exp(2 * log_std), 2 * log_std)):
                store(recent, part * width + column, load(recent, part * width + column) + value)
        if row % 64 == 63 or row == rows - 1:
            for part in range(3):
                for column in range(width):
                    sums[part, column] += recent[part, column]
                    recent[part, column] = 0
