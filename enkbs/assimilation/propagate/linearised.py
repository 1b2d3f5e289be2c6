"""Local linearisation, for a stiff model: integrate the drift, then add what the noise has become.

Splitting would need steps shorter than the fastest time scale. These need only be so short that
the drift is linear over the distance that the noise moves, so a linear model takes just one.
"""

import math
from typing import NamedTuple

import numpy as np

from enkbs.assimilation.algebra.batched import subtract_product
from enkbs.assimilation.algebra.ensemble import Ensemble
from enkbs.assimilation.propagate.drift import Drift
from enkbs.assimilation.propagate.interface import Flow, Lagging, Sensitive
from enkbs.assimilation.propagate.linear_noise import LinearNoise, linear_noise
from enkbs.assimilation.propagate.noise import Noise
from enkbs.base.arrays import Floats
from enkbs.kernels.centring import variances
from enkbs.kernels.interrupts import Watch
from enkbs.kernels.jit import inline, routine
from enkbs.kernels.parts import part
from enkbs.kernels.rows import add_scaled, aligned, dot, repad
from enkbs.kernels.simd import padded


@part
class Linearised(NamedTuple):
    drift: Drift
    noise: Noise
    flow: Flow
    linear: LinearNoise
    tolerance: float
    increment: Floats  # these two are like the state
    error: Floats  # what the drift would have made of it, beyond the linear part
    variance: Floats  # by variable, as are the rest
    intensity: Floats  # halfway through the step
    added: Floats  # the variance that the noise has added, and that is not yet forgotten
    missed: Floats  # likewise, that of the errors
    shared: Floats  # likewise, their covariance with the increments

    @inline
    def cross(
        self, watch: Watch, ensemble: Ensemble, regression: Lagging, interval: float, steps: int
    ) -> bool:
        drift, noise, flow = self.drift, self.noise, self.flow
        h = interval / max(steps, 1)
        for i in range(ensemble.variables):
            self.added[i] = self.missed[i] = self.shared[i] = 0.0
        # The flow is called in one place, so that it is compiled once.
        for half in range(max(2 * steps, 1)):
            drift.now(ensemble, ensemble.state, flow.rate)
            if half & 1:
                noise.amplitudes.refresh(ensemble)
                self.linear.prepare(watch, drift, ensemble, noise, h, flow.rate)
            if not flow.advance(watch, drift, ensemble, h / 2 if steps else h, False):
                return False
            if half & 1:
                self._add_noise(watch, ensemble, regression, h)
        return not watch.interrupted(ensemble.state.size)

    @inline
    def review(self, ensemble: Ensemble, observer: Sensitive, steps: int) -> tuple[float, float]:
        left, share = observer.sensitivity(ensemble, self.error, 0.0)
        for i in range(ensemble.variables):
            scale = min(self.added[i] + left * ensemble.variance[i], ensemble.variance[i])
            if scale > 0:
                ratio = (self.missed[i] + abs(self.shared[i])) / scale
                share = max(share, ratio if math.isfinite(ratio) else 1.0)
        # The error is of first order in a fast variable, and of second order in a slow one.
        excess = share / self.tolerance
        return steps * max(excess, math.sqrt(excess)), share

    @routine
    def _add_noise(self, watch: Watch, ensemble: Ensemble, regression: Lagging, h: float) -> None:
        drift, linear, state, error = self.drift, self.linear, ensemble.state, self.error
        sampler = self.noise.sampler
        self.noise.draw(watch, ensemble, regression, ensemble.variables, True)
        linear.increment(sampler.basis.rows, sampler.first, self.increment, ensemble.variables)
        for i in range(ensemble.variables):
            repad(self.increment, i, ensemble.members)

        drift.just_before_now(ensemble, h, linear.rate)
        add_scaled(state, state, 1.0, self.increment)
        drift.just_before_now(ensemble, h, error)
        add_scaled(error, error, -1.0, linear.rate)
        for i in range(ensemble.variables):
            for j in range(ensemble.variables):
                entry = i * len(state) + j
                subtract_product(error, i, linear.jacobian.matrix, entry, self.increment, j)
        linear.accumulate(error, h)
        add_scaled(state, state, 1.0, linear.shift)
        ensemble.confine(state)
        self._note(ensemble)

    @inline
    def _note(self, ensemble: Ensemble) -> None:
        """Add the step's errors to those before, less the share that its noise has replaced."""
        for i in range(ensemble.variables):
            self.intensity[i] = ensemble.intensity[i]
        self.noise.amplitudes.refresh(ensemble)
        misread = 0.0
        for i in range(ensemble.variables):
            both = ensemble.intensity[i] + self.intensity[i]
            if both > 0:
                misread = max(misread, abs(ensemble.intensity[i] - self.intensity[i]) / both)
        variances(ensemble.state, ensemble.variables, self.variance)
        increment, error = self.increment, self.error
        width = increment.shape[1]
        for i in range(ensemble.variables):
            added = dot(increment, i, increment, i) / width
            kept = max(1 - added / self.variance[i], 0.0) if self.variance[i] > 0 else 0.0
            self.added[i] = kept * self.added[i] + added
            missed = dot(error, i, error, i) / width + misread * added
            self.missed[i] = kept * self.missed[i] + missed
            self.shared[i] = kept * self.shared[i] + dot(error, i, increment, i) / width

    def along(self, flow: Flow) -> "Linearised":
        return self._replace(flow=flow)


def linearised(
    ensemble: Ensemble, drift: Drift, noise: Noise, flow: Flow, tolerance: float
) -> Linearised:
    rows, width = ensemble.state.shape
    linear = linear_noise(rows if noise.noisy.size else 0, width)
    scratch = *aligned(2, rows, width), *np.zeros((5, padded(ensemble.variables)))
    return Linearised(drift, noise, flow, linear, tolerance, *scratch)
