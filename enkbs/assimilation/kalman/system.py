"""A model as matrices, if it is linear in its variables and inputs and does not change with time.

That is read from how the equations are written. Probing would pass x^p while p is guessed as 1.
"""

from typing import NamedTuple

import numpy as np

from enkbs.assimilation.problem.problem import Problem
from enkbs.base.arrays import Floats
from enkbs.models.error_regression import ErrorRegression
from enkbs.models.evaluation import value_of
from enkbs.models.expressions import degree

FAR = 2.0**200  # so that no constant term costs a slope any digits


def is_constant_linear(problem: Problem) -> bool:
    """Return whether the model is linear and constant for all parameters, with Gaussian errors."""
    model = problem.model
    if model.equations is None or model.grid or model.bounds or model.constant_noise is None:
        return False
    if model.step or model.events or problem.has_replicates or not problem.is_gaussian:
        return False
    measurements = problem.measurements.values()
    variables = set(model.variables)
    if model.delays or any(
        m.log or m.wrap or m.total or m.full_error.names & variables for m in measurements
    ):
        return False
    expressions = *model.equations.values(), *(one.value for one in measurements)
    rows = set(model.row_names)
    return all(
        one.is_text and "t" not in one.names and degree(one, rows) <= 1 for one in expressions
    )


class System(NamedTuple):
    """dx/dt = rates·x + forcing + noise, and y = slopes·x + offsets + error."""

    rates: Floats  # (variable, variable)
    before: Floats  # (interval, variable): the forcing at its start,
    after: Floats  # and at its end
    noise: Floats  # the covariance that it adds in unit time
    slopes: Floats  # (sensor, variable)
    offsets: Floats  # (time, sensor)
    errors: Floats  # likewise, as variances
    correlation: ErrorRegression
    mean: Floats  # at the first time
    root: Floats  # of the covariance then


def read_system(problem: Problem, extra: Floats) -> System:
    """Read the model's matrices, with `extra` noise in each variable."""
    model, inputs = problem.model, problem.inputs
    size, rows = model.size, len(model.row_names)
    probes = FAR * np.eye(rows, rows + 1, 1)
    given = {**model.parameters, **dict(zip(model.row_names, probes, strict=True))}
    measurements = problem.measurements.values()
    predicted = [np.broadcast_to(value_of(one.value, given), rows + 1) for one in measurements]
    found = np.vstack([model.drift.at(0.0, probes, model.values), *predicted])
    slopes, constants = (found[:, 1:] - found[:, :1]) / FAR, found[:, 0]
    offsets = inputs @ slopes[:, size:].T + constants
    before = after = offsets[:-1, :size]
    if set(model.inputs.values()) - {"hold"}:
        ends = problem.input_series.over(problem.time)
        before, after = (one @ slopes[:size, size:].T + constants[:size] for one in ends)
    root = model.constant_noise
    assert root is not None
    noise = np.diag(root[:, 0] ** 2) if root.shape[1] == 1 else root @ root.T
    return System(
        slopes[:size, :size],
        before,
        after,
        noise + np.diag(extra**2),
        slopes[size:, :size],
        offsets[:, size:],
        _errors(problem),
        problem.error_regression(),
        *_start(problem),
    )


def _errors(problem: Problem) -> Floats:
    model = problem.model
    inputs = dict(zip(model.inputs, problem.inputs.T, strict=True))
    given = {"t": problem.time, **model.parameters, **inputs}
    errors = np.empty((len(problem.time), len(problem.measurements)))
    for j, (name, one) in enumerate(problem.measurements.items()):
        constant = problem.constant_error(name)
        errors[:, j] = value_of(one.full_error, given) if constant is None else constant
    return errors**2


def _start(problem: Problem) -> tuple[Floats, Floats]:
    """A variable that is observed exactly at the first time starts at that value."""
    model, joint = problem.model, problem.model.initial_joint
    mean = (joint.mean if joint else model.initial_mean).copy()
    root = joint.root.copy() if joint else np.diag(model.initial_std)
    columns = problem.roles.effects
    for column, value in zip(columns, problem.columns(columns, slice(1))[0], strict=True):
        if (name := problem.exact_variable(column)) and np.isfinite(value):
            mean[model.variables.index(name)] = value
            root[model.variables.index(name)] = 0.0
    return mean, root if root.shape[1] <= len(root) else np.linalg.qr(root.T).R.T
