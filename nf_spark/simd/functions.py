"""Elementary functions of SIMD vectors, good to single precision. NaN propagates, so that divergence is noticed."""

import math

from nf_spark.simd.lanes import (
    Lanes,
    exponent,
    if_less,
    inlined,
    rounded,
    two_to_the,
)
from nf_spark.simd.scalar import MAX_EXPONENT

_LOG_2 = math.log(2)


@inlined
def at_least(x: Lanes, least: float) -> Lanes:
    return if_less(x, least, least, x)


@inlined
def at_most(x: Lanes, most: float) -> Lanes:
    return if_less(most, x, most, x)


@inlined
def exp(x: Lanes) -> Lanes:
    """Cut off at `MAX_EXPONENT`, on both sides."""
    x = at_least(at_most(x, MAX_EXPONENT), -MAX_EXPONENT)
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
