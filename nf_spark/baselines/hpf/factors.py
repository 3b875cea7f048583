"""The Gamma posteriors of HPF (Gopalan, Hofman and Blei), and their coordinate-ascent updates.

    purchases(i, j) ~ Poisson(exposure(i, j) * (theta_i . beta_j + sigma_i . X_j + W_i . rho_j))

An observable is one more factor, known on one side and learned on the other.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.special import digamma

from nf_spark.baselines.baskets import purchase_weights
from nf_spark.baselines.hpf.exposure import Exposure
from nf_spark.panel.market import Market
from nf_spark.panel.shard import Shard, spans

# The shape of the prior on a household's activity and on an item's popularity. Both have mean 1.
_ACTIVITY_SHAPE = 0.3


@dataclass(frozen=True, eq=False)
class Factors:
    """The households' or the items' factors: Gamma `shape` and `rate` [rows, learned], and `known` [rows, known].

    Households have the columns [sigma, theta | W], and items have [X | beta, rho].
    """

    shape: np.ndarray
    rate: np.ndarray
    known: np.ndarray
    known_first: bool

    @property
    def learned(self) -> slice:
        return slice(self.known.shape[1], None) if self.known_first else slice(self.shape.shape[1])

    def _with_known(self, learned: np.ndarray) -> np.ndarray:
        return np.hstack([self.known, learned] if self.known_first else [learned, self.known])

    def mean(self) -> np.ndarray:
        return self._with_known(self.shape / self.rate)

    def geometric_mean(self) -> np.ndarray:
        return self._with_known(np.exp(digamma(self.shape)) / self.rate)

    def take(self, rows: np.ndarray) -> "Factors":
        return Factors(self.shape[rows], self.rate[rows], self.known[rows], self.known_first)

    def updated(self, purchases: np.ndarray, exposure: np.ndarray, prior_shape: float) -> "Factors":
        """The update, given the purchases allocated to each factor, and its exposure [rows, factors]."""
        activity_shape = _ACTIVITY_SHAPE + prior_shape * self.shape.shape[1]
        activity = activity_shape / (_ACTIVITY_SHAPE + (self.shape / self.rate).sum(1, keepdims=True))
        return replace(self, shape=prior_shape + purchases[:, self.learned], rate=activity + exposure[:, self.learned])

    def with_means(self, rows: np.ndarray, means: np.ndarray) -> "Factors":
        """The flagged `rows` get these means of their learned factors, which broadcast to [rows, learned]."""
        return replace(self, rate=np.where(rows[:, None], self.shape / means, self.rate))

    def without(self, purchases: np.ndarray, exposure: np.ndarray | None, prior_shape: float) -> "Factors":
        """The posterior if these allocated purchases, and this exposure [rows, factors], had not been seen."""
        shape = np.maximum(self.shape - purchases[:, self.learned], prior_shape)
        if exposure is None:
            return replace(self, shape=shape)
        # The rates were last updated one step before the other side, so the difference is not exact.
        return replace(self, shape=shape, rate=np.maximum(self.rate - exposure[:, self.learned], self.rate / 100))


def observables(encoded: np.ndarray) -> np.ndarray:
    """A Poisson rate cannot be negative, so each centred feature becomes its positive and negative parts."""
    return np.hstack([encoded.clip(min=0), (-encoded).clip(min=0)]).astype(float)


class Counts:
    """One split's weighted `purchases` [households, items], which are sparse, and the `exposure` behind them."""

    def __init__(self, shard: Shard, split: int, category_of: np.ndarray, market: Market) -> None:
        trips, households, items = shard.trips.in_split(split), len(shard.households), len(category_of)
        cells = trips.household[trips.buyer], trips.item
        self.purchases = sparse.csr_array((purchase_weights(trips, category_of), cells), (households, items))
        self.exposure = Exposure(trips, households, items, market)


def products_at(purchases: sparse.csr_array, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """[stored entries] The values of left @ right.T where there are purchases."""
    row, products = np.repeat(np.arange(len(left)), np.diff(purchases.indptr)), np.empty(purchases.nnz)
    # Small blocks fit in the CPU cache.
    for span in spans(purchases.nnz, 64 * left.shape[1]):
        products[span] = np.einsum("ik,ik->i", left[row[span]], right[purchases.indices[span]])
    return products


def allocation_weights(purchases: sparse.csr_array, left: np.ndarray, right: np.ndarray) -> sparse.csr_array:
    """The multinomial step. Given geometric means, factor k gets weight[i, j] * left[i, k] * right[j, k] purchases."""
    weights = purchases.data / np.maximum(products_at(purchases, left, right), 1e-300)
    return sparse.csr_array((weights, purchases.indices, purchases.indptr), purchases.shape)
