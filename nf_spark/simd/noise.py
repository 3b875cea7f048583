"""Counter-based random numbers. Each depends on a key and an index alone, so workers agree on it without a message."""

import numpy as np
from scipy.special import ndtri

from nf_spark.simd.lanes import WIDTH, Lanes, inlined, kernel, load, store

# Evenly spaced normal quantiles in a fixed random order, with the first repeated at the end.
POOL_SIZE = 2**14
POOL = np.random.default_rng(0).permutation(ndtri((np.arange(POOL_SIZE) + 0.5) / POOL_SIZE))
POOL = np.append(POOL, POOL[:WIDTH]).astype(np.float32)
# The odd constants of an xorshift-multiply hash.
INCREMENT, MULTIPLIER = np.uint64(0x9E3779B97F4A7C15), np.uint64(0xD6E8FEB86659FD93)


@inlined
def random_below(key: int, index: int, limit: int) -> int:
    bits = np.uint64(key) + np.uint64(index) * INCREMENT
    for _ in range(2):
        bits = (bits ^ (bits >> np.uint64(32))) * MULTIPLIER
    return int(np.int64(((bits >> np.uint64(32)) * np.uint64(limit)) >> np.uint64(32)))


@inlined
def normal(key: int, index: int) -> Lanes:
    """Standard normal noise, as one load from a random place in the pool."""
    return load(POOL, random_below(key, index, POOL_SIZE))


@kernel
def fill_normal(key: int, out: np.ndarray) -> None:
    for at in range(0, out.size, WIDTH):
        store(out, at, normal(key, at))
