"""The values of an array at the points of a grid, whatever the order of its own coordinates."""

from typing import Any

import numpy as np
import xarray as xr

from enkbs.base.arrays import Floats
from enkbs.errors import InputError, listing
from enkbs.models.grids.axis import Axis, is_latitude, is_longitude
from enkbs.models.grids.grid import Grid
from enkbs.models.grids.like import with_positions_as_coordinates
from enkbs.models.grids.scattered import Scattered


def field_values(given: Any, grid: Grid, what: str) -> Floats:
    """Return one field by point, from a DataArray or from an array with the grid's shape."""
    if isinstance(given, xr.DataArray):
        given = on_grid(given.squeeze(), grid, what).transpose(..., *grid.dims)
    try:
        array: Floats = np.ma.filled(np.ma.array(given, float), np.nan)
    except (TypeError, ValueError):
        array = np.empty(0)
    if array.shape != grid.shape:
        raise InputError(
            f"{what} must have a number at each point of the grid, with the dimensions "
            f"({listing(grid.dims)}) and the shape {grid.shape}, not {array.shape}."
        )
    return require_at_sea(grid.packed(array).copy(), grid, what)


def named_array(dataset: xr.Dataset, name: str, where: str, or_only: bool = True) -> xr.DataArray:
    """Return the variable with this name or else, if that is allowed, the only one."""
    dataset = with_positions_as_coordinates(dataset, [])
    bounds = {one.attrs.get("bounds") for one in dataset.variables.values()}
    found = [str(k) for k, one in dataset.items() if one.ndim and k not in bounds]
    if name not in found and not (or_only and len(found) == 1):
        raise InputError(f"{where} has no {name} among its variables ({listing(found)}).")
    array = dataset[name if name in found else found[0]]
    if array.dtype.kind not in "fiub":
        raise InputError(f"{where}: {array.name} must hold numbers.")
    return array


def require_at_sea(values: Floats, grid: Grid, what: str) -> Floats:
    """Return the values, whose first dimension is the points, unless one of them is missing."""
    if (missing := ~np.isfinite(values).reshape(grid.points, -1).all(axis=1)).any():
        raise InputError(
            f"{what} must be a finite number at each point of the grid, but is missing at "
            f"{missing.sum():,}, such as {grid.place(missing.argmax())}. If that is land, its mask "
            "differs from the grid's: fill those values in, or make the grid `like` this field."
        )
    return values


def on_grid(array: xr.DataArray, grid: Grid, what: str) -> xr.DataArray:
    """A dimension for which the array has no coordinate is taken in the order that it has."""
    needed = f"{what} must have a number at each point of the grid"
    for kind in (is_latitude, is_longitude):
        theirs, ours = (
            [name for name in names if kind(name)] for names in (array.coords, grid.names)
        )
        if len(theirs) == len(ours) == 1 and theirs != ours:
            array = array.rename({theirs[0]: ours[0]})
    if missing := [name for name in grid.dims if name not in array.dims]:
        raise InputError(
            f"{needed}, with the dimensions ({listing(grid.dims)}). It lacks {listing(missing)}."
        )
    dims = iter(grid.dims)
    for factor in grid.factors:
        own = [next(dims) for _ in factor.shape]
        has_labels = all(name in array.coords for name in factor.names)
        if isinstance(factor, Axis) and has_labels:
            array = array.isel({own[0]: _indices(array[factor.name].values, factor, needed)})
        elif (shape := tuple(array.sizes[d] for d in own)) != factor.shape:
            raise InputError(
                f"{needed}. But along ({listing(own)}) it has the shape {shape}, and the grid "
                f"{factor.shape}."
            )
        elif isinstance(factor, Scattered) and has_labels:
            labels = np.column_stack(
                [array[n].transpose(*own).values.ravel() for n in factor.names]
            )
            apart = np.abs(labels - factor.coordinates)[factor.is_sea]
            apart = np.minimum(apart, np.abs(apart - 360)) if factor.sphere else apart
            if not (apart <= 1e-4 * np.ptp(factor.coordinates[factor.is_sea], axis=0).max()).all():
                raise InputError(
                    f"{needed}. But its {listing(factor.names)} differ from the grid's."
                )
    return array


def _indices(own: np.ndarray, axis: Axis, needed: str) -> np.ndarray:
    """Return where each point of the axis stands among an array's own coordinates."""
    indices = np.full(axis.size, -1)
    if own.dtype.kind in "fiu":
        turned = [axis.turned(own)] if is_longitude(axis.name, axis.units) else []
        for steps in map(axis.steps_to, [*turned, own.astype(float)]):
            on_point = np.flatnonzero(steps == np.rint(steps))[::-1]
            indices[steps[on_point].astype(int)] = on_point
    if indices.min() < 0:
        raise InputError(
            f"{needed}. But its {axis.name} runs from {own[0]} to {own[-1]} in {len(own)} points, "
            f"and the grid's from {axis.start:g} to {axis.coordinates[-1]:g} in {axis.size}."
        )
    return indices
