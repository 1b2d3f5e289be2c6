"""The few numbers by which a summary or a table describes a whole result."""

import numpy as np
import xarray as xr

from enkbs.assimilation.results.recording import overall_rmse
from enkbs.base.arrays import Floats


def errors(result: xr.Dataset) -> dict[str, float]:
    stages = (stage for stage in ("filter", "smoother") if f"{stage}_rmse" in result)
    return {f"{stage}_rmse": overall_rmse(result, stage) for stage in stages}


def influence_summary(result: xr.Dataset) -> dict[str, float]:
    return {
        f"{name}_{statistic}": float(getattr(result[name], statistic)())
        for name in ("aci", "cir")
        if name in result
        for statistic in ("max", "mean")
    }


def discovered_noise(history: xr.Dataset) -> Floats:
    """Return the last noise of each equation, or 0 where the search found none."""
    has_noise = ~np.isin(history["equation"].values, history.attrs.get("without_noise", "").split())
    return np.asarray(has_noise * history["noise"].values[-1])
