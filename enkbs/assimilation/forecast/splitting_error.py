"""The share of a variance that splitting misses.

Noise that comes in one increment misses the variance D²/3, where D is what the drift makes of it in
half a step. That is set against the variance that the noise adds over the whole interval, plus what
the sharpest sensor could leave of the rest.
"""

import math
from typing import NamedTuple

import numpy as np

from enkbs.assimilation.algebra.ensemble import ROUNDING, Ensemble
from enkbs.assimilation.analysis.interface import Analysis
from enkbs.assimilation.forecast.drift import Drift
from enkbs.assimilation.forecast.noise import Noise
from enkbs.base.arrays import Floats
from enkbs.kernels.jit import inline
from enkbs.kernels.parts import part
from enkbs.kernels.rows import aligned, dot_pairs, largest
from enkbs.kernels.simd import (
    LANES,
    fma,
    if_positive,
    load,
    load_four,
    padded,
    splat,
    store,
    store_four,
)

_RECALLED = 16  # the last steps of an interval, which stand for the rest
_PAIRED = 10.0  # pairs miss about this times the square of what single increments would


@part
class SplittingError(NamedTuple):
    tolerance: float
    own: float  # the share of each variable's noise that no other's can cancel
    response: Floats  # the drift before the last increment, and then D
    missed: Floats  # by variable, the variance that single increments would miss
    misread: Floats  # the same for a noise that changes within a step
    added: Floats  # the variance that such a noise has added, which fades as `misread` does
    intensity: Floats  # when it was last read
    slope: Floats  # of the intensity in time, between the last two increments

    @inline
    def restart(self, ensemble: Ensemble) -> None:
        for i in range(0, ensemble.variables, LANES):
            store_four(self.missed, i, 0.0)
            store_four(self.misread, i, 0.0)
            store_four(self.added, i, 0.0)
            store_four(self.intensity, i, load_four(ensemble.intensity, i))

    @inline
    def before_increment(self, drift: Drift, ensemble: Ensemble) -> None:
        drift.now(ensemble, ensemble.state, self.response)

    @inline
    def after_increment(self, ensemble: Ensemble, noise: Noise, rate: Floats, step: float) -> None:
        """Find D from the `rate` now."""
        response = self.response
        for p in range(0, response.size, LANES):
            store(response, 0, p, step / 2 * (load(rate, 0, p) - load(response, 0, p)))
        last = ensemble.variables - 1
        for i in range(0, ensemble.variables, LANES):
            four = i, min(i + 1, last), min(i + 2, last), min(i + 3, last)
            missed = dot_pairs(response, four, response, four) * (1 / (3 * response.shape[1]))
            store_four(self.missed, i, fma(1 - 1 / _RECALLED, load_four(self.missed, i), missed))
            store_four(self.misread, i, (1 - 1 / _RECALLED**2) * load_four(self.misread, i))
        if noise.amplitudes.refresh(ensemble, 0.0):
            for i in range(ensemble.variables):
                self.added[i] = (1 - 1 / _RECALLED**2) * self.added[i] + step * self.intensity[i]
                self.misread[i] += step / 2 * abs(ensemble.intensity[i] - self.intensity[i])
                self.intensity[i] = ensemble.intensity[i]

    @inline
    def after_drift(
        self, ensemble: Ensemble, length: float, step: float, number: int, steps: int
    ) -> None:
        """Count the midpoint rule's error for an intensity that changed over the last `length`.

        That error shows in the slope at the two ends, and in any change of the slope between them.
        """
        for i in range(ensemble.variables):
            change = ensemble.intensity[i] - self.intensity[i]
            if number == 0 or number == steps:
                self.misread[i] += step / 6 * abs(change)
            if number > 0:
                self.misread[i] += step * step / 24 * abs(change / length - self.slope[i])
            self.slope[i] = change / length
            self.intensity[i] = ensemble.intensity[i]

    @inline
    def review(
        self, ensemble: Ensemble, analysis: Analysis, interval: float, steps: int
    ) -> tuple[float, float]:
        single, varying = self._shares_missed(ensemble, analysis, interval, steps)
        needed = steps * math.sqrt(single / self.tolerance)
        if needed > 1:
            needed = max(steps * math.sqrt(single / math.sqrt(self.tolerance / _PAIRED)), 1.01)
        needed = max(needed, steps * varying / self.tolerance)
        return needed, max(single if steps & 1 else _PAIRED * single**2, varying)

    @inline
    def _shares_missed(
        self, ensemble: Ensemble, analysis: Analysis, interval: float, steps: int
    ) -> tuple[float, float]:
        """Return the largest share of a variance that single increments miss, and the largest that
        is missed because the noise changes."""
        left, shifted = analysis.sensitivity(ensemble, self.response, self.own * interval)
        # An increment's D grows by 2D a step, so the noise has added 4 D² steps³ / 3 by this way.
        growth = 4.0 * steps * steps * steps / min(steps, _RECALLED)
        # A difference of variables can be far sharper than either, so each prediction counts too.
        predicted = min(steps, _RECALLED) * shifted / 3
        singles = splat(max(0.0, predicted / min(growth * predicted + left, 1.0)))
        varyings = splat(0.0)
        # Of a delay's memory only the mean over the lag counts, since the rest is fine detail.
        for n in range(0, len(ensemble.memories), 2):
            last = ensemble.memories[n + 1]
            stop = self.missed.size if last + 1 == ensemble.variables else last + 1  # with padding
            for i in range(ensemble.memories[n] + 1, stop):
                self.missed[i] = 0.0
        for i in range(0, ensemble.variables, LANES):
            variance = load_four(ensemble.variance, i)
            missed = load_four(self.missed, i)
            added = load_four(ensemble.intensity, i) * interval
            whole = variance + added * (1.0 / steps)
            scale = min(self.own * added + growth * missed + left * variance, whole)
            singles = max(singles, if_positive(variance, missed / scale))
            # Just before a sharp observation, the smoother's variance is little but this noise.
            scale = min(load_four(self.added, i) + left * variance, whole)
            # Noise that is lost in the members' rounding gives them no variance to compare with.
            rounding = ROUNDING * load_four(ensemble.means, i)
            share = load_four(self.misread, i) / max(scale, rounding * rounding)
            varyings = max(varyings, if_positive(scale, share))
        return largest(singles), largest(varyings)


def splitting_error(ensemble: Ensemble, noise: Noise, tolerance: float) -> SplittingError:
    scratch = aligned(*ensemble.state.shape), *np.zeros((5, padded(ensemble.variables)))
    return SplittingError(tolerance, noise.amplitudes.own_share(), *scratch)
