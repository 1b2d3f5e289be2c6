"""A record on a grid. Each reading was taken at a *site*, which may lie between the points."""

from collections.abc import Sequence
from copy import copy
from dataclasses import replace

import numpy as np

from enkbs.assimilation.problem.problem import Problem
from enkbs.base.arrays import Floats, Integers


def positions(problem: Problem) -> Floats:
    """(reading, axis)"""
    assert problem.model.grid
    return problem.readings(problem.model.grid.names)


def at_a_site(problem: Problem) -> Problem:
    """The same as one site sees it: no grid, and its position among the inputs.

    The variables are the model's, and then any neighbours that the measurements read.
    """
    model = problem.model
    assert model.grid
    leaves = set().union(*(one.leaves for one in problem.measurements.values()))
    variables = *model.variables, *sorted(leaf for leaf in leaves if "[" in leaf)
    site = copy(problem)
    site.model = replace(
        model,
        variables=variables,
        initial_mean=np.zeros(len(variables)),
        initial_std=np.ones(len(variables)),
        noise=np.zeros(len(variables)),
        inputs={**model.inputs, **dict.fromkeys(model.grid.names, "hold")},
        grid=None,
    )
    site.inputs = np.hstack([problem.inputs, problem.columns(model.grid.names)])
    return site


def on_rows(problem: Problem, names: Sequence[str], rows: slice | Integers) -> Floats:
    """(time, point of each column); NaN where no value was taken on that very point."""
    if (grid := problem.model.grid) is None:
        return problem.columns(names, rows)
    points = grid.points_at(problem.by_site(grid.names, rows))
    values = problem.by_site(names, rows)
    found = np.full((len(values), len(names), grid.points), np.nan)
    time, site, column = np.nonzero(np.isfinite(values) & (points >= 0)[..., None])
    found[time, column, points[time, site]] = values[time, site, column]
    return found.reshape(len(values), -1)
