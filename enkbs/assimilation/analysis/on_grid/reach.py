"""The rows that a value moves. The taper is worked out at its site, so no pattern is stored."""

import math
from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from enkbs.assimilation.algebra.ensemble import Ensemble
from enkbs.assimilation.analysis.serial_update import regress_four
from enkbs.base.arrays import Flags, Floats, Integers, Matrix, Vector
from enkbs.kernels.interfaces import indirect
from enkbs.kernels.jit import inline, routine
from enkbs.kernels.parts import part
from enkbs.kernels.rows import aligned, largest
from enkbs.kernels.simd import LANES, fma, load, load_four, padded, splat, store, store_four
from enkbs.models.grids.grid import Grid

_NEGLIGIBLE = 1e-3  # a taper, in the corners of a box


class Change(NamedTuple):
    """It says what an observation does to its own prediction; see `SerialUpdate.condition`."""

    shift: float
    stretch: float
    removed: float  # the share of the variance


class Reach(Protocol):
    @property
    def exposure(self) -> Floats:
        """By row, the sum of taper × removed over the observations of this time."""

    @indirect
    def regress(self, ensemble: Ensemble, site: Vector, h: Matrix, change: Change) -> int:
        """Update the rows near the site by regression on h, and return how many that moved."""


@part
class Everywhere(NamedTuple):
    exposure: Floats

    @inline
    def regress(self, ensemble: Ensemble, site: Floats, h: Floats, change: Change) -> int:
        rows = ensemble.first_lagged() + ensemble.lagged[0]
        for i in range(0, rows, LANES):
            regress_four(ensemble, i, splat(1.0), h, change.shift, change.stretch)
        for i in range(0, ensemble.variables, LANES):
            store_four(self.exposure, i, load_four(self.exposure, i) + change.removed)
        return rows


@part
class Box(NamedTuple):
    """The taper is the product of Gaspari and Cohn's along each axis.

    Those of one or two axes count as three, with the first of one point.
    """

    exposure: Floats
    shape: Integers
    periodic: Flags
    radius: Floats  # in steps
    counts: Integers  # the rest are scratch, by axis: how many points or blocks are near,
    indices: Integers  # which,
    tapers: Floats  # and their tapers
    blocks: Floats  # those of the last axis, for runs of up to four points

    @routine
    def regress(self, ensemble: Ensemble, site: Floats, h: Floats, change: Change) -> int:
        for a in range(3):
            self._find_near(a, site[a - 3 + site.size] if a + site.size >= 3 else 0.0)
        self._make_blocks()
        points = self.shape[0] * self.shape[1] * self.shape[2]
        for first in range(0, ensemble.variables, points):
            self._regress_field(ensemble, first, h, change, True)
        for first in range(0, ensemble.lagged[0], points):
            self._regress_field(ensemble, ensemble.first_lagged() + first, h, change, False)
        return LANES * self.counts[0] * self.counts[1] * self.counts[2]

    @inline
    def _regress_field(
        self, ensemble: Ensemble, first: int, h: Floats, change: Change, exposed: bool
    ) -> None:
        for i in range(self.counts[0]):
            for j in range(self.counts[1]):
                outer = self.tapers[0, i] * self.tapers[1, j]
                line = (self.indices[0, i] * self.shape[1] + self.indices[1, j]) * self.shape[2]
                for block in range(self.counts[2]):
                    if outer * self.tapers[2, block] < _NEGLIGIBLE:
                        continue
                    row = first + line + self.indices[2, block]
                    tapers = outer * load(self.blocks, block, 0)
                    regress_four(ensemble, row, tapers, h, change.shift, change.stretch)
                    if exposed:
                        before = load_four(self.exposure, row)
                        store_four(self.exposure, row, fma(tapers, change.removed, before))

    @inline
    def _find_near(self, a: int, site: float) -> None:
        size = self.shape[a]
        reach = min(2 * self.radius[a], size / 2 if self.periodic[a] else 1.0 * size)
        low = math.floor(site - reach) + 1
        high = math.floor(site + reach) + 1
        if not self.periodic[a]:
            low, high = max(low, 0), min(high, size)
        self.counts[a] = high - low
        for i in range(low, high):
            self.indices[a, i - low] = i + size if i < 0 else i - size if i >= size else i
            self.tapers[a, i - low] = _gaspari_cohn(abs(i - site) / self.radius[a])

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


@inline
def _gaspari_cohn(r: float) -> float:
    if r < 1:
        return 1 + r * r * (-5 / 3 + r * (5 / 8 + r * (1 / 2 - r / 4)))
    if r < 2:
        return 4 + r * (-5 + r * (5 / 3 + r * (5 / 8 + r * (r / 12 - 1 / 2)))) - 2 / (3 * r)
    return 0.0


def make_reach(grid: Grid, ensemble: Ensemble, radii: Sequence[float] | None) -> Reach:
    exposure = np.zeros(padded(ensemble.variables) + LANES)
    if radii is None:
        return Everywhere(exposure)
    lacking = 3 - len(grid.axes)
    most = max(grid.shape) + 1
    in_steps = [radius / axis.step for radius, axis in zip(radii, grid.axes, strict=True)]
    return Box(
        exposure=exposure,
        shape=np.array([1] * lacking + list(grid.shape), np.int64),
        periodic=np.array([False] * lacking + [axis.periodic for axis in grid.axes]),
        radius=np.array([1.0] * lacking + in_steps),
        counts=np.zeros(3, np.int64),
        indices=np.zeros((3, most), np.int64),
        tapers=np.zeros((3, most)),
        blocks=aligned(most // LANES + 3, LANES),
    )
