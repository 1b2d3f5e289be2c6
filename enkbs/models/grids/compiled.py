"""Compile expressions to a field over a grid. The code loops, so it does not grow with the grid."""

from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba.core import cgutils

from enkbs.kernels.simd import LANES, assemble
from enkbs.models.codegen import Body, compile_field, engine_for
from enkbs.models.expressions import Expression
from enkbs.models.fields import LLVM_TYPE, Field
from enkbs.models.grids.grid import Grid
from enkbs.models.grids.maps import HEADER
from enkbs.models.grids.neighbours import Neighbour
from enkbs.models.grids.stencils import Stencils
from enkbs.models.grids.volumes import MARK, geometry_values
from enkbs.models.names import Names

_LONG, _DOUBLE = ir.IntType(64), ir.DoubleType()
_PER_LOOP = 8  # expressions


class _Arguments(NamedTuple):
    """These are the names that a field is given, in the order in which it gets their values."""

    variables: tuple[str, ...]
    inputs: tuple[str, ...]
    parameters: tuple[str, ...]
    maps: tuple[str, ...]


def field_of(expressions: Sequence[Expression], names: Names) -> Field:
    """A row for each expression or, on a grid, for each of its points."""
    if not isinstance(names.stencils, Stencils):
        return compile_field(tuple(expressions), names.rows, names.parameters)
    given = _Arguments(names.variables, names.inputs, names.parameters, names.maps)
    return compile_on_grid(tuple(expressions), names.stencils.grid, given)


@lru_cache(maxsize=128)
def compile_on_grid(expressions: tuple[Expression, ...], grid: Grid, given: _Arguments) -> Field:
    module = ir.Module()
    function = ir.Function(module, LLVM_TYPE, "field")
    builder = ir.IRBuilder(function.append_basic_block())
    names = frozenset().union(*(expression.names for expression in expressions))
    maps = {
        name: _find_map(builder, len(given.parameters) + 1 + HEADER * number, grid.points)
        for number, name in enumerate([*given.inputs, *given.maps])
        if name in names
    }
    tables: list[np.ndarray] = []  # that the machine code reads by their addresses
    for first in range(0, len(expressions), _PER_LOOP):
        some = expressions[first : first + _PER_LOOP]
        with cgutils.for_range(builder, _LONG(grid.points)) as loop:
            point = _Point(builder, grid, given, loop.index, tables)
            for leaf in sorted(set().union(*(one.leaves for one in some))):
                point.prepare(leaf, maps)
            own = [point.row(first + e, loop.index) for e in range(len(some))]
            packs = cgutils.for_range_slice(
                builder, _LONG(0), function.args[3], _LONG(LANES), _LONG
            )
            with packs as (column, _):
                body = _GridBody(point, column)
                for row, expression in zip(own, some, strict=True):
                    body.write(row, expression)
    builder.ret_void()
    engine = engine_for(module)
    changing = {name for name in names if not name.startswith(MARK)}
    return Field(
        address=engine.get_function_address("field"),
        rows=len(expressions) * grid.points,
        owner=(engine, tables),
        constant=changing <= {*given.parameters, *grid.names, *given.maps},
        expressions=expressions,
        names=names,
        recipe=(compile_on_grid, (expressions, grid, given)),
    )


class _MapNow(NamedTuple):
    """It says where the two fields of a map that enclose the present time begin."""

    is_field: Any
    before: Any
    after: Any
    share: Any  # of the later one


