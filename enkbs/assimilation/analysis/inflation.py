"""Multiplicative inflation: the user's before an update, and one with nothing to tune after it."""

import math
from typing import NamedTuple, Protocol

from enkbs.assimilation.algebra.ensemble import Ensemble
from enkbs.assimilation.analysis.interface import Analysis
from enkbs.base.arrays import Floats, Vector
from enkbs.kernels.interfaces import indirect
from enkbs.kernels.jit import inline
from enkbs.kernels.parts import part
from enkbs.kernels.rows import largest, scale
from enkbs.kernels.simd import (
    LANES,
    fma,
    if_positive,
    load_four,
    splat,
    sqrt,
    store_four,
    total,
)


class Rule(Protocol):
    @indirect
    def growth(self, ensemble: Ensemble, analysis: Analysis, added: Vector, out: Vector) -> None:
        """Write the share by which each variance is to grow, after an update.

        Noise had `added` this share of the variance before it.
        """


@part
class Relaxation(NamedTuple):
    """A nonlinear drift makes errors that no Gaussian describes, unless noise covers them.

    So a share of what the update removed is put back (Whitaker and Hamill, 2012).
    """

    strength: float
    cover: float  # the noise covers this many times the largest share that it adds

    @inline
    def growth(self, ensemble: Ensemble, analysis: Analysis, added: Floats, out: Floats) -> None:
        noisiest = splat(0.0)
        for i in range(0, out.size, LANES):
            noisiest = max(noisiest, load_four(added, i))
        covered = self.cover * largest(noisiest)
        strength = self.strength * ensemble.nonlinear[0]
        for i in range(0, out.size, LANES):
            store_four(out, i, strength * (1.0 - covered - load_four(ensemble.retained, i)))


@part
class SamplingError(NamedTuple):
    """Members too few to whiten are correlated with each sensor by chance, and lose variance by it.

    The growth is strength · Σ_j C_j · (the share of its own variance that sensor j removed).
    """

    strength: float
    most: float  # it adds no more than the update removed, plus this many times the noise

    @inline
    def growth(self, ensemble: Ensemble, analysis: Analysis, added: Floats, out: Floats) -> None:
        analysis.exposure(out)
        for i in range(0, out.size, LANES):
            most = fma(self.most, load_four(added, i), 1.0) / load_four(ensemble.retained, i) - 1.0
            store_four(out, i, min(self.strength * load_four(out, i), most))


@part
class Inflation(NamedTuple):
    given: Floats  # by time, the user's factor on the variance
    intervals: Floats  # before each time
    rule: Rule
    estimated: int  # how many variables are
    logarithmic: Floats  # by variable, 1 while the analysis works on its logarithm
    added: Floats  # by variable
    growth: Floats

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
    def after_update(self, ensemble: Ensemble, analysis: Analysis, k: int) -> float:
        """Top up the user's factor. Return the mean factor, beyond what noise adds."""
        for i in range(0, ensemble.variables, LANES):
            variance = load_four(ensemble.variance, i)
            added = load_four(ensemble.intensity, i) * self.intervals[k] / variance
            store_four(self.added, i, if_positive(variance, added))
        self.rule.growth(ensemble, analysis, self.added, self.growth)
        beyond_noise = splat(0.0)
        for i in range(0, ensemble.variables, LANES):
            retained = load_four(ensemble.retained, i)
            growth = max(0.0, load_four(self.growth, i) - (self.given[k] - 1.0))
            growth = if_positive(retained * load_four(ensemble.variance, i), growth)
            growth = if_positive(1.0 - load_four(self.logarithmic, i), growth)
            store_four(self.growth, i, sqrt(1.0 + growth))
            beyond = growth - load_four(self.added, i) / retained
            beyond_noise = beyond_noise + if_positive(beyond, beyond)
        for i in range(ensemble.variables):
            if self.growth[i] > 1:
                scale(ensemble.anomalies, i, self.growth[i])
        return 1.0 + total(beyond_noise) / max(self.estimated, 1)
