"""Sparse covariances between two sets of rows, under a taper C: the paper's equation 11."""

from enkbs.assimilation.algebra.localization import Pattern
from enkbs.base.arrays import Floats
from enkbs.kernels.jit import inline
from enkbs.kernels.rows import add, add_four, dot, dot_pairs
from enkbs.kernels.simd import load_four, store


@inline
def covariances(out: Floats, k: int, taper: Pattern, a: Floats, b: Floats, members: int) -> None:
    """out[k] = the entries of C ∘ cov(a, b), for anomalies a and b"""
    scale = 1.0 / (members - 1)
    in_fours = taper.weights.size & ~3
    for entry in range(0, in_fours, 4):
        sums = dot_pairs(a, taper.rows[entry:], b, taper.columns[entry:])
        store(out, k, entry, load_four(taper.weights, entry) * scale * sums)
    for entry in range(in_fours, taper.weights.size):
        product = dot(a, taper.rows[entry], b, taper.columns[entry])
        out[k, entry] = taper.weights[entry] * scale * product


@inline
def add_times(
    target: Floats, row: int, taper: Pattern, entries: Floats, i: int, source: Floats
) -> None:
    """target[row] += (row i of the matrix with these entries) @ source"""
    entry = int(taper.starts[i])
    stop = taper.starts[i + 1]
    while entry + 4 <= stop:
        factors = entries[entry], entries[entry + 1], entries[entry + 2], entries[entry + 3]
        add_four(target, row, factors, source, taper.columns[entry:])
        entry += 4
    for last in range(entry, stop):
        add(target, row, entries[last], source, taper.columns[last])
