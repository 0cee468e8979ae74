"""Eight float64 numbers that compiled loops treat as one.

LLVM maps them to whatever SIMD registers the machine has. Our loops are too short for its own
vectorizer, which also cannot vectorize `exp` without Intel's libraries.
"""

import itertools
import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

LANES = 8
_DOUBLES = ir.VectorType(ir.DoubleType(), LANES)
_INTEGERS = ir.VectorType(ir.IntType(64), LANES)
_FUSE = ("contract",)


def scratch(rows: int, columns: int) -> np.ndarray:
    """Zeros, with room for whole groups of lanes both ways, and every row starting a cache line."""
    rows, groups = -(-max(rows, 1) // LANES) * LANES, -(-columns // LANES)
    width = (groups | 1) * LANES  # an odd stride spreads a column over the cache's sets
    memory = np.zeros(rows * width + LANES)
    skip = -memory.ctypes.data // 8 % LANES
    return memory[skip : skip + rows * width].reshape(rows, width)


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


_lanes = _LanesType()


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _DOUBLES)


def _instruction(result: Any) -> Callable[[Callable[..., Any]], Any]:
    """Turn `emit(builder, *values)` into a function that compiled loops call with one to four arguments.

    An array arrives in `emit` as its structure, and an integer as 64 bits.
    """

    def decorate(emit: Callable[..., Any]) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            values = []
            for kind, value in zip(signature.args, arguments, strict=True):
                if isinstance(kind, types.Array):
                    value = context.make_array(kind)(context, builder, value)
                elif isinstance(kind, types.Integer):
                    value = context.cast(builder, value, kind, types.int64)
                values.append(value)
            emitted = emit(builder, *values)
            return context.get_dummy_value() if result is types.none else emitted

        def typed(*kinds: Any) -> Any:
            arrays = [kind for kind in kinds if isinstance(kind, types.Array)]
            if all(kind.layout == "C" and kind.dtype == types.float64 for kind in arrays):
                return result(*kinds), generate
            return None

        by_count: list[Any] = [
            lambda _, a: typed(a),
            lambda _, a, b: typed(a, b),
            lambda _, a, b, c: typed(a, b, c),
            lambda _, a, b, c, d: typed(a, b, c, d),
        ]
        return intrinsic(by_count[emit.__code__.co_argcount - 2])

    return decorate


def _call(builder: Any, name: str, result: Any, *values: Any, **options: Any) -> Any:
    signature = ir.FunctionType(result, [value.type for value in values])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), values, **options)


def _spread(builder: Any, value: Any) -> Any:
    if isinstance(value.type, ir.VectorType):
        return value
    empty = ir.Constant(ir.VectorType(value.type, LANES), ir.Undefined)
    first = builder.insert_element(empty, value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, empty, ir.Constant(ir.VectorType(ir.IntType(32), LANES), None))


def _address(builder: Any, array: Any, index: Any, row: Any = None) -> Any:
    if row is not None:
        index = builder.add(builder.mul(row, builder.extract_value(array.shape, 1)), index)
    return builder.bitcast(builder.gep(array.data, [index]), _DOUBLES.as_pointer())


@_instruction(_lanes)
def spread(builder: Any, value: Any) -> Any:
    """The same number in every lane."""
    return _spread(builder, value)


@_instruction(_lanes)
def load(builder: Any, matrix: Any, row: Any, column: Any) -> Any:
    return builder.load(_address(builder, matrix, column, row), align=8, typ=_DOUBLES)


@_instruction(types.none)
def store(builder: Any, matrix: Any, row: Any, column: Any, value: Any) -> None:
    builder.store(value, _address(builder, matrix, column, row), align=8)


@_instruction(types.none)
def add_to(builder: Any, matrix: Any, row: Any, column: Any, value: Any) -> None:
    address = _address(builder, matrix, column, row)
    builder.store(builder.fadd(builder.load(address, align=8, typ=_DOUBLES), value, flags=_FUSE), address, 8)


