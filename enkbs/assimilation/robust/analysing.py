"""The analysis stage of a run, put together as a plan says."""

from typing import NamedTuple

import numpy as np

from enkbs.assimilation.algebra.ensemble import Ensemble, blank_ensemble
from enkbs.assimilation.analysis.damping import Damping
from enkbs.assimilation.analysis.innovations import Innovations
from enkbs.assimilation.analysis.interface import Analysis, Distribution
from enkbs.assimilation.analysis.on_grid.reach import Reach, make_reach
from enkbs.assimilation.analysis.on_grid.serial_update import GridUpdate
from enkbs.assimilation.analysis.operator import make_operator
from enkbs.assimilation.analysis.serial_update import SerialUpdate
from enkbs.assimilation.plan.stages import Plan
from enkbs.assimilation.problem.problem import Problem
from enkbs.assimilation.problem.sites import at_a_site
from enkbs.kernels.interfaces import linked
from enkbs.kernels.rows import aligned
from enkbs.models.error_regression import ErrorRegression
from enkbs.models.fields import Field


class Analyser(NamedTuple):
    stage: Analysis  # the handle that the cycle calls
    local: SerialUpdate  # the part that weighs each observation; on a grid, it works at one site
    fields: list[Field]  # whose machine code must outlive them


def make_analyser(
    problem: Problem, plan: Plan, ensemble: Ensemble, innovations: Innovations
) -> Analyser:
    damping = Damping(plan.damping, np.zeros(ensemble.variables))
    correlation = problem.error_regression()
    if (grid := problem.model.grid) is None:
        update, fields = _serial_update(problem, plan, ensemble, innovations, damping, correlation)
        return Analyser(linked(update, Analysis), update, fields)
    assert plan.sites
    there = at_a_site(problem)
    site = blank_ensemble(there.model, plan.members, len(plan.sensors.derived), 0)
    local, fields = _serial_update(there, plan, site, innovations, damping, correlation)
    reach = make_reach(grid, ensemble, plan.sites.radii)
    on_grid = GridUpdate(
        local=local,
        site=site,
        inputs=plan.sites.inputs,
        ends_site=plan.sites.ends_site,
        interpolation=plan.sites.interpolation,
        reach=linked(reach, Reach),
        exposed=reach.exposure,
        logarithms=plan.logarithms.blank(ensemble),
        errors=local.operator.errors.values.copy(),
        points=grid.points,
    )
    return Analyser(linked(on_grid, Analysis), local, fields)


def _serial_update(
    problem: Problem,
    plan: Plan,
    ensemble: Ensemble,
    innovations: Innovations,
    damping: Damping,
    correlation: ErrorRegression,
) -> tuple[SerialUpdate, list[Field]]:
    sensors = plan.sensors
    operator, fields = make_operator(problem, sensors, ensemble)
    distribution, more = plan.distribution(problem, sensors, ensemble, innovations)
    update = SerialUpdate(
        sensors=sensors,
        operator=operator,
        correlation=correlation,
        distribution=linked(distribution, Distribution),
        damping=damping,
        innovations=innovations,
        logarithms=plan.logarithms.blank(ensemble),
        removed=np.zeros(len(sensors.row)),
        h=aligned(*ensemble.mask.shape),
    )
    return update, fields + more
