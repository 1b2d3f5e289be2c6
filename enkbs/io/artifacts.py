"""NetCDF artifacts: plain files for `xarray.open_dataset`, stamped with a format version."""

from pathlib import Path

import xarray as xr

from enkbs.errors import InputError
from enkbs.io.files import atomically
from enkbs.version import __version__

FORMAT_VERSION = 1


def write_artifact(dataset: xr.Dataset, path: str | Path) -> None:
    stamped = dataset.assign_attrs(format_version=FORMAT_VERSION, enkbs_version=__version__)
    # Built in memory, so that HDF5 takes no lock and cannot hide a full disk behind its own error.
    content = stamped.drop_encoding().to_netcdf(engine="netcdf4")
    with atomically(path) as temporary:
        temporary.write_bytes(content)


def read_artifact(path: str | Path) -> xr.Dataset:
    try:
        dataset = xr.load_dataset(path, engine="netcdf4")
    except (FileNotFoundError, PermissionError) as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    except (OSError, RuntimeError, ValueError):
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
