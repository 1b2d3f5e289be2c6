"""Neighbours and differences, written out in an expression as it is parsed.

What a boundary makes of a neighbour is settled where its leaf is read.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from enkbs.base.arrays import Floats
from enkbs.errors import InputError, listing
from enkbs.models.expressions import Operation, Program, parse
from enkbs.models.grids.axis import FLAT, Axis
from enkbs.models.grids.grid import Grid
from enkbs.models.grids.neighbours import Neighbour
from enkbs.models.grids.volumes import CURVATURE, LAPLACIAN, MARK, SLOPE, weight_name

_PLUS, _MINUS, _TIMES = (Operation(name, 2) for name in "+-*")


@dataclass(frozen=True)
class Stencils:
    """It is what the parser asks of a grid. A box has central differences, and any other grid has
    finite volumes."""

    grid: Grid
    varying: tuple[str, ...]  # the fields, the maps and the inputs

    @property
    def axes(self) -> tuple[str, ...]:
        return self.grid.names

    @property
    def sphere(self) -> tuple[str, ...]:
        return self.grid.sphere

    def shifted(
        self, program: Program, offsets: Mapping[str, int], smooth: bool = False
    ) -> Program:
        grid = self.grid
        axes = {name: grid.axes[self._number(name)] for name in offsets}
        move = tuple(offsets.get(axis.name, 0) for axis in grid.axes)
        smooth &= any(isinstance(end, float) for axis in grid.axes for end in axis.ends)
        movable = {*self.varying, *(() if grid.is_box else axes)}
        result: list[float | str | Operation] = []
        for item in program:
            if not isinstance(item, str):
                result.append(item)
            elif item.partition("[")[0] in movable or item.startswith(MARK):
                result.append(self._moved(Neighbour.of(item), move, smooth).leaf)
            else:
                result += _coordinate(axes[item], offsets[item]) if offsets.get(item) else [item]
        return result

    def derivative(self, program: Program, name: str, times: int) -> Program:
        """Differences are taken before they are weighted, so that a constant gives exactly 0."""
        a = self._number(name)
        if self.grid.is_box:
            return self._central(program, self.grid.axes[a], times)
        for _ in range(times // 2):
            program = self._fluxes(program, name, CURVATURE)
        if times % 2:
            ahead, behind = (self.shifted(program, {name: side}, True) for side in (1, -1))
            program = [weight_name(SLOPE, a), *ahead, *behind, _MINUS, _TIMES]
        return program

    def laplacian(self, program: Program) -> Program:
        """On a sphere it is horizontal, since any third axis has a unit of its own."""
        result: list[float | str | Operation] = []
        for count, name in enumerate(self.grid.sphere or self.axes):
            if self.grid.is_box:
                result += self.derivative(program, name, 2)
            else:
                result += self._fluxes(program, name, LAPLACIAN)
            result += [_PLUS] * (count > 0)
        return result

    def _number(self, name: str) -> int:
        if name not in (axes := [axis.name for axis in self.grid.axes]):
            scattered = listing(one for one in self.axes if one not in axes)
            raise InputError(
                f"the points of this grid do not lie along axes of {scattered}, so it has no "
                "neighbours or derivatives along those. Write the dynamics as a step function, "
                "with `Model.from_step`."
            )
        return axes.index(name)

    def _central(self, program: Program, axis: Axis, times: int) -> Program:
        result: list[float | str | Operation] = []
        for k, weight in enumerate(central_weights(times, axis.order), 1):
            ahead, behind = (self.shifted(program, {axis.name: side * k}, True) for side in (1, -1))
            if times % 2:
                pair = [*ahead, *behind, _MINUS]
            else:
                pair = [*ahead, *behind, _PLUS, 2.0, *program, _TIMES, _MINUS]
            result += [float(weight / axis.step**times), *pair, _TIMES, *[_PLUS] * (k > 1)]
        return result

    def _fluxes(self, program: Program, name: str, kind: str) -> Program:
        result: list[float | str | Operation] = []
        for side in (1, -1):
            difference = [*self.shifted(program, {name: side}, True), *program, _MINUS]
            result += [weight_name(kind, self._number(name), side), *difference, _TIMES]
        return [*result, _PLUS]

    def _moved(self, old: Neighbour, move: tuple[int, ...], smooth: bool) -> Neighbour:
        """Moves along different axes can be merged only in a box, where nothing is in their way."""
        moves = old.moves
        if moves and (self.grid.is_box or np.count_nonzero(np.abs([move, moves[0]]).sum(0)) == 1):
            move, moves = tuple(np.add(move, moves[0]).tolist()), moves[1:]
        for axis, k in zip(self.grid.axes, move, strict=True):
            if abs(k) > axis.size:
                raise InputError(
                    f"it reaches {abs(k)} points along {axis.name}, which has only {axis.size}."
                )
        return Neighbour(old.name, (move, *moves), old.smooth or smooth)


def central_weights(times: int, order: int) -> Floats:
    """For the pairs at 1, 2, … steps: they cancel all but one term of the Taylor series."""
    count = (times + 1) // 2 + order // 2 - 1
    powers = 2 * np.arange(1, count + 1) - times % 2
    series = [2.0 * np.arange(1, count + 1) ** float(p) / math.factorial(p) for p in powers]
    return np.linalg.solve(series, 1.0 * (powers == times))


def _coordinate(axis: Axis, offset: int) -> Sequence[float | str | Operation]:
    """It wraps and is mirrored as a field is."""
    low = axis.start - axis.step / 2
    length = axis.size * axis.step
    text = f"({axis.name} + {offset * axis.step!r})"
    if axis.periodic:
        text = f"{text} - {length!r}*floor(({text} - {low!r})/{length!r})"
    elif offset < 0 and axis.ends[0] == FLAT:
        text = f"{low!r} + abs({text} - {low!r})"
    elif offset > 0 and axis.ends[1] == FLAT:
        text = f"{low + length!r} - abs({text} - {low + length!r})"
    return parse(text, [axis.name], "A coordinate").program
