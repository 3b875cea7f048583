"""Searching a short sorted run of integers with one SIMD comparison. A binary search there mispredicts branches."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import types
from numba.extending import intrinsic

from nf_spark.simd.lanes import inlined, repeated

_SPAN = 32


def searchable(values: np.ndarray) -> np.ndarray:
    """As int32, with room after the end for a whole vector to be loaded."""
    roomy = np.zeros(len(values) + _SPAN, np.int32)
    roomy[: len(values)] = values
    return roomy[: len(values)]


@intrinsic
def _count_in_span(context: Any, values: Any, start: Any, count: Any, most: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector, word = ir.VectorType(ir.IntType(32), _SPAN), ir.IntType(64)
        address = builder.gep(context.make_array(values)(context, builder, arguments[0]).data, [arguments[1]])
        loaded = builder.load(builder.bitcast(address, vector.as_pointer()), align=4, typ=vector)
        holds = builder.icmp_signed("<=", loaded, repeated(builder, arguments[3], _SPAN))
        bits = builder.zext(builder.bitcast(holds, ir.IntType(_SPAN)), word)
        return builder.ctpop(builder.and_(bits, builder.sub(builder.shl(word(1), arguments[2]), word(1))))

    return (types.int64(values, types.int64, types.int64, types.int32), emit) if values.dtype == types.int32 else None


@inlined
def end_of_at_most(values: np.ndarray, start: int, end: int, most: int) -> int:
    """As `start + searchsorted(values[start:end], most, "right")`. The array must come from `searchable`."""
    count = end - start
    while count > _SPAN:
        half = count >> 1
        start += half * (values[np.uint64(start + half)] <= most)
        count -= half
    return start + _count_in_span(values, start, count, np.int32(most))  # type: ignore[call-arg]
