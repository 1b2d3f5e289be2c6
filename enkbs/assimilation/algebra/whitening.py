"""Modified Gram-Schmidt over the members: rows of mean 0 and variance 1 that are uncorrelated."""

import math
from typing import NamedTuple

import numpy as np

from enkbs.assimilation.algebra.ensemble import ROUNDING, Ensemble
from enkbs.base.arrays import Floats, Integers
from enkbs.kernels.centring import NEGLIGIBLE, centre_all, centre_exactly
from enkbs.kernels.interrupts import Watch
from enkbs.kernels.jit import inline, routine
from enkbs.kernels.parts import part
from enkbs.kernels.rows import add, add_to_four, aligned, copy, dot, dot_four, fill, scale
from enkbs.kernels.simd import LANES, lanes, padded, store

DEPENDENT = 1e-9  # of a variable's spread: what is left beside the others, if it is their sum
_CANCELLED = 1e-4  # of a variance: below this, one round of projections is not enough


@part
class Basis(NamedTuple):
    """Rows to be whitened. Row i loses loadings[a, i] times the a-th independent row, pivots[a]."""

    members: int
    mask: Floats
    rows: Floats
    means: Floats  # that the rows had before they were centred
    variances: Floats
    loadings: Floats
    pivots: Integers
    dependent: float = DEPENDENT

    @inline
    def centre(self, count: int) -> None:
        centre_all(self.rows, self.rows, count, self.mask, self.members, self.means, self.variances)

    @routine
    def whiten(self, watch: Watch, count: int, stop: int) -> int:
        """Whiten the centred rows[:count] in turn, and return how many were independent.

        The dependent ones become 0. The rows from there up to `stop` keep only their residuals.
        """
        rows = self.rows
        per_member = 1.0 / (self.members - 1)
        for i in range(stop, stop + LANES - 1):  # the last four may reach these
            fill(rows, i, 0.0)
        rank = 0
        for j in range(count):
            left = dot(rows, j, rows, j) * per_member
            floor = (ROUNDING * self.means[j]) ** 2 + self.dependent**2 * self.variances[j]
            floor = max(floor, NEGLIGIBLE)
            if rank < self.members - 1 and floor < left < _CANCELLED * self.variances[j]:
                left = self.residual(rows, j, j)
            if rank == self.members - 1 or not left > floor or watch.interrupted(rows.size):
                fill(rows, j, 0.0)
                continue
            spread = math.sqrt(left)
            for i in range(j + 1, stop, LANES):
                four = i, i + 1, i + 2, i + 3
                covariances = dot_four(rows, j, rows, four) * per_member
                add_to_four(rows, four, lanes(covariances * (-1.0 / left)), rows, j)
                store(self.loadings, rank, i, covariances * (1.0 / spread))
            scale(rows, j, 1.0 / spread)
            self.loadings[rank, j] = spread
            self.pivots[rank] = j
            rank += 1
        return rank

    @routine
    def residual(self, target: Floats, i: int, count: int) -> float:
        """Take from target[i] its mean and its regression on rows[:count]. Return its variance."""
        centre_exactly(target, i, target, i, self.mask, self.members)
        for j in range(count):
            add(target, i, -dot(target, i, self.rows, j) / (self.members - 1), self.rows, j)
        return dot(target, i, target, i) / (self.members - 1)


def blank_basis(ensemble: Ensemble, rows: int, most_rank: int) -> Basis:
    rows += LANES
    rank = min(most_rank, ensemble.members)
    scratch = aligned(rows, padded(ensemble.members)), np.zeros(rows), np.zeros(rows)
    return Basis(
        ensemble.members, ensemble.mask, *scratch, np.zeros((rank, rows)), np.zeros(rank, np.int64)
    )


@part
class Factor(NamedTuple):
    """The estimated variables as mean + root·η, where η has mean 0 and covariance I.

    η is in the first rows of the basis. After the row of the last variable come the residuals of
    the lagged rows, regressed on η.
    """

    estimated: Integers
    basis: Basis
    root: Floats  # (estimated, padded η), lower triangular
    rank: Integers  # one number: the size of η

    @routine
    def compute(self, watch: Watch, ensemble: Ensemble) -> None:
        basis = self.basis
        count = self.estimated.size
        for c in range(count):
            i = self.estimated[c]
            copy(basis.rows, c, ensemble.anomalies, i)
            basis.means[c] = ensemble.means[i]
            basis.variances[c] = ensemble.variance[i]
            fill(self.root, c, 0.0)
        for a in range(ensemble.lagged[0]):
            copy(basis.rows, count + a, ensemble.anomalies, ensemble.first_lagged() + a)
        self.rank[0] = basis.whiten(watch, count, count + ensemble.lagged[0])
        for a in range(self.rank[0]):
            if basis.pivots[a] > a:
                copy(basis.rows, a, basis.rows, basis.pivots[a])
            for c in range(basis.pivots[a], count):
                self.root[c, a] = basis.loadings[a, c]


def blank_factor(ensemble: Ensemble, estimated: Integers, dependent: float = DEPENDENT) -> Factor:
    size = min(len(estimated), ensemble.members - 1)
    basis = blank_basis(ensemble, len(estimated) + size, size)._replace(dependent=dependent)
    return Factor(estimated, basis, aligned(len(estimated), padded(size)), np.zeros(1, np.int64))
