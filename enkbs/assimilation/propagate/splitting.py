"""Strang splitting: integrate the drift, add an increment of noise, integrate the drift, …"""

import sys
from typing import NamedTuple

import numpy as np

from enkbs.assimilation.algebra.ensemble import Ensemble
from enkbs.assimilation.problem.problem import Problem
from enkbs.assimilation.propagate.drift import Drift
from enkbs.assimilation.propagate.error_norm import ErrorNorm
from enkbs.assimilation.propagate.failures import drift_failure, too_many_steps
from enkbs.assimilation.propagate.interface import Integrator, Lagging, Sensitive
from enkbs.assimilation.propagate.kutta import kutta3
from enkbs.assimilation.propagate.noise import Noise
from enkbs.assimilation.propagate.noise_steps import MAX_STEPS, NoiseStepControl, drift_span
from enkbs.assimilation.propagate.step_size import StepSizeControl, accept
from enkbs.base.arrays import Floats, Integers
from enkbs.errors import EnkbsError
from enkbs.kernels.interrupts import Watch
from enkbs.kernels.jit import inline
from enkbs.kernels.parts import part
from enkbs.kernels.rows import aligned, copy_all
from enkbs.kernels.simd import padded

_FIRST_STEPS = 13  # a prime, so that they are unlikely to fall in with a period of the drift


class Schedule(NamedTuple):
    """The steps that a run took."""

    increments: Integers  # of noise, in the interval before each time
    sizes: Floats  # of the drift's steps, in turn


@part
class AdaptiveSplitting(NamedTuple):
    """It chooses its steps, and crosses an interval again if the noise needed more of them."""

    drift: Drift
    noise: Noise
    flow: StepSizeControl
    control: NoiseStepControl
    increments: Integers
    memory: Floats  # what the two controls keep from one time to the next
    start: Floats  # the members at the start of the interval
    start_deferred: Floats

    @inline
    def advance(
        self, watch: Watch, ensemble: Ensemble, observer: Sensitive, regression: Lagging, k: int
    ) -> bool:
        time = self.drift.forcing.time
        interval = self.drift.begin(ensemble, k)
        self.noise.begin(ensemble, time, k)
        self.flow.norm.begin(ensemble, interval, time[k] - time[0])
        copy_all(self.start, ensemble.state)
        for i in range(ensemble.variables):
            self.start_deferred[i] = ensemble.deferred[i]
        taken = self.flow.taken[0]

        steps = self.control.count(interval)
        while steps <= MAX_STEPS:
            self.increments[k] = steps
            if not self._cross(watch, ensemble, regression, interval, steps, k):
                return False
            self.drift.forcing.impose(ensemble, k)
            ensemble.measure()
            steps = self.control.review(ensemble, observer, interval, steps, k)
            if steps == self.increments[k]:
                return True
            copy_all(ensemble.state, self.start)
            for i in range(ensemble.variables):
                ensemble.deferred[i] = self.start_deferred[i]
            self.flow.taken[0] = taken
            self.noise.begin(ensemble, time, k)
        self.flow.taken[0] = self.flow.limit
        return False

    @inline
    def _cross(
        self,
        watch: Watch,
        ensemble: Ensemble,
        regression: Lagging,
        interval: float,
        steps: int,
        k: int,
    ) -> bool:
        drift, noise, flow, control = self.drift, self.noise, self.flow, self.control
        step = interval / max(steps, 1)
        regression.restart(ensemble)
        control.restart(ensemble)
        for number in range(steps + 1):
            drift.now(ensemble, interval, flow.rate)
            if number > 0:
                control.note_response(ensemble, flow.rate, step)
                if noise.amplitudes.refresh(ensemble):
                    control.note_intensity(ensemble, step / 2)
            span = step * drift_span(number, steps)
            # The cheap step is judged by the spreads at the start, which a long interval outdates.
            done = steps <= 2 and flow.try_cheaply(drift, ensemble, span, interval, k)
            if not (done or flow.integrate(watch, drift, ensemble, span, interval, k)):
                return False
            if noise.amplitudes.refresh(ensemble):
                # At the interval's two ends, this is the error of the midpoint rule for the noise.
                at_an_end = number == 0 or number == steps
                control.note_intensity(ensemble, step / 6 if at_an_end else 0.0)
            if number < steps:
                drift.now(ensemble, interval, control.response)
                noise.add(watch, drift, ensemble, regression, step, number)
        return not watch.interrupted(ensemble.state.size)

    def lasting(self) -> Floats:
        return self.memory

    def schedule(self) -> Schedule:
        return Schedule(self.increments, self.flow.sizes[: self.flow.taken[0]].copy())

    def explain(self, problem: Problem, ensemble: Ensemble, k: int) -> EnkbsError:
        if self.flow.taken[0] == self.flow.limit:
            return too_many_steps(problem, k)
        return drift_failure(problem.model, ensemble, float(self.flow.proposal[0]))


