"""The update of the ensemble by a block of nearby observations, under one tapered covariance.

A serial update tapers the ensemble's covariance anew for each observation. That also damps what the
observations before it have just established, such as that two scales must add up to a measured sum.
Dense observations then pull those scales apart. Within a block the members therefore stay as they
were, and only the predictions are updated in turn. With c_j the tapered covariance of the state
with prediction j, each observation then acts through what the earlier ones have left of c_j:

    c_j ← c_j − Σ_i c_i cov(h_i, h_j) / (var(h_i) + R_i)

That is the joint Kalman update of the tapered covariance.
"""

from typing import NamedTuple

import numpy as np

from enkbs.assimilation.algebra.ensemble import Ensemble
from enkbs.assimilation.analysis.on_grid.terms import Change, Terms
from enkbs.assimilation.analysis.serial_update import update_four
from enkbs.base.arrays import Floats, Integers
from enkbs.kernels.centring import NEGLIGIBLE
from enkbs.kernels.jit import inline, routine
from enkbs.kernels.parts import part
from enkbs.kernels.rows import add, aligned, copy, largest
from enkbs.kernels.simd import LANES, fma, load, padded, store

_SPENT = 1e-12  # of a variance: only rounding is left of it once exact values have determined it


@part
class Block(NamedTuple):
    terms: Terms
    waiting: Integers  # one number: how many observations wait for `apply`
    ends: Integers  # after a 0, the end of each observation's terms
    h: Floats  # (observation, 1, member): the anomalies of its prediction when its turn came
    changes: Floats  # by observation, its `Change`
    precisions: Floats  # by observation, 1 over the tapered sum of squares of its innovation
    covariances: Floats  # (j, i): the tapered product of two predictions when i's turn came
    products: Floats  # (observation, augmented row), c_j; all 0 between two blocks

    @routine
    def follow_earlier(self) -> tuple[float, float]:
        """Update the prediction in the terms by the block's earlier observations.

        Return the shift of its mean, and its tapered sum of squares.
        """
        terms, j = self.terms, self.waiting[0]
        shift, squares = 0.0, terms.squares()
        least = _SPENT * squares
        for i in range(j):
            product = terms.product(self.ends[i], self.ends[i + 1])
            for n in range(i):
                product -= self.covariances[j, n] * self.covariances[i, n] * self.precisions[n]
            self.covariances[j, i] = product
            shift += product * self.changes[i, 0]
            add(terms.h, 0, product * self.changes[i, 1], self.h[i], 0)
            squares -= product**2 * self.precisions[i]
        self.covariances[j, j] = squares = squares if squares > max(least, 0.0) else 0.0
        return shift, squares

    @inline
    def add(self, change: Change) -> None:
        """Add the observation whose prediction is in the terms."""
        j = self.waiting[0]
        squares = self.covariances[j, j]
        self.waiting[0] += 1
        self.ends[j + 1] = self.terms.keep()
        copy(self.h[j], 0, self.terms.h, 0)
        self.changes[j, 0], self.changes[j, 1], self.changes[j, 2] = change
        self.precisions[j] = change.removed / squares if squares > NEGLIGIBLE else 0.0

    @inline
    def clear(self) -> None:
        self.waiting[0] = 0
        self.terms.forget()

    @inline
    def is_full(self) -> bool:
        return self.waiting[0] == len(self.h)

    @routine
    def apply(self, ensemble: Ensemble) -> int:
        """Update the rows within reach, and empty the block. Return how many rows were visited."""
        terms, count, visited = self.terms, self.waiting[0], 0 * self.waiting[0]
        for j in range(count):
            own = self.ends[j], self.ends[j + 1]
            visited += terms.gather_products(ensemble, own, self.changes[j, 2], self.products[j])
        for n in range(self.ends[count]):
            for listed in range(terms.list_rows(ensemble, n)):
                self._update_four(ensemble, terms.rows[listed])
        self.clear()
        return LANES * visited

    @inline
    def _update_four(self, ensemble: Ensemble, row: int) -> None:
        """The products are set to 0, so that rows which several terms reach are updated once."""
        count, products = self.waiting[0], self.products
        for j in range(count):
            own = load(products, j, row)
            if largest(max(own, 0.0 - own)) > 0:
                update_four(ensemble, row, own, self.h[j], self.changes[j, 0], self.changes[j, 1])
                store(products, j, row, 0.0)
                for later in range(j + 1, count):
                    slope = self.covariances[later, j] * self.precisions[j]
                    store(products, later, row, fma(-slope, own, load(products, later, row)))


def blank_block(terms: Terms, ensemble: Ensemble, size: int) -> Block:
    return Block(
        terms=terms,
        waiting=np.zeros(1, np.int64),
        ends=np.zeros(size + 1, np.int64),
        h=aligned(size, *terms.h.shape),
        changes=np.zeros((size, len(Change._fields))),
        precisions=np.zeros(size),
        covariances=np.zeros((size, size)),
        products=aligned(size, padded(len(ensemble.means))),
    )
