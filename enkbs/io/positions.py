"""Where on a model's grid each row of a record was measured."""

from collections.abc import Mapping

import numpy as np

from enkbs.base.arrays import Flags, Floats
from enkbs.base.options import option
from enkbs.base.settings import Reading
from enkbs.errors import InputError, listing, warn
from enkbs.io.replicates import Rows
from enkbs.io.tables.columns import Table, bare
from enkbs.models.grids.axis import is_latitude, is_longitude
from enkbs.models.grids.grid import Grid

_HASH_WEIGHTS = np.sqrt([1.0, 2.0, 3.0])  # so that two positions hardly ever have the same sum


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
    for axis in grid.axes:
        column, along = columns[axis.name], positions[:, grid.names.index(axis.name)]
        words = axis.name, axis.units, reading.columns.get(axis.name, ""), table.unit(column)
        if is_longitude(*map(bare, words), table.standard_names.get(column)):
            along[:] = axis.turned(along)
    return positions


def check_positions(
    table: Table,
    grid: Grid,
    columns: dict[str, int],
    positions: Floats,
    present: Flags,
    rows: Rows,
    drop: bool,
) -> Flags:
    """Check the `positions`, (row, axis), of the observations that are `present`, (row, column).

    Return which of those rows are on land, which are an error unless they may be dropped.
    """
    located, observed = grid.locate(positions), np.asarray(present.any(axis=1))
    if (unknown := observed[:, None] & np.isnan(positions)).any():
        row, along = np.argwhere(unknown)[0].tolist()
        raise table.error(
            row, columns[grid.names[along]], "does not say where the value was taken."
        )
    on_land = observed & located.on_land[located.site_of]
    off_grid = observed & located.off_grid[located.site_of]
    # Where the points have no axes, the land may have no points at all.
    gaps = off_grid & _within_axes(grid, positions).all(axis=0)
    if (wrong := off_grid & ~(gaps & drop)).any():
        row = int(wrong.argmax())
        more = f" So are {wrong.sum() - 1:,} more." if wrong.sum() > 1 else ""
        if gaps[row]:
            why = f"which has no point near there.{more} "
            why += f"If that is land, use {option('drop_land', True)}"
        else:
            axis = grid.axes[_within_axes(grid, positions[[row]]).argmin()]
            why = (
                f"on which {axis.name} runs from {axis.start:g} to {axis.coordinates[-1]:g}.{more} "
            )
            why += "Widen the grid, or leave such values out"
        place = grid.spelled(positions[row])
        raise InputError(
            f"{table.source}, {table.place(row)}: the value at {place} is off the grid, {why}."
        )
    _warn_of_repeats(table, rows, positions, present)
    for axis in grid.axes:
        units = table.unit(columns[axis.name])
        are_degrees = any(kind(units) and kind(axis.units) for kind in (is_latitude, is_longitude))
        if units and axis.units and units != axis.units and not are_degrees:
            warn(
                f"{table.source} gives {axis.name} in {units!r}, and the model in "
                f"{axis.units!r}. Nothing is converted."
            )
    if (on_land := on_land | gaps).any():
        _report_land(table, grid, positions, on_land, drop)
    return np.asarray(on_land)


def _within_axes(grid: Grid, positions: Floats) -> Flags:
    """Return (axis, position)."""
    steps = [axis.steps_to(positions[:, grid.names.index(axis.name)]) for axis in grid.axes]
    return np.isfinite(steps).reshape(len(grid.axes), len(positions))


def _report_land(table: Table, grid: Grid, positions: Floats, on_land: Flags, drop: bool) -> None:
    """Refuse the rows that are on land, or say how many are dropped."""
    row, sites = int(on_land.argmax()), len(np.unique(positions[on_land], axis=0))
    found = (
        f"{table.source}: {on_land.sum():,} row(s) at {sites:,} site(s) are on land, where the "
        f"grid has no point. The first is {table.place(row)}, at {grid.spelled(positions[row])}."
    )
    if not drop:
        raise InputError(
            f"{found} If the record is gridded, its mask differs from the grid's. To leave those "
            f"values out, use {option('drop_land', True)}."
        )
    warn(f"{found} Their values are dropped.")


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
