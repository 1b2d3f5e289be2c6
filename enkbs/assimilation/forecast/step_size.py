"""Integrate the drift in steps whose size follows their estimated error."""

import math
from typing import NamedTuple

from enkbs.assimilation.algebra.ensemble import ROUNDING, Ensemble
from enkbs.assimilation.forecast.drift import Drift
from enkbs.assimilation.forecast.error_norm import ErrorNorm
from enkbs.assimilation.forecast.interface import Integrator
from enkbs.base.arrays import Floats, Integers
from enkbs.kernels.interrupts import Watch
from enkbs.kernels.jit import inline, routine
from enkbs.kernels.parts import part
from enkbs.kernels.rows import add, copy_all, dot, scale

_TINY = 1e-7  # of the interval; after so many steps as short as this, it is hopeless:
_MOST_TINY = 10**5
_FORCED = 1e-5  # of the span: the shortest step from then on
_NEGLIGIBLE = 1e-2  # of a variable's value, for the sum of the sizes of those steps' errors
_OF_PEAK = 1e-8  # likewise, of its largest value in the interval, if it has come to 0 since


@part
class StepSizeControl(NamedTuple):
    integrator: Integrator
    order: int  # of the integrator's error estimate
    norm: ErrorNorm
    proposal: Floats  # one number: the size of the next step, which lasts across intervals
    longest: float  # step, however small the error
    sizes: Floats  # of the steps in turn, as far as there is room
    taken: Integers  # one number
    limit: int  # a run that would take more of them fails
    tried: Integers  # steps of the integrator, and the number at which Python wants to look
    rate: Floats
    new: Floats
    error: Floats
    forced_error: Floats  # by variable
    peak: Floats  # by variable, the largest size of the first member between steps of the interval

    @inline
    def begin(self, ensemble: Ensemble, drift: Drift, k: int) -> None:
        forcing = drift.forcing
        elapsed = forcing.time[k] - forcing.origin
        self.norm.begin(ensemble, drift.interval[0], elapsed, forcing.before + k)
        for i in range(ensemble.variables):
            self.peak[i] = 0.0

    @inline
    def advance(self, watch: Watch, drift: Drift, ensemble: Ensemble, span: float) -> bool:
        """Where a variable leaves rest or comes to it, its drift may be no larger than its own
        rounding, as in 1 − cos(t) near t = 0. No step then meets a relative tolerance. So once
        tiny steps have proved hopeless, longer ones are forced. They stand only if the sum of
        their errors is negligible beside the values that the variables reach.
        """
        interval = drift.interval[0]
        shortest = self.norm.floors.step * interval
        forced_step = _FORCED * span
        tiny = 0
        while self.taken[0] < self.limit:
            self.tried[0] += 1
            if self.tried[0] == self.tried[1]:
                watch.call_back()
            wanted = min(self.proposal[0], self.longest)
            h = unrounded = span / math.ceil(span / max(wanted, shortest))
            is_shortest = h <= shortest
            if h < min(_TINY * interval, span / 2):
                h = _exactly_added(h, ensemble.time[0])
            self.integrator.step(drift, ensemble, h, self.rate, self.new)
            self.integrator.error(drift, ensemble, h, self.rate, self.error)
            self.norm.remeasure(ensemble, self.new)
            error = self.norm.of(ensemble, self.new, self.error, h, interval)
            if error >= 0.5 or h < span:
                # A rejected step that was rounded up could otherwise be rounded to itself again.
                self.proposal[0] = _resized(min(h, unrounded), error, self.order)
            forced = tiny > _MOST_TINY and error > 1 and wanted <= shortest
            if forced and error == math.inf:
                break
            if watch.interrupted(self.new.size) or (is_shortest and error == math.inf):
                return False
            if forced:
                self._add_forced_error(ensemble)
            if error <= 1 or is_shortest or forced:
                accept(ensemble, h, self.new)
                self._record(h)
                span -= h
                if span <= 0:
                    if tiny <= _MOST_TINY or self._forced_steps_stand(drift, ensemble):
                        return True
                    break
                for i in range(ensemble.variables):
                    self.peak[i] = max(self.peak[i], abs(ensemble.state[i, 0]))
                drift.now(ensemble, ensemble.state, self.rate)
            if h < _TINY * interval:
                tiny += 1
            if tiny == _MOST_TINY:
                tiny, shortest = tiny + 1, forced_step
                for i in range(ensemble.variables):
                    self.forced_error[i] = 0.0
        self.taken[0] = self.limit
        return False

    @inline
    def _add_forced_error(self, ensemble: Ensemble) -> None:
        for i in range(ensemble.variables):
            self.forced_error[i] += math.sqrt(dot(self.error, i, self.error, i))

    @routine
    def _forced_steps_stand(self, drift: Drift, ensemble: Ensemble) -> bool:
        """Check that the forced steps' errors are negligible, or that rounding accounts for
        them."""
        state, left = ensemble.state, self.forced_error
        drift.now(ensemble, state, self.rate)
        for j in range(ensemble.variables):
            copy_all(self.new, state)
            scale(self.new, j, 1 + ROUNDING)
            drift.now(ensemble, self.new, self.error)
            for i in range(ensemble.variables):
                add(self.error, i, -1.0, self.rate, i)
                left[i] -= drift.interval[0] * math.sqrt(dot(self.error, i, self.error, i))
        for i in range(ensemble.variables):
            allowed = _NEGLIGIBLE * math.sqrt(dot(state, i, state, i)) + _OF_PEAK * self.peak[i]
            if not left[i] <= allowed:
                return False
        return True

    @inline
    def _record(self, size: float) -> None:
        if self.taken[0] < self.sizes.size:
            self.sizes[self.taken[0]] = size
        self.taken[0] += 1


@inline
def _exactly_added(h: float, time: float) -> float:
    """Return the nearest step that the time can take, since rounding would add up over many."""
    rounded = (time + h) - time
    return rounded if 0 < rounded < 2 * h else h


@inline
def _resized(h: float, error: float, order: int) -> float:
    """Return the next step by the usual rule, with a margin and with limits on the change."""
    return h * min(max(0.9 * error ** (-1 / order), 0.2), 5.0)


@inline
def accept(ensemble: Ensemble, h: float, new: Floats) -> None:
    copy_all(ensemble.state, new)
    ensemble.confine(ensemble.state)
    ensemble.time[0] += h