@_instruction(_lanes)
def load_some(builder: Any, vector: Any, start: Any, count: Any) -> Any:
    """At most `count` entries from `start` on, and zeros in the other lanes. Reads nothing beyond."""
    wanted = builder.icmp_signed("<", ir.Constant(_INTEGERS, list(range(LANES))), _spread(builder, count))
    zeros, alignment = ir.Constant(_DOUBLES, None), ir.IntType(32)(8)
    address = _address(builder, vector, start)
    return _call(builder, "llvm.masked.load.v8f64.p0", _DOUBLES, address, alignment, wanted, zeros)


@_instruction(types.none)
def prefetch(builder: Any, vector: Any, start: Any) -> None:
    """Start loading these entries into the cache. Harmless beyond the vector's ends."""
    read, second_level, data = (ir.IntType(32)(flag) for flag in (0, 2, 1))
    _call(
        builder, "llvm.prefetch.p0", ir.VoidType(), _address(builder, vector, start), read, second_level, data
    )


@_instruction(types.float64)
def entry(builder: Any, matrix: Any, row: Any, column: Any) -> Any:
    """`matrix[row, column]` without numba's test for negative indices."""
    address = builder.bitcast(_address(builder, matrix, column, row), ir.DoubleType().as_pointer())
    return builder.load(address, typ=ir.DoubleType())


@_instruction(types.float64)
def total(builder: Any, value: Any) -> Any:
    name, zero = "llvm.vector.reduce.fadd.v8f64", ir.DoubleType()(-0.0)
    return _call(builder, name, ir.DoubleType(), zero, value, fastmath=("reassoc",))


@_instruction(_lanes)
def sqrt(builder: Any, value: Any) -> Any:
    return _call(builder, "llvm.sqrt.v8f64", _DOUBLES, value)


@_instruction(_lanes)
def decay(builder: Any, t: Any) -> Any:
    """exp(−t) for t ≥ 0, to rounding. Zero past t = 230, which keeps slow subnormals out of products."""

    def constant(number: float) -> Any:
        return ir.Constant(_DOUBLES, [number] * LANES)

    def multiply_add(a: Any, b: Any, c: Any) -> Any:
        return _call(builder, "llvm.fmuladd.v8f64", _DOUBLES, a, b, c)

    # −t = n·log 2 + r. Adding 1.5·2⁵² rounds to an integer, and leaves it in the low bits.
    shift = 1.5 * 2.0**52 + 1023
    shifted = multiply_add(t, constant(-1 / math.log(2)), constant(shift))
    n = builder.fsub(shifted, constant(shift))
    r = multiply_add(n, constant(-0.6931471803691238), builder.fneg(t))
    r = multiply_add(n, constant(-1.9082149292705877e-10), r)
    # Taylor's series by Estrin's scheme, whose chain of dependent steps is a third as long as Horner's.
    terms = [constant(1 / math.factorial(power)) for power in range(14)]
    while len(terms) > 1:
        pairs = itertools.zip_longest(terms[::2], terms[1::2])
        terms, r = (
            [low if high is None else multiply_add(high, r, low) for low, high in pairs],
            builder.fmul(r, r),
        )
    exponent = builder.shl(builder.bitcast(shifted, _INTEGERS), ir.Constant(_INTEGERS, [52] * LANES))
    value = builder.fmul(terms[0], builder.bitcast(exponent, _DOUBLES))
    return builder.select(builder.fcmp_ordered(">", t, constant(230.0)), constant(0.0), value)


def _define_arithmetic(name: str, *operators: Any) -> None:
    @_instruction(_lanes)
    def apply(builder: Any, a: Any, b: Any) -> Any:
        return getattr(builder, name)(_spread(builder, a), _spread(builder, b), flags=_FUSE)

    # numba wants this signature to match the lambda's, annotations included.
    def choose(a, b):  # type: ignore[no-untyped-def]
        if _lanes in (a, b) and all(kind in (_lanes, types.float64) for kind in (a, b)):
            return lambda a, b: apply(a, b)
        return None

    for python_operator in operators:
        overload(python_operator)(choose)


_define_arithmetic("fadd", operator.add, operator.iadd)
_define_arithmetic("fsub", operator.sub, operator.isub)
_define_arithmetic("fmul", operator.mul, operator.imul)
_define_arithmetic("fdiv", operator.truediv)
