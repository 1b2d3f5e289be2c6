"""A fitted model set beside its records, for the plot and for the checks on its residuals."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from enkbs import defaults
from enkbs.assimilation.choice import choose
from enkbs.assimilation.estimator import run_both
from enkbs.assimilation.problem.problem import Problem
from enkbs.assimilation.results import residuals
from enkbs.assimilation.results.recording import Output
from enkbs.base.arrays import Floats
from enkbs.fitting.search import Fit
from enkbs.io.times.extension import extended
from enkbs.noise.streams import Stream

_CURVE_POINTS = 300
_MOST_POINTS = 5000


def compare_with_records(problems: Sequence[Problem], fit: Fit, stream: Stream) -> xr.Dataset:
    """By `point` of all the records in turn: `observations`, `fitted`, `fitted_std`, `innovation`.

    What is fitted to a measurement is the smoother's value. An exact observation, which that would
    merely repeat, gets the prediction from the row before.
    """
    run = fit.optimum.point.run
    ends = np.cumsum([len(p.time) * len(p.roles.effects) for p in problems])[:-1]
    parts = []
    products = []
    for number, (problem, e, s) in enumerate(
        zip(problems, np.split(run.residuals, ends), np.split(run.variances, ends), strict=True)
    ):
        shape = len(problem.time), -1
        e = e.reshape(shape)
        s = np.where(s > 0, s, np.nan).reshape(shape)
        if fit.optimum.converged:
            residuals.check_innovations(problem, fit.settings, (e / np.sqrt(s)).T, e.T)
        products += [z[1:] * z[:-1] for z in (z[np.isfinite(z)] for z in (e / np.sqrt(s)).T)]
        part = _one_record(problem, fit, stream, e, s)
        parts.append(part.assign(record=("point", np.full(part.sizes["point"], number))))
    result = xr.concat(parts, "point", join="outer", data_vars="all")
    lagged = np.concatenate(products)
    return result.assign(
        values_used=int(sum(np.isfinite(p.columns(p.roles.observed)).sum() for p in problems)),
        residual_correlation=lagged.mean() if lagged.size else np.nan,
        residual_pairs=lagged.size,
    )


def _one_record(problem: Problem, fit: Fit, stream: Stream, e: Floats, s: Floats) -> xr.Dataset:
    names = problem.roles.observed
    values = problem.columns(names)
    along = "time", "observed"
    result = xr.Dataset(
        {
            "observations": (along, values),
            "fitted": (along, values - e),
            "fitted_std": (along, np.sqrt(s)),
            "innovation": (along, e / np.sqrt(s)),
        },
        {"time": problem.time, "observed": names},
    )
    if measured := [name for name in names if problem.exact_variable(name) is None]:
        smoothed = _smoothed(problem, fit, stream)
        result = result.reindex(time=smoothed["time"].values)
        for name in measured:
            if variable := problem.measurements[name].variable:
                one = smoothed.sel(variable=variable)
                mean = one["smoother_mean"]
                std = one["smoother_std"]
            else:
                one = smoothed.sel(observed=name)
                mean = one["smoother_fitted"]
                std = one["smoother_fitted_std"]
            result["fitted"].loc[:, name] = mean.values
            result["fitted_std"].loc[:, name] = std.values
        dates = smoothed.coords.get("date")
    else:
        dates = problem.record.coords.get("date")
    time = result["time"].values
    drawn = dates.values if dates is not None and dates.dtype.kind == "M" else time
    result = result.drop_vars("time").rename_dims(time="point").assign(time=("point", drawn))
    return result.isel(point=slice(None, None, -(-len(time) // _MOST_POINTS)))


def _smoothed(problem: Problem, fit: Fit, stream: Stream) -> xr.Dataset:
    """With rows enough for a smooth curve."""
    model = problem.model
    few = len(problem.time) < _CURVE_POINTS / 2
    every = np.ptp(problem.time) / _CURVE_POINTS if few else None
    if every and model.step:
        every = max(round(every / model.step.dt), 1) * model.step.dt
    record = extended(problem.record, model, None, every)
    members = max(fit.settings.members, defaults.MEMBERS if few and not model.step else 0)
    settings = fit.settings.model_copy(update={"members": members})
    estimator = choose(Problem(model, record, problem.roles.observed), settings, stream)
    return run_both(estimator, Output(verify=True))
