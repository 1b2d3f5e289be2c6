"""A DataArray at the points of a grid, whatever the order of its own coordinates."""

import xarray as xr

from enkbs.errors import InputError, listing
from enkbs.models.grids.grid import ON_POINT, Grid


def on_grid(array: xr.DataArray, grid: Grid, what: str) -> xr.DataArray:
    """An axis for which the array has no coordinate is taken in the order that it has."""
    needed = f"{what} must have a number at each point of the grid"
    if missing := [name for name in grid.names if name not in array.dims]:
        raise InputError(
            f"{needed}, with the dimensions ({listing(grid.names)}). It lacks {listing(missing)}."
        )
    for axis in (axis for axis in grid.axes if axis.name in array.indexes):
        try:
            array = array.sortby(axis.name).sel(
                {axis.name: axis.coordinates}, method="nearest", tolerance=ON_POINT * axis.step
            )
        except (KeyError, TypeError, ValueError):
            own = array[axis.name].values
            raise InputError(
                f"{needed}. But its {axis.name} runs from {own[0]} to {own[-1]} in {len(own)} "
                f"points, and the grid's from {axis.start:g} to {axis.coordinates[-1]:g} in "
                f"{axis.size}."
            ) from None
    return array
