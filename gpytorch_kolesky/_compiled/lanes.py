"""Eight float64 numbers that compiled loops treat as one.

LLVM maps them to whatever SIMD registers the machine has. Our loops are too short for its own
vectorizer, which also cannot vectorize `exp` without Intel's libraries.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

LANES = 8
WIDE = 4 * LANES  # for loops that read a table at each step, whose cost four groups then share
DOUBLES = ir.VectorType(ir.DoubleType(), LANES)
_FLOATS = ir.VectorType(ir.FloatType(), LANES)
INTEGERS = ir.VectorType(ir.IntType(64), LANES)
_FUSE = ("contract",)
_REALS = (types.float64, types.float32)


def scratch(rows: int, columns: int) -> np.ndarray:
    """A zeroed (rows, columns) array for compiled loops, padded both ways to whole groups of lanes.

    Every row starts a cache line.
    """
    rows, groups = -(-max(rows, 1) // LANES) * LANES, -(-columns // LANES)
    width = (groups | 1) * LANES  # an odd stride spreads a column over the cache's sets
    memory = np.zeros(rows * width + LANES)
    skip = -memory.ctypes.data // 8 % LANES
    return memory[skip : skip + rows * width].reshape(rows, width)


class _LanesType(types.Type):
    def __init__(self, count: int) -> None:
        self.count = count
        super().__init__(name=f"Lanes{count}")


lanes_type, _wide_type = _LanesType(LANES), _LanesType(WIDE)


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, ir.VectorType(ir.DoubleType(), numba_type.count))


def instruction(
    result: Any, *, dtypes: tuple[Any, ...] | None = (types.float64,)
) -> Callable[[Callable[..., Any]], Any]:
    """Turn `emit(builder, *values)` into a function that compiled loops call with one to four arguments.

    An array arrives in `emit` as its structure, and a number with 64 bits.
    """

    def decorate(emit: Callable[..., Any]) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            values = []
            for kind, value in zip(signature.args, arguments, strict=True):
                if isinstance(kind, types.Array):
                    value = context.make_array(kind)(context, builder, value)
                elif isinstance(kind, types.Integer):
                    value = context.cast(builder, value, kind, types.int64)
                elif isinstance(kind, types.Float):
                    value = context.cast(builder, value, kind, types.float64)
                values.append(value)
            emitted = emit(builder, *values)
            return context.get_dummy_value() if result is types.none else emitted

        def typed(*kinds: Any) -> Any:
            arrays = [kind for kind in kinds if isinstance(kind, types.Array)]
            if all(kind.layout == "C" and (not dtypes or kind.dtype in dtypes) for kind in arrays):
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


def call(builder: Any, name: str, result: Any, *values: Any, **options: Any) -> Any:
    """Emit a call of the LLVM intrinsic of this name, whose result has that type."""
    signature = ir.FunctionType(result, [value.type for value in values])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), values, **options)


def in_all_lanes(builder: Any, value: Any, count: int = LANES) -> Any:
    """Emit a vector with the scalar in every lane. A vector passes unchanged."""
    if isinstance(value.type, ir.VectorType):
        return value
    empty = ir.Constant(ir.VectorType(value.type, count), ir.Undefined)
    first = builder.insert_element(empty, value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, empty, ir.Constant(ir.VectorType(ir.IntType(32), count), None))


def address_of(builder: Any, array: Any, index: Any, row: Any = None, kind: Any = DOUBLES) -> Any:
    """Emit a pointer to the lanes that start at `array[index]`, or at `array[row, index]`."""
    if row is not None:
        index = builder.add(builder.mul(row, builder.extract_value(array.shape, 1)), index)
    return builder.bitcast(builder.gep(array.data, [index]), kind.as_pointer())


@instruction(lanes_type)
def spread(builder: Any, value: Any) -> Any:
    """The same number in every lane."""
    return in_all_lanes(builder, value)


@instruction(lanes_type)
def load(builder: Any, matrix: Any, row: Any, column: Any) -> Any:
    """`matrix[row, column : column + LANES]`, with no check of the indices."""
    return builder.load(address_of(builder, matrix, column, row), align=8, typ=DOUBLES)


@instruction(_wide_type)
def spread_wide(builder: Any, value: Any) -> Any:
    return in_all_lanes(builder, value, WIDE)


@instruction(_wide_type)
def load_wide(builder: Any, matrix: Any, row: Any, column: Any) -> Any:
    """`matrix[row, column : column + WIDE]`. Only arithmetic and `store` take the result."""
    kind = ir.VectorType(ir.DoubleType(), WIDE)
    return builder.load(address_of(builder, matrix, column, row, kind), align=8, typ=kind)


@instruction(types.none)
def store(builder: Any, matrix: Any, row: Any, column: Any, value: Any) -> None:
    """`matrix[row, column : column + LANES] = value`."""
    builder.store(value, address_of(builder, matrix, column, row, value.type), align=8)


@instruction(types.none)
def add_to(builder: Any, matrix: Any, row: Any, column: Any, value: Any) -> None:
    """`matrix[row, column : column + LANES] += value`."""
    address = address_of(builder, matrix, column, row)
    builder.store(builder.fadd(builder.load(address, align=8, typ=DOUBLES), value, flags=_FUSE), address, 8)


@instruction(lanes_type, dtypes=_REALS)
def load_some(builder: Any, vector: Any, start: Any, count: Any) -> Any:
    """At most `count` entries from `start` on, and zeros in the other lanes. Reads nothing beyond."""
    wanted = builder.icmp_signed("<", ir.Constant(INTEGERS, list(range(LANES))), in_all_lanes(builder, count))
    kind, bits = (_FLOATS, 32) if vector.data.type.pointee == ir.FloatType() else (DOUBLES, 64)
    zeros, alignment = ir.Constant(kind, None), ir.IntType(32)(bits // 8)
    address = address_of(builder, vector, start, kind=kind)
    value = call(builder, f"llvm.masked.load.v8f{bits}.p0", kind, address, alignment, wanted, zeros)
    return value if kind is DOUBLES else builder.fpext(value, DOUBLES)


@instruction(types.none, dtypes=None)
def prefetch(builder: Any, vector: Any, start: Any) -> None:
    """Start loading these entries into the cache. Harmless beyond the vector's ends."""
    read, second_level, data = (ir.IntType(32)(flag) for flag in (0, 2, 1))
    call(
        builder,
        "llvm.prefetch.p0",
        ir.VoidType(),
        address_of(builder, vector, start),
        read,
        second_level,
        data,
    )


