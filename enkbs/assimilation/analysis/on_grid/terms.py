"""One observation as a sum of terms, each of which belongs to one site and one scale.

With h = Σ h_l the anomalies of its prediction, and C the taper, the localized covariances are

    cov(x, h) = Σ C(x, l) cov(x, h_l),    var(h) = Σ Σ C(l, n) cov(h_l, h_n).

So the taper acts on the covariance of the state, and not on the gain. A point value of one field
has one term, for which the two are the same.
"""

from typing import NamedTuple

import numpy as np

from enkbs.assimilation.algebra.ensemble import Ensemble
from enkbs.assimilation.analysis.on_grid.reach import Reach
from enkbs.assimilation.analysis.serial_update import regress_four, update_four
from enkbs.base.arrays import Floats, Integers
from enkbs.kernels.jit import inline, routine
from enkbs.kernels.parts import part
from enkbs.kernels.rows import add, aligned, dot, dot_four, fill, largest
from enkbs.kernels.simd import LANES, fma, load, load_four, padded, store_four


class Change(NamedTuple):
    """It says what an observation does to its own prediction; see `SerialUpdate.condition`."""

    shift: float
    stretch: float
    removed: float  # the share of the variance


@part
class Terms(NamedTuple):
    reach: Reach
    used: Integers  # one number: how many terms are in use
    anomalies: Floats  # (term, member)
    sites: Floats  # (term, axis), in steps
    scales: Integers
    h: Floats  # the sum of the terms
    exposure: Floats  # by row, the sum of taper × removed over the observations of this time
    products: Floats  # by augmented row, its tapered product with h; all 0 between two updates
    rows: Integers  # a list of blocks, from the reach
    tapers: Floats

    @inline
    def clear(self) -> None:
        self.used[0] = 0
        fill(self.h, 0, 0.0)

    @routine
    def begin_term(self, site: Floats, scale: int) -> None:
        n = self.used[0]
        self.used[0] += 1
        self.scales[n] = scale
        for a in range(site.size):
            self.sites[n, a] = site[a]
        fill(self.anomalies, n, 0.0)

    @routine
    def add_to_term(self, weight: float, source: Floats, row: int) -> None:
        add(self.anomalies, self.used[0] - 1, weight, source, row)
        add(self.h, 0, weight, source, row)

    @routine
    def squares(self) -> float:
        """Return the tapered sum of the squares of h."""
        total = 0.0
        for n in range(self.used[0]):
            total += dot(self.anomalies, n, self.anomalies, n)
            for i in range(n):
                taper = self.reach.between(
                    self.sites[n], self.scales[n], self.sites[i], self.scales[i]
                )
                total += 2 * taper * dot(self.anomalies, n, self.anomalies, i)
        return max(total, 0.0)

    @routine
    def regress(self, ensemble: Ensemble, change: Change) -> int:
        """Update the rows within reach by regression on h. Return how many were visited."""
        if self.used[0] == 1:
            blocks = self._list(ensemble, 0)
            for block in range(blocks):
                tapers = load(self.tapers, block, 0)
                regress_four(
                    ensemble, self.rows[block], tapers, self.h, change.shift, change.stretch
                )
            self._expose(ensemble, blocks, change.removed)
            return LANES * blocks
        visited = self._gather_products(ensemble, change.removed)
        for n in range(self.used[0]):
            for block in range(self._list(ensemble, n)):
                i = self.rows[block]
                products = load_four(self.products, i)
                if largest(max(products, 0.0 - products)) > 0:
                    update_four(ensemble, i, products, self.h, change.shift, change.stretch)
                    store_four(self.products, i, 0.0)
        return visited

    @inline
    def _gather_products(self, ensemble: Ensemble, removed: float) -> int:
        """Each term exposes the rows near it by its share of the terms' variances."""
        whole, visited = 1e-300, 0 * self.used[0]
        for n in range(self.used[0]):
            whole += dot(self.anomalies, n, self.anomalies, n)
        for n in range(self.used[0]):
            blocks = self._list(ensemble, n)
            for block in range(blocks):
                i = self.rows[block]
                own = dot_four(self.anomalies, n, ensemble.anomalies, (i, i + 1, i + 2, i + 3))
                tapers = load(self.tapers, block, 0)
                store_four(self.products, i, fma(own, tapers, load_four(self.products, i)))
            self._expose(
                ensemble, blocks, removed * dot(self.anomalies, n, self.anomalies, n) / whole
            )
            visited += LANES * blocks
        return visited

    @inline
    def _list(self, ensemble: Ensemble, n: int) -> int:
        return self.reach.list_rows(ensemble, self.sites[n], self.scales[n], self.rows, self.tapers)

    @inline
    def _expose(self, ensemble: Ensemble, blocks: int, removed: float) -> None:
        for block in range(blocks):
            i = self.rows[block]
            if i < ensemble.variables:
                tapers = load(self.tapers, block, 0)
                store_four(self.exposure, i, fma(tapers, removed, load_four(self.exposure, i)))


def blank_terms(reach: Reach, ensemble: Ensemble, terms: int, axes: int, blocks: int) -> Terms:
    width = ensemble.state.shape[1]
    return Terms(
        reach=reach,
        used=np.zeros(1, np.int64),
        anomalies=aligned(terms, width),
        sites=np.zeros((terms, axes)),
        scales=np.zeros(terms, np.int64),
        h=aligned(1, width),
        exposure=np.zeros(padded(ensemble.variables) + LANES),
        products=np.zeros(len(ensemble.means)),
        rows=np.zeros(blocks, np.int64),
        tapers=aligned(blocks, LANES),
    )
