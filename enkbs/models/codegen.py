"""Compile expressions to a field, straight through LLVM.

This takes milliseconds, so it needs no cache, and no source text is ever generated. Operations
keep the order in which they were written and are never fused.
"""

import math
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any

import llvmlite.binding as llvm
from llvmlite import ir
from numba.core import cgutils

from enkbs.kernels.simd import LANES, VECTOR, assemble
from enkbs.models.expressions import COMPARISONS, DELAY, Expression
from enkbs.models.fields import LLVM_TYPE, Field

_LONG = ir.IntType(64)
_INSTRUCTIONS = {"+": "fadd", "-": "fsub", "*": "fmul", "/": "fdiv", "neg": "fneg"}
_INTRINSICS = {"sqrt": "sqrt", "abs": "fabs", "floor": "floor", "ceil": "ceil"}
_INTRINSICS |= {"min": "minimum", "max": "maximum"}
_ROWS_PER_LOOP = 8  # LLVM's time grows faster than the length of a loop body


@lru_cache(maxsize=128)
def compile_field(
    expressions: tuple[Expression, ...], variables: tuple[str, ...], parameters: tuple[str, ...]
) -> Field:
    """The field whose rows are the expressions."""
    module = ir.Module()
    function = ir.Function(module, LLVM_TYPE, "field")
    builder = ir.IRBuilder(function.append_basic_block())
    rows = {name: row for row, name in enumerate(variables)}
    for first in range(0, len(expressions), _ROWS_PER_LOOP):
        packs = cgutils.for_range_slice(builder, _LONG(0), function.args[3], _LONG(LANES), _LONG)
        with packs as (column, _):
            body = Body(builder, column, rows, parameters)
            for row, expression in enumerate(expressions[first : first + _ROWS_PER_LOOP], first):
                body.write(row, expression)
    builder.ret_void()
    engine = engine_for(module)
    names = frozenset().union(*(expression.names for expression in expressions))
    constant = names <= set(parameters)
    recipe = compile_field, (expressions, variables, parameters)
    address = engine.get_function_address("field")
    return Field(
        address,
        len(expressions),
        engine,
        constant,
        expressions=expressions,
        names=names,
        recipe=recipe,
    )


@lru_cache(maxsize=16)
def stacked(first: Field, second: Field, rows: int) -> Field:
    """The field with the rows of one and then those of the other. The first sees so many `rows`."""
    module = ir.Module()
    function = ir.Function(module, LLVM_TYPE, "field")
    builder = ir.IRBuilder(function.append_basic_block())
    time, state, every, width, parameters, out = function.args
    for part, seen, row in ((first, _LONG(rows), 0), (second, every, first.rows)):
        callee = builder.inttoptr(_LONG(part.address), LLVM_TYPE.as_pointer())
        target = builder.gep(out, [builder.mul(width, _LONG(row))])
        builder.call(callee, [time, state, seen, width, parameters, target])
    builder.ret_void()
    engine = engine_for(module)
    address = engine.get_function_address("field")
    names = first.names | second.names
    return Field(address, first.rows + second.rows, engine, names=names, parts=(first, second))


def engine_for(module: Any) -> Any:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    machine = llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(
        cpu=llvm.get_host_cpu_name(), features=llvm.get_host_cpu_features().flatten(), jit=True
    )
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(str(module)), machine)
    engine.finalize_object()
    return engine