@instruction(types.float64)
def entry(builder: Any, matrix: Any, row: Any, column: Any) -> Any:
    """`matrix[row, column]` without numba's test for negative indices."""
    address = builder.bitcast(address_of(builder, matrix, column, row), ir.DoubleType().as_pointer())
    return builder.load(address, typ=ir.DoubleType())


@instruction(types.float64)
def total(builder: Any, value: Any) -> Any:
    """The sum of the lanes."""
    name, zero = "llvm.vector.reduce.fadd.v8f64", ir.DoubleType()(-0.0)
    return call(builder, name, ir.DoubleType(), zero, value, fastmath=("reassoc",))


@instruction(lanes_type)
def sqrt(builder: Any, value: Any) -> Any:
    return call(builder, "llvm.sqrt.v8f64", DOUBLES, value)


@instruction(lanes_type)
def single(builder: Any, value: Any) -> Any:
    """The nearest numbers that float32 holds."""
    return builder.fpext(builder.fptrunc(value, _FLOATS), DOUBLES)


@instruction(lanes_type)
def where_equal(builder: Any, a: Any, b: Any, value: Any) -> Any:
    """`value` in the lanes where a == b, and zero in the others."""
    is_equal = builder.fcmp_ordered("==", in_all_lanes(builder, a), in_all_lanes(builder, b))
    return builder.select(is_equal, value, ir.Constant(DOUBLES, None))


def _define_arithmetic(lanes: _LanesType, name: str, *operators: Any) -> None:
    @instruction(lanes)
    def apply(builder: Any, a: Any, b: Any) -> Any:
        return getattr(builder, name)(
            *(in_all_lanes(builder, each, lanes.count) for each in (a, b)), flags=_FUSE
        )

    # numba wants this signature to match the lambda's, annotations included.
    def choose(a, b):  # type: ignore[no-untyped-def]
        if lanes in (a, b) and all(kind in (lanes, *_REALS) for kind in (a, b)):
            return lambda a, b: apply(a, b)
        return None

    for python_operator in operators:
        overload(python_operator)(choose)


for _lanes in (lanes_type, _wide_type):
    _define_arithmetic(_lanes, "fadd", operator.add, operator.iadd)
    _define_arithmetic(_lanes, "fsub", operator.sub, operator.isub)
    _define_arithmetic(_lanes, "fmul", operator.mul, operator.imul)
    _define_arithmetic(_lanes, "fdiv", operator.truediv)
