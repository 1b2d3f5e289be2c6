"""Whether a model is affine in some of its variables.

That is found by evaluating it, so it serves equations and Python functions alike.
"""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from enkbs.assimilation.problem.problem import Problem
from enkbs.base.arrays import Flags, Floats
from enkbs.models.evaluation import value_of
from enkbs.models.expressions import degree
from enkbs.models.measuring import named_values
from enkbs.models.model import Model

_SCALES = np.repeat([1e-3, 0.3, 3.0, 1e2, 1e6], 4)
_MANY, _DIRECTIONS = 200, 7  # of more variables, only so many random directions are tried


def nonlinear_equations(problem: Problem, within: Sequence[str], probes: int = 128) -> list[str]:
    """Return the variables whose drift or next value is not affine in those `within`."""
    model = problem.model
    drift = partial(model.right_sides.at, parameters=model.values)
    nonlinear = _not_affine(drift, problem, within, probes).reshape(-1, model.points)
    return [name for name, bad in zip(model.variables, nonlinear, strict=True) if bad.any()]


def is_linear(problem: Problem, probes: int = 128, but_step: bool = False) -> bool:
    """Return whether the state, given the record, is Gaussian at any step.

    A step function is not examined. It counts as linear only with `but_step`.
    """
    model = problem.model
    variables = set(model.variables)
    if (
        model.bounds
        or not problem.is_gaussian
        or any(one.log or one.full_error.names & variables for one in problem.measurements.values())
    ):
        return False
    changes = [one for event in model.events.values() for one in event.values()]
    leaves = {x for one in changes for x in one.leaves if x.partition("[")[0] in variables}
    return not (
        (
            not but_step
            if model.step_function
            else nonlinear_equations(problem, model.variables, probes)
        )
        or any(degree(one, leaves) > 1 for one in changes)
        or has_nonlinear_value(problem, probes)
        or _noise_depends_on_state(problem, probes)
    )


def has_nonlinear_value(problem: Problem, probes: int) -> bool:
    """Return whether the observation operator of some column is not affine in the variables."""
    model = problem.model
    measurements = [one for one in problem.measurements.values() if one.variable is None]

    def values(time: float, states: Floats) -> Floats:
        count = states.shape[1]
        leaves = set().union(*(one.value.leaves for one in measurements))
        given = named_values(model, np.full(count, time), states.T, leaves)
        try:
            return np.vstack(
                [value_of(one.value, given).reshape(count, -1).T for one in measurements]
            )
        except Exception:  # a user's function that refuses such states is not linear
            return np.full_like(states[:1], np.nan)

    return bool(measurements and _not_affine(values, problem, model.variables, probes).any())


def off_zero(model: Model) -> Model:
    """Give a small value to each unknown that is guessed as 0, since 0 would hide a term."""
    return model.with_parameters(**{n: 1e-3 for n in model.unknowns if not model.parameters[n]})


def _not_affine(
    function: Callable[[float, Floats], Floats],
    problem: Problem,
    within: Sequence[str],
    probes: int,
) -> Flags:
    """Flag the rows of the function that differ from its affine form at points of many sizes."""
    rows = problem.model.rows(within)
    size = len(rows)
    generator = np.random.default_rng(0)
    found = []
    for time, state in zip(*problem.probes(probes), strict=True):
        basis = np.eye(size) if size <= _MANY else generator.standard_normal((size, _DIRECTIONS))
        count = basis.shape[1]
        trials = _SCALES * generator.standard_normal((count, len(_SCALES)))
        states = np.repeat(state[:, None], 1 + count + len(_SCALES), axis=1)
        states[rows] = np.hstack([np.zeros((size, 1)), basis, basis @ trials])
        offset, units, actual = np.split(function(time, states), [1, 1 + count], axis=1)
        with np.errstate(all="ignore"):
            error = np.abs(actual - offset - (units - offset) @ trials)
            rounding = 1e-11 * (np.abs(offset) + (np.abs(units) + np.abs(offset)) @ np.abs(trials))
        found.append(~(error <= rounding).all(axis=1))
    return np.any(found, axis=0)


def _noise_depends_on_state(problem: Problem, probes: int) -> bool:
    model = problem.model
    time, states = problem.probes(probes)
    moved = states.copy()
    size = model.size
    moved[:, :size] += np.random.default_rng(0).standard_normal((len(time), size))
    return not np.array_equal(model.noise_along(time, states), model.noise_along(time, moved))