class Body:
    """The instructions for one pack of members. Values are floats until they must be vectors."""

    def __init__(
        self, builder: Any, column: Any, variables: Mapping[str, Any], parameters: Sequence[str]
    ) -> None:
        self.builder = builder
        self.column = column
        self.variables = variables
        self.parameters = parameters
        self.time, self.state, _, self.width, self.given, self.out = builder.function.args
        self.loaded: dict[str, Any] = {}
        self.computed: dict[tuple[Any, ...], Any] = {}
        self.shared: set[int] = set()  # the values that were computed before the loops

    def write(self, row: Any, expression: Expression) -> None:
        value = _vector(self.in_loop(expression.fold(self.leaf, self.apply)))
        self.builder.store(value, self.pointer(self.out, row), align=8)

    def pointer(self, array: Any, row: Any) -> Any:
        """The row is a number, or a value that the code has computed."""
        row = _LONG(row) if isinstance(row, int) else row
        offset = self.builder.add(self.builder.mul(self.width, row), self.column)
        return self.builder.bitcast(self.builder.gep(array, [offset]), VECTOR.as_pointer())

    def leaf(self, item: float | str) -> Any:
        """The time and the parameters stay names, until it is known where they are needed."""
        waits = not isinstance(item, str) or item == "t" or item in self.parameters
        return item if waits else self.in_loop(item)

    def in_loop(self, value: Any) -> Any:
        if not isinstance(value, str):
            return value
        if value not in self.loaded:
            self.loaded[value] = self.load(value)
        return self.loaded[value]

    def load(self, name: str) -> Any:
        builder = self.builder
        if name in self.variables:
            return builder.load(self.pointer(self.state, self.variables[name]), align=8)
        if name == "t":
            return assemble(builder, [self.time] * LANES)
        value = builder.load(builder.gep(self.given, [_LONG(self.parameters.index(name))]))
        return assemble(builder, [value] * LANES)

    def apply(self, name: str, *values: Any) -> Any:
        """What stands in several places, as a definition does, is computed once."""
        if name == DELAY:  # see delays.py
            return values[0]
        key = name, *(one if isinstance(one, float | str) else id(one) for one in values)
        if key not in self.computed:
            if all(isinstance(one, float | str) or id(one) in self.shared for one in values):
                self.computed[key] = self.before_loops(name, *values)
            else:
                self.computed[key] = self.compute(name, *map(self.in_loop, values))
        return self.computed[key]

    def before_loops(self, name: str, *values: Any) -> Any:
        """For what is the same in all members and at all points, such as sin(w*t)."""
        with self.builder.goto_entry_block():
            value = self.compute(name, *(self.load(v) if isinstance(v, str) else v for v in values))
        self.shared.add(id(value))
        return value

    def compute(self, name: str, *values: Any) -> Any:
        builder = self.builder
        vectors = [_vector(value) for value in values]
        if name == "^" and isinstance(values[1], float) and values[1] in range(1, 17):
            product = vectors[0]
            for _ in range(int(values[1]) - 1):
                product = builder.fmul(product, vectors[0])
            return product
        if name in _INSTRUCTIONS:
            return getattr(builder, _INSTRUCTIONS[name])(*vectors)
        if name in _INTRINSICS:
            return self.call(f"llvm.{_INTRINSICS[name]}.v4f64", vectors)
        if name == "sign":
            unit = self.call("llvm.copysign.v4f64", [_vector(1.0), vectors[0]])
            return builder.select(
                builder.fcmp_ordered("!=", vectors[0], _vector(0.0)), unit, *vectors
            )
        if name in COMPARISONS:
            holds = builder.select(builder.fcmp_ordered(name, *vectors), _vector(1.0), _vector(0.0))
            return self.unless_nan(holds, *vectors)
        if name == "where":
            holds = builder.fcmp_ordered("!=", vectors[0], _vector(0.0))
            return self.unless_nan(builder.select(holds, *vectors[1:]), vectors[0], vectors[0])
        # The rest come from the C library, a lane at a time.
        count = 1 if builder.block is builder.function.entry_basic_block else LANES
        lanes = [[builder.extract_element(v, _LONG(i)) for v in vectors] for i in range(count)]
        found = [self.call("pow" if name == "^" else name, x) for x in lanes]
        return assemble(builder, found * (LANES // count))

    def unless_nan(self, value: Any, first: Any, second: Any) -> Any:
        defined = self.builder.fcmp_ordered("ord", first, second)
        return self.builder.select(defined, value, _vector(math.nan))

    def call(self, name: str, arguments: list[Any]) -> Any:
        kind = ir.FunctionType(arguments[0].type, [argument.type for argument in arguments])
        function = cgutils.get_or_insert_function(self.builder.module, kind, name)
        return self.builder.call(function, arguments)


def _vector(value: Any) -> Any:
    return ir.Constant(VECTOR, [value] * LANES) if isinstance(value, float) else value
