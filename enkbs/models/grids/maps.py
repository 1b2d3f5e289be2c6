"""Maps: known fields that a model reads, such as a parameter that varies in space, or a forcing.

A function of the state finds them behind its parameters, in one array of numbers:

    the parameters | the array's length | by map: where it starts, its times, held? | the maps

Each map there is its times, and then a field for each time. An input that is not a field has no
times. So neither other values nor another record make it necessary to compile anything again.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from enkbs.base.arrays import Floats, Integers
from enkbs.base.netcdf import has_netcdf_suffix, labelled_source
from enkbs.errors import InputError
from enkbs.models.grids.grid import Grid
from enkbs.models.grids.labelled import field_values, named_array
from enkbs.models.grids.neighbours import Neighbour
from enkbs.models.grids.volumes import MARK, geometry_values

HEADER = 3  # numbers for each map


@dataclass(frozen=True, eq=False)
class Map:
    values: Floats  # (time, point)
    times: Floats = field(default_factory=lambda: np.zeros(1))
    held: bool = True  # whether it keeps its value between two times, instead of moving linearly
    file: str = ""  # that it was read from

    def at(self, times: Floats, points: Integers | slice = slice(None)) -> Floats:
        """Return (time, point). An array of `points` has a row of them for each time."""
        before = (self.times.searchsorted(times, "right") - 1).clip(0)
        after = (before + (not self.held)).clip(max=len(self.times) - 1)
        gaps = np.where(after > before, self.times[after] - self.times[before], np.inf)
        share = ((times - self.times[before]) / gaps).clip(0)[:, None]
        low, high = (
            self.values[k, points] if isinstance(points, slice) else self.values[k[:, None], points]
            for k in (before, after)
        )
        return np.asarray(low + share * (high - low))


def is_map(given: Any) -> bool:
    is_array = isinstance(given, np.ndarray | xr.DataArray) and given.ndim > 0
    return is_array or isinstance(given, Map | list | tuple) or has_netcdf_suffix(given)


def read_map(given: Any, name: str, grid: Grid | None, what: str) -> Map:
    """A file must hold a variable with this name, or only one variable."""
    if grid is None:
        raise InputError(f"{what} must be a finite number. It can be a map only on a `grid`.")
    if isinstance(given, Map):
        return given
    file = ""
    if has_netcdf_suffix(given):
        dataset, file = labelled_source(given, what)
        given, what = named_array(dataset, name, file), f"{what}, in {given},"
    return Map(field_values(given, grid, what)[None], file=file)


def spatial_values(
    leaves: Collection[str], grid: Grid, known: Mapping[str, Any]
) -> dict[str, Floats]:
    """Return by point the leaves that the geometry gives, or that read a `known` field."""
    found = {}
    for leaf in leaves:
        neighbour = Neighbour.of(leaf)
        if neighbour.name in grid.names or leaf.startswith(MARK):
            found[leaf] = geometry_values(neighbour, grid)
        elif (values := known.get(neighbour.name)) is not None:
            found[leaf] = values[..., neighbour.walk(grid).source] if np.ndim(values) else values
    return found


def with_maps(parameters: Floats, maps: Sequence[Map | None]) -> Floats:
    """Return the array that is described above, or only the parameters if there are no maps."""
    if not maps:
        return parameters
    header, tables = [], []
    size = len(parameters) + 1 + HEADER * len(maps)
    for one in maps:
        header += [size, len(one.times), one.held] if one else [0, 0, 1]
        tables += [one.times, one.values.ravel()] if one else []
        size += one.times.size + one.values.size if one else 0
    return np.concatenate([parameters, [size], header, *tables])


def map_in(given: Floats, parameters: int, number: int, points: int) -> Map | None:
    """Return one of the maps in such an array, or None for an input that is not a field."""
    start, count, held = map(int, given[parameters + 1 + HEADER * number :][:HEADER])
    values = given[start + count :][: count * points].reshape(count, points)
    return Map(values, given[start : start + count], bool(held)) if count else None
