"""The localization of a grid: the taper of the covariance between any site and any row.

Fields with the same radii form one *scale*. Within a scale, the taper is the product of Gaspari and
Cohn's along each axis. Between two scales it stands for the product of the square roots of their
tapers (Buehner and Shlyaeva, 2015), which is lower at its peak and keeps the covariance positive.
A scalar has an infinite radius. Tapers are computed at each site, so no pattern is stored.
"""

import math
from typing import NamedTuple, Protocol

import numpy as np

from enkbs.assimilation.algebra.ensemble import Ensemble
from enkbs.assimilation.algebra.scales import Scales
from enkbs.base.arrays import Counts, Flags, Floats, Integers, Matrix, Vector
from enkbs.kernels.interfaces import indirect
from enkbs.kernels.jit import inline, routine
from enkbs.kernels.parts import part
from enkbs.kernels.rows import aligned, largest
from enkbs.kernels.simd import LANES, load, store
from enkbs.models.model import Model

_NEGLIGIBLE = 1e-3  # a taper, in the corners of a box


class Reach(Protocol):
    @indirect
    def list_rows(
        self, ensemble: Ensemble, site: Vector, scale: int, rows: Counts, tapers: Matrix
    ) -> int:
        """List the augmented rows near a site, in blocks of four. Return how many blocks."""

    @indirect
    def between(self, site: Vector, scale: int, other_site: Vector, other_scale: int) -> float:
        """Return the taper between two sites, whose positions are in steps of the grid."""


@part
class Everywhere(NamedTuple):
    @inline
    def list_rows(
        self, ensemble: Ensemble, site: Floats, scale: int, rows: Integers, tapers: Floats
    ) -> int:
        blocks = (ensemble.first_lagged() + ensemble.lagged[0] + LANES - 1) // LANES
        for block in range(blocks):
            rows[block] = LANES * block
            store(tapers, block, 0, 1.0)
        return blocks

    @inline
    def between(self, site: Floats, scale: int, other_site: Floats, other_scale: int) -> float:
        return 1.0


@part
class Box(NamedTuple):
    """A grid of one or two axes counts as three, of which the first have one point."""

    shape: Integers
    periodic: Flags
    scale_of: Integers  # by field
    is_scalar: Flags  # by field; only the first row of a scalar is listed
    radius: Floats  # (scale, scale, axis), in steps
    peak: Floats  # (scale, scale)
    counts: Integers  # the rest are scratch, by axis: how many points or blocks are near,
    indices: Integers  # which,
    tapers: Floats  # and their tapers
    blocks: Floats  # those of the last axis, for runs of up to four points

    @routine
    def list_rows(
        self, ensemble: Ensemble, site: Floats, scale: int, rows: Integers, tapers: Floats
    ) -> int:
        points = self.shape[0] * self.shape[1] * self.shape[2]
        count, prepared = 0 * points, -1
        for field in range(self.scale_of.size):
            first, other = count, self.scale_of[field]
            if self.is_scalar[field]:
                rows[count] = field * points
                store(tapers, count, 0, 0.0)
                tapers[count, 0] = self.peak[scale, other]
                count += 1
            else:
                if other != prepared:
                    self._prepare(site, self.radius[scale, other])
                    prepared = other
                count = self._list_field(
                    field * points, self.peak[scale, other], rows, tapers, count
                )
            for block in range(first, count if ensemble.lagged[0] else first):
                rows[count] = ensemble.first_lagged() + rows[block]
                store(tapers, count, 0, load(tapers, block, 0))
                count += 1
        return count

    @inline
    def between(self, site: Floats, scale: int, other_site: Floats, other_scale: int) -> float:
        taper = self.peak[scale, other_scale]
        for i in range(site.size):
            a = i + 3 - site.size
            distance = abs(site[i] - other_site[i])
            if self.periodic[a]:
                distance = min(distance, self.shape[a] - distance)
            taper *= _gaspari_cohn(distance / self.radius[scale, other_scale, a])
        return float(taper)

    @inline
    def _list_field(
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
    def _prepare(self, site: Floats, radius: Floats) -> None:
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


@inline
def _gaspari_cohn(r: float) -> float:
    if r < 1:
        return 1 + r * r * (-5 / 3 + r * (5 / 8 + r * (1 / 2 - r / 4)))
    if r < 2:
        return 4 + r * (-5 + r * (5 / 3 + r * (5 / 8 + r * (r / 12 - 1 / 2)))) - 2 / (3 * r)
    return 0.0


def most_blocks(model: Model, ensemble: Ensemble) -> int:
    """Bound the length of a list. A line may begin between two blocks, and wrap round its end."""
    assert model.grid
    lines = len(ensemble.means) // model.grid.shape[-1] + 1
    return len(ensemble.means) // LANES + 2 * lines + 2


def make_reach(model: Model, scales: Scales | None) -> Reach:
    if scales is None:
        return Everywhere()
    grid = model.grid
    assert grid
    lacking = 3 - len(grid.axes)
    most = max(grid.shape) + 1
    in_steps = scales.between / [axis.step for axis in grid.axes]
    return Box(
        shape=np.array([1] * lacking + list(grid.shape), np.int64),
        periodic=np.array([False] * lacking + [axis.periodic for axis in grid.axes]),
        scale_of=scales.of_field,
        is_scalar=model.is_scalar,
        radius=np.pad(in_steps, ((0, 0), (0, 0), (lacking, 0)), constant_values=1.0),
        peak=scales.peaks(grid),
        counts=np.zeros(3, np.int64),
        indices=np.zeros((3, most), np.int64),
        tapers=np.zeros((3, most)),
        blocks=aligned(most // LANES + 3, LANES),
    )
