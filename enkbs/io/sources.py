"""A file, a DataFrame or a Dataset as a table."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import TypeAlias

import pandas as pd
import xarray as xr

from enkbs.base.settings import Reading
from enkbs.errors import InputError
from enkbs.io import netcdf
from enkbs.io.files import read_bytes
from enkbs.io.tables import delimited
from enkbs.io.tables.columns import Table
from enkbs.io.tables.layouts import selected
from enkbs.io.tables.workbooks import read_workbook

Observations: TypeAlias = str | os.PathLike[str] | pd.DataFrame | xr.Dataset
MAX_NETCDF_BYTES = 8 * 10**9


def read_source(
    source: Observations, wanted: Sequence[str], reading: Reading, axes: Sequence[str]
) -> Table:
    """`axes` are those of the `wanted` columns that give a position on a grid."""
    asked = netcdf.Asked(wanted, axes, reading)
    if isinstance(source, pd.Series | pd.DataFrame):
        return selected(_from_frame(pd.DataFrame(source)), reading.where)
    if isinstance(source, xr.Dataset):
        return netcdf.from_dataset(source, asked)
    if not isinstance(source, str | os.PathLike):
        kind = type(source).__name__
        raise InputError(f"Observations must be a path, a DataFrame or a Dataset, not a {kind}.")
    path = Path(source)
    signature = read_bytes(path, MAX_NETCDF_BYTES, 4) if path.is_file() else b""
    if signature in netcdf.SIGNATURES:
        return netcdf.read_netcdf(path, signature, asked)
    read = read_workbook if signature == b"PK\x03\x04" else delimited.read_table
    return selected(read(path, wanted, reading), reading.where)


def _from_frame(frame: pd.DataFrame) -> Table:
    index = frame.index
    frame = frame.dropna(how="all") if frame.index.dtype.kind == "i" else frame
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
