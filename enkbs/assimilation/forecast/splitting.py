"""Strang splitting: integrate the drift, add an increment of noise, integrate the drift, …

Where one increment is not enough, they come in pairs, at the two Gauss points of each double step,
which squares the error.
"""

import math
from typing import NamedTuple

from enkbs.assimilation.algebra.ensemble import Ensemble
from enkbs.assimilation.analysis.interface import Analysis
from enkbs.assimilation.forecast.drift import Drift
from enkbs.assimilation.forecast.interface import Flow
from enkbs.assimilation.forecast.noise import Noise
from enkbs.assimilation.forecast.splitting_error import (
    SplittingError,
    splitting_error,
)
from enkbs.assimilation.smoother.interface import Regression
from enkbs.base.arrays import Floats
from enkbs.kernels.interrupts import Watch
from enkbs.kernels.jit import inline
from enkbs.kernels.parts import part

_GAUSS = 1 / math.sqrt(3)


@part
class Splitting(NamedTuple):
    drift: Drift
    noise: Noise
    flow: Flow
    rate: Floats  # the flow's
    error: SplittingError
    reviewed: bool  # whether the error is estimated, which retraced steps do not need

    @inline
    def cross(
        self, watch: Watch, ensemble: Ensemble, regression: Regression, span: float, steps: int
    ) -> bool:
        drift, noise, flow, error = self.drift, self.noise, self.flow, self.error
        step = span / max(steps, 1)
        at_a_row = drift.follows_analysis(ensemble)
        error.restart(ensemble)
        for number in range(steps + 1):
            drift.now(ensemble, ensemble.state, self.rate)
            if number > 0 and self.reviewed:
                error.after_increment(ensemble, noise, self.rate, step)
            length = step * drift_span(number, steps)
            if not flow.advance(watch, drift, ensemble, length):
                return False
            if noise.amplitudes.refresh(ensemble, 0.0) and self.reviewed:
                error.after_drift(ensemble, length, step, number, steps)
            if number < steps:
                if self.reviewed:
                    error.before_increment(drift, ensemble)
                noise.add(watch, ensemble, regression, step, at_a_row and number == 0)
        return not watch.interrupted(ensemble.state.size)

    @inline
    def review(
        self, ensemble: Ensemble, analysis: Analysis, span: float, steps: int
    ) -> tuple[float, float]:
        return self.error.review(ensemble, analysis, span, steps)

    def along(self, flow: Flow) -> "Splitting":
        return self._replace(flow=flow, reviewed=False)


@inline
def drift_span(number: int, steps: int) -> float:
    """Return the time before this increment, or after the last one, in steps."""
    at_an_end = number == 0 or number == steps
    if steps == 0:
        return 1.0
    if steps & 1:
        return 0.5 if at_an_end else 1.0
    if number & 1:
        return 2 * _GAUSS
    return 1 - _GAUSS if at_an_end else 2 - 2 * _GAUSS


def splitting(
    ensemble: Ensemble, drift: Drift, noise: Noise, flow: Flow, tolerance: float
) -> Splitting:
    error = splitting_error(ensemble, noise, tolerance)
    return Splitting(drift, noise, flow, flow.rate, error, reviewed=True)
