"""Variables that are angles. Particles that differ by whole turns are then in the same state.

Their mean would lie between the turns, so they are brought onto one turn first.
"""

import numpy as np

from enkbs.assimilation.problem.problem import Problem
from enkbs.base.arrays import Floats
from enkbs.models.evaluation import value_of
from enkbs.models.measuring import named_values

_CONCENTRATED = 0.5  # the least length of the mean direction, for there to be one turn to choose
_PROBES = 8


def angle_periods(problem: Problem) -> dict[int, float]:
    """Return, by row, the period of each variable that a column with `wrap` reads.

    It counts only if a whole turn changes nothing in the model. Otherwise the turns matter.
    """
    model = problem.model
    wrapped = [one for one in problem.measurements.values() if one.wrap]
    if not wrapped:
        return {}
    generator = np.random.default_rng(0)
    rows = generator.integers(len(problem.time), size=_PROBES)
    time, states = problem.time[rows], problem.states(rows)
    spread = model.initial_std + 0.1 * np.abs(model.initial_mean) + 1e-3
    states[:, : model.size] += spread * generator.random((_PROBES, model.size))
    found = {}
    for one in wrapped:
        for row in model.rows(name for name in model.variables if name in one.value.names):
            unit = np.eye(states.shape[1])[row]
            here, beside = (
                value_of(one.value, named_values(model, time, at, one.leaves))
                for at in (states, states + 1e-3 * unit)
            )
            slope = float(np.median(np.abs(beside - here))) / 1e-3
            is_free = slope > 0 and model.variables[row] not in model.bounds
            if is_free and _is_invariant(problem, time, states, unit * one.wrap / slope):
                found[int(row)] = one.wrap / slope
    return found


def onto_one_turn(angles: Floats, weights: Floats, period: float, near: float) -> None:
    """Move each angle to within half a turn of their mean direction, itself taken `near` this."""
    direction = np.einsum("i,i", weights, np.exp(2j * np.pi / period * angles))
    if abs(direction) > _CONCENTRATED:
        centre = period * np.angle(direction) / (2 * np.pi)
        centre += period * np.rint((near - centre) / period)
        angles += period * np.rint((centre - angles) / period)


def _is_invariant(problem: Problem, time: Floats, states: Floats, turn: Floats) -> bool:
    model = problem.model

    def consequences(at: Floats) -> Floats:
        given = named_values(model, time, at, set())
        found = [model.noise_along(time, at)]
        if model.step:
            step = model.step.field(0)
            ends = [step.at_one(t, one, model.values) for t, one in zip(time, at, strict=True)]
            moves = np.array(ends) - at[:, : model.size]
            found.append(np.where(turn[: model.size] != 0, _direction(moves, turn.max()), moves))
        else:
            found.append(model.drift.along(time, at, model.values))
        for one in problem.measurements.values():
            value = value_of(one.value, given)
            found.append(_direction(value, one.wrap) if one.wrap else value)
            found += [value_of(one.full_error, given), value_of(one.full_shape, given)]
        return np.concatenate([np.ravel(part) for part in found])

    return np.allclose(consequences(states), consequences(states + turn), 1e-6, 1e-9, True)


def _direction(angles: Floats, period: float) -> np.ndarray:
    return np.exp(2j * np.pi / period * angles)
