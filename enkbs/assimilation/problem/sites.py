"""A record on a grid. Each reading was taken at a *site*, which may lie between the points."""

from collections.abc import Sequence
from copy import copy
from dataclasses import replace

import numpy as np

from enkbs.assimilation.problem.problem import Problem
from enkbs.base.arrays import Flags, Floats, Integers


def positions(problem: Problem) -> Floats:
    """Return the position of each reading, as (reading, axis)."""
    assert problem.model.grid
    return problem.readings(problem.model.grid.names)


def ends_site(problem: Problem) -> Flags:
    """Flag each reading whose successor is at another time or another position."""
    places = np.column_stack([problem.reading_layout.rows, positions(problem)])
    return np.append((places[1:] != places[:-1]).any(axis=1), True)


def at_a_site(problem: Problem) -> Problem:
    """Return the problem as one site sees it: without a grid, and with its position as inputs.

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
    """Return the columns as (time, point of each), with NaN where that point has no observation."""
    if (grid := problem.model.grid) is None:
        return problem.columns(names, rows)
    layout, chosen = problem.reading_layout.select(rows)
    points = grid.points_at(problem.readings(grid.names, chosen))
    values = problem.readings(names, chosen)
    found = np.full((len(layout.counts), len(names), grid.points), np.nan)
    reading, column = np.nonzero(np.isfinite(values) & (points >= 0)[:, None])
    found[layout.rows[reading], column, points[reading]] = values[reading, column]
    return found.reshape(len(found), -1)
