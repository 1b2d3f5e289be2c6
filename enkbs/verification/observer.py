"""What members predict for the readings of a record."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from enkbs.assimilation.problem.problem import Problem
from enkbs.assimilation.problem.sites import at_a_site
from enkbs.base.arrays import Floats, Integers
from enkbs.models.grids.boxes import box_weights
from enkbs.models.grids.neighbours import Neighbour
from enkbs.models.measurements import Measurement
from enkbs.models.measuring import named_values
from enkbs.models.predictive import Predictive


class Observer:
    """It applies a problem's observation operator to members, at any of its readings."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.limits = {name: limits_of(problem, name) for name in problem.roles.observed}
        site = at_a_site(problem) if problem.model.grid else problem
        self.known = dict(zip(site.model.inputs, site.reading_inputs().T, strict=True))
        self.known["t"] = problem.time[problem.reading_layout.rows]

    def predict(
        self, column: str, readings: Integers, states: Floats, which: Integers
    ) -> Predictive:
        """The `states` are (state, row, member), and `which` says which one each reading takes."""
        model, one = self.problem.model, self.problem.measurements[column]
        given: dict[str, Any] = {name: x[readings, None] for name, x in self.known.items()}
        for leaf in one.leaves:
            if Neighbour.of(leaf).name in model.variables:
                given[leaf] = self._leaf(leaf, readings, states, which)
        value, error, shape = one.numbers(given | dict(model.parameters))
        if one.footprint:
            value = self._box_means(one, readings, states, which)
        arrays = (
            np.broadcast_to(x, (len(readings), states.shape[2])) for x in (value, error, shape)
        )
        value, error, shape = arrays
        return Predictive(one, value, error, shape, self.limits[column])

    def _leaf(self, leaf: str, readings: Integers, states: Floats, which: Integers) -> Floats:
        model, located, neighbour = self.problem.model, self.problem.located, Neighbour.of(leaf)
        first = model.variables.index(neighbour.name) * model.points
        if not (model.grid and located):
            return states[which, first]
        points, weights = located.weights.take(located.site_of[readings])
        source, factor, constant = (
            np.broadcast_to(x, model.points)[points] for x in neighbour.walk(model.grid)[:3]
        )
        values = states[which[:, None], first + source] * factor[..., None] + constant[..., None]
        return np.asarray(np.einsum("rc,rcm->rm", weights, values))

    def _box_means(
        self, one: Measurement, readings: Integers, states: Floats, which: Integers
    ) -> Floats:
        problem, model, count = self.problem, self.problem.model, states.shape[2]
        assert model.grid
        found = np.empty((len(readings), count))
        for number in np.unique(which):
            own = readings[which == number]
            k = problem.reading_layout.rows[own[0]]
            members = np.hstack(
                [states[number, : model.size].T, np.tile(problem.inputs[k], (count, 1))]
            )
            given = named_values(model, np.full(count, problem.time[k]), members, one.leaves)
            weights = box_weights(model.grid, one.footprint, problem.readings(model.axes, own))
            found[which == number] = weights.of(np.reshape(one.numbers(given)[0], (count, -1))).T
        return found


class Scored(NamedTuple):
    """It has the predictions of some readings of one column."""

    column: str
    leads: Floats
    readings: Integers
    issued: Integers  # the last row of the record that each prediction knew
    mean: Floats
    std: Floats
    crps: Floats
    level: Floats  # the probability of a lower value, which is uniform if the prediction is honest


def limits_of(problem: Problem, column: str) -> tuple[float, float]:
    """Return the range within which every value of a column is known, despite any limits."""
    if not problem.is_censored:
        return -np.inf, np.inf
    values, sides = problem.readings([column])[:, 0], problem.sides([column])[:, 0]
    below, above = (values[(sides == side) & np.isfinite(values)] for side in (-1, 1))
    return below.max(initial=-np.inf), above.min(initial=np.inf)


def scored_cells(problem: Problem, columns: Sequence[str]) -> Floats:
    """Return the values as (reading, column), clipped to their `limits_of`.

    Predictions are clipped alike. To leave the limits out instead would select on the outcome.
    """
    return problem.readings(columns).clip(*np.transpose([limits_of(problem, n) for n in columns]))
