"""A grid that takes its points from a variable of a NetCDF file, or from a DataArray."""

from typing import Any

import numpy as np
import xarray as xr

from enkbs.base.netcdf import labelled_source
from enkbs.base.settings import listed
from enkbs.errors import InputError, listing, warn
from enkbs.models.grids.axis import ON_POINT, Axis, is_latitude, is_longitude
from enkbs.models.grids.grid import Grid
from enkbs.models.grids.scattered import Scattered
from enkbs.models.names import require_known, require_name

_TIMES = "time", "t", "date", "month", "year", "valid_time", "time_counter"
_CARTESIAN = "x", "y", "z"
_KEPT = "units", "standard_name", "long_name", "axis", "positive"  # of a coordinate's attributes


def grid_like(source: Any, variable: Any, coordinates: Any, sphere: bool) -> Grid:
    """Land is where the variable is missing; if it has times, where it is always missing."""
    dataset, file = labelled_source(source, "The grid's `like`")
    shown = str(source) if file else "The grid's `like`"
    stated = [str(name) for name in listed(coordinates or [])]
    dataset = with_positions_as_coordinates(dataset, stated)
    like = _choose_variable(dataset, variable, shown)
    names = stated or _position_names(like, sphere)
    for name in names:
        require_name(name, is_column=True)
    indices = {name: np.arange(like.sizes[name]) for name in like.dims if name in names}
    like = like.assign_coords(
        {name: one for name, one in indices.items() if name not in like.coords}
    )
    require_known(names, list(map(str, like.coords)), f"coordinate in {shown} called")

    groups: dict[tuple[Any, ...], list[str]] = {}  # by dimensions, the coordinates along them
    for name in names:
        groups.setdefault(tuple(d for d in like.dims if d in like[name].dims), []).append(name)
    order = sorted(groups, key=lambda dims: [like.dims.index(d) for d in dims])
    dims = [d for group in order for d in group]
    if sorted(map(str, dims)) != sorted(map(str, like.dims)) or len(names) > 3 or () in groups:
        raise InputError(
            f"{shown}: {like.name} has the dimensions ({listing(map(str, like.dims))}), which the "
            f"coordinates {listing(names)} do not describe. A grid has up to three coordinates. "
            "Name them, as with `coordinates: [lat, lon]`, and take any other dimension out."
        )
    like = like.transpose(*dims)
    for name in (name for name in names if name in dims and is_longitude(*_words(like[name]))):
        # A region across the meridian at which its longitudes begin has its gap in the middle.
        steps = np.diff(like[name].values)
        gap = int(np.abs(steps).argmax())
        if abs(steps[gap]) > 180 and abs(np.sign(steps).sum()) == len(steps) > 1:
            like = like.roll({name: -1 - gap}, roll_coords=True)
    factors = tuple(_factor(like, group, groups[group], sphere, shown) for group in order)
    return Grid(factors, like=like, file=file)


def with_positions_as_coordinates(dataset: xr.Dataset, stated: list[str]) -> xr.Dataset:
    """Many files hold their latitudes and longitudes as plain variables."""
    wanted = [name for name, one in dataset.items() if name in stated or _is_position(one)]
    return dataset.set_coords(wanted) if len(wanted) < len(dataset) else dataset


def _words(array: xr.DataArray) -> list[Any]:
    return [array.name, array.attrs.get("units"), array.attrs.get("standard_name")]


def _is_angle(array: xr.DataArray) -> bool:
    return is_latitude(*_words(array)) or is_longitude(*_words(array))


def _is_position(array: xr.DataArray) -> bool:
    return array.dtype.kind in "fiu" and (_is_angle(array) or array.name in ("x", "y"))


def _is_time(array: xr.DataArray) -> bool:
    is_dated = array.dtype.kind in "Mm" or " since " in str(array.attrs.get("units"))
    return is_dated or str(array.name).casefold() in _TIMES or array.attrs.get("axis") == "T"


def _mask(array: xr.DataArray) -> xr.DataArray:
    """Return 1 at sea and NaN on land, with the coordinates of the array but for its times."""
    times = [along for along in array.dims if _is_time(array[along])]
    is_sea = xr.apply_ufunc(np.isfinite, array).any(times).squeeze(drop=True)
    labels = {
        name: (one.dims, one.values, {k: v for k, v in array[name].attrs.items() if k in _KEPT})
        for name, one in is_sea.coords.items()
        if one.dims
    }
    return xr.DataArray(np.where(is_sea, 1.0, np.nan), labels, is_sea.dims, array.name)


