"""A NetCDF file or a Dataset as a table: a series in time for each variable, or a field."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from enkbs.base.options import option
from enkbs.base.settings import Reading
from enkbs.errors import InputError, listing, suggestion
from enkbs.io.files import NETCDF_TURN, read_bytes, require_unlocked
from enkbs.io.netcdf_fields import long_columns
from enkbs.io.netcdf_validity import valid_values
from enkbs.io.tables.columns import Table, match_variables
from enkbs.io.tables.writing import path_columns
from enkbs.io.times.time_columns import PART_OF, is_time_name

_SIGNATURES = b"\x89HDF", b"CDF\x01", b"CDF\x02", b"CDF\x05"
_MAX_BYTES = 8 * 10**9
_UNDECODED: dict[str, Any] = {"decode_times": False, "decode_timedelta": False}
_PACKING = {"scale_factor", "add_offset", "_FillValue", "missing_value", "_Unsigned"}


class Asked(NamedTuple):
    wanted: Sequence[str]
    axes: Sequence[str]  # among those
    reading: Reading


def is_netcdf(path: Path) -> bool:
    return path.is_file() and read_bytes(path, _MAX_BYTES, 4) in _SIGNATURES


def read_netcdf(path: Path, asked: Asked) -> Table:
    # The NetCDF library reads zeros past the end of a classic file; SciPy's reader notices.
    classic = read_bytes(path, _MAX_BYTES, 4) in (b"CDF\x01", b"CDF\x02")
    engine = "scipy" if classic else "netcdf4"
    try:
        with NETCDF_TURN, xr.open_dataset(path, engine=engine, **_UNDECODED) as dataset:
            return from_dataset(dataset, asked, str(path))
    except InputError:
        raise
    except (OSError, RuntimeError, ValueError, TypeError, IndexError) as error:
        require_unlocked(path)
        raise InputError(f"{path} is a truncated or damaged NetCDF file ({error}).") from None


def from_dataset(dataset: xr.Dataset, asked: Asked, source: str = "The Dataset") -> Table:
    with NETCDF_TURN:  # its values may still be in a file
        if any(one.attrs.keys() & _PACKING for one in dataset.variables.values()):
            dataset = xr.decode_cf(dataset, **_UNDECODED)
        return _table(dataset.isel(_indices(dataset, asked.reading.where, source)), source, asked)


def _indices(dataset: xr.Dataset, where: Mapping[str, str], source: str) -> dict[str, int]:
    """By dimension, the position of the name that is wanted, or of the nearest number."""
    found = {}
    for name, wanted in where.items():
        known = [str(key) for key in (*dataset.variables, *dataset.dims)]
        if name not in known or dataset[name].ndim != 1:
            hint = suggestion(name, known)
            raise InputError(f"{source} has no coordinate {name!r} along one dimension. {hint}")
        values = dataset[name].values
        if values.dtype.kind in "fiu":
            position = _nearest(values, wanted, name.casefold().startswith("lon"))
        else:
            texts = [
                (one.decode() if isinstance(one, bytes) else str(one)).strip() for one in values
            ]
            position = texts.index(wanted) if wanted in texts else None
        if position is None:
            raise InputError(
                f"{source}: {name} is never {wanted}, but {listing(map(str, values), 6)}."
            )
        found[str(dataset[name].dims[0])] = position
    return found


def _nearest(values: np.ndarray, text: str, is_longitude: bool) -> int | None:
    """Within half a step of a grid. Whole numbers that are no grid are labels, and must match."""
    try:
        offsets = values.astype(float) - float(text)
    except ValueError:
        return None
    distances = np.abs((offsets + 180) % 360 - 180 if is_longitude else offsets)
    steps = np.diff(values.astype(float))
    is_grid = values.dtype.kind == "f" and steps.size and ((steps > 0).all() or (steps < 0).all())
    best = int(distances.argmin())
    reach = np.abs(steps[max(best - 1, 0) : best + 1]).max() / 2 if is_grid else 0.0
    return (
        best
        if distances[best] <= reach + 1e-6 * abs(float(text)) * (values.dtype.kind == "f")
        else None
    )


def _table(dataset: xr.Dataset, source: str, asked: Asked) -> Table:
    wanted = asked.wanted or _along_one_dimension(dataset)
    series: dict[str, Any] = {}
    if "state" in dataset and "variable" in dataset["state"].dims:
        series = path_columns(dataset)
    names = [str(name) for name in dataset.variables]
    for at in match_variables(names, wanted).values():
        series |= {names[i]: dataset.variables[names[i]] for i in at}
    series = {name: values.squeeze() for name, values in series.items()}
    if not series:
        raise InputError(
            f"{source} has none of {listing(wanted)} among {listing(names)}. "
            f"Say which is which with {option('columns')}."
        )
    measured = list(series)
    series = (
        _with_places(dataset, series, asked) if asked.axes else _in_time(dataset, series, source)
    )
    columns = [
        _decoded(name, one, valid_values(one).ravel(), source) for name, one in series.items()
    ]
    if asked.axes:
        axes = [measured[at[0]] for at in match_variables(measured, asked.axes).values()]
        decoded = {
            name: xr.Variable(one.dims, column.reshape(one.shape))
            for (name, one), column in zip(series.items(), columns, strict=True)
        }
        columns = long_columns(decoded, axes, set(measured).difference(axes), source)
    units = {i: str(values.attrs.get("units", "")) for i, values in enumerate(series.values())}
    calendars = (_calendar(one) for one in series.values())
    return Table(source, list(series), columns, units=units, calendar=max(calendars))


def _calendar(series: xr.Variable) -> str:
    return str(series.attrs.get("calendar", "")).casefold()


def _along_one_dimension(dataset: xr.Dataset) -> list[str]:
    """For a reader that has no model, and so takes whatever is a series."""
    series = [str(name) for name, one in dataset.items() if one.squeeze().ndim == 1]
    return [] if "state" in dataset else series or [str(name) for name in dataset]


def _in_time(dataset: xr.Dataset, series: dict[str, Any], source: str) -> dict[str, Any]:
    """With all else that varies along their one dimension."""
    along = next(iter(series.values())).dims
    if not any(one.dims for one in series.values()):  # one row, whose time was squeezed away
        return {str(name): one for name, one in dataset.variables.items() if one.size == 1} | series
    for name, values in series.items():
        if values.ndim != 1 or values.dims != along:
            raise InputError(
                f"{source}: {name} has the dimensions ({listing(values.dims)}), but must vary with "
                "time alone. Choose a place on each of the others, as with "
                f"{option('where', {'lat': 10})}; or "
                "give the model a `grid`."
            )
    others = {str(name): one for name, one in dataset.variables.items() if one.dims == along}
    return dict(sorted((others | series).items(), key=lambda item: item[0] not in along))


def _with_places(dataset: xr.Dataset, series: dict[str, Any], asked: Asked) -> dict[str, Any]:
    """With the coordinates of their dimensions, and whatever may be their time."""
    dimensions = {along for one in series.values() for along in one.dims}

    def is_wanted(name: str) -> bool:
        timely = is_time_name(name) or name.casefold() in PART_OF
        return name in dimensions or timely or name == asked.reading.time_column

    others = {
        str(name): one.squeeze()
        for name, one in dataset.variables.items()
        if is_wanted(str(name)) and set(one.squeeze().dims) <= dimensions
    }
    return others | series


def _decoded(name: str, series: xr.Variable, values: np.ndarray, source: str) -> np.ndarray:
    """The values, with CF times as dates. Months and years stay numbers, as xarray leaves them."""
    units = str(series.attrs.get("units", "")).casefold()
    even_months = units.startswith("months") and _calendar(series) == "360_day"
    if " since " not in units or (units.startswith(("month", "year")) and not even_months):
        return values
    attributes = {key: series.attrs[key] for key in ("units", "calendar") if key in series.attrs}
    try:
        return xr.decode_cf(xr.Dataset({"decoded": ("row", values, attributes)}))["decoded"].values
    except (ValueError, OverflowError):
        raise InputError(f"{source}: cannot read {name} as times in {units!r}.") from None
