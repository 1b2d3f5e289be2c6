"""Square roots of correlations on any points, in which each point is a weighted sum of independent
normals, called sources, and of points that were drawn before it."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple, Protocol

import numpy as np

from enkbs.base.arrays import Floats, Integers, distinct_rows
from enkbs.models.grids.grid import Grid
from enkbs.models.grids.structure import SHAPES
from enkbs.models.grids.vecchia import BATCH, NUGGET, distances_between, nearest_earlier, regressed

_NEIGHBOURS = 23  # with a point's own source, they fill whole packs of four
_MOST_FOR_CHOLESKY = 300  # points


class Steps(NamedTuple):
    points: Integers  # in the order in which they are drawn
    reads: Integers  # (step, entry): a source, or the number of sources plus a point
    weights: Floats


class Recursion(Hashable, Protocol):
    @property
    def sources(self) -> int: ...

    @property
    def group(self) -> Any:
        """Fields share their sources if this is equal for them, and is not None."""

    def steps(self, lengths: Floats) -> Steps: ...


@dataclass(frozen=True, eq=False)
class Patterns:
    """Each source weighs a fixed pattern."""

    patterns: Floats  # (point, source)
    group: Any = None

    @property
    def sources(self) -> int:
        return self.patterns.shape[1]

    def steps(self, lengths: Floats) -> Steps:
        reads = np.broadcast_to(np.arange(self.sources), self.patterns.shape)
        return Steps(np.arange(len(reads)), reads, self.patterns)


@dataclass(frozen=True)
class Independent:
    sources: int
    group: None = None

    def steps(self, lengths: Floats) -> Steps:
        points = np.arange(self.sources)
        return Steps(points, points[:, None], np.ones((self.sources, 1)))


@dataclass(frozen=True, eq=False)
class Cholesky:
    """It is exact, and affordable for few points."""

    grid: Grid
    shape: str
    sources: int
    group: None = None

    def steps(self, lengths: Floats) -> Steps:
        places = self.grid.in_lengths(self.grid.positions, lengths)
        matrix = (1 - NUGGET) * SHAPES[self.shape](distances_between(places))
        np.fill_diagonal(matrix, 1.0)
        return Patterns(np.linalg.cholesky(matrix).astype(float)).steps(lengths)


@dataclass(frozen=True, eq=False)
class Vecchia:
    """Each point is regressed on its nearest earlier ones. These neighbours are chosen once, so
    that the draws stay smooth in the lengths."""

    grid: Grid
    shape: str
    sources: int
    order: Integers
    earlier: Integers  # (step, neighbour) as steps, with −1 where there is none
    group: None = None

    def steps(self, lengths: Floats) -> Steps:
        places = self.grid.in_lengths(self.grid.positions[self.order], lengths)
        both = np.column_stack([np.arange(self.sources), self.earlier])
        weights = np.empty(both.shape)
        for start in range(0, len(both), BATCH):
            some = slice(start, start + BATCH)
            joint = (1 - NUGGET) * SHAPES[self.shape](distances_between(places[both[some]]))
            weights[some, 1:], unexplained = regressed(joint, both[some] >= 0)
            weights[some, 0] = np.sqrt(unexplained)
        # A neighbour that is lacking has no weight, and reads a source, which is always finite.
        reads = np.where(both >= 0, self.sources + self.order[both], 0)
        reads[:, 0] = self.order
        return Steps(self.order, reads, weights)


@lru_cache(maxsize=4)
def by_distance(grid: Grid, shape: str, lengths: tuple[float, ...]) -> Recursion:
    """Return a recursion that suits lengths in about these proportions."""
    if grid.points <= _MOST_FOR_CHOLESKY:
        return Cholesky(grid, shape, grid.points)
    places = grid.in_lengths(grid.positions, np.array(lengths))
    order = _coarse_to_fine(places)
    earlier = nearest_earlier(places[order], np.zeros(len(order), np.int64), _NEIGHBOURS)
    return Vecchia(grid, shape, grid.points, order, earlier.astype(np.int32))


def _coarse_to_fine(places: Floats) -> Integers:
    """Order the points so that each first part of them is spread evenly over the whole.

    The cells of a lattice are halved along one coordinate after another. Each cell that holds no
    point yet then gets the one that is nearest to its middle.
    """
    places = places - places.min(axis=0)
    widths = np.full(places.shape[1], 1.001 * places.max())
    last = 40 * len(widths)  # only points that coincide are left by then
    levels = np.full(len(places), last)
    active = np.arange(len(places))  # the points of the cells that still have some to give
    for level in range(last):
        indices, offsets = np.divmod(places[active] / widths, 1)
        cells = distinct_rows(indices)[1]
        is_chosen = levels[active] < last
        order = np.lexsort([np.square((offsets - 0.5) * widths).sum(axis=1), ~is_chosen, cells])
        firsts = active[order[np.diff(cells[order], prepend=-1) > 0]]
        levels[firsts] = np.minimum(levels[firsts], level)
        if not (active := active[np.bincount(cells)[cells] > 1]).size:
            break
        widths[level % len(widths)] /= 2
    return levels.argsort(kind="stable")
