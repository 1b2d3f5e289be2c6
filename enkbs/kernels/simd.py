"""A pack of four doubles for Numba, so that kernels work on four members at once.

LLVM's own vectoriser gives up on loops as short as ten members. A pack takes + - * / with packs
and numbers, rounded as IEEE says; only `fma` may fuse. Every processor gets the same width, and
so the same order of summation.
"""

import operator
from collections.abc import Callable
from typing import Any, TypeAlias

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.imputils import RefType, iternext_impl
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from enkbs.kernels.lowering import address

LANES = 4
VECTOR = ir.VectorType(ir.DoubleType(), LANES)
Pack: TypeAlias = Any


def padded(members: int) -> int:
    """Return the width of a row that holds this many members in whole packs, at least one."""
    return max(-(-members // LANES), 1) * LANES


class _PackType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Pack")


PACK = _PackType()


@register_model(_PackType)
class _PackModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, VECTOR)


def assemble(builder: Any, scalars: list[Any]) -> Any:
    """Emit the vector of four numbers."""
    vector = ir.Constant(ir.VectorType(scalars[0].type, LANES), ir.Undefined)
    for lane, scalar in enumerate(scalars):
        vector = builder.insert_element(vector, scalar, ir.IntType(32)(lane))
    return vector


def as_vectors(context: Any, builder: Any, kinds: Any, values: Any) -> list[Any]:
    """Emit a vector for each pack or number."""
    return [
        value
        if kind == PACK
        else assemble(builder, [context.cast(builder, value, kind, types.float64)] * LANES)
        for kind, value in zip(kinds, values, strict=True)
    ]


def _arithmetic(function: Callable[..., Any], instruction: str) -> None:
    @type_callable(function)
    def result_type(context: Any) -> Any:
        return lambda left, right: PACK if PACK in (left, right) else None

    @lower_builtin(function, _PackType, _PackType)
    @lower_builtin(function, _PackType, types.Number)
    @lower_builtin(function, types.Number, _PackType)
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return getattr(builder, instruction)(*as_vectors(context, builder, signature.args, values))


_arithmetic(operator.add, "fadd")
_arithmetic(operator.sub, "fsub")
_arithmetic(operator.mul, "fmul")
_arithmetic(operator.truediv, "fdiv")


def _pointer(context: Any, builder: Any, kinds: Any, values: Any) -> Any:
    return builder.bitcast(address(context, builder, kinds, values, LANES), VECTOR.as_pointer())


def _is_matrix(array: Any, ndim: int = 2) -> bool:
    return (array.dtype, array.ndim, array.layout) == (types.float64, ndim, "C")


def _emit_load(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.load(_pointer(context, builder, signature.args, values), align=8)


def _emit_store(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    (vector,) = as_vectors(context, builder, signature.args[-1:], values[-1:])
    builder.store(vector, _pointer(context, builder, signature.args, values), align=8)
    return context.get_dummy_value()


@intrinsic
def load(typing: Any, array: Any, row: Any, column: Any) -> Any:
    """array[row, column : column + 4]"""
    return (PACK(array, row, column), _emit_load) if _is_matrix(array) else None


@intrinsic
def store(typing: Any, array: Any, row: Any, column: Any, value: Any) -> Any:
    """array[row, column : column + 4] = value, a pack or a number"""
    return (types.void(array, row, column, value), _emit_store) if _is_matrix(array) else None


@intrinsic
def load_four(typing: Any, array: Any, index: Any) -> Any:
    """array[index : index + 4]"""
    return (PACK(array, index), _emit_load) if _is_matrix(array, 1) else None


@intrinsic
def store_four(typing: Any, array: Any, index: Any, value: Any) -> Any:
    """array[index : index + 4] = value"""
    return (types.void(array, index, value), _emit_store) if _is_matrix(array, 1) else None


@intrinsic
def prefetch(typing: Any, array: Any, index: Any) -> Any:
    """Start to bring array.flat[index] into the cache. An index outside it does no harm."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        start = context.data_model_manager[array].get(builder, values[0], "data")
        place = builder.bitcast(builder.gep(start, [values[1]]), cgutils.voidptr_t)
        reading, nearest, data = (ir.IntType(32)(flag) for flag in (0, 3, 1))
        kind = ir.FunctionType(ir.VoidType(), [place.type, *[ir.IntType(32)] * 3])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [place, reading, nearest, data])
        return context.get_dummy_value()

    return types.void(array, types.intp), emit


class _ColumnsType(types.SimpleIteratorType):
    def __init__(self) -> None:
        super().__init__("Columns", types.intp)


_COLUMNS = _ColumnsType()


@register_model(_ColumnsType)
class _ColumnsModel(models.StructModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        fields = [("next", types.EphemeralPointer(types.intp)), ("width", types.intp)]
        super().__init__(manager, numba_type, fields)


@intrinsic
def packs(typing: Any, array: Any) -> Any:
    """Iterate over the first column of each pack in a row, which must have at least one."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        shape = context.data_model_manager[array].get(builder, values[0], "shape")
        width = builder.extract_value(shape, 1)
        builder.assume(builder.icmp_signed(">", width, width.type(0)))
        first = cgutils.alloca_once_value(builder, width.type(0))
        return cgutils.make_anonymous_struct(builder, [first, width])

    return (_COLUMNS(array), emit) if _is_matrix(array) else None


@lower_builtin("iternext", _ColumnsType)
@iternext_impl(RefType.UNTRACKED)
def _next_column(context: Any, builder: Any, signature: Any, values: Any, result: Any) -> None:
    following, width = (builder.extract_value(values[0], field) for field in (0, 1))
    column = builder.load(following)
    result.set_valid(builder.icmp_signed("<", column, width))
    result.yield_(column)
    builder.store(builder.add(column, column.type(LANES), flags=["nsw"]), following)


@intrinsic
def pack(typing: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    """The pack of four numbers."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return assemble(builder, values)

    return PACK(*[types.float64] * LANES), emit


@intrinsic
def splat(typing: Any, value: Any) -> Any:
    """The pack with one number in every lane."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return as_vectors(context, builder, signature.args, values)[0]

    return PACK(value), emit


@intrinsic
def fma(typing: Any, a: Any, b: Any, c: Any) -> Any:
    """a * b + c, in one instruction where the processor has it."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = ir.FunctionType(VECTOR, [VECTOR] * 3)
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.fmuladd.v4f64")
        return builder.call(function, as_vectors(context, builder, signature.args, values))

    return PACK(a, b, c), emit


@intrinsic
def sqrt(typing: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = ir.FunctionType(VECTOR, [VECTOR])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.sqrt.v4f64")
        return builder.call(function, values)

    return PACK(PACK), emit


@intrinsic
def if_positive(typing: Any, test: Any, value: Any) -> Any:
    """`value` in the lanes where `test` is positive, and 0 in the others."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.select(
            builder.fcmp_ordered(">", values[0], VECTOR(0.0)), values[1], VECTOR(0.0)
        )

    return PACK(PACK, PACK), emit


@intrinsic
def total(typing: Any, value: Any) -> Any:
    """The sum of a pack's lanes."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        a, b, c, d = (builder.extract_element(values[0], ir.IntType(32)(i)) for i in range(LANES))
        return builder.fadd(builder.fadd(a, c), builder.fadd(b, d))

    return types.float64(value), emit


@intrinsic
def totals(typing: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    """Sum each of four packs into one lane. They are rounded as by `total`, at half the cost."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        def fold(left: Any, right: Any, *halves: list[int]) -> Any:
            masks = (ir.Constant(ir.VectorType(ir.IntType(32), LANES), half) for half in halves)
            return builder.fadd(*(builder.shuffle_vector(left, right, mask) for mask in masks))

        first, second = (fold(*values[i::2], [0, 1, 4, 5], [2, 3, 6, 7]) for i in (0, 1))
        return fold(first, second, [0, 4, 2, 6], [1, 5, 3, 7])

    return PACK(a, b, c, d), emit


@intrinsic
def lanes(typing: Any, value: Any) -> Any:
    """The four numbers of a pack."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        numbers = [builder.extract_element(values[0], ir.IntType(32)(i)) for i in range(LANES)]
        return context.make_tuple(builder, signature.return_type, numbers)

    return types.UniTuple(types.float64, LANES)(value), emit
