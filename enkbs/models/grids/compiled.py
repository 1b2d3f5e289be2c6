"""Compile expressions to a field over a grid. The code loops, so it does not grow with the grid."""

from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from functools import lru_cache
from typing import Any

from llvmlite import ir
from numba.core import cgutils

from enkbs.kernels.simd import LANES, assemble
from enkbs.models.codegen import Body, compile_field, engine_for
from enkbs.models.expressions import Expression
from enkbs.models.fields import LLVM_TYPE, Field
from enkbs.models.grids.grid import FLAT, Axis, Grid
from enkbs.models.grids.stencils import Neighbour, Stencils
from enkbs.models.names import Names

_LONG, _DOUBLE = ir.IntType(64), ir.DoubleType()
_PER_LOOP = 8  # expressions


def field_of(expressions: Sequence[Expression], names: Names) -> Field:
    """A row for each expression or, on a grid, for each of its points."""
    if not isinstance(names.stencils, Stencils):
        return compile_field(tuple(expressions), names.rows, names.parameters)
    given = names.variables, names.inputs, names.parameters
    return compile_on_grid(tuple(expressions), names.stencils.grid, *given)


@lru_cache(maxsize=128)
def compile_on_grid(
    expressions: tuple[Expression, ...],
    grid: Grid,
    variables: tuple[str, ...],
    inputs: tuple[str, ...],
    parameters: tuple[str, ...],
) -> Field:
    module = ir.Module()
    function = ir.Function(module, LLVM_TYPE, "field")
    builder = ir.IRBuilder(function.append_basic_block())
    input_rows = {name: len(variables) * grid.points + g for g, name in enumerate(inputs)}
    for first in range(0, len(expressions), _PER_LOOP):
        some = expressions[first : first + _PER_LOOP]
        with ExitStack() as loops:
            counted = (cgutils.for_range(builder, _LONG(size)) for size in grid.shape)
            indices = [loops.enter_context(loop).index for loop in counted]
            point = _Point(builder, grid, variables, indices)
            for leaf in sorted(set().union(*(one.leaves for one in some))):
                point.prepare(leaf)
            own = [point.row(first + e, indices) for e in range(len(some))]
            packs = cgutils.for_range_slice(
                builder, _LONG(0), function.args[3], _LONG(LANES), _LONG
            )
            column, _ = loops.enter_context(packs)
            body = _GridBody(point, column, point.rows | input_rows, parameters)
            for row, expression in zip(own, some, strict=True):
                body.write(row, expression)
    builder.ret_void()
    engine = engine_for(module)
    names = frozenset().union(*(expression.names for expression in expressions))
    return Field(
        address=engine.get_function_address("field"),
        rows=len(expressions) * grid.points,
        owner=engine,
        constant=names <= {*parameters, *grid.names},
        expressions=expressions,
        names=names,
        recipe=(compile_on_grid, (expressions, grid, variables, inputs, parameters)),
    )


class _Point:
    """What is worked out once for all members: where each leaf is read, as `Axis.beyond` says."""

    def __init__(
        self, builder: Any, grid: Grid, variables: tuple[str, ...], indices: list[Any]
    ) -> None:
        self.builder = builder
        self.grid = grid
        self.variables = variables
        self.indices = indices
        self.rows: dict[str, Any] = {}
        self.ends: dict[str, list[tuple[Any, Any]]] = {}  # a factor and a constant, by fixed end
        self.coordinates: dict[str, Any] = {}

    def row(self, field: int, indices: Sequence[Any]) -> Any:
        row = _LONG(field)
        for size, index in zip(self.grid.shape, indices, strict=True):
            row = self.builder.add(self.builder.mul(row, _LONG(size)), index)
        return row

    def prepare(self, leaf: str) -> None:
        builder, grid = self.builder, self.grid
        name, offsets, smooth = Neighbour.of(leaf, grid)
        if name in grid.names:
            a = grid.names.index(name)
            steps = builder.sitofp(self.indices[a], _DOUBLE)
            distance = builder.fmul(steps, _DOUBLE(grid.axes[a].step))
            self.coordinates[name] = builder.fadd(_DOUBLE(grid.axes[a].start), distance)
        elif name in self.variables:
            self.ends[leaf] = []
            sources = [
                self._source(leaf, axis, index, offset, smooth) if offset else index
                for axis, index, offset in zip(grid.axes, self.indices, offsets, strict=True)
            ]
            self.rows[leaf] = self.row(self.variables.index(name), sources)

    def _source(self, leaf: str, axis: Axis, index: Any, offset: int, smooth: bool) -> Any:
        builder = self.builder
        index = builder.add(index, _LONG(offset))
        edge, inward = (0, 1) if offset < 0 else (axis.size - 1, -1)
        past = builder.mul(builder.sub(_LONG(edge), index), _LONG(inward))
        outside = builder.icmp_signed(">", past, _LONG(0))
        end = axis.ends[offset > 0]

        def mirrored(gap: int) -> Any:
            inside = builder.mul(builder.sub(past, _LONG(gap)), _LONG(inward))
            return builder.add(_LONG(edge), inside)

        if isinstance(end, float):
            reflected = builder.icmp_signed(">", past, _LONG(1 if smooth else axis.size))

            def either(inside: float, next_to: float, further: float) -> Any:
                beyond = builder.select(reflected, _DOUBLE(further), _DOUBLE(next_to))
                return builder.select(outside, beyond, _DOUBLE(inside))

            self.ends[leaf].append((either(1.0, 0.0, -1.0), either(0.0, end, 2 * end)))
            other = builder.select(reflected, mirrored(2), _LONG(edge))
        elif end == FLAT:
            other = mirrored(1)
        else:
            other = builder.add(index, _LONG(inward * axis.size))
        return builder.select(outside, other, index)


class _GridBody(Body):
    def __init__(
        self, point: _Point, column: Any, rows: Mapping[str, Any], parameters: Sequence[str]
    ) -> None:
        super().__init__(point.builder, column, rows, parameters)
        self.point = point

    def load(self, name: str) -> Any:
        builder = self.builder
        if name in self.point.coordinates:
            return assemble(builder, [self.point.coordinates[name]] * LANES)
        value = super().load(name)
        for factor, constant in self.point.ends.get(name, ()):
            scaled = builder.fmul(value, assemble(builder, [factor] * LANES))
            value = builder.fadd(scaled, assemble(builder, [constant] * LANES))
        return value
