"""Observations from a file, a DataFrame or a Dataset, as one clean `state(time, variable)`."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from enkbs.errors import InputError, listing
from enkbs.io import delimited
from enkbs.io.columns import Table, match_variables
from enkbs.io.files import read_bytes
from enkbs.io.numbers import measurements
from enkbs.io.tables import path_columns
from enkbs.io.times import read_times
from enkbs.models.model import Model
from enkbs.settings import Reading, checked

Observations: TypeAlias = str | os.PathLike[str] | pd.DataFrame | xr.Dataset
MAX_NETCDF_BYTES = 8 * 10**9


def read_observations(source: Observations, model: Model, **options: Any) -> xr.Dataset:
    """The model's columns in `source`, in order of time, with NaN where a value is missing.

    `time` is model time; a dated source also gives `date`. The options, for sources that are
    ambiguous, are `time_column`, `date_order`, `decimal` and `missing`.
    """
    reading = checked(Reading, options)
    if isinstance(source, xr.Dataset) and "ignored" in source.attrs and not options:
        return source  # read already
    return _record(_table(source, model.columns), model, reading)


def read_records(
    sources: Observations | Sequence[Observations],
    model: Model,
    run_column: str | None,
    **options: Any,
) -> list[xr.Dataset]:
    """A record for each source or, with a `run_column`, for each of its values."""
    sources = sources if isinstance(sources, list | tuple) else [sources]
    if not sources:
        raise InputError("Give at least one record.")
    if run_column is None:
        return [read_observations(source, model, **options) for source in sources]
    reading = checked(Reading, options)
    tables = (_table(source, model.columns).split_by(run_column) for source in sources)
    return [_record(run, model, reading) for runs in tables for run in runs]


def _record(table: Table, model: Model, reading: Reading) -> xr.Dataset:
    if len(table.columns[0]) < 2:
        raise InputError(f"{table.source} has fewer than two rows of data.")
    found = match_variables(table.names, model.columns)
    if reading.time_column:
        found = {v: at for v, at in found.items() if table.names[at[0]] != reading.time_column}
    if not found:
        raise InputError(
            f"{table.source} has none of the model's columns ({listing(model.columns)}) among "
            f"{listing(table.names)}."
        )
    for name, at in found.items():
        if len(at) > 1:
            raise InputError(f"{table.source} has {len(at)} columns for {name}; keep one.")
    columns = {name: found[name][0] for name in model.columns if name in found}
    times = read_times(table, set(columns.values()), model.time_unit, reading)

    order = np.argsort(times.time, kind="stable")
    if (repeats := np.flatnonzero(np.diff(times.time[order]) == 0)).size:
        first, second = (table.place(row) for row in order[repeats[0] : repeats[0] + 2])
        raise InputError(
            f"{table.source}, {second}: a duplicate of the time on {first}. Remove one of them, "
            "or write the times with more digits. For several runs in one table, name the column "
            "that tells them apart with --run-column."
        )
    state = np.column_stack([measurements(table, at, reading) for at in columns.values()])[order]
    empty = np.isnan(state).all(axis=0)
    if empty.all():
        raise InputError(f"{table.source} has no values for {listing(columns)}.")
    unit = {"unit": model.time_unit} if model.time_unit else {}
    coords: dict[str, Any] = {"time": ("time", times.time[order], unit), "variable": list(columns)}
    if times.dates is not None:
        coords["date"] = "time", times.dates[order]
    used = {times.column, *columns.values()}
    ignored = listing(name for i, name in enumerate(table.names) if name and i not in used)
    record = xr.Dataset({"state": (("time", "variable"), state)}, coords, {"ignored": ignored})
    return record.isel(variable=~empty) if empty.any() else record


def _table(source: Observations, variables: Sequence[str]) -> Table:
    if isinstance(source, pd.Series | pd.DataFrame):
        return _from_frame(pd.DataFrame(source))
    if isinstance(source, xr.Dataset):
        return _from_dataset(source, "The Dataset", variables)
    if not isinstance(source, str | os.PathLike):
        kind = type(source).__name__
        raise InputError(f"Observations must be a path, a DataFrame or a Dataset, not a {kind}.")
    path = Path(source)
    signature = read_bytes(path, MAX_NETCDF_BYTES, 4) if path.is_file() else b""
    if signature not in (b"\x89HDF", b"CDF\x01", b"CDF\x02", b"CDF\x05"):
        return delimited.read_table(path, variables)
    # The NetCDF library reads zeros past the end of a classic file; SciPy's reader notices.
    engine = "scipy" if signature in (b"CDF\x01", b"CDF\x02") else "netcdf4"
    try:
        with xr.open_dataset(
            path, engine=engine, decode_times=False, decode_timedelta=False
        ) as file:
            return _from_dataset(file, str(path), variables)
    except InputError:
        raise
    except (OSError, RuntimeError, ValueError, TypeError, IndexError) as error:
        raise InputError(f"{path} is a truncated or damaged NetCDF file ({error}).") from None


def _from_frame(frame: pd.DataFrame) -> Table:
    index, frame = frame.index, frame.dropna(how="all") if frame.index.dtype.kind == "i" else frame
    if any(index.names) or index.dtype.kind != "i":
        names = [name or "time_index" for name in index.names]
        frame = frame.rename_axis(names).reset_index(allow_duplicates=True)
    columns = []
    for _, column in frame.items():
        if isinstance(column.dtype, pd.PeriodDtype):
            column = column.dt.to_timestamp()
        elif isinstance(column.dtype, pd.DatetimeTZDtype):
            column = column.dt.tz_convert(None)
        columns.append(column.to_numpy())
    if not columns:
        raise InputError("The DataFrame has no columns.")
    return Table("The DataFrame", [str(name) for name in frame.columns], columns)


def _from_dataset(dataset: xr.Dataset, source: str, variables: Sequence[str]) -> Table:
    series: dict[str, Any] = {}
    if "state" in dataset and "variable" in dataset["state"].dims:
        series = path_columns(dataset)
    names = [str(name) for name in dataset.variables]
    for at in match_variables(names, variables).values():
        series |= {names[i]: dataset.variables[names[i]] for i in at}
    series = {name: values.squeeze() for name, values in series.items()}
    if not series:
        raise InputError(f"{source} has none of {listing(variables)} among {listing(names)}.")
    along = next(iter(series.values())).dims
    for name, values in series.items():
        if values.ndim != 1 or values.dims != along:
            raise InputError(
                f"{source}: {name} has the dimensions ({listing(values.dims)}), but must vary with "
                "time alone. Select or average over the others."
            )
    others = {
        n: v for n, v in zip(names, dataset.variables.values(), strict=True) if v.dims == along
    }
    series = dict(sorted((others | series).items(), key=lambda item: item[0] not in along))
    columns = [_decoded(name, values, source) for name, values in series.items()]
    units = {i: str(values.attrs.get("units", "")) for i, values in enumerate(series.values())}
    return Table(source, list(series), columns, units=units)


def _decoded(name: str, values: xr.Variable, source: str) -> np.ndarray:
    """The values, with CF times as dates. Months and years since a date stay numbers."""
    units = str(values.attrs.get("units", "")).casefold()
    if " since " in units and not units.startswith(("month", "year")):
        try:
            return xr.decode_cf(xr.Dataset({"decoded": values.to_base_variable()}))[
                "decoded"
            ].values
        except (ValueError, OverflowError):
            raise InputError(f"{source}: cannot read {name} as times in {units!r}.") from None
    return values.values
