"""Independent Gaussians in rows, with their optimiser. A row is drawn, and later updated, in one sweep each."""

import math
from collections.abc import Callable

import numpy as np

from nf_spark.model.variational import Gaussians
from nf_spark.simd.functions import exp, normal
from nf_spark.simd.lanes import WIDTH, kernel, load, padded, prefetch, sqrt, store, zeros
from nf_spark.simd.scalar import MAX_UTILITY

Allocate = Callable[..., np.ndarray]

_SECOND_MOMENT = 0.99


class Table:
    """`places` says which columns each term has. The others keep the means that they are given, and have no spread.

    `parameters` [2, rows, width] holds means and logs of standard deviations, and `prior` [width] variances. `draw` and
    the log-likelihood's `gradient` at it are [rows, width]. An update uses up the gradient.
    """

    def __init__(self, rows: int, width: int, places: dict[str, slice], allocate: Allocate = zeros) -> None:
        self.places, self.width = places, padded(width)
        self.parameters, self._moments = allocate(2, rows, self.width), allocate(rows, 4, self.width)
        self.draw, self.gradient = allocate(rows, self.width), allocate(rows, self.width)
        self.prior, self._free = zeros(self.width) + 1, zeros(self.width)
        for place in places.values():
            self._free[place] = 1
        # By row: the step of its last update, and what Adam's two averages still lack of their full weight.
        self.updated, self._lacking = allocate(rows, dtype=np.int64), allocate(rows, 2)
        self._lacking += 1

    def __len__(self) -> int:
        return len(self.updated)

    def term(self, values: np.ndarray, name: str) -> np.ndarray:
        """A view of [..., rows, width] as the term's matrix."""
        return values[..., self.places[name]]

    def read(self, posterior: Gaussians) -> None:
        priors = posterior.unpack(posterior.prior_variance)
        for name, place in self.places.items():
            for values, terms in zip(self.parameters, (posterior.means, posterior.log_stds), strict=True):
                self.term(values, name)[:] = terms[name].numpy()
            if len(priors[name]):
                self.prior[place] = priors[name][0].numpy()

    def write(self, posterior: Gaussians) -> None:
        priors = posterior.unpack(posterior.prior_variance)
        for name, place in self.places.items():
            for values, terms in zip(self.parameters, (posterior.means, posterior.log_stds), strict=True):
                terms[name].numpy()[:] = self.term(values, name)
            priors[name].numpy()[:] = self.prior[place][: priors[name].shape[1]]

    def sample(self, rows: np.ndarray, key: int, sign: float = 1.0) -> None:
        _sample(self.parameters, self._free, rows, key, sign, self.draw)

    def update(self, rows: np.ndarray, step: int, steps_per_pass: int, size: float, momentum: float) -> None:
        """Adam's step up the ELBO. The prior counts for the steps since the row's last update, and so once per pass."""
        state = self.parameters, self._moments, self._lacking, self.updated
        _update(
            *state, self.draw, self.gradient, 1 / self.prior, self._free, rows, step, steps_per_pass, size, momentum
        )

    @property
    def optimiser(self) -> list[np.ndarray]:
        """Adam's moments as [4, rows, width], and then its counters."""
        return [self._moments.swapaxes(0, 1), self._lacking, self.updated]

    def count_updates(self, updates: int, momentum: float) -> None:
        """Set the counters as if every row had been updated so often, with the same rounding."""
        lacking = np.ones(2, np.float32)
        for _ in range(updates):
            lacking[:] = lacking * np.array([momentum, _SECOND_MOMENT])
        self.updated[:], self._lacking[:] = updates, lacking

    def variances(self) -> np.ndarray:
        found = np.multiply(self.parameters[1], 2, out=zeros(len(self), self.width))
        return np.multiply(np.exp(found, out=found), self._free, out=found)

    def sums(self) -> np.ndarray:
        """[3, width] The sums over rows of the squared means, of the variances and of their logs."""
        sums = np.zeros((3, self.width))
        _add_sums(self.parameters, zeros(3, self.width), sums)
        return sums

    def kl(self, sums: np.ndarray, rows: int | None = None) -> float:
        """`sums` may be over other `rows` with the same prior."""
        (squares, variances, logs), rows = sums, len(self) if rows is None else rows
        # A variance at the exponential's cut-off has overflowed.
        if not variances.max(initial=0) < math.exp(MAX_UTILITY - 1):
            return math.inf
        return float(self._free @ ((squares + variances) / self.prior - logs + rows * (np.log(self.prior) - 1))) / 2


class FlatTable(Table):
    """One term of one column, folded into rows so that no lanes are wasted."""

    def __init__(self, name: str, count: int, allocate: Allocate = zeros) -> None:
        super().__init__(padded(count) // WIDTH, WIDTH, {name: slice(0, WIDTH)}, allocate)
        self._count = count

    def term(self, values: np.ndarray, name: str) -> np.ndarray:
        return values.reshape(-1, 1)[: self._count]


def join_gradients(tables: list[Table]) -> np.ndarray:
    """Move the gradients of tables that have taken no step into one vector, which can be sent as it is."""
    joined, start = zeros(sum(table.gradient.size for table in tables)), 0
    for table in tables:
        table.gradient = joined[start : start + table.gradient.size].reshape(table.gradient.shape)
        start += table.gradient.size
    return joined


@kernel
def _sample(parameters: np.ndarray, free: np.ndarray, rows: np.ndarray, key: int, sign: float, out: np.ndarray) -> None:
    width = len(free)
    for row in rows:
        for column in range(0, width, WIDTH):
            at = row * width + column
            std = exp(load(parameters, out.size + at)) * load(free, column)
            store(out, at, load(parameters, at) + sign * std * normal(key, at))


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


@kernel
def _update(
    parameters: np.ndarray,
    moments: np.ndarray,
    lacking: np.ndarray,
    updated: np.ndarray,
    draw: np.ndarray,
    gradient: np.ndarray,
    precision: np.ndarray,
    free: np.ndarray,
    rows: np.ndarray,
    step: int,
    steps_per_pass: int,
    size: float,
    momentum: float,
) -> None:
    width = len(free)
    for n, row in enumerate(rows):
        following = rows[min(n + 1, len(rows) - 1)]
        waited, updated[row] = step - updated[row], step
        lacking[row, 0] *= momentum
        lacking[row, 1] *= _SECOND_MOMENT
        # Dense Adam would move a row whose gradient is zero in all but one of n steps sqrt(n) times as far, for as
        # long as its second moment remembers.
        length = size * math.sqrt(min(waited, 1 / (1 - _SECOND_MOMENT)) * (1 - lacking[row, 1])) / (1 - lacking[row, 0])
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
                first = momentum * load(moments, first_at) + (1 - momentum) * slope
                second = _SECOND_MOMENT * load(moments, first_at + width) + (1 - _SECOND_MOMENT) * slope * slope
                store(moments, first_at, first)
                store(moments, first_at + width, second)
                store(parameters, part * draw.size + at, value + length * first / (sqrt(second) + 1e-8))
