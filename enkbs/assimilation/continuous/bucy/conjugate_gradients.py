"""Conjugate gradients for a sparse covariance, given by its lower triangle.

They are Jacobi-preconditioned, so the taper alone bounds the number of iterations.
"""

import math

from enkbs.assimilation.algebra.localization import Pattern
from enkbs.base.arrays import Floats
from enkbs.kernels.jit import inline
from enkbs.kernels.simd import Pack, fma, load, packs, splat, store, total

_MAX_ITERATIONS = 5000


@inline
def conjugate_gradients(
    pattern: Pattern, entries: Floats, tolerance: float, vectors: Floats, rows: Floats
) -> int:
    """Overwrite `rows` with the solution, and return for how many packs it did not converge.

    `vectors` are four arrays one pack wide, so that a large system stays in the cache.
    """
    solution, residual, direction, product = vectors[0], vectors[1], vectors[2], vectors[3]
    size = rows.shape[0]
    unconverged = 0
    for column in packs(rows):
        for i in range(size):
            store(solution, i, 0, 0.0)
            store(direction, i, 0, 0.0)
            store(residual, i, 0, load(rows, i, column))
        norm = initial = _precondition(pattern, entries, residual, product)
        turn = splat(0.0)
        for _ in range(_MAX_ITERATIONS):
            if not total(norm / (initial + 1e-300)) > tolerance**2:
                break
            for i in range(size):
                store(direction, i, 0, fma(turn, load(direction, i, 0), load(product, i, 0)))
            step = norm / (_multiply(pattern, entries, direction, product) + 1e-300)
            for i in range(size):
                store(solution, i, 0, fma(step, load(direction, i, 0), load(solution, i, 0)))
                store(residual, i, 0, load(residual, i, 0) - step * load(product, i, 0))
            before = norm
            norm = _precondition(pattern, entries, residual, product)
            turn = norm / (before + 1e-300)
        else:
            unconverged += 1
        for i in range(size):
            store(rows, i, column, load(solution, i, 0))
        if not math.isfinite(total(norm)):
            store(rows, 0, column, math.nan)  # for the caller to report
    return unconverged


@inline
def _precondition(pattern: Pattern, entries: Floats, residual: Floats, out: Floats) -> Pack:
    """out = diag⁻¹ r; return rᵀ out. The diagonal is the last entry of each row."""
    norm = splat(0.0)
    for i in range(residual.shape[0]):
        value = load(residual, i, 0)
        scaled = value / entries[pattern.starts[i + 1] - 1]
        store(out, i, 0, scaled)
        norm = fma(value, scaled, norm)
    return norm


@inline
def _multiply(pattern: Pattern, entries: Floats, x: Floats, out: Floats) -> Pack:
    """out = A x; return xᵀ A x."""
    for i in range(x.shape[0]):
        own = load(x, i, 0)
        diagonal = pattern.starts[i + 1] - 1
        value = entries[diagonal] * own
        for entry in range(pattern.starts[i], diagonal):
            j = pattern.columns[entry]
            weight = entries[entry]
            value = fma(weight, load(x, j, 0), value)
            store(out, j, 0, fma(weight, own, load(out, j, 0)))
        store(out, i, 0, value)
    curvature = splat(0.0)
    for i in range(x.shape[0]):
        curvature = fma(load(x, i, 0), load(out, i, 0), curvature)
    return curvature
