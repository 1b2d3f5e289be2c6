"""How strong a link is, when, and how far it reaches: the ACI and CIR of a copy of its cause."""

import numpy as np

from enkbs.assimilation.choice import choose
from enkbs.assimilation.plan.ensemble_size import choose_members_and_radius
from enkbs.assimilation.problem.linearity import is_linear
from enkbs.assimilation.problem.problem import Problem
from enkbs.assimilation.results.recording import Output
from enkbs.base.arrays import Floats
from enkbs.base.settings import Settings
from enkbs.causality.copies import with_copies
from enkbs.causality.influence import influence
from enkbs.errors import DivergenceError, warn
from enkbs.fitting.search import Effort


def strength(problem: Problem, cause: str, effect: str, effort: Effort) -> Floats:
    """Return ACI and CIR by time. They are NaN for an input, which is known exactly."""
    undefined = np.full((2, len(problem.time)), np.nan)
    if cause not in problem.model.variables:
        return undefined
    isolated = with_copies(problem, [cause], [effect], [])
    settings = choose_members_and_radius(isolated, Settings(), free_members=True, free_radius=True)
    estimator = choose(isolated, settings, effort.stream.twin())
    try:
        filtered = estimator.filter(Output(smoothing=True))
        found = influence(estimator, filtered, [cause], threads=effort.threads)
    except DivergenceError as error:
        warn(f"The strength of {cause} → {effect} could not be found. {error}")
        return undefined
    return np.array([found["aci"].values, found["cir"].values])


def within_the_record(problem: Problem) -> Problem:
    """Bound the variables, since quadratic terms hold only within the observed range."""
    if is_linear(problem, probes=5):
        return problem
    values = problem.readings(problem.model.variables)
    low, high = np.nanmin(values, axis=0), np.nanmax(values, axis=0)
    ends = zip(
        problem.model.variables, low - (high - low) / 4, high + (high - low) / 4, strict=True
    )
    return problem.with_model(
        problem.model.with_bounds({v: {"min": a, "max": b} for v, a, b in ends})
    )
