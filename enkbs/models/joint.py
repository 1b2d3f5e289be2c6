"""A start whose variables are correlated: an ensemble, or a mean and a covariance."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from enkbs.base.arrays import Floats
from enkbs.errors import InputError, listing
from enkbs.models.grids.grid import Grid
from enkbs.models.grids.labelled import on_grid, require_at_sea

_ROUNDING = 1e-8  # of a correlation


class Joint(NamedTuple):
    mean: Floats
    root: Floats  # (variable, column), of the covariance
    given: dict[str, Floats]  # as in a model file

    @property
    def members(self) -> Floats | None:
        """(variable, member), if it is an ensemble."""
        return self.given.get("ensemble")


def read_joint(initial: Any, variables: tuple[str, ...]) -> Joint | None:
    """None if `initial` gives each variable by itself."""
    if isinstance(initial, Mapping):
        arrays = {key for key, value in initial.items() if _is_array(value)}
        if not arrays:
            return None
        if initial.keys() == set(variables) == arrays:
            return _of_ensemble([initial[name] for name in variables], variables)
        if initial.keys() == {"ensemble"}:
            return _of_ensemble(initial["ensemble"], variables)
        if initial.keys() == {"mean", "covariance"}:
            return _of_moments(initial["mean"], initial["covariance"], variables)
        raise InputError(
            f"initial has an array for {listing(sorted(arrays))}. Give each variable a number or "
            "{mean, std}; or give all of them an `ensemble`, or a `mean` and a `covariance`."
        )
    pair = isinstance(initial, tuple | list) and len(initial) == 2
    if pair and _is_array(initial[1]) and _is_array(next(iter(initial[1]), 0)):
        return _of_moments(initial[0], initial[1], variables)
    return _of_ensemble(initial, variables)


def joint_on_grid(ensemble: Any, variables: tuple[str, ...], grid: Grid) -> Joint:
    """From (variable, *axes, member). A DataArray is taken by its dimensions and coordinates."""
    shape = grid.shape
    if isinstance(ensemble, xr.DataArray) and not set(grid.dims).isdisjoint(ensemble.dims):
        ensemble = on_grid(ensemble, grid, "The initial ensemble")
        if "variable" not in ensemble.dims and ensemble.ndim == len(shape) + 1:
            ensemble = ensemble.expand_dims("variable")
        others = [name for name in ensemble.dims if name not in grid.dims]
        others.sort(key=lambda name: name != "variable")
        ensemble = ensemble.transpose(*others[:1], *grid.dims, *others[1:])
    elif isinstance(ensemble, xr.DataArray) and ensemble.indexes.keys() - {"variable", "member"}:
        raise InputError(
            f"The initial ensemble has the dimensions ({listing(map(str, ensemble.dims))}), but "
            f"the grid's axes are {listing(grid.dims)}. Rename them, or give its `.values` if "
            "they are in the order of the grid."
        )
    members = _numbers(ensemble, "ensemble", variables, may_lack=True)
    if members.shape[:-1] != (len(variables), *shape) or members.shape[-1] < 2:
        raise InputError(
            f"On this grid an initial ensemble needs the shape {(len(variables), *shape)} and then "
            f"its members, not {members.shape}. Or give `initial` by variable's name."
        )
    members = grid.packed(members, along=1)
    require_at_sea(members.swapaxes(0, 1), grid, "The initial ensemble")
    return _of_members(members.reshape(-1, members.shape[-1]))


def _is_array(value: Any) -> bool:
    return isinstance(value, list | tuple) or getattr(value, "ndim", 0) > 0


def _numbers(value: Any, what: str, variables: tuple[str, ...], may_lack: bool = False) -> Floats:
    try:
        if isinstance(value, xr.DataArray) and "variable" in value.indexes:
            value = value.sel(variable=list(variables)).transpose("variable", ...)
        array = np.array(value, float)
    except (TypeError, ValueError, KeyError):
        raise InputError(
            f"The initial {what} must be an array of numbers, by variable: {listing(variables)}."
        ) from None
    if not (may_lack or np.isfinite(array).all()):
        raise InputError(f"The initial {what} must be finite.")
    return array


def _of_ensemble(given: Any, variables: tuple[str, ...]) -> Joint:
    if isinstance(given, xr.DataArray) and "member" in given.dims:
        given = given.transpose(..., "member")
    members = _numbers(given, "ensemble", variables)
    size = len(variables)
    if members.ndim != 2 or len(members) != size or members.shape[1] < 2:
        raise InputError(
            f"An initial ensemble needs a row for each of the {size} variables and a column for "
            f"each member, but its shape is {members.shape}. Or give `initial` by variable's name."
        )
    return _of_members(members)


def _of_members(members: Floats) -> Joint:
    mean = members.mean(axis=1)
    anomalies = (members - mean[:, None]) / np.sqrt(members.shape[1] - 1)
    root = np.linalg.qr(anomalies.T).R.T  # with no more columns than rows
    return Joint(mean, root, {"ensemble": members})


def _of_moments(given_mean: Any, given_covariance: Any, variables: tuple[str, ...]) -> Joint:
    mean = _numbers(given_mean, "mean", variables)
    covariance = _numbers(given_covariance, "covariance", variables)
    size = len(variables)
    if mean.shape != (size,) or covariance.shape != (size, size):
        raise InputError(
            f"The initial mean and covariance must have the shapes ({size},) and ({size}, {size}), "
            f"not {mean.shape} and {covariance.shape}."
        )
    std = np.sqrt(np.abs(covariance.diagonal()))
    correlation = covariance / np.outer(*[np.where(std > 0, std, 1.0)] * 2)
    values, vectors = np.linalg.eigh(correlation)
    if values[0] < -_ROUNDING * size or np.abs(correlation - correlation.T).max() > _ROUNDING:
        raise InputError("The initial covariance must be symmetric, with no negative eigenvalue.")
    root = std[:, None] * (vectors * np.sqrt(values.clip(0))) @ vectors.T
    return Joint(mean, root, {"mean": mean, "covariance": covariance})
