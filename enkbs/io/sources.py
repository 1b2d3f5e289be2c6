"""A file, a DataFrame, a Dataset or arrays as a table."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd
import xarray as xr

from enkbs.base.options import option
from enkbs.errors import InputError, listing, warn
from enkbs.io import in_memory
from enkbs.io.artifacts import require_known_format
from enkbs.io.files import read_bytes
from enkbs.io.netcdf import reading as netcdf
from enkbs.io.request import Request
from enkbs.io.tables import delimited
from enkbs.io.tables.columns import Table
from enkbs.io.tables.frames import frame_table
from enkbs.io.tables.layouts import select_rows
from enkbs.io.tables.workbooks import read_workbook

Observations: TypeAlias = (
    str
    | os.PathLike[str]
    | pd.DataFrame
    | pd.Series
    | xr.Dataset
    | xr.DataArray
    | Mapping[str, Any]
    | tuple[Any, Any]  # times and values
)
_BESIDE_STATE = {"replicates", "censored", "restart"}  # in a record that has been read


def listed_sources(sources: Any) -> list[Observations]:
    several = isinstance(sources, list | tuple) and not in_memory.is_times_and_values(sources)
    if several and not sources:
        raise InputError("Give at least one record.")
    return list(sources) if several else [sources]


def earlier_record(source: Observations, has_options: bool) -> xr.Dataset | None:
    """Return the source if `read_observations` made it, unless options call for reading it anew."""
    if isinstance(source, str | os.PathLike):
        if (saved := netcdf.saved_record(Path(source), _BESIDE_STATE)) is None:
            return None
        require_known_format(saved, source)
        source = saved
    if not isinstance(source, xr.Dataset) or "ignored" not in source.attrs:
        return None
    if has_options and (lost := _BESIDE_STATE & source.keys()):
        warn(
            "This record has been read already. With options for reading, only its `state` is "
            f"used, and its {listing(sorted(lost))} would be kept only without them."
        )
    return None if has_options else source


def read_source(source: Observations, request: Request) -> Table:
    reading = request.reading
    source = in_memory.with_labels(source, reading, request.unnamed)
    if isinstance(source, pd.DataFrame):
        return select_rows(_renamed(frame_table(source), reading.header), reading.where)
    is_netcdf = isinstance(source, str | os.PathLike) and netcdf.is_netcdf(Path(source))
    if reading.header and (is_netcdf or isinstance(source, xr.Dataset)):
        raise InputError(f"This record names its variables, so leave out {option('header')}.")
    if isinstance(source, xr.Dataset):
        return netcdf.from_dataset(source, request)
    if not isinstance(source, str | os.PathLike):
        raise InputError(
            "Observations must be a path, a DataFrame, a Dataset, a DataArray, a dict of arrays or "
            f"a pair (times, values), not a {type(source).__name__}."
        )
    path = Path(source)
    if is_netcdf:
        return netcdf.read_netcdf(path, request)
    zipped = path.is_file() and read_bytes(path, delimited.MAX_BYTES, 4) == b"PK\x03\x04"
    read = read_workbook if zipped else delimited.read_table
    return select_rows(read(path, request.wanted, reading), reading.where)


def _renamed(table: Table, header: Sequence[str]) -> Table:
    if header and len(header) != len(table.names):
        raise InputError(
            f"{option('header')} has {len(header)} names, but the record has {len(table.names)} "
            "columns, with its time."
        )
    return replace(table, names=list(header)) if header else table
