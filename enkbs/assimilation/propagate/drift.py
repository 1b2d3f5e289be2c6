"""The drift, with the inputs, which are rows of the state that follow the record."""

from typing import NamedTuple

import numpy as np

from enkbs.assimilation.algebra.ensemble import Ensemble
from enkbs.assimilation.problem.problem import Problem
from enkbs.base.arrays import Flags, Floats, Integers
from enkbs.kernels.jit import inline
from enkbs.kernels.parts import part
from enkbs.kernels.rows import add, aligned, copy, fill, scale
from enkbs.models.fields import Call, evaluate


@part
class Forcing(NamedTuple):
    """The record's times, and its inputs with their rows of the state."""

    time: Floats
    rows: Integers
    values: Floats  # (time, input)
    held: Flags  # whether the row keeps its value between two times, instead of moving linearly
    origin: float  # the first time of all, which is earlier if the run is resumed
    before: int  # the intervals since then

    @inline
    def impose(self, ensemble: Ensemble, k: int) -> None:
        """Give the members exactly the time k, and the inputs then."""
        ensemble.time[0] = self.time[k]
        for g in range(self.rows.size):
            fill(ensemble.state, self.rows[g], self.values[k, g])


def read_forcing(problem: Problem) -> Forcing:
    model = problem.model
    assert problem.roles.effects == problem.roles.observed, "this scheme conditions by copies"
    rows = model.size + np.arange(len(model.inputs), dtype=np.uint32)
    held = np.array([kind == "hold" for kind in model.inputs.values()], bool)
    past = (problem.past.origin, problem.past.intervals) if problem.past else (problem.time[0], 0)
    return Forcing(problem.time, rows, np.ascontiguousarray(problem.inputs), held, *past)


@part
class Drift(NamedTuple):
    call: Call
    forcing: Forcing
    slopes: Floats  # of the inputs
    interval: Floats  # one number: its length
    jumps: Floats  # the times at which the drift jumps, in order, and then infinity

    @inline
    def begin(self, ensemble: Ensemble, k: int) -> float:
        """Give each input the slope that takes it to time k. Return the interval."""
        forcing = self.forcing
        interval = self.interval[0] = forcing.time[k] - forcing.time[k - 1]
        for g in range(forcing.rows.size):
            target = forcing.values[k, g]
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
    scratch = aligned(len(forcing.rows), ensemble.state.shape[1]), np.zeros(1)
    return Drift(call, forcing, *scratch, jumps)
