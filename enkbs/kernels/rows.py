"""Operations on the rows of a (variable, member) array.

Rows are padded to whole packs with copies of the last member. The copies follow that member
exactly, so they are finite whenever it is, and a mask keeps them out of every statistic.
"""

import ctypes
import math
from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from enkbs.base.arrays import Floats, Integers
from enkbs.kernels.jit import inline
from enkbs.kernels.simd import (
    LANES,
    Pack,
    fma,
    lanes,
    load,
    packs,
    padded,
    prefetch,
    splat,
    store,
    total,
    totals,
)

Four: TypeAlias = Integers | tuple[int, int, int, int]  # row numbers
_CACHE_LINE = 8  # values
_FETCHED = 512  # values; beyond these, the processor's own prefetching takes over


def aligned(*shape: int, make: Callable[[int], Floats] = np.zeros) -> Floats:
    """Return an array that starts on a cache line, so that no pack straddles two."""
    size = math.prod(shape)
    space = make(size + 8)
    first = -ctypes.addressof(ctypes.c_char.from_buffer(space.data)) % 64 // 8
    return space[first : first + size].reshape(shape)


def pad(members: Floats) -> Floats:
    """Return a padded copy of (..., member)."""
    count = members.shape[-1]
    return np.take(members, np.minimum(np.arange(padded(count)), count - 1), axis=-1)


def member_mask(members: int) -> Floats:
    """Return one row that has 1 for a member and 0 for padding."""
    mask = aligned(1, padded(members))
    mask[0, :members] = 1
    return mask


@inline
def dot(a: Floats, i: int, b: Floats, j: int) -> float:
    """a[i] · b[j]"""
    running = splat(0.0)
    for p in packs(a):
        running = fma(load(a, i, p), load(b, j, p), running)
    return total(running)


@inline
def fill(target: Floats, i: int, value: float) -> None:
    """target[i] = value"""
    for p in packs(target):
        store(target, i, p, value)


@inline
def copy(target: Floats, i: int, source: Floats, j: int) -> None:
    """target[i] = as much of source[j] as fits"""
    for p in packs(target):
        store(target, i, p, load(source, j, p))


@inline
def add(target: Floats, i: int, factor: float, source: Floats, j: int) -> None:
    """target[i] += factor * source[j]"""
    for p in packs(target):
        store(target, i, p, fma(factor, load(source, j, p), load(target, i, p)))


@inline
def copy_all(target: Floats, source: Floats) -> None:
    """target = source, with all the rows read as one"""
    for p in range(0, target.size, LANES):
        store(target, 0, p, load(source, 0, p))


@inline
def add_scaled(target: Floats, a: Floats, factor: float, b: Floats) -> None:
    """target = a + factor * b, with all the rows read as one"""
    for p in range(0, target.size, LANES):
        store(target, 0, p, fma(factor, load(b, 0, p), load(a, 0, p)))


@inline
def scale(target: Floats, i: int, factor: float) -> None:
    """target[i] *= factor"""
    for p in packs(target):
        store(target, i, p, factor * load(target, i, p))


@inline
def subtract(target: Floats, i: int, a: Floats, j: int, b: Floats, k: int) -> None:
    """target[i] = a[j] − b[k]"""
    for p in packs(target):
        store(target, i, p, load(a, j, p) - load(b, k, p))


@inline
def fetch(values: Floats, k: int, size: int) -> None:
    """Prefetch the k-th run of `size` values, which will soon be read."""
    for offset in range(0, min(size, _FETCHED), _CACHE_LINE):
        prefetch(values, k * size + offset)


@inline
def add_product(target: Floats, i: int, a: Floats, j: int, b: Floats, k: int) -> None:
    """target[i] += a[j] * b[k]"""
    for p in packs(target):
        store(target, i, p, fma(load(a, j, p), load(b, k, p), load(target, i, p)))


@inline
def clip(target: Floats, i: int, low: float, high: float) -> None:
    """Keep target[i] from `low` to `high`. NaN stays NaN."""
    row = target[i]
    for member in range(row.size):
        value = low if row[member] < low else row[member]
        row[member] = high if value > high else value


@inline
def repad(target: Floats, i: int, members: int) -> None:
    """Make the padding of target[i] copies of its last member again."""
    for lane in range(members, target.shape[1]):
        target[i, lane] = target[i, members - 1]


