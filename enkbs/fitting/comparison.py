"""A fitted model set beside its records, for the plot and for the checks on its residuals."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from enkbs import defaults
from enkbs.assimilation.choice import choose
from enkbs.assimilation.estimator import run_both
from enkbs.assimilation.problem.problem import Problem
from enkbs.assimilation.results import residuals
from enkbs.assimilation.results.readings import described
from enkbs.assimilation.results.recording import Output
from enkbs.base.arrays import Floats, Integers
from enkbs.base.ragged import Ragged
from enkbs.errors import listing
from enkbs.fitting.outliers import warn_of_gross_residuals, worst_residuals
from enkbs.fitting.search import Fit
from enkbs.io.times.extension import extended
from enkbs.noise.streams import Stream

_CURVE_POINTS = 300
_MAX_POINTS = 5000


def compare_with_records(problems: Sequence[Problem], fit: Fit, stream: Stream) -> xr.Dataset:
    """Return `observations`, `fitted`, `fitted_std` and `innovation`, by `point` of all records.

    An observation with error is set beside the smoother's value. The smoother would merely repeat
    an exact observation, so that gets the filter's forecast, as does any observation on a grid.
    """
    run = fit.optimum.point.run
    scores = by_record(problems, run.scores(False))
    errors, variances = by_record(problems, run.residuals), by_record(problems, run.variances)
    parts = []
    for number, (problem, z, e, s) in enumerate(
        zip(problems, scores, errors, variances, strict=True)
    ):
        if fit.optimum.converged:
            residuals.check_innovations(problem, fit.settings, z.T, e.T, len(problems))
        part = _one_record(problem, fit, stream, z, e, np.where(s > 0, s, np.nan))
        parts.append(part.assign(record=("point", np.full(part.sizes["point"], number))))
    if fit.optimum.converged:
        warn_of_gross_residuals(problems, scores)
    result = xr.concat(parts, "point", join="outer", data_vars="all")
    mildest = scores if run.is_gaussian else by_record(problems, run.scores(True))
    series = [z[np.isfinite(z)] for table in scores for z in table.T]
    products = sum(z[1:] @ z[:-1] for z in series)
    squares = sum(z @ z for z in series)
    return result.assign(
        values_used=int(sum(np.isfinite(p.readings(p.roles.observed)).sum() for p in problems)),
        residual_correlation=products / squares if squares else np.nan,
        residual_pairs=sum(len(z[1:]) for z in series),
    ).assign_attrs(worst_residuals=listing(map(str, worst_residuals(problems, mildest))))


def by_record(problems: Sequence[Problem], cells: Floats) -> list[Floats]:
    """Split the cells of a run into a table for each record, by (row, column)."""
    widths = [len(problem.roles.effects) for problem in problems]
    ends = np.cumsum([p.reading_layout.size * w for p, w in zip(problems, widths, strict=True)])
    return [part.reshape(-1, w) for part, w in zip(np.split(cells, ends[:-1]), widths, strict=True)]


def _one_record(
    problem: Problem, fit: Fit, stream: Stream, z: Floats, e: Floats, s: Floats
) -> xr.Dataset:
    names = problem.roles.observed
    values = problem.readings(names)
    by_reading = {
        "observations": values,
        "fitted": values - e,
        "fitted_std": np.sqrt(s),
        "innovation": z,
    }
    more = described(problem)
    by_reading |= {key: more[key] for key in ("censored", "trials", "period") if key in more}
    by_point = {key: problem.in_given_order(table) for key, table in by_reading.items()}
    rows, curve = problem.reading_layout.rows, problem.record
    measured = [name for name in names if problem.exact_variable(name) is None]
    if measured and not problem.model.grid:
        curve = _smoothed(problem, fit, stream)
        rows, by_point = _with_empty_points(problem, by_point, curve["time"].values)
        for name in measured:
            if variable := problem.measurements[name].variable:
                if variable not in curve["variable"].values:  # another column gives it exactly
                    continue
                one = curve.sel(variable=variable)
                mean = one["smoother_mean"]
                std = one["smoother_std"]
            else:
                one = curve.sel(observed=name)
                mean = one["smoother_fitted"]
                std = one["smoother_fitted_std"]
            by_point["fitted"][:, names.index(name)] = mean.values[rows]
            by_point["fitted_std"][:, names.index(name)] = std.values[rows]
    has_dates = "date" in curve.coords and curve["date"].dtype.kind == "M"
    time = curve["date" if has_dates else "time"].values[rows]
    data: dict[str, Any] = {key: (("point", "observed"), one) for key, one in by_point.items()}
    points = xr.Dataset(data | {"time": ("point", time)}, {"observed": names})
    return points.isel(point=slice(None, None, -(-points.sizes["point"] // _MAX_POINTS)))


def _with_empty_points(
    problem: Problem, by_reading: dict[str, Floats], time: Floats
) -> tuple[Integers, dict[str, Floats]]:
    """Add an empty point at each new time. Return each point's time index, and the tables."""
    known = time.searchsorted(problem.time)
    counts = np.ones(len(time), int)
    counts[known] = problem.reading_layout.counts
    layout = Ragged(counts)
    by_point = {}
    for key, table in by_reading.items():
        by_point[key] = np.full((layout.size, table.shape[1]), np.nan)
        by_point[key][layout.select(known)[1]] = table
    return layout.rows, by_point


def _smoothed(problem: Problem, fit: Fit, stream: Stream) -> xr.Dataset:
    """Run the smoother, with enough rows for a smooth curve."""
    model = problem.model
    few = len(problem.time) < _CURVE_POINTS / 2
    every = np.ptp(problem.time) / _CURVE_POINTS if few else None
    if every and model.step:
        every = max(round(every / model.step.dt), 1) * model.step.dt
    record = extended(problem.record, model, None, every)
    # The curve of a fit by particles is the default scheme's too, which costs far less.
    fitted_with = fit.settings.members if fit.settings.method == "enkbs" else defaults.MEMBERS
    members = max(fitted_with, defaults.MEMBERS if few and not model.step_function else 0)
    settings = fit.settings.model_copy(update={"members": members, "method": defaults.METHOD})
    estimator = choose(Problem(model, record, problem.roles.observed), settings, stream)
    return run_both(estimator, Output(verify=True))
