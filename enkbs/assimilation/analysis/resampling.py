"""Resampling draws the members afresh after an analysis, with the same mean and covariance.

An update shrinks all anomalies alike, so it never calls back a member that a nonlinear drift has
led astray. In time that one member holds all the variance.
"""

import math
from typing import NamedTuple, Protocol

import numpy as np

from enkbs.assimilation.algebra.ensemble import Ensemble
from enkbs.assimilation.algebra.whitening import Basis, Factor, blank_basis
from enkbs.base.arrays import Flags, Floats
from enkbs.kernels.interfaces import indirect
from enkbs.kernels.interrupts import Watch
from enkbs.kernels.jit import inline
from enkbs.kernels.parts import part
from enkbs.kernels.rows import aligned, combine, copy, largest, recompose
from enkbs.kernels.simd import LANES, if_positive, load_four, splat
from enkbs.noise.splitmix import SplitMix


class Resampling(Protocol):
    @indirect
    def apply(self, watch: Watch, ensemble: Ensemble, k: int, factored: bool) -> None:
        """`factored` says that the regression has computed the `Factor`, which the two share."""


@part
class NoResampling(NamedTuple):
    """A localized ensemble has no covariance to draw from."""

    @inline
    def apply(self, watch: Watch, ensemble: Ensemble, k: int, factored: bool) -> None:
        pass


@part
class GaussianResampling(NamedTuple):
    threshold: float
    removed: Floats  # one number: the sum of the shares of variance removed since the last time
    done: Flags  # by time
    generator: SplitMix
    factor: Factor
    fresh: Basis
    new: Floats  # by estimated variable

    @inline
    def apply(self, watch: Watch, ensemble: Ensemble, k: int, factored: bool) -> None:
        shares = splat(0.0)
        for i in range(0, ensemble.variables, LANES):
            retained = load_four(ensemble.retained, i)
            shares = max(shares, if_positive(retained, 1.0 - retained))
        self.removed[0] += largest(shares)
        if self.removed[0] > self.threshold:
            self.removed[0] = 0.0
            self.draw(watch, ensemble, k, factored)
            self.done[k] = self._is_safe(ensemble)
            if self.done[k]:
                self.adopt(ensemble)

    @inline
    def draw(self, watch: Watch, ensemble: Ensemble, k: int, factored: bool) -> None:
        factor = self.factor
        if not factored:
            factor.compute(watch, ensemble)
        rank = factor.rank[0]
        self.generator.seek(2 * k)
        for a in range(rank):
            self.generator.fill(self.fresh.rows, a)
        self.fresh.centre(rank)
        self.fresh.whiten(watch, rank, rank)
        for c in range(factor.estimated.size):
            mean = ensemble.means[factor.estimated[c]]
            combine(self.new, c, factor.root[c], self.fresh.rows, min(c + 1, rank))
            recompose(self.new, c, mean, self.new, c, ensemble.members)

    @inline
    def adopt(self, ensemble: Ensemble) -> None:
        for c in range(self.factor.estimated.size):
            copy(ensemble.state, self.factor.estimated[c], self.new, c)
        for a in range(self.factor.rank[0]):
            copy(self.factor.basis.rows, a, self.fresh.rows, a)

    @inline
    def _is_safe(self, ensemble: Ensemble) -> bool:
        """Check that the new members are within bounds, and positive where all the old ones are."""
        for c in range(self.factor.estimated.size):
            i = self.factor.estimated[c]
            least = least_before = math.inf
            most = -math.inf
            for member in range(ensemble.members):
                least = min(least, self.new[c, member])
                most = max(most, self.new[c, member])
                least_before = min(least_before, ensemble.state[i, member])
            inside = ensemble.limits[0, i] <= least and most <= ensemble.limits[1, i]
            if not inside or least <= 0 < least_before:
                return False
        return True


@part
class RepeatedResampling(NamedTuple):
    """It resamples at just the times at which an earlier run did."""

    original: GaussianResampling

    @inline
    def apply(self, watch: Watch, ensemble: Ensemble, k: int, factored: bool) -> None:
        if self.original.done[k]:
            self.original.draw(watch, ensemble, k, factored)
            self.original.adopt(ensemble)


def gaussian_resampling(
    ensemble: Ensemble,
    factor: Factor,
    generator: SplitMix,
    threshold: float,
    removed: Floats,
    times: int,
) -> GaussianResampling:
    count = len(factor.estimated)
    scratch = blank_basis(ensemble, count, count), aligned(count, ensemble.state.shape[1])
    return GaussianResampling(
        threshold, removed, np.zeros(times, bool), generator, factor, *scratch
    )
