"""The analysis stage of a run, put together as a plan says."""

from typing import NamedTuple

import numpy as np

from enkbs.assimilation.algebra.ensemble import Ensemble, blank_ensemble
from enkbs.assimilation.analysis.damping import Damping
from enkbs.assimilation.analysis.innovations import Innovations
from enkbs.assimilation.analysis.interface import Analysis, Distribution
from enkbs.assimilation.analysis.on_grid.block import blank_block
from enkbs.assimilation.analysis.on_grid.operator import GridOperator
from enkbs.assimilation.analysis.on_grid.reach import Reach, make_reach, most_blocks
from enkbs.assimilation.analysis.on_grid.serial_update import GridUpdate
from enkbs.assimilation.analysis.on_grid.terms import blank_terms
from enkbs.assimilation.analysis.operator import make_operator
from enkbs.assimilation.analysis.serial_update import SerialUpdate
from enkbs.assimilation.plan.stages import Plan
from enkbs.assimilation.problem.problem import Problem
from enkbs.assimilation.problem.replicates import NEIGHBOURS
from enkbs.assimilation.problem.sites import at_a_site
from enkbs.base.arrays import Floats
from enkbs.kernels.interfaces import linked
from enkbs.kernels.rows import aligned
from enkbs.models.error_regression import ErrorRegression, independent_errors
from enkbs.models.fields import Field

_MOST_SENSORS = 3  # a block has room for so many values of each of its readings


class Analyser(NamedTuple):
    stage: Analysis  # the handle that the cycle calls
    local: SerialUpdate  # the part that weighs each observation; on a grid, it works at one site
    fields: list[Field]  # whose machine code must outlive them
    exposures: Floats | None = None  # those of a `GridUpdate`


def make_analyser(
    problem: Problem, plan: Plan, ensemble: Ensemble, innovations: Innovations
) -> Analyser:
    damping = Damping(plan.damping, np.zeros(ensemble.variables))
    correlation = problem.error_regression()
    if problem.model.grid is None:
        update, fields = _serial_update(problem, plan, ensemble, innovations, damping, correlation)
        return Analyser(linked(update, Analysis), update, fields)
    there = at_a_site(problem)
    site = blank_ensemble(there.model, plan.members, len(plan.sensors.derived), 0)
    # The grid's own update subtracts the earlier errors, since they may be at other sites.
    alone = correlation._replace(earlier=independent_errors().earlier)
    local, fields = _serial_update(there, plan, site, innovations, damping, alone)
    on_grid = _grid_update(problem, plan, ensemble, (local, site), correlation)
    return Analyser(linked(on_grid, Analysis), local, fields, on_grid.exposures)


def _grid_update(
    problem: Problem,
    plan: Plan,
    ensemble: Ensemble,
    at_site: tuple[SerialUpdate, Ensemble],
    correlation: ErrorRegression,
) -> GridUpdate:
    model, sites, (local, site) = problem.model, plan.sites, at_site
    assert model.grid and sites
    of_field = sites.scales.of_field if sites.scales else np.zeros(len(model.variables), np.int64)
    reads = np.zeros((len(problem.roles.effects), of_field.max() + 1), bool)
    for row, name in zip(reads, problem.roles.effects, strict=True):
        row[
            of_field[np.isin(model.variables, list(problem.measurements[name].predicted.names))]
        ] = True
    logarithms = plan.logarithms.blank(ensemble)
    operator = GridOperator(
        site=site,
        sensors=local.sensors,
        at_site=local.operator,
        inputs=sites.inputs,
        interpolation=sites.interpolation,
        footprints=sites.footprints,
        logarithmic=logarithms.taken,
        scale_of_leaf=of_field[sites.interpolation.fields],
        reads=reads,
        wider=aligned(*site.mask.shape),
    )
    widest = int(np.diff(sites.footprints.starts).max(initial=1))
    most = (1 + correlation.earlier.shape[1]) * widest * reads.shape[1]
    reach = linked(make_reach(model, sites.scales), Reach)
    size = NEIGHBOURS * min(len(reads), _MOST_SENSORS) if reads.sum(axis=1).max() > 1 else 1
    coordinates = sites.interpolation.places.shape[1]
    terms = blank_terms(reach, ensemble, size * most, coordinates, most_blocks(model, ensemble))
    return GridUpdate(
        local=local,
        operator=operator,
        terms=terms,
        block=blank_block(terms, ensemble, size),
        correlation=correlation,
        deviations=np.zeros_like(correlation.unexplained),
        ends_site=sites.ends_site,
        logarithms=logarithms,
        errors=local.operator.errors.values.copy(),
        points=model.points,
        scalars=model.points * np.flatnonzero(model.is_scalar),
        uneven=np.zeros(len(model.scalars), bool),
        localized=plan.localized,
        exposures=np.zeros_like(terms.exposure),
    )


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
        score=np.zeros(2),
        h=aligned(*ensemble.mask.shape),
    )
    return update, fields + more
