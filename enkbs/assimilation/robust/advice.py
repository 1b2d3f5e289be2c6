"""Warnings for a run whose numbers may mislead, each with a remedy that fits it."""

import math

import numpy as np

from enkbs.assimilation.algebra.places import places_of
from enkbs.assimilation.analysis.inflation import AdaptiveRelaxation
from enkbs.assimilation.analysis.innovations import Innovations
from enkbs.assimilation.forecast.samplers import centred
from enkbs.assimilation.plan.stages import Plan, members_to_whiten
from enkbs.assimilation.problem.problem import Problem
from enkbs.assimilation.results import residuals
from enkbs.assimilation.robust.filter import Tape
from enkbs.assimilation.smoother.fast_flow import find_fast_flow
from enkbs.assimilation.smoother.local import LocalRegression
from enkbs.base.arrays import Floats, Integers
from enkbs.base.options import option
from enkbs.base.settings import Settings
from enkbs.errors import listing, warn

_COARSE = 0.05  # of a variance, so about 3% in a spread
_MUCH_INFLATION = 0.15  # of the forecast variance; chance seldom gives a right model as much
_MOST_GROUPS = 8  # of fields, whose flows are examined apart
_FOLLOWED = 0.4  # of a patch's radius: what a flow may cover between two times, at little cost
_SAFE_EXPOSURE, _MUCH_EXPOSURE = 0.2, 0.3  # for each member
_FAR = 5  # standard deviations


def check_problem(problem: Problem, plan: Plan) -> None:
    model = problem.model
    check_members(problem, plan)
    if _correlated(problem, plan.deferral.variables):
        warn(
            "The noise of an exactly observed variable is correlated with others, which this run "
            f"ignores. Use at least {members_to_whiten(model)} members and no radius."
        )


def check_members(problem: Problem, plan: Plan) -> None:
    model, settings, stiff = problem.model, plan.settings, plan.method.implicit
    if not model.is_silent and plan.sampler is centred and not plan.localized:
        warn(
            f"{settings.members} members are too few to tell the noise of this model from its "
            "state, so the spreads may be too narrow. Use at least "
            f"{members_to_whiten(model, stiff)} members, or a localization radius."
        )


def _correlated(problem: Problem, variables: Integers) -> bool:
    """Return whether the noise of any of these variables is correlated with another's."""
    if problem.model.noise_columns == 1:
        return False
    root = problem.model.noise_along(*problem.probes(2))[0]
    return bool((np.count_nonzero(root[variables] @ root.T, axis=1) > 1).any())


def check_run(
    problem: Problem, settings: Settings, found: Innovations, step_errors: Floats
) -> None:
    names = problem.roles.effects
    if (wrong := found.contradictions(problem)).any():
        k, j = np.argwhere(wrong)[0]
        warn(
            f"The model leaves no doubt of {names[j]} at t = {problem.time_of(k):g}, yet the "
            f"record differs by {abs(found.residual[k, j]):.3g}; it does so {wrong.sum()} time(s). "
            "Give the variable noise, or the column an error under `measurements`."
        )
    if settings.substeps and (error := np.quantile(step_errors, 0.9)) > _COARSE:
        warn(
            f"{option('substeps', settings.substeps)} is too few for this record: variances may "
            f"be off by {min(error, 1):.0%}. Leave the option out, and the steps are chosen."
        )
    innovations = found.standardised_by_sensor()
    if not problem.past:
        _check_start(problem, found, innovations)
    _check_turns(problem, found)
    residuals.check_innovations(problem, settings, innovations, found.residual.T)


def check_inflation(inflation: AdaptiveRelaxation) -> None:
    """The first third of the updates is left out, since a poor start also needs inflation.

    That inflation fades slowly. So any excess that the later innovations show is discounted.
    """
    updates = np.flatnonzero(np.isfinite(inflation.effects))
    later = updates[updates.size // 3 :]
    gradient, information = inflation.misfits[later].sum(axis=0)
    if not information > 0:
        return
    needed = math.exp(min(gradient / information, 0.0))  # as a share of the forecast variance
    if 1 - inflation.effects[later].mean() < (1 - _MUCH_INFLATION) * needed:
        share = inflation.shares[later].mean()
        warn(
            "The forecasts miss the observations by more than the model allows, so the adaptive "
            f"inflation had to put back {share:.0%} of the variance that each analysis removed. "
            "The spreads cannot be trusted then. Check the equations, the noise and the "
            "observation errors; if those are right, use more members or another radius."
        )


def check_exposure(problem: Problem, plan: Plan, exposures: Floats) -> None:
    """Warn of a wide field whose radius holds too many observations, each with a sampling error.

    A row's exposure counts those of one time, each by its taper and by the share of its own
    variance that it removes. The inflation copes with that for the narrowest scale and for scalars.
    """
    model, scales = problem.model, plan.sites and plan.sites.scales
    assert scales
    counts = np.quantile(exposures[: model.size].reshape(-1, model.points), 0.75, axis=1)
    own = scales.of_field[: len(counts)]
    counts[model.is_scalar | (own == own.max())] = 0.0
    if counts.max() > _MUCH_EXPOSURE * plan.members:
        name = model.variables[counts.argmax()]
        warn(
            f"The radius of {name} holds about {counts.max():.0f} informative observations at each "
            f"time, which is too many for {plan.members} members, so its spread may be too narrow. "
            f"Use {math.ceil(counts.max() / _SAFE_EXPOSURE)} members, a smaller {option('radius')} "
            "for that field, or fewer observations, such as their averages over boxes."
        )


def check_flow(problem: Problem, plan: Plan, tape: Tape) -> None:
    """The tape is a part of the one that a localized smoother is about to go back through."""
    model, count = problem.model, plan.members
    assert isinstance(tape.regression, LocalRegression)
    rows = np.arange(len(plan.estimated))
    groups = np.array_split(rows, min(len(model.variables), _MOST_GROUPS) if model.grid else 1)
    members = tape.regression.updated[..., :count], tape.estimates.members[1:, :, :count]
    if flow := find_fast_flow(places_of(model, plan.estimated, plan.settings), *members, groups):
        name = model.variables[plan.estimated[flow.row] // model.points]
        step = np.median(np.diff(problem.time)) * _FOLLOWED / flow.radii
        warn(
            f"Between two times, the flow carries what is known of {name} further than the "
            "localized smoother can follow. So the smoother gains little over the filter, and "
            f"understates any influence. Add times in between with {option('every')}, at most "
            f"{step:.2g} apart, or use a larger radius with more members."
        )


def _check_start(problem: Problem, found: Innovations, innovations: Floats) -> None:
    present = np.isfinite(found.residual)
    first = innovations[range(len(innovations)), 0 if present[0].all() else present.argmax(axis=0)]
    # The largest of many normals is larger.
    limit = math.sqrt(_FAR**2 + 2 * math.log(len(first)))
    if (far := np.flatnonzero(np.abs(first) > limit)).size:
        names = listing(f"{problem.roles.effects[j]} ({abs(first[j]):.3g})" for j in far)
        warn(
            f"The record starts many standard deviations from the model's `initial`: {names}. "
            "Move or widen it; the default is mean 0 and std 1."
        )


def _check_turns(problem: Problem, found: Innovations) -> None:
    for j, name in enumerate(problem.roles.effects):
        period = problem.measurements[name].wrap
        if period and (unsure := found.variance[1:, j] > (period / 6) ** 2).any():
            warn(
                f"The angle {name} was too uncertain to count its turns at {unsure.sum()} time(s), "
                f"first at t = {problem.time_of(1 + unsure.argmax()):g}, so a turn may be missed."
            )
