"""Linear algebra on matrices so small that a call to LAPACK would cost more than the work."""

import math

from enkbs.base.arrays import Floats
from enkbs.kernels.jit import inline


@inline
def assign(out: Floats, a: Floats) -> None:
    for i in range(a.shape[0]):
        for j in range(a.shape[1]):
            out[i, j] = a[i, j]


@inline
def multiply(out: Floats, a: Floats, b: Floats) -> None:
    """out = a @ b"""
    for i in range(a.shape[0]):
        for j in range(b.shape[1]):
            value = 0.0
            for k in range(a.shape[1]):
                value += a[i, k] * b[k, j]
            out[i, j] = value


@inline
def sandwich(out: Floats, a: Floats, b: Floats, spare: Floats) -> None:
    """out = a @ b @ aᵀ for square matrices; `out` may be `b`."""
    multiply(spare, a, b)
    multiply(out, spare, a.T)


@inline
def cholesky(a: Floats) -> None:
    """Overwrite the lower triangle with L, where a = L Lᵀ. NaN if a is not positive definite."""
    for i in range(a.shape[0]):
        cholesky_row(a, i)


@inline
def cholesky_row(a: Floats, i: int) -> None:
    """Compute row i of the Cholesky factor, once the rows above it are done."""
    for j in range(i + 1):
        value = a[i, j]
        for k in range(j):
            value -= a[i, k] * a[j, k]
        if j < i:
            a[i, j] = value / a[j, j]
        else:
            a[i, i] = math.sqrt(value) if value > 0 else math.nan


@inline
def solve_lower(lower: Floats, b: Floats) -> None:
    """b ← L⁻¹ b"""
    for column in range(b.shape[1]):
        for i in range(b.shape[0]):
            value = b[i, column]
            for k in range(i):
                value -= lower[i, k] * b[k, column]
            b[i, column] = value / lower[i, i]


@inline
def solve_definite(a: Floats, b: Floats) -> None:
    """b ← a⁻¹ b, which overwrites a with its Cholesky factor."""
    cholesky(a)
    solve_lower(a, b)
    for column in range(b.shape[1]):
        for i in range(b.shape[0] - 1, -1, -1):
            value = b[i, column]
            for k in range(i + 1, b.shape[0]):
                value -= a[k, i] * b[k, column]
            b[i, column] = value / a[i, i]