@inline
def recompose(target: Floats, i: int, mean: float, anomalies: Floats, j: int, members: int) -> None:
    """target[i] = mean + anomalies[j], padded"""
    for p in packs(target):
        store(target, i, p, mean + load(anomalies, j, p))
    repad(target, i, members)


@inline
def dot_four(a: Floats, i: int, b: Floats, rows: Four) -> Pack:
    """a[i] · b[j] for the first four j in `rows`, at little more than the cost of one."""
    s0 = s1 = s2 = s3 = splat(0.0)
    j0, j1, j2, j3 = rows[0], rows[1], rows[2], rows[3]
    for p in packs(a):
        own = load(a, i, p)
        s0, s1 = fma(own, load(b, j0, p), s0), fma(own, load(b, j1, p), s1)
        s2, s3 = fma(own, load(b, j2, p), s2), fma(own, load(b, j3, p), s3)
    return totals(s0, s1, s2, s3)


@inline
def dot_pairs(a: Floats, rows: Four, b: Floats, columns: Four) -> Pack:
    """a[rows[n]] · b[columns[n]] for four n"""
    s0 = s1 = s2 = s3 = splat(0.0)
    i0, i1, i2, i3 = rows[0], rows[1], rows[2], rows[3]
    j0, j1, j2, j3 = columns[0], columns[1], columns[2], columns[3]
    for p in packs(a):
        s0 = fma(load(a, i0, p), load(b, j0, p), s0)
        s1 = fma(load(a, i1, p), load(b, j1, p), s1)
        s2 = fma(load(a, i2, p), load(b, j2, p), s2)
        s3 = fma(load(a, i3, p), load(b, j3, p), s3)
    return totals(s0, s1, s2, s3)


@inline
def add_four(
    target: Floats, i: int, factors: tuple[float, ...], source: Floats, rows: Four
) -> None:
    """target[i] += Σ factors[n] * source[rows[n]] over four n"""
    j0, j1, j2, j3 = rows[0], rows[1], rows[2], rows[3]
    for p in packs(target):
        left = fma(factors[0], load(source, j0, p), factors[1] * load(source, j1, p))
        right = fma(factors[2], load(source, j2, p), factors[3] * load(source, j3, p))
        store(target, i, p, load(target, i, p) + (left + right))


@inline
def add_to_four(
    target: Floats, rows: Four, factors: tuple[float, ...], source: Floats, j: int
) -> None:
    """target[rows[n]] += factors[n] * source[j] for four n"""
    i0, i1, i2, i3 = rows[0], rows[1], rows[2], rows[3]
    for p in packs(target):
        own = load(source, j, p)
        store(target, i0, p, fma(factors[0], own, load(target, i0, p)))
        store(target, i1, p, fma(factors[1], own, load(target, i1, p)))
        store(target, i2, p, fma(factors[2], own, load(target, i2, p)))
        store(target, i3, p, fma(factors[3], own, load(target, i3, p)))


@inline
def combine(target: Floats, i: int, weights: Floats, source: Floats, count: int) -> None:
    """target[i] = weights[:count] @ source[:count]"""
    odd = count & 3
    for p in packs(target):
        running = splat(0.0)
        for j in range(odd):
            running = fma(weights[j], load(source, j, p), running)
        store(target, i, p, running)
    for j in range(odd, count, 4):
        four = weights[j], weights[j + 1], weights[j + 2], weights[j + 3]
        add_four(target, i, four, source, (j, j + 1, j + 2, j + 3))


@inline
def products(out: Floats, a: Floats, i: int, b: Floats, count: int, factor: float) -> None:
    """out[:count] = factor * b[:count] @ a[i]"""
    blocked = count & ~3
    for j in range(0, blocked, 4):
        out[j], out[j + 1], out[j + 2], out[j + 3] = lanes(
            factor * dot_four(a, i, b, (j, j + 1, j + 2, j + 3))
        )
    for j in range(blocked, count):
        out[j] = factor * dot(a, i, b, j)


@inline
def largest(values: Pack) -> float:
    a, b, c, d = lanes(values)
    return max(max(a, b), max(c, d))


@inline
def transform(rows: Floats, matrix: Floats, spare: Floats) -> None:
    """rows = matrix @ rows"""
    for i in range(len(matrix)):
        copy(spare, i, rows, i)
    for i in range(len(matrix)):
        fill(rows, i, 0.0)
        for j in range(len(matrix)):
            add(rows, i, matrix[i, j], spare, j)
