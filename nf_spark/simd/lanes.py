"""A Numba type for a SIMD vector of 16 float32 values.

A category or a row of factors is too short for the compiler's own vectoriser, which spends most of such a loop on its
remainder. LLVM maps this type to whatever registers the processor has. The functions here exist only inside kernels.
"""

import ctypes
import math
import operator
from collections.abc import Callable
from functools import partial
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import lower_builtin, models, register_model, type_callable

from nf_spark.simd.caching import cached_jit

WIDTH = 16
Lanes = Any

# Kernels allocate nothing, so they do without reference counts. They release the GIL, and run on Python's threads.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "_nrt": False}
_INLINING: dict[str, Any] = {"forceinline": True, "no_cpython_wrapper": True}
inlined: Callable[[Any], Any] = numba.njit(**_OPTIONS, **_INLINING)

_INT = ir.IntType(32)
_FLOATS, _INTS = ir.VectorType(ir.FloatType(), WIDTH), ir.VectorType(_INT, WIDTH)


class Vector(types.Type):
    def __init__(self, name: str, size: int) -> None:
        super().__init__(name)
        self.llvm = ir.VectorType(ir.FloatType(), size)


_LANES = Vector("Lanes", WIDTH)


@register_model(Vector)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, kind.llvm)


def kernel(function: Any) -> Any:
    return cached_jit(function, nogil=True, **_OPTIONS)


def padded(count: Any) -> Any:
    """The next multiple of `WIDTH`."""
    return (count + WIDTH - 1) // WIDTH * WIDTH


def aligned(*shape: int, dtype: Any = np.float32, allocate: Callable[..., np.ndarray] = np.empty) -> np.ndarray:
    """An array that starts on a cache line, which a load would otherwise straddle."""
    memory = allocate(math.prod(shape) * np.dtype(dtype).itemsize + 64, np.uint8)
    return np.ndarray(shape, dtype, memory, -ctypes.addressof(ctypes.c_char.from_buffer(memory.data)) % 64)


zeros = partial(aligned, allocate=np.zeros)


def repeated(builder: Any, value: Any, size: int = WIDTH) -> Any:
    empty, first = (ir.Constant(ir.VectorType(kind, size), None) for kind in (value.type, _INT))
    return builder.shuffle_vector(builder.insert_element(empty, value, _INT(0)), empty, first)


def _ints(value: int) -> Any:
    return ir.Constant(_INTS, [value] * WIDTH)


def _as_lanes(context: Any, builder: Any, value: Any, kind: Any, size: int = WIDTH) -> Any:
    if isinstance(kind, Vector):
        return value
    return repeated(builder, context.cast(builder, value, kind, types.float32), size)


def builtin(result: Any = _LANES, raw: bool = False) -> Callable[[Any], Any]:
    """Make a function that emits LLVM callable from kernels. It gets numbers as lanes, unless they are `raw`."""

    def register(emit: Any) -> Any:
        count = emit.__code__.co_argcount - 1
        typers = [lambda a: result, lambda a, b: result, lambda a, b, c: result, lambda a, b, c, d: result]
        type_callable(emit)(lambda context: typers[count - 1])

        @lower_builtin(emit, *[types.Any] * count)
        def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            convert = _as_raw if raw else _as_lanes
            found = emit(
                builder, *(convert(context, builder, *one) for one in zip(values, signature.args, strict=True))
            )
            return context.get_dummy_value() if result == types.none else found

        return emit

    return register


def _as_raw(context: Any, builder: Any, value: Any, kind: Any) -> Any:
    """An array becomes its address, and an integer has 64 bits."""
    if isinstance(kind, types.Array):
        if kind.dtype != types.float32 or kind.layout != "C":
            raise TypeError(f"Lanes need a contiguous float32 array, not {kind}")
        return context.make_array(kind)(context, builder, value).data
    return context.cast(builder, value, kind, types.int64) if isinstance(kind, types.Integer) else value


def _register_arithmetic(function: Any, instruction: str) -> None:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        size = signature.return_type.llvm.count
        sides = (_as_lanes(context, builder, *one, size) for one in zip(values, signature.args, strict=True))
        return getattr(builder, instruction)(*sides, flags=["contract"])

    def result(left: Any, right: Any) -> Any:
        return next((side for side in (left, right) if isinstance(side, Vector)), None)

    type_callable(function)(lambda context: result)
    for sides in ((Vector, Vector), (Vector, types.Number), (types.Number, Vector)):
        lower_builtin(function, *sides)(lower)


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _register_arithmetic(getattr(operator, _name), _instruction)
    _register_arithmetic(getattr(operator, f"i{_name}"), _instruction)


def _llvm(builder: Any, name: str, result: Any, *values: Any, **options: Any) -> Any:
    kind = ir.FunctionType(result, [value.type for value in values])
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{values[-1].type.count}f32")
    return builder.call(function, values, **options)


@builtin(raw=True)
def load(builder: Any, array: Any, index: Any) -> Any:
    """`index` is into the flattened array, and is not checked."""
    return builder.load(builder.bitcast(builder.gep(array, [index]), _FLOATS.as_pointer()), align=4, typ=_FLOATS)


@builtin(types.none, raw=True)
def store(builder: Any, array: Any, index: Any, lanes: Any) -> None:
    builder.store(lanes, builder.bitcast(builder.gep(array, [index]), _FLOATS.as_pointer()), align=4)


@builtin()
def filled(builder: Any, number: Any) -> Any:
    return number


@builtin(types.none, raw=True)
def prefetch(builder: Any, array: Any, index: Any) -> None:
    """An index out of range does no harm."""
    address = builder.bitcast(builder.gep(array, [index]), cgutils.voidptr_t)
    kind = ir.FunctionType(ir.VoidType(), [address.type, _INT, _INT, _INT])
    for_reading, to_keep, as_data = _INT(0), _INT(3), _INT(1)
    function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
    builder.call(function, [address, for_reading, to_keep, as_data])


@builtin(types.float32)
def total(builder: Any, lanes: Any) -> Any:
    return _llvm(builder, "vector.reduce.fadd", ir.FloatType(), ir.FloatType()(-0.0), lanes, fastmath=["reassoc"])


@builtin()
def if_less(builder: Any, left: Any, right: Any, then: Any, otherwise: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", left, right), then, otherwise)


@builtin()
def if_nan(builder: Any, lanes: Any, then: Any, otherwise: Any) -> Any:
    return builder.select(builder.fcmp_unordered("uno", lanes, lanes), then, otherwise)


@builtin()
def sqrt(builder: Any, lanes: Any) -> Any:
    return _llvm(builder, "sqrt", _FLOATS, lanes)


@builtin()
def rounded(builder: Any, lanes: Any) -> Any:
    return _llvm(builder, "rint", _FLOATS, lanes)


@builtin()
def two_to_the(builder: Any, whole: Any) -> Any:
    """For whole numbers from -126 to 127. Adding 2**23 moves one into the low bits, from where it is shifted up."""
    low_bits = builder.bitcast(builder.fadd(whole, ir.Constant(_FLOATS, [2.0**23 + 127] * WIDTH)), _INTS)
    return builder.bitcast(builder.shl(low_bits, _ints(23)), _FLOATS)


@builtin()
def exponent(builder: Any, positive: Any) -> Any:
    """floor(log2(x))"""
    return builder.sitofp(builder.sub(builder.lshr(builder.bitcast(positive, _INTS), _ints(23)), _ints(127)), _FLOATS)
