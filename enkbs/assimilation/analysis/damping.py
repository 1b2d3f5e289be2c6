"""A smaller gain for an exact observation, for as long as its innovations are biased.

With few members, some neighbours can lock onto the wrong state. Their innovations are then so large
that chance correlations drag others after them, and the error travels.
"""

import math
from typing import NamedTuple

from enkbs.base.arrays import Floats
from enkbs.kernels.jit import inline
from enkbs.kernels.parts import part

_MEMORY = 4.0  # in the times over which a sensor corrects the filter
_TOLERATED = 2.0  # standard deviations


@part
class Damping(NamedTuple):
    strength: float
    bias: Floats  # by variable, a sum of recent innovations that is standard normal on track

    @inline
    def factor(self, i: int, innovation: float, removed: float) -> float:
        """Return the factor on the gain of variable i, given its standardised innovation and the
        share of its variance that the update removes."""
        keep = 1.0 - removed / _MEMORY
        self.bias[i] = keep * self.bias[i] + math.sqrt(1.0 - keep * keep) * innovation
        return 1.0 / (1.0 + self.strength * max(self.bias[i] ** 2 - _TOLERATED**2, 0.0))
