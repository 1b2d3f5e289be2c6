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
from enkbs.assimilation.analysis.serial_update import regress_four
from enkbs.base.arrays import Floats, Integers
from enkbs.kernels.jit import inline, routine
from enkbs.kernels.parts import part
from enkbs.kernels.rows import add, aligned, dot, dot_four, fill
from enkbs.kernels.simd import LANES, fma, load, load_four, padded, store_four


class Change(NamedTuple):
    """It says what an observation does to its own prediction; see `SerialUpdate.condition`."""

    shift: float
    stretch: float
    removed: float  # the share of the variance


@part
class Terms(NamedTuple):
    reach: Reach
    span: Integers  # the first term of the present observation, and the end of its terms
    anomalies: Floats  # (term, member)
    sites: Floats  # (term, coordinate), as the reach takes them
    scales: Integers
    h: Floats  # the sum of those terms
    exposure: Floats  # by row, the sum of taper × removed over the observations of this time
    rows: Integers  # a list of blocks, from the reach
    tapers: Floats

    @inline
    def clear(self) -> None:
        self.span[1] = self.span[0]
        fill(self.h, 0, 0.0)

    @inline
    def used(self) -> int:
        return int(self.span[1] - self.span[0])

    @inline
    def keep(self) -> int:
        """Keep the present terms, so that the next observation's follow them. Return their end."""
        self.span[0] = self.span[1]
        return int(self.span[1])

    @inline
    def forget(self) -> None:
        self.span[0] = self.span[1] = 0

    @routine
    def begin_term(self, site: Floats, scale: int) -> None:
        n = self.span[1]
        self.span[1] += 1
        self.scales[n] = scale
        for a in range(site.size):
            self.sites[n, a] = site[a]
        fill(self.anomalies, n, 0.0)

    @routine
    def add_to_term(self, weight: float, source: Floats, row: int) -> None:
        add(self.anomalies, self.span[1] - 1, weight, source, row)
        add(self.h, 0, weight, source, row)

    @routine
    def squares(self) -> float:
        """Return the tapered sum of the squares of h."""
        total = 0.0
        for n in range(self.span[0], self.span[1]):
            total += dot(self.anomalies, n, self.anomalies, n)
            total += 2 * self._product_of_one(n, self.span[0], n)
        return total

    @inline
    def product(self, first: int, stop: int) -> float:
        """Return the tapered product of h with the sum of these terms."""
        total = 0.0
        for n in range(self.span[0], self.span[1]):
            total += self._product_of_one(n, first, stop)
        return total

    @routine
    def _product_of_one(self, n: int, first: int, stop: int) -> float:
        total = 0.0
        for i in range(first, stop):
            taper = self.reach.between(self.sites[n], self.scales[n], self.sites[i], self.scales[i])
            total += taper * dot(self.anomalies, n, self.anomalies, i)
        return total

    @routine
    def regress_on_one(self, ensemble: Ensemble, change: Change) -> int:
        """Update the rows within reach of the only term. Return how many were visited."""
        blocks = self.list_rows(ensemble, 0)
        for block in range(blocks):
            tapers = load(self.tapers, block, 0)
            regress_four(ensemble, self.rows[block], tapers, self.h, change.shift, change.stretch)
        self._expose(ensemble, blocks, change.removed)
        return LANES * blocks

    @inline
    def gather_products(
        self, ensemble: Ensemble, span: tuple[int, int], removed: float, out: Floats
    ) -> int:
        """Add each row's tapered product with these terms to `out`. Return the fours visited.

        Each term exposes the rows near it by its share of the terms' variances.
        """
        whole, visited = 1e-300, 0 * span[0]
        for n in range(span[0], span[1]):
            whole += dot(self.anomalies, n, self.anomalies, n)
        for n in range(span[0], span[1]):
            blocks = self.list_rows(ensemble, n)
            for block in range(blocks):
                i = self.rows[block]
                own = dot_four(self.anomalies, n, ensemble.anomalies, (i, i + 1, i + 2, i + 3))
                store_four(out, i, fma(own, load(self.tapers, block, 0), load_four(out, i)))
            share = dot(self.anomalies, n, self.anomalies, n) / whole
            self._expose(ensemble, blocks, removed * share)
            visited += blocks
        return visited

    @inline
    def list_rows(self, ensemble: Ensemble, n: int) -> int:
        """List the rows within reach of a term, in fours, and return how many fours."""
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
        span=np.zeros(2, np.int64),
        anomalies=aligned(terms, width),
        sites=np.zeros((terms, axes)),
        scales=np.zeros(terms, np.int64),
        h=aligned(1, width),
        exposure=np.zeros(padded(ensemble.variables) + LANES),
        rows=np.zeros(blocks, np.int64),
        tapers=aligned(blocks, LANES),
    )
