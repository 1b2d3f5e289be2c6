"""What every reader of NetCDF files shares."""

import os
import threading
from pathlib import Path
from typing import Any

import xarray as xr

from enkbs.errors import InputError

NETCDF_SUFFIXES = ".nc", ".nc4", ".netcdf"
NETCDF_LOCK = threading.RLock()  # two threads in the NetCDF library crash the interpreter


def is_netcdf(given: Any) -> bool:
    """Return whether this is a path with the suffix of a NetCDF file."""
    return isinstance(given, str | os.PathLike) and str(given).casefold().endswith(NETCDF_SUFFIXES)


def labelled_source(source: Any, what: str) -> tuple[xr.Dataset, str]:
    """Return a file, a Dataset or a DataArray as a Dataset, with the file's full path or ""."""
    if isinstance(source, xr.DataArray):
        name = source.name if source.name is not None and source.name not in source.coords else ""
        return source.to_dataset(name=name or "values"), ""
    if isinstance(source, xr.Dataset):
        return source, ""
    if not isinstance(source, str | os.PathLike):
        raise InputError(
            f"{what} must be a NetCDF file, a Dataset or a DataArray, not a "
            f"{type(source).__name__}."
        )
    if not (path := Path(source)).is_file():
        raise InputError(f"{what} is {source}, but there is no such file.")
    try:
        with NETCDF_LOCK:
            with path.open("rb") as file:
                # The NetCDF library reads zeros past the end of a classic file; SciPy notices.
                engine = "scipy" if file.read(4) in (b"CDF\x01", b"CDF\x02") else "netcdf4"
            undecoded: dict[str, Any] = {"decode_times": False, "decode_timedelta": False}
            return xr.load_dataset(path, engine=engine, **undecoded), str(path.resolve())
    except (OSError, RuntimeError, ValueError, TypeError, IndexError) as error:
        raise InputError(
            f"{what} is {source}, which is damaged or not a NetCDF file ({error})."
        ) from None
