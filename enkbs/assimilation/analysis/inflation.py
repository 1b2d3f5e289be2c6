"""Multiplicative inflation: the user's before an update, and automatic kinds after it."""

import math
from typing import NamedTuple, Protocol

from enkbs.assimilation.algebra.ensemble import Ensemble
from enkbs.assimilation.analysis.interface import Analysis
from enkbs.base.arrays import Floats, Integers, Vector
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

_MEMORY = 0.95  # the share of the information that lasts from one update to the next
_PRIOR_INFORMATION = 100.0  # so that a few observations cannot move the inflation by chance
_LARGEST_LOG_FACTOR = 3.0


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
class AdaptiveRelaxation(NamedTuple):
    """Model error shows as innovations that are too large for the forecast's spread.

    So each variance is relaxed by a share α towards its forecast, as in Ying and Zhang (2015). That
    is done on a log scale, so that a precisely observed variable keeps a small spread. The forecast
    variance then settles near 1/(1 − α) times its old value. After each update, the logarithm of
    that factor takes a step of Fisher scoring up the likelihood of the innovations.
    """

    largest_step: float  # it is 0 where nothing is to adapt
    state: Floats  # that logarithm, and the information that recent updates gave about it
    shares: Floats  # by time, α; NaN where there was no update
    effects: Floats  # by time, about the share of the forecast variance that α accounts for
    misfits: Floats  # by time, the gradient and the information of that logarithm

    @inline
    def adapt(self, analysis: Analysis, k: int) -> None:
        """Find α for the last update."""
        gradient, information = analysis.misfit()
        self.misfits[k, 0], self.misfits[k, 1] = gradient, information
        self.state[1] = _MEMORY * self.state[1] + information
        step = gradient / (self.state[1] + _PRIOR_INFORMATION)
        step = min(max(step, -self.largest_step), self.largest_step)
        self.state[0] = min(max(self.state[0] + step, 0.0), _LARGEST_LOG_FACTOR)
        self.shares[k] = 1.0 - math.exp(-self.state[0])

    @inline
    def relax(self, ensemble: Ensemble, added: Floats, growth: Floats, k: int) -> None:
        """Add α's part to the growth of each variance, and note its effect on a steady forecast.

        That effect is small where noise, which `added` these shares, renews most of the variance.
        """
        share, restored, renewed = self.shares[k], 0.0, 1e-300
        for i in range(ensemble.variables):
            retained, lasting = ensemble.retained[i], max(1.0 - added[i], 0.0)
            if retained * ensemble.variance[i] > 0:
                kept = retained * (1.0 + growth[i])
                factor = kept**-share if share and kept < 1 else 1.0
                growth[i] += (1.0 + growth[i]) * (factor - 1.0)
                restored += kept * (factor - 1.0) * lasting
                renewed += 1.0 - retained * lasting
        self.effects[k] = restored / renewed


@part
class Inflation(NamedTuple):
    given: Floats  # by time, the user's factor on the variance
    intervals: Floats  # before each time
    rule: Rule
    adaptive: AdaptiveRelaxation
    lagged: Integers  # by lagged row, its variable, if the rule is to inflate those rows too
    estimated: int  # how many variables are estimated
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
        # Chance correlations have narrowed the members of the time before just as much.
        for c in range(min(self.lagged.size, ensemble.lagged[0])):
            i, row = self.lagged[c], ensemble.first_lagged() + c
            if self.growth[i] > 0 and not self.logarithmic[i]:
                scale(ensemble.anomalies, row, math.sqrt(1 + self.growth[i]))
        if self.adaptive.largest_step:
            self.adaptive.adapt(analysis, k)
            self.adaptive.relax(ensemble, self.added, self.growth, k)
        beyond_noise = splat(0.0)
        for i in range(0, ensemble.variables, LANES):
            retained = load_four(ensemble.retained, i)
            growth = load_four(self.growth, i)
            growth = max(0.0, growth - (self.given[k] - 1.0))
            growth = if_positive(retained * load_four(ensemble.variance, i), growth)
            growth = if_positive(1.0 - load_four(self.logarithmic, i), growth)
            store_four(self.growth, i, sqrt(1.0 + growth))
            beyond = growth - load_four(self.added, i) / retained
            beyond_noise = beyond_noise + if_positive(beyond, beyond)
        for i in range(ensemble.variables):
            if self.growth[i] > 1:
                scale(ensemble.anomalies, i, self.growth[i])
        return 1.0 + total(beyond_noise) / max(self.estimated, 1)
