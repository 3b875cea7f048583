"""SIMD vectors of this processor's native width, for kernels that keep many accumulators in registers.

Without AVX-512, a set of `lanes` takes two of only sixteen registers, and the sums would spill to memory.
"""

from typing import Any

from llvmlite import binding, ir
from numba.core import types

from nf_spark.simd.lanes import WIDTH, Vector, builtin, repeated, total

SIZE = WIDTH if binding.get_host_cpu_features().get("avx512f") else WIDTH // 2
Register = Any

_REGISTER = Vector("Register", SIZE)


def _address(builder: Any, array: Any, index: Any, kind: Any = _REGISTER.llvm) -> Any:
    return builder.bitcast(builder.gep(array, [index]), kind.as_pointer())


@builtin(_REGISTER, raw=True)
def fetch(builder: Any, array: Any, index: Any) -> Any:
    """`index` is into the flattened array, and is not checked."""
    return builder.load(_address(builder, array, index), align=4, typ=_REGISTER.llvm)


@builtin(types.none, raw=True)
def put(builder: Any, array: Any, index: Any, register: Any) -> None:
    builder.store(register, _address(builder, array, index), align=4)


@builtin(types.none, raw=True)
def add_to(builder: Any, array: Any, index: Any, register: Any) -> None:
    total = builder.fadd(fetch(builder, array, index), register, flags=["contract"])
    builder.store(total, _address(builder, array, index), align=4)


@builtin(_REGISTER, raw=True)
def copies(builder: Any, single: Any) -> Any:
    """Broadcast a float32."""
    return repeated(builder, single, SIZE)


@builtin(_REGISTER, raw=True)
def times(builder: Any, left: Any, right: Any) -> Any:
    return builder.fmul(left, right, flags=["contract"])


@builtin(_REGISTER, raw=True)
def plus_product(builder: Any, sums: Any, left: Any, right: Any) -> Any:
    return builder.fadd(sums, times(builder, left, right), flags=["contract"])


@builtin(_REGISTER, raw=True)
def zero_at_nan(builder: Any, tested: Any, register: Any) -> Any:
    return builder.select(builder.fcmp_ordered("ord", tested, tested), register, ir.Constant(_REGISTER.llvm, None))


@builtin(types.float32, raw=True)
def summed(builder: Any, register: Any) -> Any:
    return total(builder, register)


@builtin(types.none, raw=True)
def store_totals(builder: Any, array: Any, index: Any, plus: Any, four: Any) -> None:
    """Store the totals of four registers, each `plus` a float32. Summing them together takes far fewer steps."""

    def added(left: Any, right: Any, first: list[int], shift: int) -> Any:
        kind = ir.VectorType(ir.IntType(32), len(first))
        parts = (ir.Constant(kind, [place + by for place in first]) for by in (0, shift))
        return builder.fadd(*(builder.shuffle_vector(left, right, part) for part in parts))

    # Shuffles are cheapest within each run of four numbers, so the runs are added last.
    pairs = [run + side + place for run in range(0, SIZE, 4) for side in (0, SIZE) for place in (0, 2)]
    a, b, c, d = (builder.extract_value(four, n) for n in range(4))
    sums = added(added(a, b, pairs, 1), added(c, d, pairs, 1), pairs, 1)
    while (half := sums.type.count // 2) >= 4:
        sums = added(sums, sums, list(range(half)), half)
    builder.store(builder.fadd(sums, repeated(builder, plus, 4)), _address(builder, array, index, sums.type), align=4)
