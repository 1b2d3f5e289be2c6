"""Checks on a finished result that hold for every scheme."""

import json

import numpy as np
import xarray as xr

from enkbs.base.arrays import Flags, Floats, Integers, chunks
from enkbs.base.kinds import axes_of, places_in, sea_of
from enkbs.errors import listing, warn

_BLOWN_UP = 1e8  # times a variable's size at first
# Under the right model, the smoother's mean differs from the filter's by at most one of the
# filter's standard deviations, RMS, and its spread is the smaller.
_FAR = 8.0
_WIDER = 4.0


def check_growth(result: xr.Dataset) -> None:
    """Warn of a filter that has grown out of all proportion to its start and to the record."""
    mean, std = (
        _by_row(result, result["filter_mean"].values),
        _by_row(result, result["filter_std"].values),
    )
    first = slice(len(mean) // 10 + 2)
    early = np.maximum(np.abs(mean[first]), std[first]).max(axis=0)
    if max(mean.max(), -mean.min(), std.max()) <= _BLOWN_UP * early.min():
        return
    size = np.maximum(np.abs(mean), std)
    recorded = np.nanmax(np.abs(result["observations"].values), initial=0.0)
    grown = (size > _BLOWN_UP * np.maximum(early, recorded)) & (early > 0)
    if grown.any():
        k, i = np.argwhere(grown)[0]
        warn(
            f"The filter has blown up: {_place(result, k, i)} it has reached {size[k, i]:.2g}. "
            + _remedy(result, "Check that the equations are stable, and that the record holds it.")
        )


def check_against_filter(result: xr.Dataset, what: str, mean: Floats, std: Floats | None) -> None:
    """Warn of a smoother or a sample that the filter in `result` rules out."""
    filter_mean = _by_row(result, result["filter_mean"].values)
    filter_std = _by_row(result, result["filter_std"].values)
    mean, std = _by_row(result, mean), None if std is None else _by_row(result, std)
    rows = _suspect_rows(filter_mean, filter_std, mean, std)
    if not rows.size:
        return
    # The rest is for times at which the filter has no spread, such as a known start.
    largest = np.maximum(filter_mean.max(axis=0), -filter_mean.min(axis=0))
    allowed = filter_std[rows] + 0.05 * filter_std.mean(axis=0) + 1e-9 * largest
    distance = np.abs(mean[rows] - filter_mean[rows])
    wrong: Flags = distance > _FAR * np.hypot(allowed, 0 if std is None else std[rows])
    if std is not None:
        wrong |= std[rows] > _WIDER * allowed
    if wrong.any():
        excess = np.where(wrong, distance / (allowed + 1e-300), -1.0)
        worst, i = np.unravel_index(excess.argmax(), wrong.shape)
        k = rows[worst]
        spread = "" if std is None else f" ± {std[k, i]:.2g}"
        warn(
            f"The {what} differs from the filter by far more than their spreads allow, at "
            f"{wrong.any(axis=1).sum()} time(s): {_place(result, k, i)} it is {mean[k, i]:.3g}"
            f"{spread}, against {filter_mean[k, i]:.3g} ± {filter_std[k, i]:.2g}. "
            + _remedy(result, "The model, its noise or `initial` does not fit the record there.")
        )


def _suspect_rows(
    filter_mean: Floats, filter_std: Floats, mean: Floats, std: Floats | None
) -> Integers:
    """Pick the rows that deserve a closer look, by a quick test."""
    suspect = np.zeros(mean.shape, bool)
    for rows in chunks(mean):
        suspect[rows] = np.abs(mean[rows] - filter_mean[rows]) > _FAR * filter_std[rows]
        if std is not None:
            suspect[rows] |= std[rows] > _WIDER * filter_std[rows]
    return np.unique(np.flatnonzero(suspect) // mean.shape[1])


def _place(result: xr.Dataset, k: int | np.intp, i: int | np.intp) -> str:
    land = np.broadcast_to(~sea_of(result).values, result["filter_mean"].shape[1:])
    variable, *indices = np.unravel_index(np.flatnonzero(~land)[i], land.shape)
    at = result.isel(dict(zip(axes_of(result), indices, strict=True)))
    places = (f"{name} = {at[name].item():g}" for name in places_in(result))
    place = listing([f"t = {result['time'].values[k]:g}", *places])
    return f"in {result['variable'].values[variable]} at {place}"


def _by_row(result: xr.Dataset, values: Floats) -> Floats:
    """Return (time, row), without any land."""
    if axes_of(result) and not (sea := sea_of(result).values).all():
        values = values[..., sea]
    return values.reshape(len(values), -1)


def _remedy(result: xr.Dataset, otherwise: str) -> str:
    settings = json.loads(result.attrs["settings"])
    if "log_likelihood" not in result:  # one of the paper's methods
        return "Use the default method and scheme, which take any record."
    if settings["inflation"] > 1 or settings["inflation_rate"] > 0:
        return f"Use less inflation. {otherwise}"
    if settings["radius"]:
        return f"{otherwise} Otherwise, try more members or another localization radius."
    return otherwise
