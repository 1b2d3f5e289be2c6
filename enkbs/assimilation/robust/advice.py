"""Warnings for a run whose numbers may mislead, each with a remedy that fits it."""

import math

import numpy as np

from enkbs.assimilation.problem.problem import Problem
from enkbs.assimilation.results import residuals
from enkbs.assimilation.robust.innovations import contradictions, standardised_by_sensor
from enkbs.assimilation.robust.plan import Plan, members_to_whiten
from enkbs.assimilation.robust.structures import Report
from enkbs.base.arrays import Floats
from enkbs.base.settings import Settings
from enkbs.errors import InputError, listing, warn

_COARSE = 0.05  # of a variance, so about 3% in a spread
_FAR = 5  # standard deviations


def check_problem(problem: Problem, settings: Settings, plan: Plan) -> None:
    model = problem.model
    if not len(plan.options.carried):
        raise InputError(
            "Every variable of the model is observed, so there is nothing to estimate. Name the "
            f"observed ones, for example with --observe {problem.roles.observed[0]}, and the rest "
            "are scored; or give the columns an error under `measurements`."
        )
    check_record(problem)
    noisy = len(plan.dynamics.noisy) > 0
    if noisy and not plan.options.whiten and settings.radius is None:
        warn(
            f"{settings.members} members are too few to tell the noise of this model from its "
            "state, so the spreads may be too narrow. Use at least "
            f"{members_to_whiten(model)} members, or a localization radius."
        )
    if plan.options.horizon and _correlated(problem, plan):
        warn(
            "The noise of an exactly observed variable is correlated with others, which this run "
            f"ignores. Use at least {members_to_whiten(model)} members and no radius."
        )


def check_record(problem: Problem) -> None:
    _check_noise_is_finite(problem)
    for name in problem.roles.observed:
        _check_within_bounds(problem, name)


def _check_noise_is_finite(problem: Problem) -> None:
    """Where it depends on the record alone; a member is free to leave the noise's domain."""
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
        raise InputError(f"The noise of {model.variables[i]} is not finite at t = {time[k]:g}.")


def _check_within_bounds(problem: Problem, name: str) -> None:
    variable = problem.exact_variable(name)
    if variable is not None and variable in problem.model.bounds:
        low, high = problem.model.bounds[variable]
        values = problem.columns([name])[:, 0]
        if (outside := (values < low) | (values > high)).any():
            k = outside.argmax()
            raise InputError(
                f"{name} is {values[k]:g} at t = {problem.time[k]:g}, outside the bounds of "
                f"{variable}. If that is an error of measurement, say so under `measurements`."
            )


def _correlated(problem: Problem, plan: Plan) -> bool:
    if plan.dynamics.root.shape[1] == 1:
        return False
    time, states = problem.probes(2)
    root = problem.model.noise_along(time, states)[0]
    pinned = plan.sensors.pinned[plan.sensors.pinned >= 0]
    return bool((np.count_nonzero(root[pinned] @ root.T, axis=1) > 1).any())


def check_report(problem: Problem, settings: Settings, report: Report) -> None:
    names = problem.roles.effects
    if (wrong := contradictions(problem, report)).any():
        k, j = np.argwhere(wrong)[0]
        warn(
            f"The model leaves no doubt of {names[j]} at t = {problem.time[k]:g}, yet the record "
            f"differs by {abs(report.residual[k, j]):.3g}; it does so {wrong.sum()} time(s). Give "
            "the variable noise, or the column an error under `measurements`."
        )
    if settings.substeps and (error := np.quantile(report.step_error, 0.9)) > _COARSE:
        warn(
            f"--substeps {settings.substeps} is too few for this record: variances may be off by "
            f"{min(error, 1):.0%}. Leave the option out, and the steps are chosen for you."
        )
    innovations = standardised_by_sensor(report)
    _check_start(problem, report, innovations)
    _check_turns(problem, report)
    residuals.check_innovations(problem, settings, innovations, report.residual.T)


def _check_start(problem: Problem, report: Report, innovations: Floats) -> None:
    present = np.isfinite(report.residual)
    first = innovations[range(len(innovations)), 0 if present[0].all() else present.argmax(axis=0)]
    # The largest of many normals is larger.
    limit = math.sqrt(_FAR**2 + 2 * math.log(len(first)))
    if (far := np.flatnonzero(np.abs(first) > limit)).size:
        found = listing(f"{problem.roles.effects[j]} ({abs(first[j]):.3g})" for j in far)
        warn(
            f"The record starts many standard deviations from the model's `initial`: {found}. "
            "Move or widen it; the default is mean 0 and std 1."
        )


def _check_turns(problem: Problem, report: Report) -> None:
    for j, name in enumerate(problem.roles.effects):
        period = problem.measurements[name].wrap
        if period and (unsure := report.variance[1:, j] > (period / 6) ** 2).any():
            warn(
                f"The angle {name} was too uncertain to count its turns at {unsure.sum()} time(s), "
                f"first at t = {problem.time[1 + unsure.argmax()]:g}, so a turn may be missed."
            )
