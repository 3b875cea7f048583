"""The utility, for Numba. Every kernel computes it here, on scalars or on SIMD vectors."""

from typing import Any

from nf_spark.simd.lanes import inlined


@inlined
def utility(level: Any, slope: Any, x: Any, shift: Any) -> Any:
    return level + slope * x + shift
