"""The columns that update the members: their values, their scales, and how far each reaches."""

from typing import NamedTuple

import numpy as np

from enkbs.assimilation.algebra.ensemble import first_lagged
from enkbs.assimilation.algebra.localization import Blocks, Pattern, compressed, in_blocks, taper
from enkbs.assimilation.problem.problem import Problem
from enkbs.base.arrays import Flags, Floats, Integers
from enkbs.errors import InputError
from enkbs.kernels.jit import inline
from enkbs.kernels.parts import part
from enkbs.kernels.simd import padded
from enkbs.models.evaluation import value_of
from enkbs.models.expansion import total_name


@part
class Sensors(NamedTuple):
    starts: Integers  # by time, its first reading; and then the number of readings
    values: Floats  # (reading, sensor), on each sensor's scale; NaN where missing
    sides: Floats  # likewise, as in `Problem`; no readings unless some value is censored
    inputs: Floats  # (reading, input); no readings unless there are replicates
    gaussian: Flags  # by sensor
    row: Integers  # of the augmented state, where the prediction of each stands
    derived: Integers  # the sensors whose predictions are more than a variable
    exact: Flags  # whether each gives a variable without error
    log: Flags  # whether its values are logarithms
    transform: Integers  # the `Link` that says what is taken of its predictions
    wrap: Floats
    total_rows: Integers  # the variables that accumulate totals
    restarts: Flags  # (time, one of those): whether it restarts from 0, after any update
    reach: Blocks  # by sensor, the augmented rows that it moves, with the taper C

    @inline
    def number(self, cell: tuple[int, int]) -> int:
        """Return the number by which an `ErrorRegression` knows this (reading, sensor)."""
        return cell[0] * self.row.size + cell[1]

    @inline
    def side(self, cell: tuple[int, int]) -> float:
        return self.sides[cell] if len(self.sides) else 0.0

    @inline
    def is_gaussian(self, cell: tuple[int, int]) -> bool:
        return self.gaussian[cell[1]] and self.side(cell) == 0


def read_sensors(problem: Problem, lagged: Integers, radius: float | None) -> Sensors:
    """`lagged` gives the variable at whose place each lagged row stands."""
    names = problem.roles.effects
    measurements = [problem.measurements[name] for name in names]
    index = {name: i for i, name in enumerate(problem.model.variables)}
    derived = [j for j, one in enumerate(measurements) if one.transform or one.variable is None]
    row = np.array([index.get(one.variable or "", 0) for one in measurements], np.uint32)
    row[derived] = padded(len(index)) + np.arange(len(derived))
    totals = [name for name in names if name in problem.totals]
    return Sensors(
        starts=problem.reading_layout.starts,
        values=_scaled_values(problem),
        sides=problem.sides(names),
        inputs=np.nan_to_num(problem.reading_inputs()[: None if problem.has_replicates else 0]),
        gaussian=np.array([one.is_gaussian for one in measurements]),
        row=row,
        derived=np.array(derived, np.uint32),
        exact=np.array([problem.exact_variable(name) is not None for name in names]),
        log=np.array([one.log for one in measurements]),
        transform=np.array([one.transform for one in measurements], np.int64),
        wrap=np.array([one.wrap for one in measurements]),
        total_rows=problem.model.rows(map(total_name, totals)),
        restarts=problem.restarts(totals),
        reach=in_blocks(_reach(problem, derived, lagged, radius)),
    )


def _scaled_values(problem: Problem) -> Floats:
    names = problem.roles.effects
    values = problem.readings(names)
    for name, column in zip(names, values.T, strict=True):
        if problem.measurements[name].log:
            if (column <= 0).any():
                k = int((column <= 0).argmax())
                raise InputError(
                    f"{name} is {column[k]:g} at t = {problem.time_of(k):g}, but its scale is log. "
                    "Write such a value as a limit, like <0.1. For counts, use "
                    "`distribution: poisson`."
                )
            np.log(column, out=column)
    return values


def _reach(problem: Problem, derived: list[int], lagged: Integers, radius: float | None) -> Pattern:
    """A sensor stands wherever one of its variables does, so it takes their largest taper.

    It also stands where the sensors do whose errors are correlated with its own.
    """
    model = problem.model
    size = len(model.variables)
    first = first_lagged(size, len(derived))
    rows = np.r_[:size, padded(size) : padded(size) + len(derived), first : first + len(lagged)]
    if radius is None:
        dense = taper(model, np.arange(len(problem.roles.effects)), rows, None)
        return dense._replace(columns=rows[dense.columns])

    index = {name: i for i, name in enumerate(model.variables)}
    read = {column: _variables_read(problem, column) for column in problem.roles.effects}
    named = (set().union(*(read[one] for one in problem.correlated_with(name))) for name in read)
    places = [sorted(index[name] for name in names if name in index) for names in named]
    targets = [*([i] for i in range(size)), *(places[j] for j in derived), *([i] for i in lagged)]
    sensor_of, sources = _flattened(places)
    row_of, sinks = _flattened(targets)
    pairs = taper(model, sources, sinks, radius)
    sensors = np.repeat(sensor_of, np.diff(pairs.starts))
    keys = sensors * len(targets) + row_of[pairs.columns]
    strongest = np.argsort(-pairs.weights, kind="stable")
    keys, first_of_key = np.unique(keys[strongest], return_index=True)
    sensors, reached = np.divmod(keys, len(targets))
    return compressed(sensors, rows[reached], pairs.weights[strongest[first_of_key]], len(places))


def _variables_read(problem: Problem, column: str) -> frozenset[str]:
    """A Python function gets them all, so each is nudged in turn to see which matter."""
    model, value = problem.model, problem.measurements[column].predicted
    if value.is_text:
        return value.names
    size = len(model.variables)
    reach = 1e-3 * (model.initial_std + np.abs(model.initial_mean)) + 1e-9
    state = problem.states(np.zeros(1, int))[0]
    state[:size] += reach * np.random.default_rng(0).random(size)
    found = set()
    for rows in np.array_split(np.arange(size), 1 + size**2 // 10**7):
        states = np.repeat(state[:, None], len(rows) + 1, axis=1)
        states[rows, np.arange(len(rows))] += reach[rows]
        given = dict(zip(model.row_names, states, strict=True))
        values = value_of(value, {"t": problem.time[0], **model.parameters, **given})
        changed = ~np.isclose(values[:-1], values[-1], 1e-13, 0)
        found |= {model.variables[i] for i in rows[changed]}
    return frozenset(found) or value.names


def _flattened(groups: list[list[int]]) -> tuple[Integers, Integers]:
    """Return the group of each entry, and the entries themselves."""
    owners = np.repeat(np.arange(len(groups)), [len(group) for group in groups])
    return owners, np.array([entry for group in groups for entry in group], int)
