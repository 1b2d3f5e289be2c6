"""ACI on a grid measures, for each point alone, what later observations of the effects tell."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from enkbs.assimilation.estimator import LEAST_FLOOR
from enkbs.base.arrays import Floats
from enkbs.base.kinds import Kind
from enkbs.errors import warn


def influence_map(result: xr.Dataset, again: xr.Dataset, causes: Sequence[str]) -> xr.Dataset:
    """Add `aci` and its parts to the result, by (time, cause, *axes).

    `again` is the same run on other random numbers, from which the noise floor is measured.
    """
    chosen, other = (one.sel(variable=list(causes)) for one in (result, again))
    smoothed = _moments(chosen, "smoother")
    signal, dispersion = _entropy_parts(smoothed, _moments(chosen, "filter"))
    if (undefined := np.isnan(signal + dispersion)).any():
        warn(
            f"The record fixes a cause exactly at {undefined.sum():,} point(s) and time(s), so the "
            "ACI is NaN there. Give each effect an error."
        )
    along = "time", "cause", *chosen["filter_mean"].dims[2:]
    floor = np.ma.masked_invalid(sum(_entropy_parts(smoothed, _moments(other, "smoother"))))
    measures = {
        "aci": (along, signal + dispersion),
        "aci_signal": (along, signal),
        "aci_dispersion": (along, dispersion),
        "aci_noise_floor": max(float(floor.filled(0.0).mean()), LEAST_FLOOR),
    }
    return (
        result.assign(measures)
        .assign_coords(cause=list(causes))
        .assign_attrs(kind=Kind.INFLUENCE.value)
    )


def _moments(result: xr.Dataset, stage: str) -> tuple[Floats, Floats]:
    return result[f"{stage}_mean"].values, result[f"{stage}_std"].values ** 2


def _entropy_parts(p: tuple[Floats, Floats], q: tuple[Floats, Floats]) -> tuple[Floats, Floats]:
    """Return the signal and the dispersion of KL(p ‖ q). Both are 0 where q has no variance."""
    with np.errstate(all="ignore"):
        ratio = np.where(p[1] > 0, p[1] / q[1], np.nan)
        parts = (p[0] - q[0]) ** 2 / (2 * q[1]), (ratio - 1 - np.log(ratio)) / 2
    return np.where(q[1] > 0, parts[0], 0.0), np.where(q[1] > 0, parts[1], 0.0)
