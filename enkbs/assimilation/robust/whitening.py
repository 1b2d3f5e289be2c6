"""Gram-Schmidt over the members: rows of mean 0 and variance 1 that are uncorrelated."""

import math

from enkbs.arrays import Floats
from enkbs.kernels.jit import inline, routine
from enkbs.kernels.rows import add, centre_exactly, combine, dot, products, scale

_ROUNDING = 1e-13  # of a variable's mean: a smaller spread is no spread
_DEPENDENT = 1e-9  # of a variable's spread: what is left beside the others, if it is their sum
_CANCELLED = 1e-4  # of a variance: below this, one round of projections is not enough


@routine
def extend(
    basis: Floats, rank: int, source: Floats, i: int, mask: Floats, members: int, loadings: Floats
) -> int:
    """Add to the first `rank` rows of the basis what source[i] has that they lack, if anything.

    Return the new rank. The anomalies of source[i] are then `loadings` times the basis.
    """
    mean, variance = centre_exactly(basis, rank, source, i, mask, members)
    floor = (_ROUNDING * mean) ** 2 + _DEPENDENT**2 * variance
    project_out(basis, rank, basis, rank, members, loadings)
    left = dot(basis, rank, basis, rank) * (1.0 / (members - 1))
    if rank < members - 1 and floor < left < _CANCELLED * variance:
        left = _project_again(basis, rank, mask, members)
    if rank == members - 1 or not left > floor:
        return rank
    loadings[rank] = math.sqrt(left)
    scale(basis, rank, 1.0 / loadings[rank])
    return rank + 1


@inline
def project_out(
    rows: Floats, i: int, basis: Floats, rank: int, members: int, loadings: Floats
) -> None:
    """Take from rows[i] its regression on basis[:rank], and leave the coefficients."""
    products(loadings, rows, i, basis, rank, 1.0 / (members - 1))
    combine(rows, i, -1.0, loadings, basis, rank)


@routine
def _project_again(basis: Floats, rank: int, mask: Floats, members: int) -> float:
    centre_exactly(basis, rank, basis, rank, mask, members)
    for j in range(rank):
        add(basis, rank, -dot(basis, rank, basis, j) / (members - 1), basis, j)
    return dot(basis, rank, basis, rank) / (members - 1)
