"""A run with explicit steps, made again with implicit ones if the model proves stiff."""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

from enkbs.assimilation.problem.problem import Problem
from enkbs.assimilation.propagate.stiffness import StiffError
from enkbs.assimilation.robust.plan import Plan, stiffened

R = TypeVar("R")

_WORTHWHILE = 5.0  # fast time scales; if the noise needs shorter steps, explicit ones cost less


def with_either_kind(run: Callable[[Plan], R], plan: Plan, problem: Problem) -> R:
    try:
        return run(plan)
    except StiffError as error:
        implicit = stiffened(plan, problem, _WORTHWHILE / error.rate)
    try:
        return run(implicit)
    except StiffError:
        return run(replace(plan, may_switch=False))
