"""Neighbours and central differences, written out in an expression as it is parsed.

A field at another point is a leaf such as `u[1,0]`. What a boundary makes of it is settled where
the leaf is read.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from enkbs.base.arrays import Floats
from enkbs.errors import InputError
from enkbs.models.expressions import Operation, Program, parse
from enkbs.models.grids.grid import FLAT, Axis, Grid

_PLUS, _MINUS, _TIMES = (Operation(name, 2) for name in "+-*")


class Neighbour(NamedTuple):
    name: str
    offsets: tuple[int, ...]
    smooth: bool  # it is part of a derivative

    @classmethod
    def of(cls, leaf: str, grid: Grid) -> "Neighbour":
        name, _, rest = leaf.partition("[")
        offsets = rest.partition("]")[0].split(",") if rest else [0] * len(grid.axes)
        return cls(name, tuple(map(int, offsets)), rest.endswith("'"))

    @property
    def leaf(self) -> str:
        if not any(self.offsets):
            return self.name
        return f"{self.name}[{','.join(map(str, self.offsets))}]" + "'" * self.smooth

    def read(self, field: Floats, grid: Grid) -> Floats:
        """From a field whose last dimensions are the grid's."""
        for a, (axis, offset) in enumerate(zip(grid.axes, self.offsets, strict=True)):
            source, factor, constant = axis.beyond(np.arange(axis.size) + offset, self.smooth)
            along = a - len(grid.axes)
            field = np.moveaxis(field, along, -1)[..., source] * factor + constant
            field = np.moveaxis(field, -1, along)
        return field


@dataclass(frozen=True)
class Stencils:
    """What the parser asks of a grid."""

    grid: Grid
    fields: tuple[str, ...]

    @property
    def axes(self) -> tuple[str, ...]:
        return self.grid.names

    def shifted(
        self, program: Program, offsets: Mapping[str, int], smooth: bool = False
    ) -> Program:
        axes = dict(zip(self.axes, self.grid.axes, strict=True))
        smooth &= any(isinstance(end, float) for axis in self.grid.axes for end in axis.ends)
        result: list[float | str | Operation] = []
        for item in program:
            if isinstance(item, str) and item.partition("[")[0] in self.fields:
                result.append(self._moved(Neighbour.of(item, self.grid), offsets, smooth).leaf)
            elif isinstance(item, str) and offsets.get(item):
                result += _coordinate(axes[item], offsets[item])
            else:
                result.append(item)
        return result

    def derivative(self, program: Program, name: str, times: int) -> Program:
        """As a sum over pairs of opposite neighbours, so that a constant gives exactly 0."""
        axis = self.grid.axes[self.axes.index(name)]
        result: list[float | str | Operation] = []
        for k, weight in enumerate(central_weights(times, axis.order), 1):
            ahead, behind = (self.shifted(program, {name: side * k}, True) for side in (1, -1))
            if times % 2:
                pair = [*ahead, *behind, _MINUS]
            else:
                pair = [*ahead, *behind, _PLUS, 2.0, *program, _TIMES, _MINUS]
            result += [float(weight / axis.step**times), *pair, _TIMES, *[_PLUS] * (k > 1)]
        return result

    def _moved(self, old: Neighbour, offsets: Mapping[str, int], smooth: bool) -> Neighbour:
        total = tuple(k + offsets.get(a, 0) for a, k in zip(self.axes, old.offsets, strict=True))
        for axis, k in zip(self.grid.axes, total, strict=True):
            if abs(k) > axis.size:
                raise InputError(
                    f"it reaches {abs(k)} points along {axis.name}, which has only {axis.size}."
                )
        return Neighbour(old.name, total, old.smooth or smooth)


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
