"""A NetCDF file or a Dataset as a table: a series in time for each variable, or a field."""

from collections.abc import Collection, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from enkbs.base.netcdf import CLASSIC_SIGNATURES, DAMAGE_ERRORS, NETCDF_LOCK, UNDECODED
from enkbs.base.options import option
from enkbs.errors import InputError, listing
from enkbs.io.files import read_bytes, require_unlocked
from enkbs.io.netcdf import times
from enkbs.io.netcdf.fields import long_columns
from enkbs.io.netcdf.ragged import as_samples
from enkbs.io.netcdf.selection import choose_group, select_positions
from enkbs.io.netcdf.validity import flag_names, valid_values, without_bad_values
from enkbs.io.request import Request
from enkbs.io.tables.columns import Table, match_variables
from enkbs.io.tables.frames import plain_array
from enkbs.io.tables.layouts import advice_on_runs
from enkbs.io.tables.writing import path_columns
from enkbs.io.times.time_columns import PART_OF, is_time_name

_SIGNATURES = b"\x89HDF", *CLASSIC_SIGNATURES, b"CDF\x05"
_MAX_BYTES = 8 * 10**9
_PACKING = {"scale_factor", "add_offset", "_FillValue", "missing_value", "_Unsigned"}

Series = dict[str, xr.Variable]


def is_netcdf(path: Path) -> bool:
    return path.is_file() and read_bytes(path, _MAX_BYTES, 4) in _SIGNATURES


def saved_record(path: Path, variables: Collection[str]) -> xr.Dataset | None:
    """Load the file if `read_observations` made it and it has any of these variables."""
    if not path.is_file() or read_bytes(path, _MAX_BYTES, 4) != _SIGNATURES[0]:
        return None
    # The reader itself reports a file that is damaged.
    with NETCDF_LOCK, suppress(Exception), xr.open_dataset(path, decode_cf=False) as dataset:
        if "ignored" in dataset.attrs and any(name in dataset for name in variables):
            return xr.decode_cf(dataset, decode_timedelta=False).load()
    return None


def read_netcdf(path: Path, request: Request) -> Table:
    classic = read_bytes(path, _MAX_BYTES, 4) in CLASSIC_SIGNATURES
    try:
        with NETCDF_LOCK, ExitStack() as opened:
            if classic:
                groups = {"/": xr.open_dataset(path, engine="scipy", **UNDECODED)}
            else:
                groups = xr.open_groups(path, engine="netcdf4", **UNDECODED)
            for group in groups.values():
                opened.enter_context(group)
            return from_dataset(*choose_group(groups, request, str(path)), str(path))
    except InputError:
        raise
    except DAMAGE_ERRORS as error:
        require_unlocked(path)
        raise InputError(f"{path} is a truncated or damaged NetCDF file ({error}).") from None


def from_dataset(dataset: xr.Dataset, request: Request, source: str = "The Dataset") -> Table:
    with NETCDF_LOCK:  # its values may still be in a file
        if any(one.attrs.keys() & _PACKING for one in dataset.variables.values()):
            dataset = xr.decode_cf(dataset, **UNDECODED)
        is_dated_record = "ignored" in dataset.attrs and "state" in dataset and "date" in dataset
        if is_dated_record and not request.reading.time_column:
            dataset = dataset.drop_vars("time", errors="ignore")  # it was counted from the dates
        dataset, features = as_samples(dataset, source)
        dataset = times.with_valid_time(dataset, source)
        dataset = select_positions(dataset, request.reading.where, source)
        for feature in () if request.axes or request.run_column else features:
            if (count := len(np.unique(dataset[feature]))) > 1:
                raise InputError(
                    f"{source} holds {count:,} series, one for each {feature}. {advice_on_runs()} "
                    "To use them together as one field, give the model a `grid`."
                )
        return _table(dataset, request, source)


