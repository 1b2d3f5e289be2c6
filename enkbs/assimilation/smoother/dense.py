"""The links without localization. They join the whitened members η of two successive times:

η = shift + gain·η_next + residual
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from enkbs.assimilation.algebra.ensemble import Ensemble
from enkbs.assimilation.algebra.whitening import Factor
from enkbs.assimilation.results.checkpoints import from_point
from enkbs.base.arrays import Floats
from enkbs.kernels.interrupts import Watch
from enkbs.kernels.jit import inline
from enkbs.kernels.parts import part
from enkbs.kernels.rows import add, aligned, copy, copy_all, dot, fill, products, scale


@part
class Links(NamedTuple):
    """The first axis of each array is the point of the segment."""

    root: Floats  # the members are their mean + root·η
    shift: Floats
    gain: Floats  # (η, padded η)
    scatter: Floats  # the covariance of the residuals, like `gain`
    residuals: Floats  # (η, member); no points unless the smoother's members are wanted


@part
class DenseRegression(NamedTuple):
    links: Links
    factor: Factor
    chance: Floats  # the part of the lagged rows that was correlated with the noise
    chance_covariance: Floats
    products: Floats  # by lagged row

    @inline
    def decorrelate(self, ensemble: Ensemble, normals: Floats, i: int) -> None:
        """The past is independent of new noise. So what it shares with it joins the residuals."""
        first = ensemble.first_lagged()
        shared = self.products
        for a in range(ensemble.lagged[0]):
            shared[a] = dot(ensemble.anomalies, first + a, normals, i) / (ensemble.members - 1)
            add(ensemble.anomalies, first + a, -shared[a], normals, i)
            add(self.chance, a, shared[a], normals, i)
            for b in range(a + 1):
                self.chance_covariance[a, b] += shared[a] * shared[b]

    @inline
    def restart(self, ensemble: Ensemble) -> None:
        for a in range(ensemble.lagged[0]):
            copy(ensemble.anomalies, ensemble.first_lagged() + a, self.factor.basis.rows, a)
            fill(self.chance, a, 0.0)
            fill(self.chance_covariance, a, 0.0)

    @inline
    def link(self, watch: Watch, ensemble: Ensemble, point: int, inflation: float) -> bool:
        links, basis = self.links, self.factor.basis
        self.factor.compute(watch, ensemble)
        copy_all(links.root[point], self.factor.root)
        first = ensemble.first_lagged()
        count = self.factor.estimated.size
        residuals = basis.rows[count:]
        # Inflation counts as noise: what it adds to this point's variance says nothing of the last.
        explained = 1.0 / math.sqrt(inflation)
        unexplained = math.sqrt(1.0 - 1.0 / inflation)
        for a in range(ensemble.lagged[0]):
            links.shift[point - 1, a] = ensemble.means[first + a]
            for b in range(self.factor.rank[0]):
                links.gain[point - 1, a, b] = explained * basis.loadings[b, count + a]
            if unexplained > 0:
                scale(residuals, a, 1.0 - unexplained)
                add(residuals, a, unexplained, ensemble.anomalies, first + a)
            products(self.products, residuals, a, residuals, a + 1, 1.0 / (ensemble.members - 1))
            for b in range(a + 1):
                covariance = self.products[b] + self.chance_covariance[a, b]
                links.scatter[point - 1, a, b] = links.scatter[point - 1, b, a] = covariance
            if len(links.residuals):
                copy(links.residuals[point - 1], a, residuals, a)
                add(links.residuals[point - 1], a, 1.0, self.chance, a)
        return True

    @inline
    def carry(self, ensemble: Ensemble, point: int) -> None:
        """Until the next update has been seen, η is standard normal, and all residual."""
        links = self.links
        first = ensemble.first_lagged()
        ensemble.lagged[0] = self.factor.rank[0]
        for a in range(len(self.chance)):
            links.shift[point, a] = ensemble.means[first + a] = 0.0
            fill(links.gain[point], a, 0.0)
            fill(links.scatter[point], a, 0.0)
            links.scatter[point, a, a] = 1.0
            fill(self.chance, a, 0.0)
            if a < self.factor.rank[0]:
                copy(ensemble.anomalies, first + a, self.factor.basis.rows, a)
            else:
                fill(ensemble.anomalies, first + a, 0.0)
            if len(links.residuals):
                copy(links.residuals[point], a, ensemble.anomalies, first + a)

    def from_point(self, point: int) -> "DenseRegression":
        return self._replace(links=from_point(self.links, point))

    def by_point(self) -> Links:
        return self.links


def dense_regression(
    ensemble: Ensemble, factor: Factor, points: int, with_members: bool
) -> DenseRegression:
    estimated, columns = factor.root.shape
    size = min(estimated, ensemble.members - 1)
    width = ensemble.state.shape[1]
    room = partial(aligned, make=np.empty)
    links = Links(
        root=room(points, estimated, columns),
        shift=room(points, size),
        gain=room(points, size, columns),
        scatter=room(points, size, columns),
        residuals=room(points if with_members else 0, size, width),
    )
    scratch = aligned(size, width), aligned(size, columns), np.zeros(size)
    return DenseRegression(links, factor, *scratch)
