"""Local linearisation, for a stiff model: integrate the drift, then add what the noise has become.

Splitting would need steps shorter than the fastest time scale. These need only be so short that
the drift is nearly linear over the distance that the noise moves, so a linear model takes just one.
"""

import math
from typing import NamedTuple

import numpy as np

from enkbs.assimilation.algebra.ensemble import Ensemble
from enkbs.assimilation.analysis.interface import Analysis
from enkbs.assimilation.forecast.drift import Drift
from enkbs.assimilation.forecast.interface import Flow
from enkbs.assimilation.forecast.linear_noise import LinearNoise, linear_noise
from enkbs.assimilation.forecast.noise import Noise
from enkbs.assimilation.forecast.remainder import Remainder, blank_remainder
from enkbs.assimilation.forecast.step_size import StepSizeControl
from enkbs.assimilation.smoother.interface import Regression
from enkbs.base.arrays import Floats
from enkbs.kernels.centring import variances
from enkbs.kernels.interrupts import Watch
from enkbs.kernels.jit import inline, routine
from enkbs.kernels.parts import part
from enkbs.kernels.rows import add_scaled, aligned, dot, repad


@part
class Linearised(NamedTuple):
    drift: Drift
    noise: Noise
    flow: Flow
    rate: Floats  # the flow's
    linear: LinearNoise
    remainder: Remainder
    tolerance: float
    lasting_noise: Floats  # the `intensity` of the flow's error norm, which this keeps up to date
    increment: Floats  # like the state
    variance: Floats  # by variable
    intensities: Floats  # (2, variable): of the noise, at the start of the step and in its middle

    @inline
    def cross(
        self, watch: Watch, ensemble: Ensemble, regression: Regression, span: float, steps: int
    ) -> bool:
        drift, noise, flow = self.drift, self.noise, self.flow
        self.remainder.restart(ensemble, ensemble.time[0] == drift.interval[1])
        # A fast variable is whatever the last step makes it, so that one is short.
        last = span / max(steps * steps, 1)
        # The flow is called in one place, so that it is compiled once.
        for half in range(max(2 * steps, 1)):
            h = last if half >> 1 >= steps - 1 else (span - last) / (steps - 1)
            drift.now(ensemble, ensemble.state, self.rate)
            if half & 1:
                self._read_noise(ensemble, h)
                noise.draw(watch, ensemble, regression, ensemble.variables, False)
                self.linear.prepare(watch, drift, ensemble, noise, h, self.rate)
            if not flow.advance(watch, drift, ensemble, h / 2 if steps else h):
                return False
            if half & 1:
                self._add_noise(watch, ensemble, regression, h)
        return not watch.interrupted(ensemble.state.size)

    @inline
    def review(
        self, ensemble: Ensemble, analysis: Analysis, span: float, steps: int
    ) -> tuple[float, float]:
        left, predicted = analysis.sensitivity(ensemble, self.remainder.whole, 0.0)
        share = max(self.remainder.share(ensemble, left), predicted)
        return steps * math.sqrt(share / self.tolerance), share

    @routine
    def _add_noise(
        self, watch: Watch, ensemble: Ensemble, regression: Regression, h: float
    ) -> None:
        linear, increment = self.linear, self.increment
        state, size = ensemble.state, ensemble.variables
        self.noise.draw(watch, ensemble, regression, size, True)
        linear.increment(self.noise, increment, size)
        for i in range(size):
            repad(increment, i, ensemble.members)
            added = dot(increment, i, increment, i) / increment.shape[1]
            self.lasting_noise[i] = added / self.drift.interval[0]
        self.remainder.measure(self.drift, ensemble, linear, increment, h)
        add_scaled(state, state, 1.0, increment)
        add_scaled(state, state, 1.0, linear.shift)
        ensemble.confine(state)
        variances(state, size, self.variance)
        self.remainder.note(linear, increment, h, self.variance, self._change_in_noise(ensemble))

    @inline
    def _read_noise(self, ensemble: Ensemble, h: float) -> None:
        """Read it in the middle of a step, and for the same members at the step's start."""
        for stage in range(2):
            self.noise.amplitudes.refresh(ensemble, (stage - 1) * h / 2)
            for i in range(ensemble.variables):
                self.intensities[stage, i] = ensemble.intensity[i]

    @inline
    def _change_in_noise(self, ensemble: Ensemble) -> tuple[float, float]:
        """Read it again. Return the largest relative first and second difference in the step."""
        self.noise.amplitudes.refresh(ensemble, 0.0)
        slope = bend = 0.0
        for i in range(ensemble.variables):
            first, halfway = self.intensities[0, i], self.intensities[1, i]
            last = ensemble.intensity[i]
            for end in (first, last):
                if end + halfway > 0:
                    slope = max(slope, abs(end - halfway) / (end + halfway))
            if first + last + halfway > 0:
                bend = max(bend, abs(first + last - 2 * halfway) / (first + last + 2 * halfway))
        return slope, bend

    def along(self, flow: Flow) -> "Linearised":
        return self._replace(flow=flow)


def linearised(
    ensemble: Ensemble, drift: Drift, noise: Noise, flow: StepSizeControl, tolerance: float
) -> Linearised:
    rows, width = ensemble.state.shape
    parts = linear_noise(rows if noise.noisy.size else 0, width), blank_remainder(ensemble)
    scratch = aligned(rows, width), np.zeros(ensemble.variables), np.zeros((2, ensemble.variables))
    return Linearised(
        drift, noise, flow, flow.rate, *parts, tolerance, flow.norm.intensity, *scratch
    )