def adaptive_splitting(
    ensemble: Ensemble,
    drift: Drift,
    noise: Noise,
    integrator: Integrator,
    substeps: int | None,
    tolerance: float,
    room: int | None,
) -> AdaptiveSplitting:
    """With `room`, it records so many steps of the drift, all by the integrator, or fails."""
    time = drift.forcing.time
    size = padded(ensemble.variables)
    first = (time[1] - time[0]) / _FIRST_STEPS
    memory = np.append([first, first, 0.0 if room else first], np.zeros(size))
    rate, new, error, start, response = aligned(5, *ensemble.state.shape)
    flow = StepSizeControl(
        integrator=integrator,
        cheap=kutta3(*ensemble.state.shape),
        norm=ErrorNorm(memory[3:], np.zeros(size), np.zeros(size)),
        proposal=memory[1:3],
        sizes=np.empty(room or 0),
        taken=np.zeros(1, np.int64),
        limit=room or sys.maxsize,
        rate=rate,
        new=new,
        error=error,
    )
    fewest, most = (substeps or 1, substeps or 2 * MAX_STEPS) if noise.noisy.size else (0, 0)
    missed, misread, intensity = np.zeros((3, size))
    control = NoiseStepControl(
        fewest=fewest,
        most=most,
        longest=noise.deferral.horizon,
        tolerance=tolerance,
        own=noise.amplitudes.own_share(),
        proposal=memory[:1],
        errors=np.zeros(len(time)),
        response=response,
        missed=missed,
        misread=misread,
        intensity=intensity,
    )
    increments = np.zeros(len(time), np.int64)
    return AdaptiveSplitting(drift, noise, flow, control, increments, memory, start, np.zeros(size))


@part
class FixedSplitting(NamedTuple):
    """It takes the steps of a schedule, so the result is a smooth function of the parameters."""

    drift: Drift
    noise: Noise
    integrator: Integrator
    schedule: Schedule
    taken: Floats  # one number: how many of its sizes
    rate: Floats
    new: Floats

    @inline
    def advance(
        self, watch: Watch, ensemble: Ensemble, observer: Sensitive, regression: Lagging, k: int
    ) -> bool:
        drift = self.drift
        interval = drift.begin(ensemble, k)
        steps = self.schedule.increments[k]
        step = interval / max(steps, 1)
        self.noise.begin(ensemble, drift.forcing.time, k)
        regression.restart(ensemble)
        for number in range(steps + 1):
            span = step * drift_span(number, steps)
            while span > 0:
                h = self.schedule.sizes[int(self.taken[0])]
                drift.now(ensemble, interval, self.rate)
                self.integrator.step(drift, ensemble, h, self.rate, self.new)
                accept(ensemble, h, self.new)
                self.taken[0] += 1
                span -= h
                if watch.interrupted(self.new.size):
                    return False
            self.noise.amplitudes.refresh(ensemble)
            if number < steps:
                self.noise.add(watch, drift, ensemble, regression, step, number)
        drift.forcing.impose(ensemble, k)
        return ensemble.measure()

    def lasting(self) -> Floats:
        return self.taken

    def explain(self, problem: Problem, ensemble: Ensemble, k: int) -> EnkbsError:
        return drift_failure(problem.model, ensemble, 0.0)


def fixed_splitting(
    ensemble: Ensemble, drift: Drift, noise: Noise, integrator: Integrator, schedule: Schedule
) -> FixedSplitting:
    scratch = aligned(2, *ensemble.state.shape)
    return FixedSplitting(drift, noise, integrator, schedule, np.zeros(1), *scratch)
