"""What the drift makes of an increment of noise beyond its linear part, and so the step's error.

The remainder's mean is added to the members, but its scatter is lost. A fast fluctuation is renewed
many times within a step, so its scatter counts only in proportion to the time that it lasts.
"""

import math
from typing import NamedTuple

import numpy as np

from enkbs.assimilation.algebra.ensemble import Ensemble
from enkbs.assimilation.forecast.drift import Drift
from enkbs.assimilation.forecast.linear_noise import LinearNoise
from enkbs.base.arrays import Floats
from enkbs.kernels.jit import inline, routine
from enkbs.kernels.parts import part
from enkbs.kernels.rows import add_scaled, aligned, copy_all, dot

_SCATTER = 0.1  # its weight: the estimate is several times too large for a fast fluctuation
# Where the noise fades to nothing, so does a fast variable's variance, and no step could follow it
# to a fixed share. So a variance is followed only down to this share of its peak in the interval.
_FADED = 1e-6


@part
class Remainder(NamedTuple):
    whole: Floats  # its effect over the step; these five are like the state
    lasting: Floats  # the part of that which the slow part of the increment makes
    slow: Floats
    trial: Floats
    rate: Floats
    added: Floats  # by variable: the variance from noise that is not yet forgotten
    peak: Floats  # the most that this has been in the interval
    missed: Floats  # by variable, the error of a variance that is not yet forgotten
    shared: Floats  # the same, from what is correlated with the increments; it has a sign
    passing: Floats  # the same in the fast modes, which the next step replaces

    @inline
    def restart(self, ensemble: Ensemble, at_a_row: bool) -> None:
        for i in range(ensemble.variables):
            self.added[i] = self.missed[i] = self.shared[i] = self.passing[i] = 0.0
            self.peak[i] = 0.0 if at_a_row else self.peak[i]

    @routine
    def measure(
        self, drift: Drift, ensemble: Ensemble, linear: LinearNoise, increment: Floats, h: float
    ) -> None:
        """Measure the remainder of an increment that is yet to be added."""
        copy_all(self.trial, ensemble.state)
        drift.now(ensemble, self.trial, self.rate)
        linear.slow_part(increment, h, self.slow)
        add_scaled(self.slow, increment, -1.0, self.slow)
        self._effect(drift, ensemble, linear, self.slow, h, self.lasting)
        self._effect(drift, ensemble, linear, increment, h, self.whole)
        add_scaled(self.lasting, self.whole, -1.0, self.lasting)

    @routine
    def note(
        self,
        linear: LinearNoise,
        increment: Floats,
        h: float,
        variance: Floats,
        change: tuple[float, float],
    ) -> None:
        """Add the step's errors to those before, less the share that its noise has replaced.

        The noise was read in the middle of the step, and `change` is the relative slope and the
        bend of its intensity. The slope matters only as far as a variable forgets within the step.
        """
        slope, bend = change
        whole, slow, fast = self.whole, self.slow, self.trial
        per_member = 1.0 / whole.shape[1]
        linear.slow_part(increment, h, self.rate)
        linear.slow_part(whole, h, slow)
        add_scaled(fast, whole, -1.0, slow)
        for i in range(self.added.size):
            added = dot(increment, i, increment, i) * per_member
            kept = max(1 - added / variance[i], 0.0) if variance[i] > 0 else 0.0
            self.added[i] = kept * self.added[i] + added
            self.peak[i] = max(self.peak[i], self.added[i])
            lasting = dot(self.rate, i, self.rate, i) * per_member
            # The second term is the sampling error of the remainder's mean.
            scatter = abs(dot(slow, i, self.lasting, i)) + dot(slow, i, slow, i) * per_member
            forgotten = max(1 - lasting / added, 0.0) if added > 0 else 0.0
            missed = _SCATTER * scatter * per_member + (bend + slope * forgotten) * lasting
            self.missed[i] = kept * self.missed[i] + missed
            self.shared[i] = kept * self.shared[i] + dot(slow, i, increment, i) * per_member
            passing = _SCATTER * dot(fast, i, fast, i) + abs(dot(fast, i, increment, i))
            surviving = min(lasting / added, 1.0) * self.passing[i] if added > 0 else 0.0
            self.passing[i] = max(surviving, passing * per_member + slope * added)

    @inline
    def share(self, ensemble: Ensemble, left: float) -> float:
        """Return the largest relative error of a variance, of which the analysis may leave only the
        share `left`."""
        worst = 0.0
        for i in range(ensemble.variables):
            scale = min(self.added[i] + left * ensemble.variance[i], ensemble.variance[i])
            scale = max(scale, _FADED * self.peak[i])
            if scale > 0:
                share = (self.missed[i] + abs(self.shared[i]) + self.passing[i]) / scale
                worst = max(worst, share if math.isfinite(share) else 1.0)
        return worst

    @routine
    def _effect(
        self,
        drift: Drift,
        ensemble: Ensemble,
        linear: LinearNoise,
        move: Floats,
        h: float,
        out: Floats,
    ) -> None:
        """Write the effect over the step of drift(x + move) − drift(x) − J·move."""
        add_scaled(self.trial, ensemble.state, 1.0, move)
        drift.now(ensemble, self.trial, out)
        add_scaled(out, out, -1.0, self.rate)
        linear.jacobian.subtract_times(move, out)
        linear.accumulate(out, h)


def blank_remainder(ensemble: Ensemble) -> Remainder:
    return Remainder(*aligned(5, *ensemble.state.shape), *np.zeros((5, ensemble.variables)))
