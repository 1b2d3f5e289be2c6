"""Where on a model's grid each row of a record was measured."""

import re
from collections.abc import Mapping

import numpy as np

from enkbs.base.arrays import Flags, Floats
from enkbs.base.options import option
from enkbs.base.settings import Reading
from enkbs.errors import InputError, listing, warn
from enkbs.io.replicates import Rows
from enkbs.io.tables.columns import Table, bare
from enkbs.models.grids.grid import ON_POINT, Grid

_HASH_WEIGHTS = np.sqrt([1.0, 2.0, 3.0])  # so that two positions hardly ever have the same sum
_LONGITUDE = re.compile(r"lon|long|longitude|(degrees?|deg|°)[ _]?(east|e)")  # a name or a unit


def require_axes(table: Table, grid: Grid, found: Mapping[str, object]) -> None:
    if missing := [name for name in grid.names if name not in found]:
        raise InputError(
            f"{table.source} does not say where each value was measured: it has no "
            f"{listing(missing)} among {listing(table.names)}. Say which is which, as with "
            f"{option('columns', {missing[0]: 'NAME'})}."
        )


def with_grid_longitudes(
    table: Table, grid: Grid, columns: Mapping[str, int], positions: Floats, reading: Reading
) -> Floats:
    """Turn each longitude that is off the grid by 360°, if that puts it on the grid."""
    positions = positions.copy()
    for axis, along in zip(grid.axes, positions.T, strict=True):
        column = columns[axis.name]
        words = axis.name, axis.units, reading.columns.get(axis.name, ""), table.unit(column)
        is_named = any(_LONGITUDE.fullmatch(bare(word).casefold()) for word in words)
        if is_named or table.standard_names.get(column) == "longitude":
            west = axis.start - ON_POINT * axis.step
            east = axis.coordinates[-1] + (1 if axis.periodic else ON_POINT) * axis.step
            turned = along - 360 * np.floor((along - west) / 360)
            np.copyto(along, turned, where=((along < west) | (along > east)) & (turned <= east))
    return positions


def check_positions(
    table: Table, grid: Grid, columns: dict[str, int], positions: Floats, present: Flags, rows: Rows
) -> None:
    """Check the `positions`, (row, axis), of the observations that are `present`, (row, column)."""
    for axis, along in zip(grid.axes, positions.T, strict=True):
        if (wrong := present.any(axis=1) & np.isnan(axis.steps_to(along))).any():
            row = int(wrong.argmax())
            if np.isnan(along[row]):
                problem = "does not say where the value was taken."
                raise table.error(row, columns[axis.name], problem)
            place = listing(f"{n} = {x:g}" for n, x in zip(grid.names, positions[row], strict=True))
            raise InputError(
                f"{table.source}, {table.place(row)}: the value at {place} is off the grid, on "
                f"which {axis.name} runs from {axis.start:g} to {axis.coordinates[-1]:g}. So are "
                f"{wrong.sum() - 1:,} more. Widen the grid, or leave them out."
            )
    _warn_of_repeats(table, rows, positions, present)
    for axis in grid.axes:
        units = table.unit(columns[axis.name])
        if units and axis.units and units != axis.units:
            warn(
                f"{table.source} gives {axis.name} in {units!r}, and the model in "
                f"{axis.units!r}. Nothing is converted."
            )


def _warn_of_repeats(table: Table, rows: Rows, positions: Floats, present: Flags) -> None:
    """Depths or runs that the model does not know of would pass for more values of one point."""
    sums = positions @ _HASH_WEIGHTS[: positions.shape[1]]
    for column in present.T if rows.repeat else ():
        if repeats := rows.count_repeats(np.where(column, sums, np.nan)):
            warn(
                f"{table.source}: {repeats:,} row(s) repeat a time and a position, and are read "
                "as replicates. If they are of other depths or runs, choose one with "
                f"{option('where')}."
            )
            return
