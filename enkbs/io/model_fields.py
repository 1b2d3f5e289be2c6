"""The files beside a model file, which hold its grid, its maps and its samples."""

import os
from collections.abc import Mapping
from functools import reduce
from operator import getitem
from pathlib import Path
from typing import Any

import xarray as xr

from enkbs.base.arrays import Floats
from enkbs.base.netcdf import NETCDF_LOCK
from enkbs.base.user_code import named_files
from enkbs.errors import InputError
from enkbs.io.field_files import read_field
from enkbs.io.files import atomically
from enkbs.models.grids.grid import Grid
from enkbs.models.grids.reading import read_grid, written_grid
from enkbs.models.grids.structure import Structures, written_length
from enkbs.models.model import Model


def with_files_read(sections: dict[str, Any], folder: Path, fields: int) -> dict[str, Any]:
    """Replace the grid, and each name of a file in this folder, by what they stand for."""
    files = list(named_files(sections))
    for keys, name in files:
        reduce(getitem, keys[:-1], sections)[keys[-1]] = folder / name
    grid = sections["grid"] = (
        None if sections["grid"] is None else read_grid(sections["grid"], fields)
    )
    for keys, name in files:
        what = f"`{': '.join(keys)}`"
        if grid is None:
            raise InputError(f"{what} is a file, which needs a `grid`.")
        if keys[0] != "grid" and keys[-1] != "samples":
            reduce(getitem, keys[:-1], sections)[keys[-1]] = read_field(
                folder / name, keys[1], grid, what
            )
    return sections


class FieldWriter:
    """It gives the entries of a model file for the model's fields.

    Those that came from no file are saved beside it, as `<its stem>.<what they are>.nc`.
    """

    def __init__(self, model: Model, path: Path) -> None:
        self.model, self.path = model, path
        self.unsaved: dict[Path, xr.Dataset] = {}

    @property
    def _grid(self) -> Grid:
        assert self.model.grid
        return self.model.grid

    def grid(self) -> dict[str, Any]:
        grid = self._grid
        if grid.like is None:
            return written_grid(grid, "")
        return written_grid(grid, self._entry(grid.file, "grid", grid.like.to_dataset()))

    def fields(self, file: str, label: str, by_name: Mapping[str, Floats]) -> str:
        """Each array is by point, or is (point, sample)."""
        grid = self._grid
        arrays = {
            name: ((*grid.dims, "sample")[: len(grid.dims) + one.ndim - 1], grid.unpacked(one, 0))
            for name, one in by_name.items()
        }
        return self._entry(file, label, xr.Dataset(arrays, grid.coordinates()))

    def structure(self, name: str, structures: Structures, of: str) -> dict[str, Any]:
        """Return the keys that say how a variable's noise or its start is correlated."""
        if name not in structures or name in self.model.scalars:
            return {}
        lengths, shape, samples = structures[name]
        if samples:
            others = ((v, one.samples) for v, one in structures.items() if one.samples)
            together = {v: one.fields for v, one in others if one.group == samples.group}
            return {
                "samples": self.fields(samples.file, f"{of}_samples_{samples.group[0]}", together)
            }
        shaped = {} if shape == "gaussian" else {"shape": shape}
        return {"length": written_length(lengths, self.model.axes)} | shaped

    def save(self) -> None:
        for path, dataset in self.unsaved.items():
            with NETCDF_LOCK, atomically(path) as temporary:
                dataset.to_netcdf(temporary, engine="netcdf4")

    def _entry(self, file: str, label: str, dataset: xr.Dataset) -> str:
        if file:
            return os.path.relpath(file, self.path.parent.resolve())
        beside = self.path.with_name(f"{self.path.stem}.{label}.nc")
        self.unsaved[beside] = dataset
        return beside.name
