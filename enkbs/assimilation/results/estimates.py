"""An estimator run for a user: both passes, every check, and all that the result carries."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import xarray as xr

from enkbs.assimilation.estimator import Estimator, Filtered
from enkbs.assimilation.problem.sites import on_rows, positions
from enkbs.assimilation.results.conservation import check_conservation
from enkbs.assimilation.results.diagnostics import lost_track
from enkbs.assimilation.results.plausibility import check_against_filter, check_growth
from enkbs.assimilation.results.readings import described, stored_readings
from enkbs.assimilation.results.recording import Output, joined
from enkbs.base.arrays import count_finite


class Estimates(NamedTuple):
    result: xr.Dataset
    filtered: Filtered


def estimate(estimator: Estimator, output: Output, rows: int, smoothing: bool = True) -> Estimates:
    """`rows` is how many the record had before any were added for the sake of the output."""
    estimator.check_before(smoothing)
    filtered = estimator.filter(
        replace(output, smoothing=smoothing).part(0, 0.4 if smoothing else 1)
    )
    estimator.check_after(filtered)
    result = _with_record(filtered.estimates, estimator, output.thin, rows)
    check_growth(result)
    if smoothing:
        result = joined(result, estimator.smooth(filtered, output.part(0.4, 1)))
        smoothed = result["smoother_mean"].values, result["smoother_std"].values
        check_against_filter(result, "smoother", *smoothed)
    check_conservation(estimator.layout.problem, result, output.thin)
    # Divergence raises here, so these would always be NaN.
    result = result.drop_vars(["filter_diverged_at", "smoother_diverged_at"], errors="ignore")
    return Estimates(result, filtered)


def _with_record(estimates: xr.Dataset, estimator: Estimator, thin: int, rows: int) -> xr.Dataset:
    layout = estimator.layout
    problem = layout.problem
    values = problem.columns(problem.roles.observed)
    rows_after = np.isfinite(values).ravel()[::-1].argmax() // values.shape[1]
    measurements = problem.measurements.values()
    along = "time", "observed"
    result = estimates.assign(
        observations=(along, values[::thin]),
        lost_track=(along, lost_track(estimates["innovation"].values)),
        values_used=("observed", estimator.values_used()),
        values_missing=("observed", rows - count_finite(values)),
        measured_variable=("observed", [one.variable or "" for one in measurements]),
        wrap=("observed", [one.wrap for one in measurements]),
        last_measured=problem.time[-1 - rows_after],
    )
    result = result.assign(stored_readings(problem, described(problem), thin))
    if grid := problem.model.grid:
        sites = np.isfinite(positions(problem)).all(axis=1).sum()
        missing = "observed", sites - result["values_used"].values
        result = result.assign(values_missing=missing).assign_coords(axis=list(grid.names))
    if any(truths := problem.truth_columns(layout.variables)):
        result["truth"] = layout.by_variable(on_rows(problem, truths, slice(None, None, thin)))
    return result
