"""Multiplicative inflation: the user's before an update, and one with nothing to tune after it.

An update removes too much variance. Members too few to whiten are correlated with each sensor by
chance, and a nonlinear drift makes errors that no Gaussian describes. So each variance grows by

    strength · Σ_j C_j · (the share of its own variance that sensor j removed)

where the strength falls as 1/members. A linear model with whitened members gets none.
"""

import math
from typing import NamedTuple

from enkbs.assimilation.algebra.ensemble import Ensemble
from enkbs.assimilation.observe.observer import Observer
from enkbs.base.arrays import Floats
from enkbs.kernels.jit import inline
from enkbs.kernels.parts import part
from enkbs.kernels.rows import scale
from enkbs.kernels.simd import (
    LANES,
    fma,
    if_positive,
    load,
    load_four,
    splat,
    sqrt,
    store_four,
    total,
)


@part
class Inflation(NamedTuple):
    given: Floats  # by time, the user's factor on the variance
    intervals: Floats  # before each time
    strength: float
    noise_weight: float  # it adds at most what the update removed, plus this times the noise
    estimated: int  # how many variables are
    growth: Floats  # by variable

    @inline
    def before_update(self, ensemble: Ensemble, k: int) -> float:
        """Return the factor on the variances."""
        if self.given[k] > 1:
            for i in range(ensemble.variables):
                ensemble.variance[i] *= self.given[k]
                scale(ensemble.anomalies, i, math.sqrt(self.given[k]))
            ensemble.recompose()
            ensemble.confine(ensemble.state)
        return self.given[k]

    @inline
    def after_update(self, ensemble: Ensemble, observer: Observer, k: int) -> float:
        """Return the mean factor on the variances, beyond what noise adds."""
        if self.strength == 0:
            return 1.0
        self._gather(observer)
        beyond_noise = splat(0.0)
        for i in range(0, ensemble.variables, LANES):
            retained = load_four(ensemble.retained, i)
            after = retained * load_four(ensemble.variance, i)
            added = load_four(ensemble.intensity, i) * self.intervals[k] / after
            most = 1.0 / retained - 1.0 + self.noise_weight * added
            wanted = min(self.strength * load_four(self.growth, i), most)
            growth = if_positive(after, max(0.0, wanted - (self.given[k] - 1.0)))  # only a top-up
            growth = if_positive(1.0 - load_four(observer.logarithmic, i), growth)
            store_four(self.growth, i, sqrt(1.0 + growth))
            beyond_noise = beyond_noise + max(0.0, growth - added)
        for i in range(ensemble.variables):
            if self.growth[i] > 1:
                scale(ensemble.anomalies, i, self.growth[i])
        return 1.0 + total(beyond_noise) / max(self.estimated, 1)

    @inline
    def _gather(self, observer: Observer) -> None:
        """Set `growth` to the sum over the sensors."""
        reach = observer.sensors.reach
        for i in range(0, self.growth.size, LANES):
            store_four(self.growth, i, 0.0)
        for j in range(observer.removed.size):
            for block in range(reach.starts[j], reach.starts[j + 1]):
                i = reach.firsts[block]
                if i >= self.growth.size:
                    break
                tapers = load(reach.weights, block, 0)
                gathered = fma(tapers, observer.removed[j], load_four(self.growth, i))
                store_four(self.growth, i, gathered)
