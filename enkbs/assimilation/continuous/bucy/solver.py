"""Solve (C ∘ P) z = r for all members at once, at a cost linear in the number of variables.

After reordering, a ring, a line or a small system has a narrow envelope, and LDLᵀ fills nothing
outside it. LDLᵀ rather than Cholesky, because a taper wider than half a ring is not positive
definite. The envelope of a large plane is too wide, so that gets conjugate gradients.
"""

from typing import Any, NamedTuple

import numpy as np

from enkbs.assimilation.algebra.localization import Pattern
from enkbs.assimilation.continuous.bucy.conjugate_gradients import conjugate_gradients
from enkbs.base.arrays import Floats, Integers
from enkbs.errors import warn
from enkbs.kernels.jit import inline
from enkbs.kernels.rows import aligned, scale
from enkbs.kernels.simd import LANES, fma, load, pack, store

_NEGLIGIBLE = 1e-100  # added and taken away, it flushes fill that would decay to slow subnormals
_STATUS = np.dtype(
    [
        ("doubtful", "i8"),  # how many solves were
        ("factorised", "i8"),  # which four steps are
    ]
)


class Iteration(NamedTuple):
    """What conjugate gradients are to reach, and what they cost."""

    tolerance: float
    cost: float  # the multiplications per entry for which LDLᵀ takes about as long


class Solver(NamedTuple):
    """The right-hand side of variable i goes in row position[i], and its solution comes there."""

    pattern: Pattern
    position: Integers
    first: Integers  # row p of the envelope has columns first[p] to p
    offsets: Integers  # and entry (p, q) is stored at offsets[p] + q
    slots: Integers  # where each entry of the pattern lies in the envelope
    factor: Floats  # (entry, step): −L below the diagonal and 1/D on it
    vectors: Floats  # work for conjugate gradients; empty for LDLᵀ
    tolerance: float
    status: Any  # one record of _STATUS

    @property
    def doubtful(self) -> int:
        """Count the solves that met an indefinite matrix or did not converge."""
        return int(self.status[0]["doubtful"])

    def private(self) -> "Solver":
        """Return a solver with work arrays of its own, for another thread."""
        factor = self.factor.copy()
        vectors = self.vectors.copy()
        status = self.status.copy()
        return self._replace(factor=factor, vectors=vectors, status=status)


def plan(pattern: Pattern, iteration: Iteration) -> Solver:
    """Choose the method and the order of the variables."""
    size = len(pattern.starts) - 1
    rows = pattern.rows.astype(int)
    columns = pattern.columns.astype(int)
    position = np.arange(size)
    if len(columns) < size * (size + 1) // 2:
        from scipy.sparse import csr_array
        from scipy.sparse.csgraph import reverse_cuthill_mckee

        graph = csr_array((np.ones(len(rows)), (rows, columns)), (size, size))
        position = np.argsort(reverse_cuthill_mckee(graph))
    low, high = np.sort([position[rows], position[columns]], axis=0)
    first = np.arange(size)
    np.minimum.at(first, high, low)
    lengths = np.arange(size) - first + 1
    offsets = np.cumsum(lengths) - lengths - first
    envelope = lengths.sum()
    iterative = np.sum(lengths**2 / 2) > iteration.cost * len(rows) and envelope > 2 * len(rows)
    return Solver(
        pattern=pattern,
        position=(np.arange(size) if iterative else position).astype(np.uint32),
        first=first.astype(np.uint32),
        offsets=offsets,
        slots=offsets[high] + low,
        factor=aligned(0 if iterative else envelope, LANES),
        vectors=aligned(4, size if iterative else 0, LANES),
        tolerance=iteration.tolerance,
        status=np.zeros(1, _STATUS),
    )


def warn_if_doubtful(solver: Solver, steps: int) -> None:
    if solver.doubtful:
        warn(
            f"The filter's covariance was not safely positive definite in {solver.doubtful} of "
            f"{steps} steps, so the smoother may be unstable. Use more members or a smaller "
            "radius (at most a quarter of a period)."
        )


@inline
def forget(solver: Solver) -> None:
    """Drop the factors, before turning to other covariances."""
    solver.status[0].factorised = -1


