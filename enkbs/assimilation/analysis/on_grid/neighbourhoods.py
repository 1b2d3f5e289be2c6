"""The points of one field that are near a site, with their tapers, in blocks of four rows.

The taper is the product of Gaspari and Cohn's along each axis. On a sphere, one factor is of the
chord instead.
"""

import math
from typing import NamedTuple

import numpy as np

from enkbs.base.arrays import Flags, Floats, Integers
from enkbs.kernels.jit import inline, routine
from enkbs.kernels.parts import part
from enkbs.kernels.rows import aligned, largest
from enkbs.kernels.simd import LANES, load, store
from enkbs.models.grids.grid import Grid

_NEGLIGIBLE = 1e-3  # a taper, in the corners of a box
_BRANCHES = 8  # of each node of a tree


@part
class Box(NamedTuple):
    """It serves a box, in steps. It has three axes, of which the first may have only one point."""

    shape: Integers
    periodic: Flags
    counts: Integers  # the rest are scratch, by axis: how many points or blocks are near,
    indices: Integers  # which,
    tapers: Floats  # and their tapers
    blocks: Floats  # those of the last axis, for runs of up to four points

    @inline
    def taper(self, site: Floats, other: Floats, radius: Floats) -> float:
        taper = 1.0
        for i in range(site.size):
            a = i + 3 - site.size
            distance = abs(site[i] - other[i])
            if self.periodic[a]:
                distance = min(distance, self.shape[a] - distance)
            taper *= _gaspari_cohn(distance / radius[a])
        return taper

    @inline
    def list_field(
        self, first: int, peak: float, rows: Integers, tapers: Floats, count: int
    ) -> int:
        for i in range(self.counts[0]):
            for j in range(self.counts[1]):
                outer = self.tapers[0, i] * self.tapers[1, j]
                line = (self.indices[0, i] * self.shape[1] + self.indices[1, j]) * self.shape[2]
                for block in range(self.counts[2]):
                    if outer * self.tapers[2, block] >= _NEGLIGIBLE:
                        rows[count] = first + line + self.indices[2, block]
                        store(tapers, count, 0, peak * outer * load(self.blocks, block, 0))
                        count += 1
        return count

    @inline
    def prepare(self, site: Floats, radius: Floats) -> None:
        for a in range(3):
            self._find_near(a, site[a - 3 + site.size] if a + site.size >= 3 else 0.0, radius[a])
        self._make_blocks()

    @inline
    def _find_near(self, a: int, site: float, radius: float) -> None:
        size = self.shape[a]
        reach = min(2 * radius, size / 2 if self.periodic[a] else 1.0 * size)
        low = math.floor(site - reach) + 1
        high = math.floor(site + reach) + 1
        if not self.periodic[a]:
            low, high = max(low, 0), min(high, size)
        self.counts[a] = high - low
        for i in range(low, high):
            self.indices[a, i - low] = i + size if i < 0 else i - size if i >= size else i
            self.tapers[a, i - low] = _gaspari_cohn(abs(i - site) / radius)

    @inline
    def _make_blocks(self) -> None:
        """Rewrite the last axis as a list of blocks, with their first points and largest tapers."""
        points = self.counts[2]
        self.counts[2] = 0
        for n in range(points):
            index, taper = self.indices[2, n], self.tapers[2, n]
            block = self.counts[2] - 1
            if n == 0 or not 0 < index - self.indices[2, block] < LANES:
                block += 1
                self.counts[2] += 1
                self.indices[2, block] = index
                store(self.blocks, block, 0, 0.0)
            self.blocks[block, index - self.indices[2, block]] = taper
            self.tapers[2, block] = largest(load(self.blocks, block, 0))


