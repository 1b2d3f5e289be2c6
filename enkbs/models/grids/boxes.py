"""The footprint of an observation: a box around its site, over which it averages.

Each point stands for a cell that is one step wide, and weighs as much as the box overlaps that
cell. What lies beyond the end of an axis that does not wrap is left out.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from enkbs.base.arrays import Floats
from enkbs.errors import InputError
from enkbs.models.evaluation import number
from enkbs.models.grids.grid import Grid
from enkbs.models.names import require_known


def read_footprint(column: str, given: Any, grid: Grid | None) -> tuple[float, ...]:
    """Return the box's whole width along each axis, which is 0 along one that is not named."""
    what = f"The footprint of {column}"
    if grid is None:
        raise InputError(f"{what} needs a `grid`.")
    by_axis = given if isinstance(given, Mapping) else dict.fromkeys(grid.names, given)
    require_known(by_axis, grid.names, f"axis for the footprint of {column} called")
    widths = tuple(number(by_axis.get(name, 0), what) for name in grid.names)
    if min(widths) < 0 or not any(widths):
        raise InputError(f"{what} needs a width above 0, as in {{{grid.names[0]}: 30}}.")
    for axis, width in zip(grid.axes, widths, strict=True):
        if axis.periodic and width > axis.size * axis.step * (1 + 1e-9):
            raise InputError(f"{what} is wider than the periodic axis {axis.name}.")
    return widths


def in_steps(grid: Grid, widths: tuple[float, ...]) -> Floats:
    """A box that is one step wide interpolates linearly, so none is narrower."""
    steps = np.round(np.divide(widths, [axis.step for axis in grid.axes]), 9)
    return np.asarray(steps.clip(1, 2 * np.array(grid.shape)))


def box_means(fields: Floats, grid: Grid, widths: tuple[float, ...]) -> Floats:
    """Average fields, whose last dimensions are the grid's, over a box around each point."""
    from scipy.ndimage import correlate1d

    for a, (axis, width) in enumerate(zip(grid.axes, in_steps(grid, widths), strict=True)):
        offsets = np.arange(-int(width / 2 + 0.5), int(width / 2 + 0.5) + 1)
        overlaps = (width / 2 + 0.5 - np.abs(offsets)).clip(0, 1)
        mode, along = "wrap" if axis.periodic else "constant", a - len(grid.axes)
        sums = correlate1d(fields, overlaps, along, mode=mode)
        fields = sums / correlate1d(np.ones_like(fields), overlaps, along, mode=mode)
    return fields
