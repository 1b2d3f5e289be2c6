"""What follows from the filter's innovations e and their variances s."""

import math

import numpy as np

from enkbs.arrays import Flags, Floats
from enkbs.assimilation.problem import Problem
from enkbs.assimilation.robust.plan import Plan
from enkbs.assimilation.robust.structures import Report

_AGREEMENT = 1e-6  # of a column's size


def standardised(report: Report) -> Floats:
    with np.errstate(all="ignore"):
        return np.where(report.variance > 0, report.residual / np.sqrt(report.variance), np.nan)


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
    informative = report.variance > 0
    e = report.residual[informative]
    s = report.variance[informative]
    logarithms = plan.timeline.values[informative & plan.sensors.log]
    return float(-0.5 * np.sum(e**2 / s + np.log(2 * np.pi * s)) - logarithms.sum())
