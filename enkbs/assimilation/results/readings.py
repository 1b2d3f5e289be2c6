"""What a result says of the record's values, beyond one plain number at each time."""

import numpy as np
import xarray as xr

from enkbs.assimilation.problem.problem import Problem
from enkbs.base.arrays import Floats


def described(problem: Problem) -> dict[str, xr.Variable]:
    """Those of `replicates`, `censored`, `trials` and `period` that the record has.

    On a grid, the replicates are the `observations` themselves, by site and with their `position`.
    """
    names = problem.roles.observed
    measurements = problem.measurements.values()
    found = {}
    grid = problem.model.grid
    if grid:
        found["observations"] = problem.readings(names)
    elif problem.replicates > 1:
        found["replicates"] = problem.readings(names)
    if problem.is_censored:
        found["censored"] = problem.sides(names).astype(np.int8)
    if any(one.distribution == "binomial" for one in measurements):
        found["trials"] = np.transpose([problem.trials(name) for name in names])
    if any(one.total for one in measurements):
        periods = np.transpose([_periods(problem, name) for name in names])
        found["period"] = periods.repeat(problem.replicates, axis=0)
    shape = len(problem.time), problem.replicates, len(names)
    along = "time", "site" if grid else "replicate", "observed"
    result = {key: xr.Variable(along, values.reshape(shape)) for key, values in found.items()}
    if grid:
        result["position"] = xr.Variable(("time", "site", "axis"), problem.by_site(grid.names))
    return result


def _periods(problem: Problem, name: str) -> Floats:
    """By time, how long a time each total covers; NaN where there is none."""
    periods = np.full(len(problem.time), np.nan)
    if problem.measurements[name].total:
        rows = 1 + np.flatnonzero(np.isfinite(problem.columns([name])[1:, 0]))
        periods[rows] = np.diff(problem.time[rows], prepend=problem.time[0])
    return periods
