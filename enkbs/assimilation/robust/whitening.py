"""Modified Gram-Schmidt over the members: rows of mean 0 and variance 1 that are uncorrelated."""

import math

from enkbs.assimilation.robust.structures import Work
from enkbs.base.arrays import Floats
from enkbs.kernels.centring import centre_all, centre_exactly
from enkbs.kernels.jit import inline, routine
from enkbs.kernels.rows import add, add_to_four, dot, dot_four, fill, scale
from enkbs.kernels.simd import LANES, lanes, store

_ROUNDING = 1e-13  # of a variable's mean: a smaller spread is no spread
_DEPENDENT = 1e-9  # of a variable's spread: what is left beside the others, if it is their sum
_CANCELLED = 1e-4  # of a variance: below this, one round of projections is not enough


@inline
def centre_rows(work: Work, rows: Floats, count: int, members: int) -> None:
    """Replace rows[:count] by their anomalies, and note the moments that `whiten` needs."""
    centre_all(rows, rows, count, work.mask, members, work.offsets, work.squares)


@routine
def whiten(work: Work, rows: Floats, count: int, stop: int, members: int) -> int:
    """Whiten the anomalies rows[:count] in turn, and return how many were independent.

    The others become 0. The rows up to `stop` keep only their residuals. Row i has lost
    loadings[a, i] times the a-th independent row, which is row pivots[a], for pivots[a] ≤ i.
    """
    per_member = 1.0 / (members - 1)
    for i in range(stop, stop + LANES - 1):  # the last four may reach these
        fill(rows, i, 0.0)
    rank = 0
    for j in range(count):
        left = dot(rows, j, rows, j) * per_member
        floor = (_ROUNDING * work.offsets[j]) ** 2 + _DEPENDENT**2 * work.squares[j]
        if rank < members - 1 and floor < left < _CANCELLED * work.squares[j]:
            left = _project_again(rows, j, work.mask, members)
        if rank == members - 1 or not left > floor:
            fill(rows, j, 0.0)
            continue
        spread = math.sqrt(left)
        for i in range(j + 1, stop, LANES):
            four = i, i + 1, i + 2, i + 3
            covariances = dot_four(rows, j, rows, four) * per_member
            add_to_four(rows, four, lanes(covariances * (-1.0 / left)), rows, j)
            store(work.loadings, rank, i, covariances * (1.0 / spread))
        scale(rows, j, 1.0 / spread)
        work.loadings[rank, j] = spread
        work.pivots[rank] = j
        rank += 1
    return rank


@inline
def _project_again(rows: Floats, j: int, mask: Floats, members: int) -> float:
    centre_exactly(rows, j, rows, j, mask, members)
    project_out(rows, j, rows, j, members)
    return dot(rows, j, rows, j) / (members - 1)


@routine
def project_out(rows: Floats, i: int, whitened: Floats, count: int, members: int) -> None:
    """Take from rows[i] its regression on whitened[:count]."""
    for j in range(count):
        add(rows, i, -dot(rows, i, whitened, j) / (members - 1), whitened, j)
