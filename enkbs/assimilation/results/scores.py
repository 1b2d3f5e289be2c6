"""Probabilistic scores against a truth. Each gives (CRPS, rank), with NaN where there is none."""

from typing import Any

import numpy as np
import xarray as xr

from enkbs.base.arrays import Floats
from enkbs.base.kinds import axes_of
from enkbs.models.predictive import ensemble_crps, gaussian_scores

GAUSSIAN_RANKS = 20


def score_members(members: Floats, truth: Floats) -> Floats:
    """Return the CRPS of the members, and how many of them lie below the truth."""
    errors = np.sort(members - truth[..., None])
    crps = ensemble_crps(errors)
    return np.stack([crps, (errors < 0).sum(axis=-1) + 0 * crps])


def score_gaussian(mean: Floats, std: Floats, truth: Floats) -> Floats:
    """Score a Gaussian in closed form; the rank is that among equally likely bins."""
    crps, below = gaussian_scores(truth - mean, std)
    return np.stack([crps, np.minimum(np.floor(below * GAUSSIAN_RANKS), GAUSSIAN_RANKS - 1)])


def summarise(stage: str, crps: Floats, ranks: Floats, bins: int) -> dict[str, Any]:
    """Return the mean CRPS and the rank histogram by variable, from (time, variable, …)."""
    crps, ranks = (np.moveaxis(one, 1, -1).reshape(-1, one.shape[1]) for one in (crps, ranks))
    with np.errstate(invalid="ignore"):  # 0/0 where there is no truth
        mean = np.nansum(crps, axis=0) / (~np.isnan(crps)).sum(axis=0)
    counts = [np.bincount(r[~np.isnan(r)].astype(int), minlength=bins) for r in ranks.T]
    return {
        f"{stage}_crps": ("variable", mean),
        f"{stage}_rank_histogram": (("variable", "rank"), np.array(counts)),
    }


def rescored(result: xr.Dataset) -> xr.Dataset:
    """Score a result anew, after its means and spreads have changed."""
    stages = [stage for stage in ("filter", "smoother") if f"{stage}_crps" in result]
    result = result.drop_dims("rank", errors="ignore")
    for stage in stages:
        mean, std, truth = (result[key] for key in (f"{stage}_mean", f"{stage}_std", "truth"))
        crps, ranks = score_gaussian(mean.values, std.values, truth.values)
        result = result.assign(summarise(stage, crps, ranks, GAUSSIAN_RANKS))
        result[f"{stage}_rmse"] = ((mean - truth) ** 2).mean(["time", *axes_of(result)]) ** 0.5
    return result