@inline
def solve(solver: Solver, covariances: Floats, k: int, rows: Floats) -> None:
    """Overwrite `rows` with the solution for the matrix whose entries are covariances[k]."""
    if covariances.shape[1] == 1:
        scale(rows, 0, 1.0 / covariances[k, 0])
    elif solver.factor.size:
        if solver.status[0].factorised != k // LANES:
            _factorise(solver, covariances, k - k % LANES)
            solver.status[0].factorised = k // LANES
        _substitute(solver, k & (LANES - 1), rows)
    else:
        solver.status[0].doubtful += conjugate_gradients(
            solver.pattern, covariances[k], solver.tolerance, solver.vectors, rows
        )


@inline
def _factorise(solver: Solver, covariances: Floats, k: int) -> None:
    """Factorise four successive steps at once, one to a lane."""
    factor = solver.factor
    first = solver.first
    offsets = solver.offsets
    last = len(covariances) - 1
    a = covariances[k]
    b = covariances[min(k + 1, last)]
    c, d = covariances[min(k + 2, last)], covariances[min(k + 3, last)]
    for slot in range(len(factor)):
        store(factor, slot, 0, 0.0)
    for entry in range(a.size):
        store(factor, solver.slots[entry], 0, pack(a[entry], b[entry], c[entry], d[entry]))
    for p in range(first.size):
        row = offsets[p]
        for q in range(first[p] + 1, p):
            value = load(factor, row + q, 0)
            other = offsets[q]
            for r in range(max(first[p], first[q]), q):
                value = fma(load(factor, row + r, 0), load(factor, other + r, 0), value)
            store(factor, row + q, 0, value)
        pivot = load(factor, row + p, 0)
        for q in range(first[p], p):
            value = load(factor, row + q, 0)
            multiplier = value * load(factor, offsets[q] + q, 0)
            pivot = pivot - value * multiplier
            store(factor, row + q, 0, _NEGLIGIBLE - (multiplier + _NEGLIGIBLE))
        store(factor, row + p, 0, 1.0 / pivot)


@inline
def _substitute(solver: Solver, lane: int, rows: Floats) -> None:
    """rows ← L⁻ᵀ D⁻¹ L⁻¹ rows. Three packs, not always distinct, share each entry of L."""
    factor = solver.factor
    offsets = solver.offsets
    last = rows.shape[1] - LANES
    for column in range(0, rows.shape[1], 3 * LANES):
        _down(solver, lane, rows, column, min(column + LANES, last), min(column + 2 * LANES, last))
    definite = True
    for p in range(offsets.size):
        inverse = factor[offsets[p] + p, lane]
        definite &= inverse > 0
        scale(rows, p, inverse)
    if not definite:
        solver.status[0].doubtful += 1
    for column in range(0, rows.shape[1], 3 * LANES):
        _up(solver, lane, rows, column, min(column + LANES, last), min(column + 2 * LANES, last))


@inline
def _down(solver: Solver, lane: int, rows: Floats, a: int, b: int, c: int) -> None:
    for p in range(1, solver.first.size):
        x, y, z = load(rows, p, a), load(rows, p, b), load(rows, p, c)
        offset = solver.offsets[p]
        for q in range(solver.first[p], p):
            multiplier = solver.factor[offset + q, lane]
            x = fma(multiplier, load(rows, q, a), x)
            y = fma(multiplier, load(rows, q, b), y)
            z = fma(multiplier, load(rows, q, c), z)
        store(rows, p, a, x)
        store(rows, p, b, y)
        store(rows, p, c, z)


@inline
def _up(solver: Solver, lane: int, rows: Floats, a: int, b: int, c: int) -> None:
    for p in range(solver.first.size - 1, 0, -1):
        x, y, z = load(rows, p, a), load(rows, p, b), load(rows, p, c)
        offset = solver.offsets[p]
        for q in range(solver.first[p], p):
            multiplier = solver.factor[offset + q, lane]
            u, v, w = load(rows, q, a), load(rows, q, b), load(rows, q, c)
            store(rows, q, a, fma(multiplier, x, u))
            store(rows, q, b, fma(multiplier, y, v))
            store(rows, q, c, fma(multiplier, z, w))
