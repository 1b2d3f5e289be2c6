"""Past fields, whose covariance a noise or a start is given. It spans the variables of one file."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from enkbs.base.arrays import Floats
from enkbs.base.netcdf import labelled_source
from enkbs.errors import InputError, listing
from enkbs.models.grids.grid import Grid
from enkbs.models.grids.labelled import named_array, on_grid, require_at_sea


@dataclass(frozen=True, eq=False)
class Samples:
    """These are the samples of one variable."""

    fields: Floats  # (point, sample)
    spread: Floats  # by point, their standard deviation
    patterns: Floats  # (point, source), a square root of their correlation
    group: tuple[str, ...]  # the variables whose patterns are weighted by the same normals
    file: str


def read_samples(sources: Mapping[str, Any], grid: Grid, of: str) -> dict[str, Samples]:
    """The `sources` are by variable. Variables with the same source vary together."""
    groups: dict[Any, list[str]] = {}
    for name, source in sources.items():
        is_path = isinstance(source, str | os.PathLike)
        groups.setdefault(os.path.realpath(source) if is_path else id(source), []).append(name)
    found = {}
    for names in groups.values():
        dataset, file = labelled_source(sources[names[0]], f"The `samples` of the {of}")
        where = file or f"The `samples` of the {of}"
        arrays = [named_array(dataset, name, where, len(names) == 1) for name in names]
        if len({frozenset(one.dims) for one in arrays}) > 1:
            raise InputError(f"{where}: {listing(names)} must have the same dimensions.")
        arrays = [one.transpose(*arrays[0].dims) for one in arrays]
        fields = np.array([_fields(one, grid, f"{where}: {one.name}") for one in arrays])
        anomalies = (fields - fields.mean(axis=2, keepdims=True)) / np.sqrt(fields.shape[2] - 1)
        spreads = np.linalg.norm(anomalies, axis=2)
        units = anomalies / np.where(spreads > 0, spreads, 1.0)[..., None]
        # Exact sampling needs a member for each source, so there are as few as the rank allows.
        left, sizes, _ = np.linalg.svd(units.reshape(-1, units.shape[2]), full_matrices=False)
        rank = max(np.count_nonzero(sizes > 1e-7 * sizes[0]), 1)
        patterns = (left * sizes)[:, :rank].reshape(len(names), grid.points, rank)
        for name, *own in zip(names, fields, spreads, patterns, strict=True):
            found[name] = Samples(own[0], own[1], own[2], tuple(names), file)
    return found


def _fields(array: xr.DataArray, grid: Grid, what: str) -> Floats:
    """Return (point, sample). Every dimension that is not the grid's counts the samples."""
    values = on_grid(array, grid, what).transpose(*grid.dims, ...).values.astype(float)
    fields = grid.packed(values).reshape(grid.points, -1)
    if fields.shape[1] < 2:
        raise InputError(
            f"{what} must hold at least two samples, along a dimension beside "
            f"({listing(grid.dims)})."
        )
    return require_at_sea(fields, grid, what)
