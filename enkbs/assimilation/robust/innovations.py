"""What follows from the filter's innovations e and their variances s."""

import math

import numpy as np

from enkbs.assimilation.problem.problem import Problem
from enkbs.assimilation.robust.plan import Plan
from enkbs.assimilation.robust.structures import Report
from enkbs.base.arrays import Flags, Floats, chunks

_AGREEMENT = 1e-6  # of a column's size


def standardised(report: Report, rows: slice) -> Floats:
    """e / √s at some times, by sensor; NaN where there was nothing to learn."""
    variance = report.variance[rows]
    with np.errstate(all="ignore"):
        innovations = report.residual[rows] / np.sqrt(variance)
    innovations[variance == 0] = np.nan
    return innovations


def standardised_by_sensor(report: Report) -> Floats:
    """The same at all times, as (sensor, time)."""
    innovations = np.empty(report.residual.shape[::-1])
    for rows in chunks(report.residual):
        innovations[:, rows] = standardised(report, rows).T
    return innovations


def contradictions(problem: Problem, report: Report) -> Flags:
    """(time, sensor): where the model left no doubt of a value, and the record has another."""
    certain = report.variance == 0
    if not certain[1:].any() and not report.residual[0, certain[0]].any():
        return np.zeros_like(certain)
    sizes = np.nanmax(np.abs(problem.columns(problem.roles.effects)), axis=0)
    return certain & (np.abs(report.residual) > _AGREEMENT * sizes)


def log_likelihood(problem: Problem, plan: Plan, report: Report) -> float:
    """Of the values as recorded: on a log scale, the density gains the factor 1/value."""
    if contradictions(problem, report).any():
        return -math.inf
    total = 0.0
    for rows in chunks(report.residual):
        informative = report.variance[rows] > 0
        e = report.residual[rows][informative]
        s = report.variance[rows][informative]
        total -= 0.5 * np.sum(e**2 / s + np.log(2 * np.pi * s))
        if plan.sensors.log.any():
            total -= plan.timeline.values[rows][informative & plan.sensors.log].sum()
    return float(total)
