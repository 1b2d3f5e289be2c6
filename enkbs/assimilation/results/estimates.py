"""An estimator run for a user: both passes, every check, and all that the result carries."""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import xarray as xr

from enkbs.assimilation.estimator import Estimator, Filtered
from enkbs.assimilation.problem.problem import Problem
from enkbs.assimilation.problem.sites import on_rows
from enkbs.assimilation.results.conservation import check_conservation
from enkbs.assimilation.results.diagnostics import lost_track
from enkbs.assimilation.results.plausibility import check_against_filter, check_growth
from enkbs.assimilation.results.readings import described, stored_readings
from enkbs.assimilation.results.recording import Output, joined
from enkbs.base.arrays import Integers, count_finite

# The arrays in the units of a column or a variable, each with the form of its standard name.
_QUANTITIES = {
    "observed": {"observations": "{}", "replicates": "{}"},
    "variable": {
        "filter_mean": "{}",
        "smoother_mean": "{}",
        "filter_std": "{} standard_error",
        "smoother_std": "{} standard_error",
    },
}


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
    return Estimates(_with_quantities(result, estimator.layout.problem), filtered)


def _with_quantities(result: xr.Dataset, problem: Problem) -> xr.Dataset:
    """Add the units and standard names of the columns, and of the variables that they measure.

    One array holds all the columns, and CF gives an array one unit. So each column's own are
    labels along that dimension, and they are attributes too where all the columns share them.
    """
    attributes = problem.record.attrs
    direct = {name: one.variable for name, one in problem.measurements.items()}
    columns_by_dimension = {
        "observed": [[name] for name in result["observed"].values],
        "variable": [
            [name for name in direct if direct[name] == variable]
            for variable in result["variable"].values
        ],
    }
    for dimension, groups in columns_by_dimension.items():
        shared = {}
        for key in ("units", "standard_name"):
            labels = [
                _only(attributes.get(f"{key}_of_{name}", "") for name in group) for group in groups
            ]
            if any(labels):
                result = result.assign({f"{dimension}_{key}": (dimension, labels)})
            shared[key] = _only(labels)
        if shared["units"] and attributes.get("units_follow_cf"):
            for name, template in _QUANTITIES[dimension].items():
                if name in result:
                    found = {"units": shared["units"]}
                    if shared["standard_name"]:
                        found["standard_name"] = template.format(shared["standard_name"])
                    result = result.assign({name: result[name].assign_attrs(found)})
    return result


def _only(texts: Iterable[str]) -> str:
    """Return the text that all of them are, or "" if they differ."""
    distinct = set(texts)
    return distinct.pop() if len(distinct) == 1 else ""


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
        missing = "observed", _missing_at_sites(problem, result["values_used"].values)
        result = result.assign(values_missing=missing).assign_coords(axis=list(grid.names))
    if any(truths := problem.truth_columns(layout.variables)):
        result["truth"] = layout.by_variable(on_rows(problem, truths, slice(None, None, thin)))
    return result


def _missing_at_sites(problem: Problem, used: Integers) -> Integers:
    """Count, by column, the empty cells or else the times at which a station has no row.

    Sites count as stations if most of them report more than once, which moving sensors do not.
    """
    assert problem.model.grid and problem.located
    given = np.isfinite(problem.readings(problem.roles.observed))
    driving = np.isfinite(problem.readings([*problem.model.input_fields])).any(axis=1)
    placed = np.isfinite(problem.readings(problem.model.grid.names)).all(axis=1)
    missing = (placed & (given.any(axis=1) | ~driving)).sum() - used
    times, sites = problem.reading_layout.rows, problem.located.site_of
    count = len(problem.time)
    for column, present in enumerate(given.T):
        visits = np.unique(sites[present].astype(np.int64) * count + times[present])
        by_site = np.unique(visits // count, return_counts=True)[1]
        if by_site.size and np.median(by_site) > 1:
            absent = by_site.size * np.unique(times[present]).size - visits.size
            missing[column] = max(missing[column], absent)
    return np.asarray(missing)