def _table(dataset: xr.Dataset, request: Request, source: str) -> Table:
    series = _wanted_series(dataset, request, source)
    axes, inputs = (_named(series, names) for names in (request.axes, request.inputs))
    values = [name for name in series if name not in axes]
    if request.axes:
        series = _with_coordinates(dataset, series, request)
    else:
        series = _with_time_columns(dataset, series, source)
    time_names = [name for name in series if name not in values and _is_time(name, request)]
    plain = {name: _decoded(name, one, source) for name, one in series.items()}
    # A value is of no use if its time or its position is bad.
    shared_flags = [flag for name in (*time_names, *axes) for flag in flag_names(series[name])]
    for name in values:
        flags = dict.fromkeys(flag_names(series[name]) + ([] if name in inputs else shared_flags))
        plain[name] = without_bad_values(name, plain[name], dataset, flags, source)

    if request.axes:
        measured = [name for name in _named(values, request.wanted) if name not in (*inputs, *axes)]
        columns = long_columns(plain, axes, values, measured, source)
    else:
        columns = [one.values.ravel() for one in plain.values()]
    table = Table(
        source,
        list(series),
        columns,
        units=_attribute(series, "units"),
        calendar=max(map(times.calendar_of, series.values())),
        in_utc=frozenset(i for i, one in enumerate(series.values()) if times.has_zone(one)),
        standard_names=_attribute(series, "standard_name"),
    )
    for name in time_names if request.has_totals else ():
        if ends := times.bounds_of(dataset, name, source):
            table.bounds[table.names.index(name)] = len(table.names), len(table.names) + 1
            table.names += ["", ""]
            table.columns += [_decoded(name, end, source).values.ravel() for end in ends]
    return _without_padding(table, time_names, values)


def _wanted_series(dataset: xr.Dataset, request: Request, source: str) -> Series:
    wanted = request.wanted or _all_series(dataset)
    series: Series = {}
    if "state" in dataset and "variable" in dataset["state"].dims:
        series = path_columns(dataset)
    names = [str(name) for name in dataset.variables]
    series |= {name: dataset.variables[name] for name in _named(names, wanted)}
    if not series:
        raise InputError(
            f"{source} has none of {listing(wanted)} among {listing(names) or 'its variables'}. "
            f"Say which is which with {option('columns')}."
        )
    return {name: values.squeeze() for name, values in series.items()}


def _named(names: Collection[str], wanted: Sequence[str]) -> list[str]:
    """Return those of the `names` that spell one of the `wanted` columns."""
    listed = list(names)
    return [listed[i] for found in match_variables(listed, wanted).values() for i in found]


def _attribute(series: Series, key: str) -> dict[int, str]:
    return {i: str(one.attrs.get(key, "")) for i, one in enumerate(series.values())}


def _is_time(name: str, request: Request) -> bool:
    return is_time_name(name) or name.casefold() in PART_OF or name == request.reading.time_column


def _all_series(dataset: xr.Dataset) -> list[str]:
    """Name every series, for a reader that has no model to say which are wanted."""
    series = [str(name) for name, one in dataset.items() if one.squeeze().ndim == 1]
    return [] if "state" in dataset else series or [str(name) for name in dataset]


def _with_time_columns(dataset: xr.Dataset, series: Series, source: str) -> Series:
    """Add every other variable along the one dimension of the series, since it may be the time."""
    along = next(iter(series.values())).dims
    if not any(one.dims for one in series.values()):  # one row, whose time was squeezed away
        return {str(name): one for name, one in dataset.variables.items() if one.size == 1} | series
    for name, values in series.items():
        if values.ndim != 1 or values.dims != along:
            raise InputError(
                f"{source}: {name} has the dimensions ({listing(map(str, values.dims))}), but must "
                "vary with time alone. Choose a place on each of the others, as with "
                f"{option('where', {'lat': 10})}; or give the model a `grid`."
            )
    squeezed = {str(name): one.squeeze() for name, one in dataset.variables.items()}
    others = {name: one for name, one in squeezed.items() if one.dims == along}
    return dict(sorted((others | series).items(), key=lambda item: item[0] not in along))


def _with_coordinates(dataset: xr.Dataset, series: Series, request: Request) -> Series:
    """Add the coordinates of the series, and whatever may be their time or their run."""
    dimensions = {along for one in series.values() for along in one.dims}
    others = {
        str(name): one.squeeze()
        for name, one in dataset.variables.items()
        if (name in (*dimensions, request.run_column) or _is_time(str(name), request))
        and set(one.squeeze().dims) <= dimensions
    }
    return others | series


def _decoded(name: str, variable: xr.Variable, source: str) -> xr.Variable:
    """Decode a variable to numbers, dates or text in NumPy, with NaN for what is not valid."""
    if isinstance(variable.dtype, pd.api.extensions.ExtensionDtype):
        return xr.Variable(variable.dims, plain_array(pd.Series(variable.data))[0])
    decoded = times.decoded_times(name, variable, source)
    return xr.Variable(decoded.dims, valid_values(decoded))


def _without_padding(table: Table, time_names: Sequence[str], values: Sequence[str]) -> Table:
    """Stations with fewer samples than others are padded with rows of no time and no value."""
    if not time_names:
        return table
    columns = (table.columns[table.names.index(name)] for name in (*time_names, *values))
    is_padding = np.all([pd.isna(cells) for cells in columns], axis=0)
    return table.take(np.flatnonzero(~is_padding).tolist()) if is_padding.any() else table
