"""Solve (C ∘ P) z = r for all members at once, at a cost linear in the number of variables.

After reordering, a ring, a line or a small system has a narrow envelope, and LDLᵀ fills nothing
outside it. LDLᵀ rather than Cholesky, because a taper wider than half a ring is not positive
definite. The envelope of a large plane is too wide, so that gets conjugate gradients.
"""

import math
from typing import NamedTuple

import numpy as np

from enkbs.arrays import Floats, Integers
from enkbs.assimilation.localization import Pattern, row_numbers
from enkbs.kernels.jit import inline
from enkbs.kernels.rows import add, copy, fill
from enkbs.kernels.simd import LANES, Pack, fma, load, splat, store, total

_TOLERANCE = 1e-12
_MAX_ITERATIONS = 5000
_ITERATIVE_COST = 1500  # multiplications per entry at which the two methods take about as long
_NEGLIGIBLE = 1e-150  # fill decays along the envelope, and subnormal numbers are slow


class Solver(NamedTuple):
    """The right-hand side of variable i goes in row position[i], and its solution comes there."""

    spread: Pattern
    position: Integers
    first: Integers  # row p of the envelope has columns first[p] to p
    starts: Integers  # and is stored from starts[p]
    slots: Integers  # where each entry of the pattern lies in the envelope
    factor: Floats  # L below the diagonal and 1/D on it
    vectors: Floats  # work for conjugate gradients; empty for LDLᵀ
    doubtful: Integers  # a count of solves that met an indefinite matrix or did not converge


def plan(spread: Pattern, width: int) -> Solver:
    """Choose the method and the order of the variables."""
    size, rows, columns = len(spread.starts) - 1, row_numbers(spread), spread.columns
    position = np.arange(size)
    if len(columns) < size * (size + 1) // 2:
        from scipy.sparse import csr_array
        from scipy.sparse.csgraph import reverse_cuthill_mckee

        graph = csr_array((np.ones(len(rows)), (rows, columns.astype(int))), (size, size))
        position = np.argsort(reverse_cuthill_mckee(graph))
    low, high = np.sort([position[rows], position[columns]], axis=0)
    first = np.arange(size)
    np.minimum.at(first, high, low)
    lengths = np.arange(size) - first + 1
    starts = np.concatenate([[0], np.cumsum(lengths)])
    slots = starts[high] + low - first[high]
    iterative = np.sum(lengths**2 / 2) > _ITERATIVE_COST * len(columns) and starts[-1] > 2 * len(rows)
    indices = np.arange(size) if iterative else position, first, starts, slots
    return Solver(
        spread,
        *(index.astype(np.uint32) for index in indices),  # type: ignore[call-arg,misc]
        factor=np.empty(0 if iterative else starts[-1]),
        vectors=np.empty((3, size if iterative else 0, width)),
        doubtful=np.zeros(1, np.int64),
    )


@inline
def solve(solver: Solver, entries: Floats, rows: Floats) -> None:
    """Overwrite `rows` with the solution, given the matrix's entries on the pattern."""
    if solver.factor.size == 1:
        scale = 1.0 / entries[0]
        for p in range(0, rows.shape[1], LANES):
            store(rows, 0, p, scale * load(rows, 0, p))
    elif solver.factor.size:
        _factorise(solver, entries)
        _substitute(solver, rows)
    else:
        _conjugate_gradients(solver, entries, rows)


@inline
def _factorise(solver: Solver, entries: Floats) -> None:
    factor, first, starts = solver.factor, solver.first, solver.starts
    for slot in range(factor.size):
        factor[slot] = 0.0
    for entry in range(entries.size):
        factor[solver.slots[entry]] = entries[entry]
    definite = True
    for p in range(first.size):
        row = np.int64(starts[p]) - np.int64(first[p])
        for q in range(first[p] + 1, p):
            other = np.int64(starts[q]) - np.int64(first[q])
            value = factor[np.uint64(row + q)]
            for r in range(max(first[p], first[q]), q):
                value -= factor[np.uint64(row + r)] * factor[np.uint64(other + r)]
            factor[np.uint64(row + q)] = value
        pivot = factor[np.uint64(row + p)]
        for q in range(first[p], p):
            value = factor[np.uint64(row + q)]
            multiplier = value * factor[np.uint64(starts[np.uint64(q + 1)] - 1)]
            pivot -= value * multiplier
            factor[np.uint64(row + q)] = 0.0 if abs(multiplier) < _NEGLIGIBLE else multiplier
        factor[np.uint64(row + p)] = 1.0 / pivot
        definite &= pivot > 0
    solver.doubtful[0] += not definite