@part
class Tree(NamedTuple):
    """It serves any points, in Cartesian coordinates, by a tree of bounding boxes.

    A node of level 0 bounds one block, and each other node bounds eight of the level below.
    """

    places: Floats  # (point, coordinate)
    ends_factor: Flags  # by coordinate, whether it is the last one of a distance
    levels: Integers  # the first node of each, and then the number of all
    low: Floats  # (node, coordinate)
    high: Floats
    found: Integers  # the rest are scratch: one number, of the blocks that are near,
    firsts: Integers  # their first points,
    blocks: Floats  # and their tapers

    @inline
    def taper(self, site: Floats, other: Floats, radius: Floats) -> float:
        taper, square = 1.0, 0.0
        for a in range(site.size):
            square += (site[a] - other[a]) ** 2
            if self.ends_factor[a]:
                taper *= _gaspari_cohn(math.sqrt(square) / radius[a])
                square = 0.0
        return taper

    @routine
    def prepare(self, site: Floats, radius: Floats) -> None:
        """Walk the tree, depth first."""
        top = self.levels.size - 2
        level, i = top, self.levels[0]
        self.found[0] = 0
        while level < top or i == 0:
            node = self.levels[level] + i
            if node < self.levels[level + 1] and self._is_near(node, site, radius):
                if level:
                    level, i = level - 1, i * _BRANCHES
                    continue
                self._add_block(LANES * i, site, radius)
            i += 1
            while level < top and i % _BRANCHES == 0:
                level, i = level + 1, i // _BRANCHES

    @inline
    def list_field(
        self, first: int, peak: float, rows: Integers, tapers: Floats, count: int
    ) -> int:
        for block in range(self.found[0]):
            rows[count + block] = first + self.firsts[block]
            store(tapers, count + block, 0, peak * load(self.blocks, block, 0))
        return int(count + self.found[0])

    @inline
    def _is_near(self, node: int, site: Floats, radius: Floats) -> bool:
        square = 0.0
        for a in range(site.size):
            square += max(max(self.low[node, a] - site[a], site[a] - self.high[node, a]), 0.0) ** 2
            if square >= (2 * radius[a]) ** 2:
                return False
            square = 0.0 if self.ends_factor[a] else square
        return True

    @inline
    def _add_block(self, first: int, site: Floats, radius: Floats) -> None:
        block = self.found[0]
        self.firsts[block] = first
        store(self.blocks, block, 0, 0.0)
        for lane in range(min(LANES, len(self.places) - first)):
            self.blocks[block, lane] = self.taper(site, self.places[first + lane], radius)
        self.found[0] += largest(load(self.blocks, block, 0)) >= _NEGLIGIBLE


@inline
def _gaspari_cohn(r: float) -> float:
    if r < 1:
        return 1 + r * r * (-5 / 3 + r * (5 / 8 + r * (1 / 2 - r / 4)))
    if r < 2:
        return 4 + r * (-5 + r * (5 / 3 + r * (5 / 8 + r * (r / 12 - 1 / 2)))) - 2 / (3 * r)
    return 0.0


def make_box(grid: Grid) -> Box:
    lacking, most = 3 - len(grid.axes), max(grid.shape) + 1
    return Box(
        shape=np.array([1] * lacking + list(grid.shape), np.int64),
        periodic=np.array([False] * lacking + [axis.periodic for axis in grid.axes]),
        counts=np.zeros(3, np.int64),
        indices=np.zeros((3, most), np.int64),
        tapers=np.zeros((3, most)),
        blocks=aligned(most // LANES + 3, LANES),
    )


def make_tree(grid: Grid) -> Tree:
    places = grid.embedded(grid.positions)
    lows, highs = [places], [places]
    while len(lows) == 1 or len(lows[-1]) > 1:
        firsts = np.arange(0, len(lows[-1]), LANES if len(lows) == 1 else _BRANCHES)
        lows.append(np.minimum.reduceat(lows[-1], firsts))
        highs.append(np.maximum.reduceat(highs[-1], firsts))
    return Tree(
        places=places,
        ends_factor=np.diff(grid.embedded_names, append=-1) != 0,
        levels=np.cumsum([0, *map(len, lows[1:])]),
        low=np.vstack(lows[1:]),
        high=np.vstack(highs[1:]),
        found=np.zeros(1, np.int64),
        firsts=np.zeros(len(lows[1]) + 1, np.int64),
        blocks=aligned(len(lows[1]) + 1, LANES),
    )
