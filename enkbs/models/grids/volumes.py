"""The weights of second-order finite volumes, on any grid that has axes.

A difference is a sum of fluxes through a cell's faces, over the cell's size. What leaves one cell
enters the next, so diffusion keeps a total exactly. On a sphere, distances are in km.
"""

import numpy as np

from enkbs.base.arrays import Floats, Integers
from enkbs.models.grids.axis import Axis
from enkbs.models.grids.grid import KM_PER_DEGREE, Grid
from enkbs.models.grids.neighbours import Neighbour

MARK = "#"  # it begins the name of a weight, so that no name of a user's can be one
SLOPE = "slope"  # it multiplies the difference of the two neighbours
# These multiply the difference from the neighbour on one side, which is + or −.
CURVATURE, LAPLACIAN = "curvature", "laplacian"


def weight_name(kind: str, axis: int, side: int = 0) -> str:
    return f"{MARK}{kind} {axis} {side}"


def geometry_values(leaf: Neighbour, grid: Grid) -> Floats:
    """Return a coordinate or a weight at each point's neighbour.

    A mirror swaps the weights of a cell's two sides.
    """
    walk = leaf.walk(grid)
    if leaf.name in grid.names:
        return grid.positions[walk.source, grid.names.index(leaf.name)]
    kind, axis, side = leaf.name.removeprefix(MARK).split()
    own, other = (_weights(grid, kind, int(axis), sign * int(side)) for sign in (1, -1))
    return np.where(walk.reversed[int(axis)], other[walk.source], own[walk.source])


def cell_areas(grid: Grid) -> Floats:
    """Return by point the factor by which the sphere shrinks its cell, or 1 on a flat grid."""
    if not grid.sphere:
        return np.ones(grid.points)
    latitude, index = _along(grid, grid.sphere[0])
    edges = np.radians(latitude.edges)
    return np.asarray(np.diff(np.sin(edges.clip(-np.pi / 2, np.pi / 2))) / np.diff(edges))[index]


def _along(grid: Grid, name: str) -> tuple[Axis, Integers]:
    """Return an axis, and each point's index along it."""
    (axis,) = (one for one in grid.axes if one.name == name)
    return axis, grid.indices(grid.cells)[grid.factors.index(axis)]


def _weights(grid: Grid, kind: str, a: int, side: int) -> Floats:
    axis, index = _along(grid, grid.axes[a].name)
    scale = np.ones(grid.points)  # the distance for a unit of the coordinate
    if axis.name in grid.sphere:
        scale *= KM_PER_DEGREE
    if axis.name in grid.sphere[1:]:
        scale *= _cosines(grid)
    widths = np.diff(axis.edges)[index] * scale
    if kind == SLOPE:
        return np.asarray(0.5 / widths)
    face = index + (side > 0)
    found = 1 / (widths * np.diff(axis.with_ghosts)[face] * scale)
    if kind == LAPLACIAN and axis.name in grid.sphere[:1]:
        found *= np.cos(np.radians(axis.edges.clip(-90, 90)))[face] / cell_areas(grid)
    return np.asarray(found)


def _cosines(grid: Grid) -> Floats:
    """A point at a pole stands for a wedge of the polar cap, so it takes that wedge's middle."""
    latitude, index = _along(grid, grid.sphere[0])
    edges = latitude.edges.clip(-90, 90)
    middles = (edges[1:] + edges[:-1]) / 2
    at_pole = np.abs(latitude.coordinates) > 90 - 1e-6
    return np.asarray(np.cos(np.radians(np.where(at_pole, middles, latitude.coordinates)))[index])
