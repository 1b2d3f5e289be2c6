"""Rough rates of change, from the differences of records that measure every variable."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from enkbs.assimilation.problem.problem import Problem
from enkbs.base.arrays import Floats


class Differences(NamedTuple):
    """The times and states are those at the middle of each interval.

    For a map they are those at its start, and the `rates` are the states a step later.
    """

    time: Floats
    states: Floats  # with the inputs
    rates: Floats
    steps: Floats  # one column

    def at_starts(self) -> "Differences":
        """Take the states at the start of each interval, which are independent of its noise."""
        states = self.states.copy()
        states[:, : self.rates.shape[1]] -= self.rates * self.steps / 2
        return self._replace(states=states)


def increments(problems: Sequence[Problem], column: str) -> tuple[Floats, Floats]:
    """Return the changes between successive observations of a column, and the times between."""
    parts = []
    for problem in problems:
        series = np.array([problem.columns([column])[:, 0], problem.time])
        parts.append(np.diff(series[:, np.isfinite(series[0])]))
    changes, steps = np.hstack(parts)
    return changes, steps


def differences(problems: Sequence[Problem]) -> Differences | None:
    parts = []
    for problem in problems:
        variables, time = problem.model.variables, problem.time
        direct = {one.variable: name for name, one in problem.measurements.items() if not one.wrap}
        if problem.model.grid or not direct.keys() >= set(variables):
            return None
        path = problem.columns([direct[name] for name in variables])
        seen = np.isfinite(path)
        for column, known in zip(path.T, seen.T, strict=True):
            column[:] = np.interp(time, time[known], column[known])
        usable = seen[:-1].any(axis=1) & seen[1:].any(axis=1)
        near = np.flatnonzero(usable & ~problem.events_due()[:-1].any(axis=1))
        inputs = problem.input_series.during(time[:-1], np.diff(time) / 2)
        if step := problem.model.step:
            near = near[np.diff(time)[near] < 1.5 * step.dt]
            states = np.hstack([path[near], inputs[near]])
            parts.append((time[near], states, path[near + 1], np.ones((len(near), 1))))
            continue
        steps = np.diff(time)[near, None]
        states = np.hstack([(path[near] + path[near + 1]) / 2, inputs[near]])
        parts.append(
            ((time[near] + time[near + 1]) / 2, states, np.diff(path, axis=0)[near] / steps, steps)
        )
    found = Differences(*map(np.concatenate, zip(*parts, strict=True)))
    return found if found.time.size else None
