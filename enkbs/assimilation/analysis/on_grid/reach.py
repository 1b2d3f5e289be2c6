"""The localization of a grid: the taper of the covariance between any site and any row.

Fields with the same radii form one *scale*. Between two scales, the taper stands for the product
of the square roots of their own (Buehner and Shlyaeva, 2015), which is lower at its peak and keeps
the covariance positive. A scalar has an infinite radius. Tapers are computed at each site, so no
pattern is stored.
"""

from typing import NamedTuple, Protocol

import numpy as np

from enkbs.assimilation.algebra.ensemble import Ensemble
from enkbs.assimilation.algebra.scales import Scales
from enkbs.assimilation.analysis.on_grid.neighbourhoods import Box, Tree, make_box, make_tree
from enkbs.base.arrays import Counts, Flags, Floats, Integers, Matrix, Vector
from enkbs.kernels.interfaces import indirect
from enkbs.kernels.jit import inline, routine
from enkbs.kernels.parts import part
from enkbs.kernels.simd import LANES, load, store
from enkbs.models.grids.grid import Grid
from enkbs.models.model import Model


class Reach(Protocol):
    @indirect
    def list_rows(
        self, ensemble: Ensemble, site: Vector, scale: int, rows: Counts, tapers: Matrix
    ) -> int:
        """List the augmented rows near a site, in blocks of four. Return how many blocks."""

    @indirect
    def between(self, site: Vector, scale: int, other_site: Vector, other_scale: int) -> float:
        """Return the taper between two sites, as `places_for_reach` gives them."""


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
class Tapered(NamedTuple):
    near: Box | Tree
    points: int
    scale_of: Integers  # by field
    is_scalar: Flags  # by field; only the first row of a scalar is listed
    radius: Floats  # (scale, scale, coordinate), in the units of `near`
    peak: Floats  # (scale, scale)

    @routine
    def list_rows(
        self, ensemble: Ensemble, site: Floats, scale: int, rows: Integers, tapers: Floats
    ) -> int:
        points = self.points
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
                    self.near.prepare(site, self.radius[scale, other])
                    prepared = other
                count = self.near.list_field(
                    field * points, self.peak[scale, other], rows, tapers, count
                )
            for block in range(first, count if ensemble.lagged[0] else first):
                rows[count] = ensemble.first_lagged() + rows[block]
                store(tapers, count, 0, load(tapers, block, 0))
                count += 1
        return count

    @inline
    def between(self, site: Floats, scale: int, other_site: Floats, other_scale: int) -> float:
        taper = self.near.taper(site, other_site, self.radius[scale, other_scale])
        return float(self.peak[scale, other_scale] * taper)


def most_blocks(model: Model, ensemble: Ensemble) -> int:
    """Bound the length of a list. A line may begin between two blocks, and wrap round its end."""
    assert model.grid
    lines = len(ensemble.means) // (model.grid.shape[-1] if model.grid.is_box else model.points) + 1
    return len(ensemble.means) // LANES + 2 * lines + 2


def make_reach(model: Model, scales: Scales | None) -> Reach:
    if scales is None:
        return Everywhere()
    grid = model.grid
    assert grid
    near: Box | Tree
    if grid.is_box:
        lacking = (0, 0), (0, 0), (3 - len(grid.axes), 0)
        near, radius = (
            make_box(grid),
            np.pad(scales.between / grid.spacing, lacking, constant_values=1.0),
        )
    else:
        near, radius = make_tree(grid), scales.between.take(grid.embedded_names, axis=2)
    return Tapered(near, grid.points, scales.of_field, model.is_scalar, radius, scales.peaks(grid))


def places_for_reach(grid: Grid, positions: Floats) -> Floats:
    if not grid.is_box:
        return grid.embedded(positions)
    return np.column_stack(
        [axis.steps_to(x) for axis, x in zip(grid.axes, positions.T, strict=True)]
    )
