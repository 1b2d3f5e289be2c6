"""A NetCDF file or a Dataset as a table: a series in time for each variable, or a field."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from enkbs.base.settings import Reading
from enkbs.errors import InputError, listing, suggestion
from enkbs.io.files import require_unlocked
from enkbs.io.netcdf_fields import long_columns
from enkbs.io.tables.columns import Table, match_variables
from enkbs.io.tables.writing import path_columns
from enkbs.io.times.time_columns import PART_OF, is_time_name

SIGNATURES = b"\x89HDF", b"CDF\x01", b"CDF\x02", b"CDF\x05"


class Asked(NamedTuple):
    wanted: Sequence[str]
    axes: Sequence[str]  # among those
    reading: Reading


def read_netcdf(path: Path, signature: bytes, asked: Asked) -> Table:
    """netCDF4 gives the values, since it masks more than xarray: default fills and valid ranges."""
    import netCDF4

    # The NetCDF library reads zeros past the end of a classic file; SciPy's reader notices.
    engine = "scipy" if signature in (b"CDF\x01", b"CDF\x02") else "netcdf4"
    undecoded: dict[str, Any] = {"decode_times": False, "decode_timedelta": False}
    try:
        with (
            xr.open_dataset(path, engine=engine, **undecoded) as outline,
            netCDF4.Dataset(path) as file,
        ):
            index = _indices(outline, asked.reading.where, str(path))

            def masked(name: str, series: xr.Variable) -> np.ndarray:
                if (
                    name not in file.variables
                    or series.dtype.kind not in "fiu"
                    or "state" in outline
                ):
                    return series.values
                values = file[name][
                    tuple(index.get(along, slice(None)) for along in file[name].dimensions)
                ]
                return (
                    values.astype(float).filled(np.nan)
                    if np.ma.is_masked(values)
                    else np.asarray(values)
                ).ravel()

            return _table(outline.isel(index), str(path), asked, masked)
    except InputError:
        raise
    except (OSError, RuntimeError, ValueError, TypeError, IndexError) as error:
        require_unlocked(path)
        raise InputError(f"{path} is a truncated or damaged NetCDF file ({error}).") from None


def from_dataset(dataset: xr.Dataset, asked: Asked) -> Table:
    source = "The Dataset"
    index = _indices(dataset, asked.reading.where, source)
    return _table(dataset.isel(index), source, asked, _within_range)


def _within_range(name: str, series: xr.Variable) -> np.ndarray:
    """xarray leaves a valid range unapplied, and in the units of the packed values."""
    low, high = series.attrs.get(
        "valid_range", [series.attrs.get(f"valid_{end}") for end in ("min", "max")]
    )
    if (low is None and high is None) or series.dtype.kind not in "fiu":
        return series.values
    raw = (series.values - series.encoding.get("add_offset", 0)) / series.encoding.get(
        "scale_factor", 1
    )
    raw = raw.round() if "scale_factor" in series.encoding else raw
    outside = (raw < (-np.inf if low is None else low)) | (raw > (np.inf if high is None else high))
    return np.where(outside, np.nan, series.values)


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


def _table(
    dataset: xr.Dataset,
    source: str,
    asked: Asked,
    values_of: Callable[[str, xr.Variable], np.ndarray],
) -> Table:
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
            "Say which is which with --column."
        )
    measured = list(series)
    series = (
        _with_places(dataset, series, asked) if asked.axes else _in_time(dataset, series, source)
    )
    columns = [
        _decoded(name, one, values_of(name, one).ravel(), source) for name, one in series.items()
    ]
    if asked.axes:
        axes = [measured[at[0]] for at in match_variables(measured, asked.axes).values()]
        decoded = {
            name: xr.Variable(one.dims, column.reshape(one.shape))
            for (name, one), column in zip(series.items(), columns, strict=True)
        }
        columns = long_columns(decoded, axes, set(measured).difference(axes), source)
    units = {i: str(values.attrs.get("units", "")) for i, values in enumerate(series.values())}
    return Table(source, list(series), columns, units=units)


def _along_one_dimension(dataset: xr.Dataset) -> list[str]:
    """For a reader that has no model, and so takes whatever is a series."""
    series = [str(name) for name, one in dataset.items() if one.squeeze().ndim == 1]
    return [] if "state" in dataset else series or [str(name) for name in dataset]


def _in_time(dataset: xr.Dataset, series: dict[str, Any], source: str) -> dict[str, Any]:
    """With all else that varies along their one dimension."""
    along = next(iter(series.values())).dims
    for name, values in series.items():
        if values.ndim != 1 or values.dims != along:
            raise InputError(
                f"{source}: {name} has the dimensions ({listing(values.dims)}), but must vary with "
                "time alone. Choose a place on each of the others, as with --where lat=10; or "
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
    """The values, with CF times as dates. Months and years since a date stay numbers."""
    units = str(series.attrs.get("units", "")).casefold()
    if " since " not in units or units.startswith(("month", "year")):
        return values
    attributes = {key: series.attrs[key] for key in ("units", "calendar") if key in series.attrs}
    try:
        return xr.decode_cf(xr.Dataset({"decoded": ("row", values, attributes)}))["decoded"].values
    except (ValueError, OverflowError):
        raise InputError(f"{source}: cannot read {name} as times in {units!r}.") from None
