"""What a result says of the record's values, beyond one plain number at each time."""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from enkbs.assimilation.problem.problem import Problem
from enkbs.base.arrays import Floats


def described(problem: Problem) -> dict[str, Floats]:
    """Return, by reading, those of `replicates`, `censored`, `trials` and `period` that the record
    has.

    On a grid, the replicates are the `observations` themselves, and have a `position`.
    """
    names = problem.roles.observed
    measurements = problem.measurements.values()
    found = {}
    grid = problem.model.grid
    if grid:
        found["observations"] = problem.readings(names)
        found["position"] = problem.readings(grid.names)
    elif problem.has_replicates:
        found["replicates"] = problem.readings(names)
    if problem.is_censored:
        found["censored"] = problem.sides(names).astype(np.int8)
    if any(one.distribution == "binomial" for one in measurements):
        found["trials"] = np.transpose([problem.trials(name) for name in names])
    if any(one.total for one in measurements):
        periods = np.transpose([_periods(problem, name) for name in names])
        found["period"] = periods[problem.reading_layout.rows]
    return found


def stored_readings(
    problem: Problem, tables: Mapping[str, Floats], thin: int
) -> dict[str, xr.Variable]:
    """Tables by reading as variables of a result, at every `thin`-th time."""
    layout, kept = problem.reading_layout.select(slice(None, None, thin))
    along = "site" if problem.model.grid else "replicate"
    found: dict[str, xr.Variable] = {}
    for key, table in tables.items():
        values = problem.in_given_order(table)[kept]
        found |= layout.stored(key, values, along, "axis" if key == "position" else "observed")
    return found


def _periods(problem: Problem, name: str) -> Floats:
    """Return how long a period each total covers, by time, and NaN where there is none."""
    periods = np.full(len(problem.time), np.nan)
    if problem.measurements[name].total:
        ends = 1 + np.flatnonzero(np.isfinite(problem.columns([name])[1:, 0]))
        starts = np.union1d([0], np.flatnonzero(problem.restarts([name])))
        periods[ends] = problem.time[ends] - problem.time[starts[starts.searchsorted(ends) - 1]]
    return periods
