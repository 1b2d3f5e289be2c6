"""Which kind of step a run begins with, and a second run if the model proves stiff."""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import numpy as np

from enkbs.assimilation.problem.problem import Problem
from enkbs.assimilation.propagate.stiffness import StiffError
from enkbs.assimilation.robust.plan import Plan, stiffened
from enkbs.base.arrays import Floats
from enkbs.models.rates import fastest_decay, fastest_rates

R = TypeVar("R")

_WORTHWHILE = 5.0  # fast time scales; if the noise needs shorter steps, explicit ones cost less
_STIFF = 30.0  # e-foldings of the fastest mode in an interval


def to_begin_with(plan: Plan, problem: Problem, stiff_at: Floats | None = None) -> Plan:
    """`stiff_at` is the state in which a run with other parameters ended, if that one was stiff."""
    model, time = problem.model, problem.time
    interval = (time[-1] - time[0]) / (len(time) - 1)
    rate = 0.0
    if plan.localized and model.grid and not model.step:
        rate = fastest_decay(model, time[0], problem.states(np.zeros(1, int))[0])
    elif stiff_at is not None:
        rate = fastest_rates(model, time[-1:], stiff_at[None])[0]
    return stiffened(plan, problem) if rate * interval > _STIFF else plan


def with_either_kind(run: Callable[[Plan], R], plan: Plan, problem: Problem) -> R:
    try:
        return run(plan)
    except StiffError as error:
        implicit = stiffened(plan, problem, _WORTHWHILE / error.rate)
    try:
        return run(implicit)
    except StiffError:
        return run(replace(plan, may_switch=False))
