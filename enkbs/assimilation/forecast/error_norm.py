"""The error of a step of the drift, against the share of each variable's spread that is allowed.

Errors add up until noise, or an update, makes the filter forget them. So each variable has a
memory, a time over which the errors together may reach a fixed share.
"""

import math
from typing import NamedTuple

from enkbs.assimilation.algebra.ensemble import Ensemble
from enkbs.base.arrays import Floats
from enkbs.kernels.centring import variances
from enkbs.kernels.jit import inline, routine
from enkbs.kernels.parts import part
from enkbs.kernels.rows import dot_pairs, largest
from enkbs.kernels.simd import LANES, fma, if_positive, load_four, pack, splat, store_four, total

# Shares of a spread. An estimate is at least ten times the error of the step that is taken.
_OVER_MEMORY = 0.1
_MOST = 2e-3  # in one step
_NARROWING = 100  # how much a variable that has forgotten nothing yet may still narrow
_OF_MEMORY = 1e-7  # of the size of a delay's memory
_OF_MOVE = 1e-7  # of the distance moved, for a variable that has no spread


class Floors(NamedTuple):
    """These errors are allowed, however short the step."""

    of_value: float
    of_spread: float  # or a jump in the drift could never be crossed
    step: float  # as a share of the interval; one so short is taken whatever its error


EXPLICIT = Floors(1e-14, 1e-6, 1e-12)
# Large terms cancel in a stiff drift, and its short steps cross transients that are soon forgotten.
STIFF = Floors(1e-8, 1e-4, 1e-18)


@part
class ErrorNorm(NamedTuple):
    floors: Floors
    careful: int  # first intervals, in which it is stricter
    intensity: Floats  # by variable, the variance that noise is sure to add in unit time
    memory: Floats  # by variable; it lasts from one time to the next
    tolerance: Floats  # the share that is allowed in unit time
    variance: Floats
    strictness: Floats  # one number
    pooled_size: Floats  # by variable, the sum of squares of the delay's memory that it is in, or 0

    @inline
    def begin(self, ensemble: Ensemble, interval: float, elapsed: float, k: int) -> None:
        """Set the tolerances for the k-th interval, which ends this long after the start."""
        self.strictness[0] = 1.0 / (1 << max(self.careful - k, 0))
        narrowing = _NARROWING / elapsed**2
        for i in range(0, ensemble.variables, LANES):
            variance = load_four(ensemble.variance, i)
            old = min(1.0, variance / (variance + load_four(self.intensity, i) * interval))
            memory = load_four(self.memory, i) * load_four(ensemble.retained, i) * old + interval
            store_four(self.memory, i, memory)
            allowed = _OVER_MEMORY / (memory * (1 + narrowing * memory * memory))
            store_four(self.tolerance, i, allowed)
            store_four(self.variance, i, variance)

    @inline
    def remeasure(self, ensemble: Ensemble, state: Floats) -> None:
        """Take the spreads from these members, instead of those at the start of the interval.

        The variables of a delay's memory count only by their sum. So each is judged by the size and
        the spread of them all, and not by its own, which may be a millionth of that.
        """
        variances(state, ensemble.variables, self.variance)
        for n in range(0, len(ensemble.memories), 2):
            first, stop = ensemble.memories[n], ensemble.memories[n + 1] + 1
            variance = size = 0.0
            for i in range(first, stop):
                variance += self.variance[i]
                size += state[i, 0] ** 2
            for i in range(first, stop):
                self.variance[i], self.pooled_size[i] = variance, size

    @routine
    def of(
        self, ensemble: Ensemble, new: Floats, error: Floats, h: float, interval: float
    ) -> float:
        """Return the largest ratio of a variable's RMS error to the error that is allowed."""
        old = ensemble.state
        last = ensemble.variables - 1
        strictness = self.strictness[0]
        rounding, least = self.floors.of_value, self.floors.of_spread
        worst = check = splat(0.0)
        for i in range(0, ensemble.variables, LANES):
            a, b, c, d = four = i, min(i + 1, last), min(i + 2, last), min(i + 3, last)
            value = pack(new[a, 0], new[b, 0], new[c, 0], new[d, 0])
            move = _OF_MOVE * (value - pack(old[a, 0], old[b, 0], old[c, 0], old[d, 0]))
            noise = load_four(self.intensity, i)
            variance = fma(noise, interval, load_four(self.variance, i))
            share = max(min(load_four(self.tolerance, i) * h, _MOST), least) * strictness
            allowed = share * share * variance + move * move + rounding**2 * value * value
            allowed = fma(_OF_MEMORY**2, load_four(self.pooled_size, i), allowed)
            squares = dot_pairs(error, four, error, four)
            is_variable = ensemble.variables - (pack(0, 1, 2, 3) + i)
            worst = max(worst, if_positive(is_variable, squares / (allowed + 1e-300)))
            check = check + squares + allowed
        return math.sqrt(largest(worst) / new.shape[1]) if math.isfinite(total(check)) else math.inf
