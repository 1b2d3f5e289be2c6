"""The members at one site, linearly between the points around it."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from enkbs.assimilation.algebra.ensemble import Ensemble
from enkbs.assimilation.analysis.on_grid.reach import places_for_reach
from enkbs.assimilation.problem.problem import Problem
from enkbs.assimilation.problem.sites import known_at_sites
from enkbs.base.arrays import Floats, Integers
from enkbs.kernels.jit import inline, routine
from enkbs.kernels.parts import part
from enkbs.kernels.rows import fill, repad
from enkbs.kernels.simd import fma, load, packs, store
from enkbs.models.grids.neighbours import Neighbour


@part
class Interpolation(NamedTuple):
    """The sites are those of the record, and then every point if any sensor has a footprint."""

    site_of: Integers  # by reading
    points: Integers  # (site, corner), and
    weights: Floats  # their weights
    on_point: Integers  # by site, the point that it lies on, or −1
    places: Floats  # (site, coordinate), as the reach measures distances
    known: Floats  # (site, leaf): the coordinates and the maps that measurements read
    fields: Integers  # by leaf, which is a row of a site's state
    rows: Integers  # (leaf, point). A leaf is factor × this row + constant.
    factor: Floats
    constant: Floats

    @routine
    def gather(self, ensemble: Ensemble, logarithmic: Floats, site: int, out: Floats) -> None:
        """Interpolate the members to a site, from their means and anomalies as updated so far."""
        for leaf in range(self.fields.size):
            fill(out, leaf, 0.0)
            for corner in range(self.points.shape[1]):
                at, weight = (leaf, self.points[site, corner]), self.weights[site, corner]
                if weight > 0:
                    factor, constant = weight * self.factor[at], weight * self.constant[at]
                    _add(out, leaf, factor, constant, ensemble, self.rows[at], logarithmic)
            repad(out, leaf, ensemble.members)

    @inline
    def row_at(self, site: int, leaf: int) -> int:
        """Return the variable's row if the site is on a point of the grid, and otherwise −1."""
        point = self.on_point[site]
        return int(self.rows[leaf, point]) if point >= 0 else int(point)


@inline
def _add(
    out: Floats,
    leaf: int,
    factor: float,
    constant: float,
    ensemble: Ensemble,
    row: int,
    logarithmic: Floats,
) -> None:
    mean = ensemble.means[row]
    if logarithmic[row]:
        for member in range(ensemble.members):
            out[leaf, member] += (
                factor * math.exp(mean + ensemble.anomalies[row, member]) + constant
            )
        return
    for p in packs(out):
        value = mean + load(ensemble.anomalies, row, p)
        store(out, leaf, p, fma(factor, value, load(out, leaf, p)) + constant)


def interpolation(problem: Problem, leaves: Sequence[str]) -> Interpolation:
    model, located = problem.model, problem.located
    grid = model.grid
    assert grid and located
    neighbours = [Neighbour.of(leaf) for leaf in leaves]
    fields = np.array([model.variables.index(one.name) for one in neighbours], np.int64)
    rows = np.zeros((len(leaves), grid.points), np.int64)
    factor, constant = np.ones(rows.shape), np.zeros(rows.shape)
    for leaf, one in enumerate(neighbours):
        if one.name not in model.scalars:  # every site reads the first point of a scalar
            rows[leaf], factor[leaf], constant[leaf], _ = one.walk(grid)
    by_point, by_site = known_at_sites(problem)
    has_footprints = any(one.footprint for one in problem.measurements.values())
    points = np.arange(grid.points * has_footprints)
    corners = located.weights.points.shape[1]
    positions = np.vstack([located.positions, grid.positions[points]])
    return Interpolation(
        site_of=located.site_of,
        points=np.vstack([located.weights.points, points[:, None].repeat(corners, axis=1)]),
        weights=np.vstack(
            [located.weights.weights, np.eye(1, corners).repeat(len(points), axis=0)]
        ),
        on_point=np.append(located.point, points),
        places=places_for_reach(grid, positions),
        known=np.column_stack(
            [np.append(x, by_point[leaf][points]) for leaf, x in by_site.items()]
        ),
        fields=fields,
        rows=rows + grid.points * fields[:, None],
        factor=factor,
        constant=constant,
    )
