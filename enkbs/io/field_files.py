"""One whole field from a file, such as a model's initial mean or a map of a parameter."""

from pathlib import Path

import numpy as np

from enkbs.base.arrays import Floats
from enkbs.base.netcdf import has_netcdf_suffix, labelled_source
from enkbs.base.settings import Reading
from enkbs.errors import InputError, listing
from enkbs.io.positions import require_axes, with_grid_longitudes
from enkbs.io.request import Request
from enkbs.io.sources import read_source
from enkbs.io.tables.columns import match_variables
from enkbs.io.tables.measured import read_values
from enkbs.io.tables.numbers import numbers
from enkbs.models.grids.grid import Grid
from enkbs.models.grids.labelled import named_array
from enkbs.models.grids.maps import Map, read_map


def read_field(path: Path, name: str, grid: Grid, what: str) -> Map:
    """A NetCDF file is read as the grid's own file is, if the grid has one."""
    if has_netcdf_suffix(path) and grid.like is not None:
        return read_map(path, name, grid, what)
    if (
        has_netcdf_suffix(path)
        and name not in (dataset := labelled_source(path, what)[0]).variables
    ):
        name = str(named_array(dataset, name, str(path)).name) if len(dataset) == 1 else name
    return Map(_as_record(path, name, grid)[None], file=str(path.resolve()))


def _as_record(path: Path, name: str, grid: Grid) -> Floats:
    """Read a field that is laid out as a record, with one value for each point of the grid.

    Values at other positions are left out.
    """
    reading = Reading()
    # Like an input, and unlike an observation, a mean may hold all along an axis that it lacks.
    table = read_source(path, Request(reading, [name, *grid.names], grid.names, inputs=[name]))
    found = match_variables(table.names, [name, *grid.names])
    require_axes(table, grid, found)
    if name not in found:
        raise InputError(f"{path} has no {name} among {listing(table.names)}.")
    values = read_values(table, found[name][0], reading, is_input=True)
    columns = {axis: found[axis][0] for axis in grid.names}
    positions = np.column_stack([numbers(table, at, reading) for at in columns.values()])
    as_written = grid.points_at(positions)
    points = grid.points_at(with_grid_longitudes(table, grid, columns, positions, reading))
    # A global field may give one meridian twice, as 0 and as 360.
    points[(as_written < 0) & np.isin(points, as_written)] = -1
    used = (points >= 0) & np.isfinite(values)
    counts = np.bincount(points[used], minlength=grid.points)[grid.stand_ins]
    if (wrong := counts != 1).any():
        point = wrong.argmax()
        raise InputError(
            f"{path} must have one value of {name} for each point of the grid, but has "
            f"{counts[point]} at {grid.place(point)}."
        )
    field = np.empty(grid.points)
    field[points[used]] = values[used]
    return field[grid.stand_ins]
