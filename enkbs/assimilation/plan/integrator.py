"""The choice of the integrator with which a run begins, and of another if it proves stiff."""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import numpy as np

from enkbs.assimilation.forecast import chebyshev, runge_kutta
from enkbs.assimilation.forecast.stiffness import StiffError
from enkbs.assimilation.plan.stages import (
    Plan,
    make_plan,
    with_adaptive_inflation,
    with_fewest_members,
    with_member_groups,
    with_stiff_integrator,
)
from enkbs.assimilation.problem.problem import Problem
from enkbs.base.arrays import Floats
from enkbs.base.settings import Settings
from enkbs.models.rates import fastest_decay, fastest_rates, outline

R = TypeVar("R")

_WORTHWHILE = 5.0  # fast time scales; if the noise needs shorter steps, explicit ones cost less
_STIFF = 30.0  # e-foldings of the fastest mode in an interval
_MARGIN = 0.8  # on a stable step: the rates are found from below, and in one state only


def plan_run(problem: Problem, settings: Settings, key: np.uint64, threads: int) -> Plan:
    """Return the plan with which a filter begins, once its members and radius are chosen."""
    plan = with_fewest_members(make_plan(problem, settings, key), problem)
    plan = with_member_groups(with_adaptive_inflation(plan), problem.model, threads)
    if not problem.past:
        return choose_field_integrator(plan, problem)
    return with_stiff_integrator(plan, problem) if problem.past.stiff else plan


def choose_field_integrator(plan: Plan, problem: Problem, state: Floats | None = None) -> Plan:
    """Take Chebyshev steps if a localized field is stiff in this state, by default its start."""
    if not _is_integrated_field(plan, problem):
        return plan
    rate = fastest_decay(problem.model, problem.time[0], _or_start(problem, state))
    return _stiff_if_faster(plan, problem, rate)


def keep_implicit_if_stiff(plan: Plan, problem: Problem, end: Floats) -> Plan:
    """Take implicit steps if the model is stiff at the `end` of a run with other parameters."""
    return _stiff_if_faster(
        plan, problem, fastest_rates(problem.model, problem.time[-1:], end[None])[0]
    )


def with_stable_steps(plan: Plan, problem: Problem, state: Floats | None = None) -> Plan:
    """Limit the steps so that they damp a localized field's fastest mode.

    Error control alone holds that mode at the edge of stability. It stays small there, but the
    least change of a parameter makes it grow, which would pass for information about that one.
    """
    if not _is_integrated_field(plan, problem):
        return plan
    rates = outline(problem.model, problem.time[0], _or_start(problem, state))
    with np.errstate(divide="ignore"):
        fastest = np.abs(rates).max()
        stable = runge_kutta.STABLE / fastest
        if plan.stiff:
            stable = np.divide(chebyshev.STABLE, [fastest, np.abs(rates.imag).max()]).min()
    return replace(plan, method=plan.method._replace(longest=float(_MARGIN * stable)))


def retry_if_stiff(run: Callable[[Plan], R], plan: Plan, problem: Problem) -> R:
    """Run again with implicit steps if the model proves stiff, unless those cost even more."""
    try:
        return run(plan)
    except StiffError as error:
        implicit = with_stiff_integrator(plan, problem, _WORTHWHILE / error.rate)
    try:
        return run(implicit)
    except StiffError:
        return run(replace(plan, may_switch=False))


def _is_integrated_field(plan: Plan, problem: Problem) -> bool:
    return bool(plan.localized and problem.model.grid and not problem.model.step)


def _or_start(problem: Problem, state: Floats | None) -> Floats:
    return problem.states(np.zeros(1, int))[0] if state is None else state


def _stiff_if_faster(plan: Plan, problem: Problem, rate: float) -> Plan:
    interval = (problem.time[-1] - problem.time[0]) / max(len(problem.time) - 1, 1)
    return with_stiff_integrator(plan, problem) if rate * interval > _STIFF else plan
