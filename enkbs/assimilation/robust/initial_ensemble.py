"""The members at the start of a run."""

import numpy as np

from enkbs.assimilation.algebra.ensemble import Ensemble, blank_ensemble
from enkbs.assimilation.plan.stages import Plan
from enkbs.assimilation.problem.problem import Problem
from enkbs.base.arrays import Floats
from enkbs.kernels.rows import pad
from enkbs.models.expansion import start_memory
from enkbs.models.grids.correlation import correlate, count_sources
from enkbs.models.model import Model


def ensemble_for(problem: Problem, plan: Plan) -> Ensemble:
    """Return an ensemble with room for the plan's members, whose state is yet to be set."""
    predictions = 0 if plan.sites else len(plan.sensors.derived)
    ensemble = blank_ensemble(problem.model, plan.members, predictions, plan.lagged)
    ensemble.nonlinear[0] = plan.nonlinear
    return ensemble


def draw_start(problem: Problem, plan: Plan, ensemble: Ensemble) -> None:
    """Draw the members at the first time.

    A variable that is observed exactly starts at its value, whatever `initial` says. A field is
    updated by such a value instead, since one point says something of the next.
    """
    model, state = problem.model, ensemble.state
    state[: model.size] = pad(initial_members(model, plan).clip(*model.limits).T)
    sensors, forcing = plan.sensors, plan.forcing
    # An exact column has at most one value among the first readings.
    first = np.fmax.reduce(sensors.values[problem.reading_layout.at(0)])
    exact = np.where(sensors.exact & (plan.sites is None), first, np.nan)
    for rows, values in ((sensors.row, exact), (forcing.rows, forcing.values[0])):
        state[rows[np.isfinite(values)]] = values[np.isfinite(values), None]
    start_memory(model, problem.time[0], state)
    ensemble.time[0] = problem.time[0]


def initial_members(model: Model, plan: Plan) -> Floats:
    """Return (member, variable). A given ensemble of another size lends only its moments."""
    joint = model.initial_joint
    if joint is None:
        return model.initial_mean + model.initial_std * _correlated_normals(model, plan)
    if joint.members is not None and joint.members.shape[1] == plan.members:
        return joint.members.T
    return joint.mean + initial_normals(plan, joint.root.shape[1]) @ joint.root.T


def _correlated_normals(model: Model, plan: Plan) -> Floats:
    if not (model.grid and plan.initial_forms):
        return initial_normals(plan, model.size)
    normals = initial_normals(plan, count_sources(plan.initial_forms))
    lengths = model.lengths_of(model.initial_structure)
    return correlate(model.grid, lengths, plan.initial_forms, normals)


def initial_normals(plan: Plan, variables: int) -> Floats:
    """Draw (member, variable) with exactly mean 0 and variance 1, uncorrelated if they can be."""
    count = plan.members
    normals = np.random.default_rng(int(plan.key)).standard_normal((plan.independent, variables))
    normals = np.vstack([normals, -normals])[:count]
    normals -= normals.mean(axis=0)
    if count > variables and not plan.localized:
        basis, triangle = np.linalg.qr(normals)
        normals = basis * np.sign(triangle.diagonal())
    return normals / normals.std(axis=0, ddof=1)
