"""How far to trust an estimate: from the innovations alone, and against a truth."""

from statistics import NormalDist
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from enkbs.base.arrays import Flags, Floats, columns_of
from enkbs.base.kinds import axes_of
from enkbs.base.options import option
from enkbs.base.public import public
from enkbs.errors import InputError

FALSE_ALARM = 0.01  # for a whole run of a filter that is on track


class Episode(NamedTuple):
    variable: str
    start: object
    end: object


def lost_track(innovation: Floats) -> Flags:
    """Flag where the innovations, (time, observed), are biased beyond chance.

    On track they are independent standard normals, and so is their scaled sum over any window.
    Windows are tried from short to long, and what one flags is hidden from the longer ones, so
    that a short episode is not smeared.
    """
    count = len(innovation)
    seen = innovation.size - int(np.count_nonzero(np.isnan(innovation)))
    windows = [4**power for power in range(16) if power == 0 or 4**power <= count / 4]
    tests = max(seen, 1) * 2  # overlapping windows count for no more than the shortest
    limit = NormalDist().inv_cdf(1 - FALSE_ALARM / (2 * tests))
    return np.transpose([_biased(column, windows, limit) for column in columns_of(innovation)])


def _biased(innovation: Floats, windows: list[int], limit: float) -> Flags:
    seen = ~np.isnan(innovation)
    flagged = np.zeros(len(seen), bool)
    sums = _running(np.where(seen, innovation, 0.0))
    usable = seen
    missing = len(seen) - int(np.count_nonzero(seen))
    for window in windows:
        totals = sums[window:] - sums[:-window]
        fewest = max(window - missing, 1)  # values in any window
        if max(totals.max(), -totals.min()) ** 2 <= limit**2 * fewest:
            continue
        counts = _running(usable)
        biased = totals**2 > limit**2 * np.maximum(counts[window:] - counts[:-window], 1)
        if biased.any():
            starts = np.flatnonzero(biased)
            span = slice(starts[0], starts[-1] + window)
            covering = _running(np.pad(biased[starts[0] : starts[-1] + 1], window - 1))
            flagged[span] |= seen[span] & (covering[window:] > covering[:-window])
            usable = seen & ~flagged
            sums = _running(np.where(usable, innovation, 0.0))
            missing = len(seen) - int(np.count_nonzero(usable))
    return flagged


def _running(values: np.ndarray) -> np.ndarray:
    """Return the sums of the first 0, 1, 2, … values."""
    sums = np.zeros(len(values) + 1, np.int32 if values.dtype == bool else float)
    sums[1:] = values
    return np.cumsum(sums, out=sums)


def episodes(result: xr.Dataset) -> list[Episode]:
    """The stretches of `lost_track`, in order of time."""
    edges = np.diff(np.pad(result["lost_track"].values.astype(int), ((1, 1), (0, 0))), axis=0).T
    time = result["time"].values
    names = result["observed"].values
    found = zip(*np.nonzero(edges > 0), np.nonzero(edges < 0)[1], strict=True)
    ordered = sorted(found, key=lambda episode: episode[1])
    return [Episode(str(names[j]), time[start], time[stop - 1]) for j, start, stop in ordered]


@public
def scores(result: xr.Dataset) -> pd.DataFrame:
    """By variable with a truth and by stage: error, spread, coverage of ±2σ, CRPS, correlation."""
    if "truth" not in result.data_vars:
        raise InputError(
            "This result has no truth to be scored against. Smooth a record that has columns for "
            f"the hidden variables too, and name the others with {option('observe')}."
        )
    known = result["truth"].notnull()
    over = ["time", *axes_of(result)]
    result = result.isel(variable=known.any(over).values)
    truth = result["truth"]
    tables = {}
    for stage in ("filter", "smoother"):
        if f"{stage}_mean" in result:
            mean = result[f"{stage}_mean"]
            std = result[f"{stage}_std"].where(known)
            columns = {
                "rmse": result[f"{stage}_rmse"],
                "spread": (std**2).mean(over) ** 0.5,
                "coverage": (abs(mean - truth) <= 2 * std).where(known).mean(over),
                "crps": result[f"{stage}_crps"],
                "correlation": xr.corr(mean, truth, over),
            }
            tables[stage] = xr.Dataset(columns).to_dataframe()
    table = pd.concat(tables, names=["stage"]).swaplevel()
    return table.loc[result["variable"].values]