@inline
def _substitute(solver: Solver, rows: Floats) -> None:
    factor, first, starts = solver.factor, solver.first, solver.starts
    for p in range(first.size):
        row = np.int64(starts[p]) - np.int64(first[p])
        for lane in range(0, rows.shape[1], LANES):
            value = load(rows, p, lane)
            for q in range(first[p], p):
                value = fma(-factor[np.uint64(row + q)], load(rows, q, lane), value)
            store(rows, p, lane, value)
    for p in range(first.size):
        for lane in range(0, rows.shape[1], LANES):
            store(rows, p, lane, load(rows, p, lane) * factor[np.uint64(starts[p + 1] - 1)])
    for p in range(first.size - 1, 0, -1):
        row = np.int64(starts[p]) - np.int64(first[p])
        for lane in range(0, rows.shape[1], LANES):
            value = load(rows, p, lane)
            for q in range(first[p], p):
                store(rows, q, lane, fma(-factor[np.uint64(row + q)], value, load(rows, q, lane)))


@inline
def _conjugate_gradients(solver: Solver, entries: Floats, rows: Floats) -> None:
    """Jacobi-preconditioned, so the taper alone bounds the number of iterations."""
    spread, size = solver.spread, rows.shape[0]
    residual, direction, product = solver.vectors[0], solver.vectors[1], solver.vectors[2]
    for i in range(size):
        copy(residual, i, rows, i)
        fill(rows, i, 0.0)
    for lane in range(0, rows.shape[1], LANES):
        norm = initial = _precondition(spread, entries, residual, lane)
        for i in range(size):
            store(direction, i, lane, load(residual, i, lane) / entries[spread.starts[i + 1] - 1])
        for _ in range(_MAX_ITERATIONS):
            if not total(norm / (initial + 1e-300)) > _TOLERANCE**2:
                break
            step = norm / (_multiply(spread, entries, direction, product, lane) + 1e-300)
            for i in range(size):
                store(rows, i, lane, fma(step, load(direction, i, lane), load(rows, i, lane)))
                store(residual, i, lane, load(residual, i, lane) - step * load(product, i, lane))
            before, norm = norm, _precondition(spread, entries, residual, lane)
            for i in range(size):
                scaled = load(residual, i, lane) / entries[spread.starts[i + 1] - 1]
                turned = fma(norm / (before + 1e-300), load(direction, i, lane), scaled)
                store(direction, i, lane, turned)
        else:
            solver.doubtful[0] += 1
        if not math.isfinite(total(norm)):
            add(rows, 0, math.nan, rows, 0)  # for the caller to report


@inline
def _precondition(spread: Pattern, entries: Floats, residual: Floats, lane: int) -> Pack:
    """rᵀ diag⁻¹ r. The diagonal is the last entry of each row."""
    norm = splat(0.0)
    for i in range(residual.shape[0]):
        value = load(residual, i, lane)
        norm = fma(value, value / entries[spread.starts[i + 1] - 1], norm)
    return norm


@inline
def _multiply(spread: Pattern, entries: Floats, x: Floats, out: Floats, lane: int) -> Pack:
    """out = A x from A's lower triangle; return xᵀ A x."""
    for i in range(x.shape[0]):
        own, diagonal = load(x, i, lane), spread.starts[i + 1] - 1
        value = entries[diagonal] * own
        for entry in range(spread.starts[i], diagonal):
            j, weight = spread.columns[np.uint64(entry)], entries[np.uint64(entry)]
            value = fma(weight, load(x, j, lane), value)
            store(out, j, lane, fma(weight, own, load(out, j, lane)))
        store(out, i, lane, value)
    curvature = splat(0.0)
    for i in range(x.shape[0]):
        curvature = fma(load(x, i, lane), load(out, i, lane), curvature)
    return curvature
