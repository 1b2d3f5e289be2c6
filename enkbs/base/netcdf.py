"""What every reader of NetCDF files shares."""

import os
import threading
from pathlib import Path
from typing import Any

import xarray as xr

from enkbs.errors import InputError

NETCDF_SUFFIXES = ".nc", ".nc4", ".netcdf"
NETCDF_LOCK = threading.RLock()  # two threads in the NetCDF library crash the interpreter
UNDECODED: dict[str, Any] = {"decode_times": False, "decode_timedelta": False}
# The NetCDF library reads zeros past the end of a file that begins so; SciPy's reader notices.
CLASSIC_SIGNATURES = b"CDF\x01", b"CDF\x02"
DAMAGE_ERRORS = OSError, RuntimeError, ValueError, TypeError, IndexError


def has_netcdf_suffix(given: Any) -> bool:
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
                engine = "scipy" if file.read(4) in CLASSIC_SIGNATURES else "netcdf4"
            return xr.load_dataset(path, engine=engine, **UNDECODED), str(path.resolve())
    except DAMAGE_ERRORS as error:
        raise InputError(
            f"{what} is {source}, which is damaged or not a NetCDF file ({error})."
        ) from None
