"""A record on a grid. Each reading was taken at a *site*, which may lie between the points."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from enkbs.assimilation.problem.problem import Problem
from enkbs.base.arrays import Flags, Floats, Integers


def ends_site(problem: Problem) -> Flags:
    """Flag each reading whose successor is at another time or another position."""
    assert problem.located
    places = np.column_stack([problem.reading_layout.rows, problem.located.site_of])
    return np.append((places[1:] != places[:-1]).any(axis=1), True)


def measured_leaves(problem: Problem) -> list[str]:
    return sorted(set().union(*(one.leaves for one in problem.measurements.values())))


def known_at_sites(problem: Problem) -> tuple[dict[str, Floats], dict[str, Floats]]:
    """Return the coordinates, and the maps that measurements read: by point, and by site."""
    model, located = problem.model, problem.located
    assert located
    by_point = model.spatial([*model.axes, *measured_leaves(problem)])
    by_site = {leaf: located.weights.of(values) for leaf, values in by_point.items()}
    return by_point, by_site | dict(zip(model.axes, located.positions.T, strict=True))


def at_a_site(problem: Problem) -> Problem:
    """Return the problem as one site sees it, without a grid.

    The variables are the model's, and then any neighbours of them that the measurements read. The
    inputs are the model's, then neighbours of those, and last what `known_at_sites` gives.
    """
    model, located = problem.model, problem.located
    assert located
    shifted = {leaf: leaf.partition("[")[0] for leaf in measured_leaves(problem) if "[" in leaf}
    variables = *model.variables, *(leaf for leaf in shifted if shifted[leaf] in model.variables)
    columns = dict(zip(model.inputs, problem.reading_inputs().T, strict=True))
    for leaf, name in shifted.items():
        if name in model.inputs:
            is_field = name in model.input_fields
            columns[leaf] = problem.field_at_sites(leaf) if is_field else columns[name]
    columns |= {leaf: one[located.site_of] for leaf, one in known_at_sites(problem)[1].items()}
    site = problem.with_columns(columns)
    site.model = replace(
        model,
        variables=variables,
        initial_mean=np.zeros(len(variables)),
        initial_std=np.ones(len(variables)),
        noise=np.zeros(len(variables)),
        inputs={leaf: model.inputs.get(leaf, "hold") for leaf in columns},
        grid=None,
        maps={},
        input_fields={},
    )
    site.inputs = site.columns(list(columns))
    return site


def on_rows(problem: Problem, names: Sequence[str], rows: slice | Integers) -> Floats:
    """Return the columns as (time, point of each), with NaN where that point has no observation."""
    if (grid := problem.model.grid) is None:
        return problem.columns(names, rows)
    layout, chosen = problem.reading_layout.select(rows)
    assert problem.located
    points = problem.located.point[problem.located.site_of[chosen]]
    values = problem.readings(names, chosen)
    found = np.full((len(layout.counts), len(names), grid.points), np.nan)
    reading, column = np.nonzero(np.isfinite(values) & (points >= 0)[:, None])
    found[layout.rows[reading], column, points[reading]] = values[reading, column]
    return found.reshape(len(found), -1)
