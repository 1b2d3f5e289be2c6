"""Why the filter stopped, in the model's own terms."""

import numpy as np

from enkbs.assimilation.problem.problem import Problem
from enkbs.assimilation.robust.steps import MAX_STEPS
from enkbs.assimilation.robust.structures import SENSOR_FAILED, TOO_MANY_STEPS, Work
from enkbs.base.arrays import Floats
from enkbs.errors import DivergenceError, EnkbsError, InputError, listing
from enkbs.models.evaluation import undefined_part
from enkbs.models.expressions import Expression
from enkbs.models.model import Model

_ESCAPED = (
    "A member grew without limit. Check that the equations are stable from everywhere within "
    "`initial`, and give `bounds` to any variable that cannot change its sign."
)


def explain_failure(problem: Problem, work: Work, point: int) -> EnkbsError:
    model = problem.model
    control = work.control[0]
    time = float(control["time"])
    if control["failure"] == TOO_MANY_STEPS:
        start, stop = problem.time[point - 1 : point + 1]
        return InputError(
            f"From t = {start:g} to t = {stop:g} the model needs more than {MAX_STEPS:.0e} steps. "
            "Check those times and the model's unit of time. A drift that jumps back and forth, as "
            "sign(v) does at rest, needs smoothing, as by tanh(v/0.01)."
        )
    if control["failure"] == SENSOR_FAILED:
        return _sensor_failure(problem, problem.roles.effects[control["culprit"]], time, work.state)

    # The members themselves, or the stride that they could not take.
    with np.errstate(all="ignore"):
        rates = model.drift.at(time, work.state, model.values)
        ahead = work.state.copy()
        ahead[: len(rates)] += 10 * control["stride"] * rates
    for states in (work.state, ahead):
        undefined = np.isnan(model.drift.at(time, states, model.values))
        undefined &= np.isfinite(states).all(axis=0)
        for name, equation in (model.equations or {}).items():
            if remedy := _undefined(model, equation, f"the equation of {name}", time, states):
                return DivergenceError("filter", time, name, remedy)
        if undefined.any() and model.equations is None:
            name = model.variables[undefined.any(axis=1).argmax()]
            remedy = "Its drift is NaN for a member. Give `bounds` that keep the drift defined."
            return DivergenceError("filter", time, name, remedy)
    with np.errstate(all="ignore"):
        relative = np.abs(rates).max(axis=1) / (np.abs(model.initial_mean) + model.initial_std + 1)
    name = model.variables[np.argmax(np.nan_to_num(relative, nan=np.inf))]
    return DivergenceError("filter", time, name, _ESCAPED)


def _sensor_failure(problem: Problem, name: str, time: float, states: Floats) -> DivergenceError:
    measurement = problem.measurements[name]
    parts = {"value": measurement.value, "error": measurement.full_error}
    for part, expression in parts.items():
        if remedy := _undefined(problem.model, expression, f"the {part} of {name}", time, states):
            return DivergenceError("filter", time, name, remedy)
    trouble = "positive for no member, and its scale is log" if measurement.log else "not finite"
    remedy = (
        f"Its value, {measurement.value.text}, is {trouble}. Check `initial` and the equations."
    )
    return DivergenceError("filter", time, name, remedy)


def _undefined(
    model: Model, expression: Expression, where: str, time: float, states: Floats
) -> str | None:
    """A remedy, if the expression has an operation that is not defined for some member."""
    given = {"t": time, **model.parameters, **dict(zip(model.row_names, states, strict=True))}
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
