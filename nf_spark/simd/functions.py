"""Elementary functions of lanes, good to single precision. NaN passes through, so that a diverging fit is noticed."""

import math

import numpy as np
from scipy.special import ndtri

from nf_spark.simd.lanes import (
    WIDTH,
    Lanes,
    exponent,
    if_less,
    inlined,
    kernel,
    load,
    rounded,
    store,
    two_to_the,
)
from nf_spark.simd.scalar import MAX_UTILITY

_LOG_2 = math.log(2)
# Evenly spaced quantiles in a fixed random order, with the first repeated at the end. Noise is read from here.
_POOL_SIZE = 2**14
_POOL = np.random.default_rng(0).permutation(ndtri((np.arange(_POOL_SIZE) + 0.5) / _POOL_SIZE))
_POOL = np.append(_POOL, _POOL[:WIDTH]).astype(np.float32)


@inlined
def at_least(x: Lanes, least: float) -> Lanes:
    return if_less(x, least, least, x)


@inlined
def at_most(x: Lanes, most: float) -> Lanes:
    return if_less(most, x, most, x)


@inlined
def exp(x: Lanes) -> Lanes:
    """Cut off at `MAX_UTILITY`, on both sides."""
    x = at_least(at_most(x, MAX_UTILITY), -MAX_UTILITY)
    whole = rounded(x * (1 / _LOG_2))
    r = x - whole * _LOG_2
    return two_to_the(whole) * (1 + r * (1 + r * (1 / 2 + r * (1 / 6 + r * (1 / 24 + r * (1 / 120 + r * (1 / 720)))))))


@inlined
def _log_of_ratio(s: Lanes) -> Lanes:
    """log((1 + s) / (1 - s)), for s up to 1/3."""
    q = s * s
    return s * (2 + q * (2 / 3 + q * (2 / 5 + q * (2 / 7 + q * (2 / 9 + q * (2 / 11 + q * (2 / 13)))))))


@inlined
def log(x: Lanes) -> Lanes:
    whole = exponent(x * math.sqrt(2))
    power = two_to_the(whole)
    return whole * _LOG_2 + _log_of_ratio((x - power) / (x + power))


@inlined
def softplus_and_sigmoid(x: Lanes) -> tuple[Lanes, Lanes]:
    small = exp(if_less(x, 0.0, x, 0 - x))
    return at_least(x, 0.0) + _log_of_ratio(small / (2 + small)), if_less(x, 0.0, small, 1.0) / (1 + small)


@inlined
def random_below(key: int, index: int, limit: int) -> int:
    """It depends on its arguments alone, so workers agree on it without a message."""
    bits = np.uint64(key) + np.uint64(index) * np.uint64(0x9E3779B97F4A7C15)
    for _ in range(2):
        bits = (bits ^ (bits >> np.uint64(32))) * np.uint64(0xD6E8FEB86659FD93)
    return int(np.int64(((bits >> np.uint64(32)) * np.uint64(limit)) >> np.uint64(32)))


@inlined
def normal(key: int, index: int) -> Lanes:
    """Standard normal noise, for the price of one load."""
    return load(_POOL, random_below(key, index, _POOL_SIZE))


@kernel
def fill_normal(key: int, out: np.ndarray) -> None:
    for at in range(0, out.size, WIDTH):
        store(out, at, normal(key, at))
