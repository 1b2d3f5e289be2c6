"""Gram-Schmidt over the members: rows of mean 0 and variance 1 that are uncorrelated."""

import math

from enkbs.arrays import Floats
from enkbs.kernels.jit import inline, routine
from enkbs.kernels.rows import add, centre_exactly, dot, scale

_ROUNDING = 1e-13  # of a variable's mean: a smaller spread is no spread
_DEPENDENT = 1e-9  # of a variable's spread: what is left beside the others, if it is their sum
_CANCELLED = 1e-8  # of a variance: below this, one round of projections is not enough


@routine
def extend(
    basis: Floats, rank: int, source: Floats, i: int, mask: Floats, members: int, loadings: Floats
) -> int:
    """Add to the first `rank` rows of the basis what source[i] has that they lack, if anything.

    Return the new rank. The anomalies of source[i] are then `loadings` times the basis.
    """
    mean, variance = centre_exactly(basis, rank, source, i, mask, members)
    floor = (_ROUNDING * mean) ** 2 + _DEPENDENT**2 * variance
    for j in range(rank):
        loadings[j] = project_out(basis, rank, basis, j, members)
    left = dot(basis, rank, basis, rank) / (members - 1)
    if floor < left < _CANCELLED * variance:
        centre_exactly(basis, rank, basis, rank, mask, members)
        for j in range(rank):
            project_out(basis, rank, basis, j, members)
        left = dot(basis, rank, basis, rank) / (members - 1)
    if rank == members - 1 or not left > floor:
        return rank
    loadings[rank] = math.sqrt(left)
    scale(basis, rank, 1.0 / loadings[rank])
    return rank + 1


@inline
def project_out(rows: Floats, i: int, basis: Floats, j: int, members: int) -> float:
    """Take from rows[i] its regression on basis[j], and return the coefficient."""
    covariance = dot(rows, i, basis, j) * (1.0 / (members - 1))
    add(rows, i, -covariance, basis, j)
    return covariance