def _choose_variable(dataset: xr.Dataset, variable: Any, shown: str) -> xr.DataArray:
    bounds = {one.attrs.get("bounds") for one in dataset.variables.values()}
    numeric = [k for k, one in dataset.items() if one.dtype.kind in "fiub" and k not in bounds]
    numeric = [k for k in numeric if k == variable or "cf_role" not in dataset[k].attrs]
    if variable is not None:
        require_known([variable], list(map(str, numeric)), f"variable in {shown} called")
    masks = [_mask(dataset[name]) for name in ([variable] if variable else numeric)]
    most = max((one.ndim for one in masks), default=0)
    masks = [one for one in masks if one.ndim == most]
    if not most or not all(one.equals(masks[0]) for one in masks):
        raise InputError(
            f"{shown} must have one variable that gives the points and the land, but "
            + (
                f"{listing(str(one.name) for one in masks)} differ in them. "
                if most
                else "has none. "
            )
            + "Name it in the grid, as with `variable: sst`."
        )
    if masks[0].count() < 2:
        raise InputError(f"{shown}: {masks[0].name} is missing nearly everywhere, so all is land.")
    values = dataset[masks[0].name].values
    if len(masks) == 1 and np.isin(values, (0, 1)).all() and 0 < values.mean() < 1:
        warn(
            f"{shown}: {masks[0].name} is 0 or 1 everywhere, but only missing values count as "
            "land, so this grid has none. If it is a mask, make its land missing."
        )
    return masks[0]


def _position_names(like: xr.DataArray, sphere: bool) -> list[str]:
    """Choose between the dimensions' own coordinates and others that vary along them."""
    others = [one for name, one in like.coords.items() if name not in like.dims]
    angles = [one for one in others if _is_angle(one)]
    chosen = angles or [one for one in others if one.name in _CARTESIAN]
    along = {dim for one in chosen for dim in one.dims}
    # A dimension's own coordinate may only number its points.
    is_projected = len(along) > 1 and all(
        dim in like.coords
        and like[dim].dtype.kind == "f"
        and np.ptp(like[dim].values) != like.sizes[dim] - 1
        for dim in along
    )
    if is_projected and not sphere:
        chosen, along = [], set()
    return [str(one.name) for one in chosen] + [str(d) for d in like.dims if d not in along]


def _factor(
    like: xr.DataArray, dims: tuple[Any, ...], names: list[str], sphere: bool, shown: str
) -> Axis | Scattered:
    arrays = sorted((like[name] for name in names), key=lambda one: not is_latitude(*_words(one)))
    if wrong := [str(one.name) for one in arrays if one.dtype.kind not in "fiu"]:
        raise InputError(f"{shown}: the coordinate {listing(wrong)} must hold numbers.")
    values = np.column_stack([one.transpose(*dims).values.ravel() for one in arrays]).astype(float)
    is_sea = like.notnull().any([d for d in like.dims if d not in dims]).values.ravel()
    if not np.isfinite(values[is_sea]).all():
        raise InputError(f"{shown}: {listing(names)} must be known wherever {like.name} is.")
    if len(names) == len(dims) == 1:
        return _axis(arrays[0], values[:, 0], shown)
    is_round = sphere and any(map(_is_angle, arrays))
    if (
        len(names) < len(dims)
        or (is_round and len(names) != 2)
        or not np.ptp(values[is_sea], 0).any()
    ):
        raise InputError(
            f"{shown}: {listing(names)} cannot place the points of ({listing(map(str, dims))}). On "
            "a sphere, only the latitude and the longitude may share their dimensions."
        )
    shape = tuple(like.sizes[d] for d in dims)
    return Scattered(tuple(str(one.name) for one in arrays), shape, values, is_sea, is_round)


def _axis(array: xr.DataArray, values: Any, shown: str) -> Axis:
    units = str(array.attrs.get("units", ""))
    if is_longitude(*_words(array)):
        values = np.unwrap(values, period=360)  # a region may cross the date line
        units = units if is_longitude(array.name, units) else "degrees_east"
    gaps = np.diff(values)
    if not ((gaps > 0).all() or (gaps < 0).all()):
        raise InputError(
            f"{shown}: the axis {array.name} must only ascend or only descend. Sort it."
        )
    step = float(gaps.mean())
    is_even = np.abs(values - values[0] - step * np.arange(len(values))).max() < ON_POINT / 2 * step
    own = () if is_even else tuple(values.tolist())
    return Axis(str(array.name), float(values[0]), step, len(values), units=units, values=own)
