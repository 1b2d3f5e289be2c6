"""ACI on a grid measures, for each point alone, what later observations of the effects tell."""

from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr

from enkbs.assimilation.estimator import LEAST_FLOOR
from enkbs.base.arrays import Floats
from enkbs.base.kinds import Kind, sea_of
from enkbs.causality.map_ranges import entropy_parts
from enkbs.errors import warn


def influence_map(
    result: xr.Dataset, again: xr.Dataset, causes: Sequence[str], ranges: Mapping[str, Floats]
) -> xr.Dataset:
    """Add `aci`, its parts and the `ranges` to the result, by (time, cause, *axes).

    `again` is the same run on other random numbers, from which the noise floor is measured.
    """
    chosen, other = (one.sel(variable=list(causes)) for one in (result, again))
    smoothed = _moments(chosen, "smoother")
    signal, dispersion = entropy_parts(smoothed, _moments(chosen, "filter"))
    sea = sea_of(result).values
    if (undefined := np.isnan(signal + dispersion) & sea).any():
        warn(
            f"The record fixes a cause exactly at {undefined.sum():,} point(s) and time(s), so the "
            "ACI and the CIR are NaN there. Give each effect an error."
        )
    signal, dispersion = np.where(sea, [signal, dispersion], np.nan)
    along = "time", "cause", *chosen["filter_mean"].dims[2:]
    floor = np.ma.masked_invalid(sum(entropy_parts(smoothed, _moments(other, "smoother"))))
    measures = {
        "aci": (along, signal + dispersion),
        "aci_signal": (along, signal),
        "aci_dispersion": (along, dispersion),
        **{name: (along, one) for name, one in ranges.items()},
        "aci_noise_floor": max(float(floor.filled(0.0)[..., sea].mean()), LEAST_FLOOR),
    }
    return (
        result.assign(measures)
        .assign_coords(cause=list(causes))
        .assign_attrs(kind=Kind.INFLUENCE.value)
    )


def _moments(result: xr.Dataset, stage: str) -> Floats:
    return np.array([result[f"{stage}_mean"], result[f"{stage}_std"] ** 2])
