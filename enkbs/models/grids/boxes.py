"""The footprint of an observation: a box around its site, over which it averages.

Each point weighs as much as the box overlaps its cell. Land is left out, and so is what lies beyond
the end of an axis that does not wrap.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from enkbs.base.arrays import Floats
from enkbs.errors import InputError
from enkbs.models.evaluation import number
from enkbs.models.grids.axis import Weights
from enkbs.models.grids.grid import KM_PER_DEGREE, Grid
from enkbs.models.grids.volumes import cell_areas
from enkbs.models.names import require_known

_BATCH = 4096  # sites


def read_footprint(column: str, given: Any, grid: Grid | None) -> tuple[float, ...]:
    """Return the box's whole width along each axis, which is 0 along one that is not named."""
    what = f"The footprint of {column}"
    if grid is None:
        raise InputError(f"{what} needs a `grid`.")
    if not grid.has_only_axes:
        raise InputError(f"{what} needs a grid with axes, since other points have no known cells.")
    by_axis = (
        given if isinstance(given, Mapping) else dict.fromkeys(grid.sphere or grid.names, given)
    )
    require_known(by_axis, grid.names, f"axis for the footprint of {column} called")
    widths = tuple(number(by_axis.get(name, 0), what) for name in grid.names)
    if min(widths) < 0 or not any(widths):
        raise InputError(f"{what} needs a width above 0, as in {{{grid.names[0]}: 30}}.")
    for name, width, ring in zip(grid.names, widths, grid.rings, strict=True):
        if width > ring * (1 + 1e-9):
            raise InputError(f"{what} is wider than the periodic axis {name}.")
    return widths


def box_weights(grid: Grid, widths: tuple[float, ...], positions: Floats) -> Weights:
    """Return the weights of the points in a box around each of the positions."""
    along = dict(zip(grid.names, positions.T, strict=True))
    spans: dict[str, Any] = dict(zip(grid.names, widths, strict=True))
    if grid.sphere:
        north, east = grid.sphere
        spans[north] /= KM_PER_DEGREE
        spans[east] /= KM_PER_DEGREE * np.cos(np.radians(along[north]))
    found = grid.product([axis.overlaps(along[axis.name], spans[axis.name]) for axis in grid.axes])
    areas = cell_areas(grid)[grid.point_of[found.points]] if grid.sphere else 1.0
    return grid.at_sea(found._replace(weights=found.weights * areas))


def box_means(fields: Floats, grid: Grid, widths: tuple[float, ...]) -> Floats:
    """Average fields, which are (time, point), over a box around each point."""
    means = np.empty_like(fields)
    for start in range(0, grid.points, _BATCH):
        some = slice(start, start + _BATCH)
        weights = box_weights(grid, widths, grid.positions[some])
        means[:, some] = [weights.of(field) for field in fields]
    return means
