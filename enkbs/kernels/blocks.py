"""Products of matrices, in blocks of four rows by two packs, which fill the registers."""

from enkbs.base.arrays import Floats
from enkbs.kernels.jit import routine
from enkbs.kernels.simd import LANES, fma, load, splat, store

SLACK = LANES  # columns that a product may read and write beyond those that were asked for


@routine
def add_products(
    out: Floats, a: Floats, i: int, b: Floats, count: int, columns: tuple[int, int], sign: float
) -> None:
    """out[:4, columns] += sign · a[:count, i:i + 4]ᵀ @ b[:count, columns]"""
    for p in range(columns[0], columns[1], 2 * LANES):
        q = p + LANES
        p0 = p1 = p2 = p3 = q0 = q1 = q2 = q3 = splat(0.0)
        for k in range(count):
            left, right = load(b, k, p), load(b, k, q)
            a0, a1, a2, a3 = a[k, i], a[k, i + 1], a[k, i + 2], a[k, i + 3]
            p0, q0 = fma(a0, left, p0), fma(a0, right, q0)
            p1, q1 = fma(a1, left, p1), fma(a1, right, q1)
            p2, q2 = fma(a2, left, p2), fma(a2, right, q2)
            p3, q3 = fma(a3, left, p3), fma(a3, right, q3)
        for column, sums in ((p, (p0, p1, p2, p3)), (q, (q0, q1, q2, q3))):
            for r in range(LANES):
                store(out, r, column, fma(sign, sums[r], load(out, r, column)))
