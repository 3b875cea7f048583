"""Scalar Numba functions, for loops that the compiler vectorises by itself."""

from typing import Any

from nf_spark.simd.caching import cached_jit

# The range in which `fast_exp` holds. Kernels cut utilities off here.
MAX_EXPONENT = 60.0

# Sums may be reordered, or they would not vectorise. NaN keeps its meaning, so that a diverging fit is noticed.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract", "reassoc", "arcp", "nsz"}}


def compiled(function: Any) -> Any:
    return cached_jit(function, **_OPTIONS)


@compiled
def fast_exp(x: float) -> float:
    """exp(x / 256) by its series, squared eight times. It is good to 1e-11 and, unlike the library's, vectorises."""
    y = (-MAX_EXPONENT if x < -MAX_EXPONENT else MAX_EXPONENT if x > MAX_EXPONENT else x) / 256
    high = 1 / 720 + y * (1 / 5040 + y * (1 / 40320 + y * (1 / 362880 + y / 3628800)))
    result = 1 + y * (1 + y * (1 / 2 + y * (1 / 6 + y * (1 / 24 + y * (1 / 120 + y * high)))))
    for _ in range(8):
        result *= result
    return result
