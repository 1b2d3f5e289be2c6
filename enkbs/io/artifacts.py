"""NetCDF artifacts: plain files for `xarray.open_dataset`, stamped with a format version."""

import os
import tempfile
from pathlib import Path

import xarray as xr

from enkbs.base.kinds import Result, dataset_of
from enkbs.base.netcdf import NETCDF_LOCK
from enkbs.base.public import public
from enkbs.errors import EnkbsError, InputError
from enkbs.io.descriptions import cf_attributes
from enkbs.io.files import atomically, require_unlocked
from enkbs.io.netcdf.reading import is_netcdf
from enkbs.io.tables.writing import table, write_csv
from enkbs.version import __version__

FORMAT_VERSION = 1
_OTHER_FORMATS = ".tsv .txt .xls .xlsx .json .yaml .yml .parquet .npy .npz .mat .pkl .zarr .gz"
_PICTURES = ".png .pdf .svg"


@public
def write_artifact(dataset: Result, path: str | Path) -> None:
    """Save a result as a NetCDF file, whole or not at all.

    Parameters
    ----------
    dataset
        Any result.
    path
        Where to write it. If that ends in .csv, the file is its `table` instead.

    Raises
    ------
    EnkbsError
        If it cannot be written. A file that was there is then left as it was.

    Examples
    --------
    >>> enkbs.write_artifact(enkbs.simulate("dyad", duration=1, dt=0.01), "path.nc")
    """
    dataset = dataset_of(dataset)
    suffix = Path(path).suffix.lower()
    if suffix in f"{_OTHER_FORMATS} {_PICTURES}".split():
        raise InputError(f"Cannot write a result as {suffix}; let {path} end in .nc or .csv.")
    if suffix == ".csv":
        write_csv(table(dataset), path)
    else:
        _write_netcdf(dataset, path)


def _write_netcdf(dataset: xr.Dataset, path: str | Path) -> None:
    stamps = {"format_version": FORMAT_VERSION, "enkbs_version": __version__}
    stamped = dataset.drop_encoding().copy().assign_attrs(stamps)
    stamped.attrs.pop("Conventions", None)
    if "time" not in stamped.coords or stamped["time"].dtype.kind in "MO":  # CF's times are dates
        stamped.attrs["Conventions"] = "CF-1.9"  # the first with 64-bit integers
    for name, variable in stamped.variables.items():
        variable.attrs = cf_attributes(str(name), variable) | variable.attrs
    unfilled = {
        name: {"_FillValue": None} for name in stamped.coords if stamped[name].dtype.kind == "f"
    }
    # The file is built locally, since HDF5 needs locks that some shared file systems lack, and
    # misreports a full disk. One built in memory could never be opened for appending.
    with atomically(path) as temporary, tempfile.TemporaryDirectory() as folder:
        local = Path(folder) / "artifact.nc"
        try:
            with NETCDF_LOCK:
                stamped.to_netcdf(local, engine="netcdf4", encoding=unfilled)
        except (RuntimeError, OSError) as error:
            raise EnkbsError(
                f"Cannot write {path}: it could not be built in {tempfile.gettempdir()} ({error}). "
                "Free some disk space there, or set TMPDIR."
            ) from None
        temporary.write_bytes(local.read_bytes())


@public
def read_artifact(path: str | Path) -> xr.Dataset:
    """Load a result that this or an earlier release saved.

    Parameters
    ----------
    path
        A NetCDF file.

    Returns
    -------
    xarray.Dataset

    Raises
    ------
    InputError
        If the file is missing, damaged or locked, or a later release wrote it.

    Examples
    --------
    >>> enkbs.write_artifact(enkbs.simulate("dyad", duration=1, dt=0.01), "path.nc")
    >>> enkbs.read_artifact("path.nc").attrs["kind"]
    'path'
    """
    if Path(path).suffix.lower() == ".csv" and not is_netcdf(Path(path)):
        raise InputError(f"{path} is a table, which pandas reads. Only a .nc file is an artifact.")
    try:
        with NETCDF_LOCK:
            dataset = xr.load_dataset(path, engine="netcdf4", decode_timedelta=False)
    except (FileNotFoundError, PermissionError) as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    except (OSError, RuntimeError, ValueError):
        if Path(path).is_file():
            require_unlocked(path)
        raise InputError(
            f"{path} is truncated or damaged. Delete it and run again to rebuild it."
        ) from None
    if "format_version" not in dataset.attrs:
        raise InputError(
            f"{path} is not an enkbs artifact: it has no format_version. Save a result with "
            "`enkbs.write_artifact`, and not with xarray's `to_netcdf`."
        )
    require_known_format(dataset, path)
    return dataset


def require_known_format(dataset: xr.Dataset, path: str | os.PathLike[str]) -> None:
    if (version := dataset.attrs.get("format_version", 0)) > FORMAT_VERSION:
        raise InputError(
            f"{path} has format {version}, but this enkbs reads up to format {FORMAT_VERSION}. "
            "Upgrade enkbs, or delete the file and run again to rebuild it."
        )
