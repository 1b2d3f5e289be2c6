"""The drift, with the rows that follow the record: inputs, and variables conditioned on."""

import math
from typing import NamedTuple

import numpy as np

from enkbs.assimilation.algebra.ensemble import Ensemble
from enkbs.assimilation.problem.problem import Problem
from enkbs.base.arrays import Flags, Floats, Integers
from enkbs.errors import InputError
from enkbs.kernels.jit import inline
from enkbs.kernels.parts import part
from enkbs.kernels.rows import add, aligned, copy, fill, scale
from enkbs.models.fields import Call, evaluate


@part
class Forcing(NamedTuple):
    """The record's times, and the rows of the state that it prescribes."""

    time: Floats
    rows: Integers
    values: Floats  # (time, prescribed row); NaN where the row is free
    held: Flags  # whether the row keeps its value between two times, instead of moving linearly
    origin: float  # the first time of all, which is earlier if the run is resumed
    before: int  # the intervals since then

    @inline
    def impose(self, ensemble: Ensemble, k: int) -> None:
        """Give the members exactly the time k, and the values prescribed then."""
        ensemble.time[0] = self.time[k]
        for g in range(self.rows.size):
            if not math.isnan(self.values[k, g]):
                fill(ensemble.state, self.rows[g], self.values[k, g])


def read_forcing(problem: Problem) -> Forcing:
    model = problem.model
    effects = set(problem.roles.effects)
    columns = [name for name in problem.roles.observed if name not in effects]
    if columns and model.grid:
        raise InputError(
            f"On a grid nothing can be conditioned on. Count {columns[0]} among the effects, or "
            "leave it out with --observe."
        )
    values = problem.columns(columns)
    rows = list(range(model.size, model.size + len(model.inputs)))
    for name, column in zip(columns, values.T, strict=True):
        if (variable := problem.exact_variable(name)) is None:
            raise InputError(
                f"Only an exact observation can be conditioned on, and {name} is a measurement. "
                "Count it among the effects, or leave it out with --observe."
            )
        if period := problem.measurements[name].wrap:
            present = np.isfinite(column)
            column[present] = np.unwrap(column[present], period=period)
        rows.append(model.variables.index(variable))
    held = [kind == "hold" for kind in model.inputs.values()] + [False] * len(columns)
    table = np.ascontiguousarray(np.hstack([problem.inputs, values]))
    past = (problem.past.origin, problem.past.intervals) if problem.past else (problem.time[0], 0)
    return Forcing(problem.time, np.array(rows, np.uint32), table, np.array(held, bool), *past)


@part
class Drift(NamedTuple):
    call: Call
    forcing: Forcing
    slopes: Floats  # of the prescribed rows
    prescribed: Flags  # by row of the state, over this interval
    interval: Floats  # one number: its length
    jumps: Floats  # the times at which the drift jumps, in order, and then infinity

    @inline
    def begin(self, ensemble: Ensemble, k: int) -> float:
        """Give each prescribed row the slope that takes it to time k. Return the interval."""
        forcing = self.forcing
        interval = self.interval[0] = forcing.time[k] - forcing.time[k - 1]
        for g in range(forcing.rows.size):
            target = forcing.values[k, g]
            self.prescribed[forcing.rows[g]] = not math.isnan(target)
            fill(self.slopes, g, 0.0 if forcing.held[g] else target)
            if not forcing.held[g]:
                add(self.slopes, g, -1.0, ensemble.state, forcing.rows[g])
                scale(self.slopes, g, 1.0 / interval)
        return interval

    @inline
    def at(self, ensemble: Ensemble, offset: float, state: Floats, rate: Floats) -> None:
        """Write the drift of `state` into `rate`, at `offset` after the ensemble's time."""
        ensemble.confine(state)
        evaluate(self.call, ensemble.time[0] + offset, state, rate)
        for g in range(self.forcing.rows.size):
            if self.prescribed[self.forcing.rows[g]]:
                copy(rate, self.forcing.rows[g], self.slopes, g)

    @inline
    def now(self, ensemble: Ensemble, state: Floats, rate: Floats) -> None:
        """The drift a moment from now, so that a jump now is read on its right side."""
        self.at(ensemble, _moment(ensemble, self.interval[0]), state, rate)

    @inline
    def just_before(self, ensemble: Ensemble, h: float, state: Floats, rate: Floats) -> None:
        """Likewise at the end of a step of h."""
        self.at(ensemble, h - _moment(ensemble, 1e3 * h), state, rate)

    @inline
    def just_ended(self, ensemble: Ensemble, h: float, state: Floats, rate: Floats) -> None:
        """The same once that step has been taken."""
        self.at(ensemble, -_moment(ensemble, 1e3 * h), state, rate)

    @inline
    def until_jump(self, ensemble: Ensemble, span: float) -> float:
        """As much of the span as lies before the next jump."""
        margin = _moment(ensemble, 1e3 * self.interval[0])
        low, high = 0, self.jumps.size - 1
        while low < high:
            middle = (low + high) >> 1
            if self.jumps[middle] > ensemble.time[0] + margin:
                high = middle
            else:
                low = middle + 1
        reach = self.jumps[low] - ensemble.time[0]
        return reach if reach < span - margin else span


@inline
def _moment(ensemble: Ensemble, span: float) -> float:
    """Next to nothing of this span, but more than the rounding of the time."""
    return 1e-12 * span + 4e-16 * abs(ensemble.time[0])


def make_drift(call: Call, forcing: Forcing, ensemble: Ensemble, jumps: Floats) -> Drift:
    rows, width = ensemble.state.shape
    scratch = aligned(len(forcing.rows), width), np.zeros(rows, bool), np.zeros(1)
    return Drift(call, forcing, *scratch, jumps)
