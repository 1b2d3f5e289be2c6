"""A grid from the `grid` section of a model: its axes, or a variable that it is `like`."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from enkbs.base.memory import require_memory
from enkbs.errors import InputError, listing, warn
from enkbs.models.evaluation import number
from enkbs.models.grids.axis import FLAT, PERIODIC, Axis, End, is_latitude, is_longitude
from enkbs.models.grids.grid import Grid
from enkbs.models.grids.like import grid_like
from enkbs.models.names import require_known, require_name

_OPTIONS = "like", "variable", "coordinates", "sphere"  # an axis may have such a name too
_KEYS = "from", "step", "size", "ends", "order", "units"
_ORDERS = 2, 4, 6, 8
_DIMENSIONS = (  # of results that hold fields
    *("variable", "member", "observed", "site", "axis", "cause", "measurement", "input", "rank"),
    *("date", "state", "truth", "position", "replicate"),
)
_LEAST_BYTES = 400  # for each point of a field, with two members
_HIGH_LATITUDE = 60  # where a degree of longitude is half as long as at the equator


def read_grid(entries: Any, fields: int) -> Grid:
    if isinstance(entries, Grid):
        return entries
    entries = entries if isinstance(entries, Mapping) else {}
    options = {k: v for k, v in entries.items() if k in _OPTIONS and type(v) is not dict}
    axes = {name: entry for name, entry in entries.items() if name not in options}
    sphere = _flag(options.get("sphere", False))
    if "like" in options:
        grid = grid_like(
            options["like"], options.get("variable"), options.get("coordinates"), sphere
        )
        require_known(axes, [axis.name for axis in grid.axes], "axis in the grid's file called")
    elif 1 <= len(axes) <= 3 and options.keys() <= {"sphere"}:
        grid = Grid(tuple(_axis(name, entry) for name, entry in axes.items()))
    else:
        raise InputError(
            "A grid has one to three axes, each as `x: {from: 0, step: 1, size: 40}`; or it takes "
            "its points from a file, as `like: ocean.nc`."
        )
    for name in {*grid.names, *grid.dims}:
        if name in _DIMENSIONS or (name == "point" and name in grid.names):
            raise InputError(f"Results use the name {name!r}, so an axis cannot; choose another.")
    require_memory(_LEAST_BYTES * fields * grid.points, f"A grid of {grid}", "Make it coarser.")
    grid = replace(grid, sphere=_angles(grid)) if sphere else grid
    factors = (
        _completed(one, axes.get(one.name, {}), grid) if isinstance(one, Axis) else one
        for one in grid.factors
    )
    grid = replace(grid, factors=tuple(factors))
    if "sphere" not in options:
        _warn_of_high_latitudes(grid)
    return grid


def written_grid(grid: Grid, file: str) -> dict[str, Any]:
    """Return the section of a model file. The `file` holds what the grid is like, if anything."""
    axes = {axis.name: axis.written() for axis in grid.axes}
    content: dict[str, Any] = axes
    if grid.like is not None:
        kept = {name: {key: one[key] for key in ("ends", "order")} for name, one in axes.items()}
        content = {"like": file, "variable": grid.like.name, "coordinates": list(grid.names)} | kept
    return content | ({"sphere": bool(grid.sphere)} if grid.sphere or _latitudes(grid) else {})


def _flag(given: Any) -> bool:
    if (text := str(given).casefold()) not in ("true", "yes", "false", "no"):
        raise InputError(f"`sphere` must be true or false, not {text[:40]!r}.")
    return text in ("true", "yes")


def _axis(name: str, entry: Any) -> Axis:
    require_name(name, is_column=True)
    if not isinstance(entry, Mapping) or "size" not in entry:
        raise InputError(f"Write the axis {name} as, for example, {{from: 0, step: 1, size: 40}}.")
    require_known(entry, _KEYS, f"part of the axis {name} called")
    start, step, size = (
        number(entry.get(key, usual), f"`{key}` of the axis {name}")
        for key, usual in (("from", 0), ("step", 1), ("size", 0))
    )
    if not step > 1e-12 * abs(start):
        raise InputError(
            f"The step of the axis {name} must be more than 0, not {step:g}. Begin at its lowest "
            "point; a record may list the points in any order."
        )
    if size != int(size) or size < 2:
        raise InputError(f"The size of the axis {name} must be a whole number, and at least 2.")
    return Axis(name, start, step, int(size), units=str(entry.get("units", "")))


def _completed(axis: Axis, entry: Any, grid: Grid) -> Axis:
    """Add the ends and the order. Longitudes that go round the globe are periodic by default."""
    name = axis.name
    if not isinstance(entry, Mapping):
        raise InputError(f"Write the axis {name} as, for example, {{ends: periodic}}.")
    if grid.like is not None:
        require_known(entry, ("ends", "order"), f"part of the file's axis {name} to set, called")
    is_circle = (grid.sphere or grid.like is not None) and is_longitude(name, axis.units)
    closes = bool(is_circle and axis.closes(360))
    ends = _ends(name, entry.get("ends", PERIODIC if closes else FLAT))
    order = number(
        entry.get("order", Axis.order if grid.is_box else 2), f"`order` of the axis {name}"
    )
    if order not in _ORDERS:
        raise InputError(f"The order of the axis {name} must be 2, 4, 6 or 8, not {order:g}.")
    if order != 2 and not grid.is_box:
        raise InputError(
            f"The order of the axis {name} must be 2, since the grid has land, is a sphere, or has "
            "an axis that does not ascend evenly."
        )
    if name in grid.sphere and PERIODIC in ends and not closes:
        raise InputError(f"On a sphere, {name} cannot be periodic unless it goes round the globe.")
    if name in grid.sphere[1:] and np.ptp(axis.coordinates) > 360 - 0.5 * abs(axis.step):
        raise InputError(f"{name} spans 360° or more, so it has a meridian twice. Leave one out.")
    return replace(axis, ends=ends, order=int(order))


def _ends(name: str, given: Any) -> tuple[End, End]:
    pair = list(given) if isinstance(given, list | tuple) else [given, given]
    what = f"An end of the axis {name}, if it is not {PERIODIC} or {FLAT},"
    ends = [end if end in (PERIODIC, FLAT) else number(end, what) for end in pair]
    if len(ends) != 2 or ends.count(PERIODIC) == 1:
        raise InputError(
            f"Give the axis {name} one kind of ends, or a pair such as [0, flat]. If one end is "
            "periodic, both are."
        )
    return ends[0], ends[1]


def _words(grid: Grid) -> dict[str, list[Any]]:
    labels = grid.coordinates()
    return {n: [n, *map(labels[n][2].get, ("units", "standard_name"))] for n in grid.names}


def _latitudes(grid: Grid) -> list[str]:
    return [name for name, words in _words(grid).items() if is_latitude(*words)]


def _angles(grid: Grid) -> tuple[str, str]:
    """Return the names of the latitude and the longitude."""
    north = _latitudes(grid)
    east = [name for name, words in _words(grid).items() if is_longitude(*words)]
    if len(north) != 1 or len(east) != 1:
        raise InputError(
            f"A sphere needs one latitude and one longitude, but the grid has "
            f"{listing(grid.names)}. Call them lat and lon, or give them the units degrees_north "
            "and degrees_east. A grid with a rotated pole needs its true ones as `coordinates`."
        )
    if (highest := _highest(grid, north[0])) > 90:
        raise InputError(f"{north[0]} reaches {highest:g}, but a latitude is at most 90°.")
    return north[0], east[0]


def _highest(grid: Grid, name: str) -> float:
    return math.floor(1e6 * np.abs(grid.positions[:, grid.names.index(name)]).max()) / 1e6


def _warn_of_high_latitudes(grid: Grid) -> None:
    if not any(is_longitude(*words) for words in _words(grid).values()):
        return
    for name in _latitudes(grid):
        if (highest := _highest(grid, name)) > _HIGH_LATITUDE:
            warn(
                f"The grid reaches a latitude of {highest:g}°, but is taken as flat, so a degree "
                "of longitude counts as much there as at the equator. Add `sphere: true` to it, "
                "and give its lengths in km; or add `sphere: false` if flat is what you want."
            )
