"""Terms in text that are added to a drift or a step which is Python code."""

from functools import lru_cache

from llvmlite import ir
from numba.core import cgutils

from enkbs.models.codegen import engine_for
from enkbs.models.context import Context
from enkbs.models.fields import LLVM_TYPE, Field

_LONG, _DOUBLE = ir.IntType(64), ir.DoubleType()
_BYTES = ir.IntType(8).as_pointer()


@lru_cache(maxsize=16)
def summed(first: Field, terms: Field, inputs: int, dt: float = 0.0) -> Field:
    """Return the sum of two drifts or, with a `dt`, a step followed by an Euler step of the terms.

    The terms get the variables and then the inputs, even if totals stand between the two.
    """
    module = ir.Module()
    function = ir.Function(module, LLVM_TYPE, "field")
    builder = ir.IRBuilder(function.append_basic_block())
    time, state, rows, width, parameters, out = function.args
    allocate = ir.Function(module, ir.FunctionType(_BYTES, [_LONG]), "malloc")
    free = ir.Function(module, ir.FunctionType(ir.VoidType(), [_BYTES]), "free")

    def row(array: ir.Value, number: ir.Value) -> ir.Value:
        return builder.gep(array, [builder.mul(width, number)])

    def call(field: Field, *arguments: ir.Value) -> None:
        builder.call(builder.inttoptr(_LONG(field.address), LLVM_TYPE.as_pointer()), arguments)

    size, seen = _LONG(terms.rows), _LONG(terms.rows + inputs)
    room = builder.call(allocate, [builder.mul(width, _LONG(8 * (2 * terms.rows + inputs)))])
    own = builder.bitcast(room, _DOUBLE.as_pointer())
    call(first, time, state, rows, width, parameters, out)
    cgutils.memcpy(builder, own, out if dt else state, builder.mul(width, size))
    last = row(state, builder.sub(rows, _LONG(inputs)))
    cgutils.memcpy(builder, row(own, size), last, builder.mul(width, _LONG(inputs)))
    call(terms, time, own, seen, width, parameters, row(own, seen))
    with cgutils.for_range(builder, builder.mul(width, size)) as loop:
        term = builder.load(builder.gep(row(own, seen), [loop.index]))
        target = builder.gep(out, [loop.index])
        builder.store(
            builder.fadd(builder.load(target), builder.fmul(term, _DOUBLE(dt or 1.0))), target
        )
    builder.call(free, [room])
    builder.ret_void()
    engine = engine_for(module)
    return Field(
        engine.get_function_address("field"),
        first.rows,
        engine,
        names=first.names | terms.names,
        digest=first.digest,
        recipe=(summed, (first, terms, inputs, dt)),
        parts=(first, terms),
    )


def with_context(field: Field, context: Context) -> Field:
    """Adapt a Python function's field to further parameters, which follow its own.

    That changes nothing, unless the function finds maps behind the parameters.
    """
    if not context.slots:
        return field
    make, (function, _, *more) = field.recipe
    found: Field = make(function, context, *more)
    return found
