"""Inputs that differ between the sites of one time: a field, or a value at each site."""

from collections.abc import Collection, Mapping

import numpy as np
import xarray as xr

from enkbs.base.arrays import Floats
from enkbs.base.ragged import read_ragged
from enkbs.errors import InputError
from enkbs.models.grids.grid import Grid
from enkbs.models.grids.maps import Map


def varying_inputs(
    kinds: Mapping[str, str], record: xr.Dataset, grid: Grid, driving: Collection[str]
) -> tuple[dict[str, Map], set[str]]:
    """Return the inputs that are fields, and the names of the others that differ between sites.

    An input is a field if it has a value at every point whenever it has any. One that is `driving`
    the model must be a field if it differs.
    """
    fields: dict[str, Map] = {}
    by_site: set[str] = set()
    if "replicates" not in record or not kinds:
        return fields, by_site
    layout, (table,) = read_ragged(record.transpose("time", ..., "variable"), "replicates")
    index = record["variable"].values.tolist().index
    for name, kind in kinds.items():
        known = np.flatnonzero(np.isfinite(table[:, index(name)]))
        values, rows = table[known, index(name)], layout.rows[known]
        if not np.diff(values)[np.diff(rows) == 0].any():
            continue
        rows, numbers = np.unique(rows, return_inverse=True)
        times = record["time"].values[rows].astype(float)
        points = grid.points_at(table[known[:, None], list(map(index, grid.names))])
        try:
            found = _fields(
                name, grid, times, (numbers[points >= 0], points[points >= 0]), values[points >= 0]
            )
            fields[name] = Map(found, times, held=kind == "hold")
        except InputError:
            if name in driving:
                raise
            by_site.add(name)
    return fields, by_site


def _fields(
    name: str, grid: Grid, times: Floats, cells: tuple[np.ndarray, np.ndarray], values: Floats
) -> Floats:
    """Return (time, point) from the values of these cells of it."""
    needed = (
        f"The input {name} differs between sites, and the model's equations or its start read it. "
        "So it is a field, and needs one value at each point of the grid whenever it has any"
    )
    found = np.full((len(times), grid.points), np.nan)
    found[cells] = values
    if (differs := found[cells] != values).any():
        k, point = (one[differs.argmax()] for one in cells)
        raise InputError(f"{needed}. At t = {times[k]:g} it has two at {grid.place(point)}.")
    found = found[:, grid.stand_ins]
    if (missing := np.isnan(found)).any():
        k, point = np.argwhere(missing)[0]
        raise InputError(
            f"{needed}. At t = {times[k]:g} it is missing at {missing[k].sum():,} of them, such as "
            f"{grid.place(point)}. If that is land, the input's mask differs from the grid's."
        )
    return found
