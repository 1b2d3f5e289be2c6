"""A field at another point, which an expression holds as a leaf such as `u[1,0]`."""

import re
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from enkbs.base.arrays import Flags, Floats, Integers
from enkbs.models.grids.axis import Axis
from enkbs.models.grids.grid import Grid

Moves = tuple[tuple[int, ...], ...]  # each has an offset for every axis


class Neighbour(NamedTuple):
    name: str
    moves: Moves  # in the order in which they are made, which matters beside a coast
    smooth: bool  # whether it is part of a derivative

    @classmethod
    def of(cls, leaf: str) -> "Neighbour":
        moves = (tuple(map(int, one.split(","))) for one in re.findall(r"\[(.*?)]", leaf))
        return cls(leaf.partition("[")[0], tuple(moves), leaf.endswith("]'"))

    @property
    def leaf(self) -> str:
        moves = "".join(f"[{','.join(map(str, one))}]" for one in self.moves if any(one))
        return self.name + moves + "'" * bool(moves and self.smooth)

    def walk(self, grid: Grid) -> "Walk":
        return _walk(grid, self.moves, self.smooth)

    def read(self, fields: Floats, grid: Grid) -> Floats:
        """Read this neighbour of a variable, whose last dimension is the points."""
        walk = self.walk(grid)
        return np.asarray(fields[..., walk.source] * walk.factor + walk.constant)


class Walk(NamedTuple):
    """At each point, the neighbour is factor × the field at the source + constant."""

    source: Integers
    factor: Floats | float  # these two are numbers unless an end has a fixed value
    constant: Floats | float
    reversed: Flags  # (axis, point): whether the source is seen in a mirror


@lru_cache(maxsize=64)
def _walk(grid: Grid, moves: Moves, smooth: bool) -> Walk:
    """A coast or a flat end is a mirror half a step out, so that nothing flows through it.

    A fixed end holds its value from one step out. For a derivative, which needs a `smooth`
    continuation, the field instead passes through that value oddly.
    """
    source, mirrored = np.arange(grid.points), np.zeros((len(grid.axes), grid.points), bool)
    factor, constant = np.ones(grid.points), np.zeros(grid.points)
    for move in moves:
        for a, axis in reversed(list(enumerate(grid.axes))):
            outside = np.full(grid.points, np.nan)  # the value of a fixed end that has been reached
            for _ in range(abs(move[a])):
                following, fixed = _step(grid, axis, source, (move[a] > 0) != mirrored[a])
                returning = np.isfinite(outside)
                if smooth:
                    constant += np.where(returning, 2 * factor * outside, 0.0)
                    factor[returning] *= -1
                outside = np.where(returning & smooth, np.nan, fixed)
                mirrored[a] ^= (following < 0) & np.isnan(outside)
                source = np.where(following < 0, source, following)
            constant += factor * np.nan_to_num(outside)
            factor[np.isfinite(outside)] = 0.0
    if (factor == 1).all() and not constant.any():
        return Walk(source.astype(np.int32), 1.0, 0.0, mirrored)
    return Walk(source.astype(np.int32), factor, constant, mirrored)


def _step(grid: Grid, axis: Axis, points: Integers, forward: Flags) -> tuple[Integers, Floats]:
    """Return the next point or else −1, and the value of any fixed end that lies there."""
    place = grid.factors.index(axis)
    stride = int(np.prod([np.prod(factor.shape) for factor in grid.factors[place + 1 :]]))
    cells = grid.cells[points]
    index = cells // stride % axis.size
    following = index + np.where(forward, 1, -1)
    beyond = ((following < 0) | (following == axis.size)) & (not axis.periodic)
    found = grid.point_of[cells + (following % axis.size - index) * stride]
    low, high = (end if isinstance(end, float) else np.nan for end in axis.ends)
    return np.where(beyond, -1, found), np.where(beyond, np.where(forward, high, low), np.nan)