def _find_map(builder: Any, header: int, points: int) -> _MapNow:
    """Emit what `Map.at` does, for the map whose header is at this place among the parameters."""
    time, given = builder.function.args[0], builder.function.args[4]

    def read(index: Any) -> Any:
        return builder.load(builder.gep(given, [index]))

    start, count, held = (builder.fptosi(read(_LONG(header + n)), _LONG) for n in range(HEADER))
    passed = cgutils.alloca_once_value(builder, _LONG(0))
    with cgutils.for_range(builder, count) as loop:
        reached = builder.fcmp_ordered("<=", read(builder.add(start, loop.index)), time)
        builder.store(builder.select(reached, loop.index, builder.load(passed)), passed)
    before = builder.load(passed)
    following = builder.add(before, builder.sub(_LONG(1), held))
    after = builder.select(builder.icmp_signed("<", following, count), following, before)
    low, high = (read(builder.add(start, k)) for k in (before, after))
    moves = builder.and_(
        builder.icmp_signed(">", after, before), builder.fcmp_ordered(">", time, low)
    )
    share = builder.fdiv(builder.fsub(time, low), builder.fsub(high, low))
    first = builder.add(start, count)
    earlier, later = (builder.add(first, builder.mul(k, _LONG(points))) for k in (before, after))
    is_field = builder.icmp_signed(">", count, _LONG(0))
    return _MapNow(is_field, earlier, later, builder.select(moves, share, _DOUBLE(0.0)))


class _Point:
    """It works out once for all members where each leaf is read, or what its value is."""

    def __init__(
        self, builder: Any, grid: Grid, given: _Arguments, index: Any, tables: list[np.ndarray]
    ) -> None:
        self.builder, self.grid, self.given = builder, grid, given
        self.index, self.tables = index, tables
        self.rows: dict[str, Any] = {}
        self.ends: dict[str, tuple[Any, Any]] = {}  # the factor and the constant of a `Walk`
        self.known: dict[str, Any] = {}  # the values that all members share

    def row(self, field: int, point: Any) -> Any:
        return self.builder.add(_LONG(field * self.grid.points), point)

    def prepare(self, leaf: str, maps: Mapping[str, _MapNow]) -> None:
        grid, neighbour = self.grid, Neighbour.of(leaf)
        name = neighbour.name
        if name in grid.names or name.startswith(MARK):
            self.known[leaf] = self._look_up(geometry_values(neighbour, grid))
        elif name in maps:
            self.known[leaf] = self._map_value(name, maps[name], self._source(neighbour))
        elif name in self.given.variables:
            self.rows[leaf] = self.row(self.given.variables.index(name), self._source(neighbour))
            if neighbour.moves and np.ndim((walk := neighbour.walk(grid)).factor):
                self.ends[leaf] = self._look_up(walk.factor), self._look_up(walk.constant)

    def _source(self, neighbour: Neighbour) -> Any:
        if not neighbour.moves:
            return self.index
        return self.builder.sext(self._look_up(neighbour.walk(self.grid).source), _LONG)

    def _look_up(self, table: Any) -> Any:
        self.tables.append(table := np.ascontiguousarray(table))
        kind = _DOUBLE if table.dtype.kind == "f" else ir.IntType(32)
        first = self.builder.inttoptr(_LONG(table.ctypes.data), kind.as_pointer())
        return self.builder.load(self.builder.gep(first, [self.index]))

    def _map_value(self, name: str, now: _MapNow, source: Any) -> Any:
        """An input that is not a field is a row of the state, which is the same in all members."""
        builder, given = self.builder, self.given
        _, state, _, width, numbers, _ = builder.function.args
        source = builder.select(now.is_field, source, _LONG(0))
        low, high = (builder.load(builder.gep(numbers, [builder.add(k, source)])) for k in now[1:3])
        value = builder.fadd(low, builder.fmul(now.share, builder.fsub(high, low)))
        if name not in given.inputs:
            return value
        row = len(given.variables) * self.grid.points + given.inputs.index(name)
        series = builder.load(builder.gep(state, [builder.mul(width, _LONG(row))]))
        return builder.select(now.is_field, value, series)


class _GridBody(Body):
    def __init__(self, point: _Point, column: Any) -> None:
        super().__init__(point.builder, column, point.rows, point.given.parameters)
        self.point = point

    def load(self, name: str) -> Any:
        builder = self.builder
        if name in self.point.known:
            return assemble(builder, [self.point.known[name]] * LANES)
        value = super().load(name)
        if name in self.point.ends:
            factor, constant = (assemble(builder, [one] * LANES) for one in self.point.ends[name])
            value = builder.fadd(builder.fmul(value, factor), constant)
        return value
