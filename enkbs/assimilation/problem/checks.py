"""What is wrong with a model or its record, whichever method is to run on them."""

import numpy as np
import pandas as pd

from enkbs.assimilation.problem.counts import check_counts
from enkbs.assimilation.problem.problem import Problem
from enkbs.base.arrays import Floats
from enkbs.base.options import option
from enkbs.errors import DivergenceError, InputError, listing, warn
from enkbs.models.evaluation import undefined_part
from enkbs.models.expressions import Expression
from enkbs.models.measuring import named_values
from enkbs.models.model import Model

_REGULAR = 6  # equal gaps between a site's values, which chance would hardly give


def require_hidden(problem: Problem) -> None:
    if not problem.estimated():
        raise InputError(
            "Every variable of the model is observed, so there is nothing to estimate. Name the "
            f"observed ones, for example with {option('observe', [problem.roles.observed[0]])}, "
            "and the rest are scored; or give the columns an error under `measurements`."
        )


def check_record(problem: Problem) -> None:
    _check_noise_is_finite(problem)
    if columns := problem.idle_correlation():
        warn(
            f"The errors of {listing(columns)} are correlated only within a row, but no row has "
            "two of them, so the correlation does nothing. Put such values in one row."
        )
    for name in problem.roles.observed:
        _check_within_bounds(problem, name)
        check_counts(problem, name)
        _check_periods_of_sites(problem, name)


def warn_of_held_inputs(problem: Problem) -> None:
    """Within the record, a held input may well have few rows. A forecast needs its future."""
    model = problem.model
    if model.inputs and np.isnan(problem.columns(problem.roles.observed, slice(-1, None))).all():
        read = model.driven_by.union(*(one.value.names for one in problem.measurements.values()))
        problem.input_series.warn_if_held(read, float(problem.time[-1]))


def _check_noise_is_finite(problem: Problem) -> None:
    """Check noise that depends on the record alone; a member may leave the noise's domain."""
    model = problem.model
    time, states = problem.probes(1000)
    undefined = ~np.isfinite(model.noise_along(time, states)).all(axis=2)
    for shift in (-1.7, 1.3) if undefined.any() else ():
        moved = states.copy()
        hidden = model.rows(problem.roles.hidden)
        moved[:, hidden] += shift * (model.initial_std[hidden] + 1e-3)
        undefined &= ~np.isfinite(model.noise_along(time, moved)).all(axis=2)
    if undefined.any():
        k, i = np.argwhere(undefined)[0]
        raise InputError(f"The noise of {model.row_name(i)} is not finite at t = {time[k]:g}.")


def _check_within_bounds(problem: Problem, name: str) -> None:
    variable = problem.exact_variable(name)
    if variable is not None and variable in problem.model.bounds:
        low, high = problem.model.bounds[variable]
        values = problem.readings([name])[:, 0]
        if (outside := (values < low) | (values > high)).any():
            k = outside.argmax()
            raise InputError(
                f"{name} is {values[k]:g} at t = {problem.time_of(k):g}, outside the bounds of "
                f"{variable}. If that is an error of measurement, say so under `measurements`."
            )


def _check_periods_of_sites(problem: Problem, name: str) -> None:
    """On a grid, all the sites of a total share its periods. Warn of a site that keeps its own."""
    if not (problem.model.grid and problem.measurements[name].total):
        return
    present = np.isfinite(problem.readings([name])[:, 0])
    periods = np.unique(problem.reading_layout.rows[present], return_inverse=True)[1]
    for site, own in pd.Series(periods).groupby([*problem.readings(problem.model.axes)[present].T]):
        gaps = np.diff(own.unique())
        if len(gaps) >= _REGULAR and gaps.min() == gaps.max() > 1:
            place = ", ".join(map("{} = {:g}".format, problem.model.axes, site))
            warn(
                f"The total {name} has a value at {place} only at one in {gaps[0]} of its times, "
                "yet each is read as covering only the time since the last value at any site. If "
                "that site has longer periods, give it a column of its own."
            )
            return


def overflow_in_update(problem: Problem, variance: Floats, k: int) -> DivergenceError:
    """Return the error for members whose `variance` is not finite after the analysis at time k."""
    name = problem.model.row_name(np.argmin(np.isfinite(variance[: problem.model.size])))
    remedy = (
        "The update overflowed, because the members or their predictions for the measurements are "
        "spread too widely. Narrow `initial`, and check that the equations are stable. A value "
        "that spans many orders of magnitude needs `scale: log`."
    )
    return DivergenceError("filter", float(problem.time[k]), name, remedy)


def undefined_remedy(
    model: Model, expression: Expression, where: str, time: float, states: Floats
) -> str | None:
    """Return a remedy if the expression has an operation that is not defined for some member."""
    given = named_values(model, np.full(states.shape[1], time), states.T, expression.leaves)
    if (found := undefined_part(expression, given)) is None:
        return None
    text, member = found
    variables = [name for name in model.variables if name in member]
    if not variables:
        return f"{text}, in {where}, is not defined then."
    values = listing(f"{name} = {member[name]:.3g}" for name in variables)
    operation = "The root " if text.startswith("sqrt") else ""
    remedy = f"Keep it where it is defined, as with `bounds: {{{variables[0]}: {{min: 0}}}}`."
    if all(name in model.bounds for name in variables):
        remedy = "Narrow the `bounds` to where it is defined."
    return f"{operation}{text}, in {where}, is not defined for a member at {values}. {remedy}"
