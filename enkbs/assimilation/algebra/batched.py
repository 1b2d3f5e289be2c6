"""A small matrix for each member. Entry (i, j) of an n × n one is the row i·n + j."""

from enkbs.base.arrays import Flags, Floats
from enkbs.kernels.jit import inline, routine
from enkbs.kernels.rows import fill
from enkbs.kernels.simd import fma, if_positive, load, packs, splat, sqrt, store

_DEPENDENT = 1e-10  # of a variance: what is left of it beside the variables before


@inline
def subtract_product(target: Floats, i: int, a: Floats, j: int, b: Floats, k: int) -> None:
    """target[i] −= a[j] * b[k]"""
    for p in packs(target):
        store(target, i, p, load(target, i, p) - load(a, j, p) * load(b, k, p))


@inline
def _multiply_row(target: Floats, i: int, a: Floats, j: int) -> None:
    for p in packs(target):
        store(target, i, p, load(target, i, p) * load(a, j, p))


@routine
def factorise(a: Floats, nonzero: Flags) -> None:
    """Overwrite `a` with L and U, and U's diagonal with its reciprocals. Zeros are never read.

    All members must swap the same rows, so none are swapped. That also makes the units immaterial.
    """
    n = len(nonzero)
    for k in range(n):
        for p in packs(a):
            store(a, k * n + k, p, 1.0 / load(a, k * n + k, p))
        for i in range(k + 1, n):
            if nonzero[i, k]:
                _multiply_row(a, i * n + k, a, k * n + k)
                for j in range(k + 1, n):
                    if nonzero[k, j]:
                        if not nonzero[i, j]:
                            fill(a, i * n + j, 0.0)
                            nonzero[i, j] = True
                        subtract_product(a, i * n + j, a, i * n + k, a, k * n + j)


@routine
def solve(factors: Floats, nonzero: Flags, b: Floats) -> None:
    """b ← a⁻¹ b, for a vector by member."""
    n = len(nonzero)
    for i in range(n):
        for j in range(i):
            if nonzero[i, j]:
                subtract_product(b, i, factors, i * n + j, b, j)
    for i in range(n - 1, -1, -1):
        for j in range(i + 1, n):
            if nonzero[i, j]:
                subtract_product(b, i, factors, i * n + j, b, j)
        _multiply_row(b, i, factors, i * n + i)


@routine
def multiply(out: Floats, a: Floats, b: Floats, n: int, transposed: bool) -> None:
    """out = a @ b, or a @ bᵀ"""
    down, across = (1, n) if transposed else (n, 1)
    for i in range(n):
        for j in range(n):
            for p in packs(out):
                running = splat(0.0)
                for k in range(n):
                    entry = load(b, k * down + j * across, p)
                    running = fma(load(a, i * n + k, p), entry, running)
                store(out, i * n + j, p, running)


@routine
def cholesky(root: Floats, a: Floats, n: int) -> None:
    """Write the lower triangle of a root of `a`, which may be singular."""
    for j in range(n):
        for p in packs(a):
            reciprocal = splat(0.0)
            for i in range(j, n):
                left = load(a, i * n + j, p)
                for k in range(j):
                    left = left - load(root, i * n + k, p) * load(root, j * n + k, p)
                if i == j:
                    independent = left - _DEPENDENT * load(a, j * n + j, p)
                    reciprocal = if_positive(independent, 1.0 / sqrt(left))
                store(root, i * n + j, p, left * reciprocal)
