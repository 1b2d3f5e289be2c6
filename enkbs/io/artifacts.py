"""NetCDF artifacts: plain files for `xarray.open_dataset`, stamped with a format version."""

import tempfile
from pathlib import Path

import xarray as xr

from enkbs.errors import EnkbsError, InputError
from enkbs.io.descriptions import long_name
from enkbs.io.files import atomically, require_unlocked
from enkbs.version import __version__

FORMAT_VERSION = 1


def write_artifact(dataset: xr.Dataset, path: str | Path) -> None:
    """Save a result as a NetCDF file that follows the CF conventions, whole or not at all.

    Parameters
    ----------
    dataset
        A result, or the `history` of one.
    path
        Where to write it.

    Raises
    ------
    EnkbsError
        If it cannot be written. A file that was there is then left as it was.

    Examples
    --------
    >>> enkbs.write_artifact(enkbs.simulate("dyad", duration=1, dt=0.01), "path.nc")
    """
    stamps = {
        "Conventions": "CF-1.8",
        "format_version": FORMAT_VERSION,
        "enkbs_version": __version__,
    }
    stamped = dataset.drop_encoding().copy().assign_attrs(stamps)
    for name, variable in stamped.variables.items():
        variable.attrs = {"long_name": long_name(str(name))} | variable.attrs
    unfilled = {
        name: {"_FillValue": None} for name in stamped.coords if stamped[name].dtype.kind == "f"
    }
    # Built in a local folder: HDF5 takes locks that some shared file systems lack, and hides a full
    # disk behind an error of its own. One built in memory could never be opened for appending.
    with atomically(path) as temporary, tempfile.TemporaryDirectory() as folder:
        local = Path(folder) / "artifact.nc"
        try:
            stamped.to_netcdf(local, engine="netcdf4", encoding=unfilled)
        except (RuntimeError, OSError) as error:
            raise EnkbsError(
                f"Cannot write {path}: it could not be built in {tempfile.gettempdir()} ({error}). "
                "Free some disk space there, or set TMPDIR."
            ) from None
        temporary.write_bytes(local.read_bytes())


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
    try:
        dataset = xr.load_dataset(path, engine="netcdf4", decode_timedelta=False)
    except (FileNotFoundError, PermissionError) as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    except (OSError, RuntimeError, ValueError):
        if Path(path).is_file():
            require_unlocked(path)
        raise InputError(
            f"{path} is truncated or damaged. Delete it and run again to rebuild it."
        ) from None
    version = dataset.attrs.get("format_version")
    if version is None:
        raise InputError(f"{path} is not an enkbs artifact: it has no format_version.")
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format {version}, but this enkbs reads up to format {FORMAT_VERSION}. "
            "Upgrade enkbs, or delete the file and run again to rebuild it."
        )
    return dataset
