"""What a linear model does in an interval h, exactly:

    x(h) = x + change·x + steady·f(0) + ramp·(f(h) − f(0)) + root·ξ

Each is a Taylor series over a short step, which is then doubled up to h. Nothing is inverted, and
no growing exponential appears, so stiff and singular models need no special care.
"""

import math
from typing import NamedTuple

import numpy as np

from enkbs.base.arrays import Floats, Integers
from enkbs.kernels.jit import inline, kernel, routine
from enkbs.kernels.parts import part
from enkbs.kernels.rows import add_scaled, aligned, combine, copy_all, dot, fill
from enkbs.kernels.simd import padded

_SHORT = 0.25  # the step of the series, times the fastest rate
_TERMS = 14  # and two for each variable, since the noise may have to pass through them all
_ROUNDING = 1e-14  # of a variance: what is left beside the others, if it is their sum


@part
class Transitions(NamedTuple):
    """Each is (interval, variable, padded variable)."""

    change: Floats
    steady: Floats
    ramp: Floats
    root: Floats


def transitions(rates: Floats, noise: Floats, intervals: Floats) -> Transitions:
    size = len(rates)
    found = Transitions(*aligned(4, len(intervals), size, padded(size)))
    work = aligned(6, size, padded(size))
    work[:2, :, :size] = rates, noise
    # Unlike a norm, this bound does not depend on the variables' units.
    fastest = np.abs(np.linalg.eigvals(np.abs(rates))).max()
    doublings = np.ceil(np.log2(np.maximum(fastest * intervals / _SHORT, 1.0))).astype(np.int64)
    _fill(found, intervals, doublings, work)
    return found


@kernel
def _fill(found: Transitions, intervals: Floats, doublings: Integers, work: Floats) -> None:
    for k in range(intervals.size):
        change, steady, ramp, covariance = found.change[k], found.steady[k], found.ramp[k], work[2]
        _series(change, steady, ramp, intervals[k] / 2.0 ** doublings[k], work)
        for _ in range(doublings[k]):
            _double(change, steady, ramp, work)
        _cholesky(found.root[k], covariance)


@routine
def _series(change: Floats, steady: Floats, ramp: Floats, h: float, work: Floats) -> None:
    rates, noise, covariance = work[0], work[1], work[2]
    power, term, product = work[3], work[4], work[5]
    size = len(rates)
    for i in range(size):
        fill(power, i, 0.0)
        fill(covariance, i, 0.0)
        power[i, i] = 1.0
    add_scaled(term, covariance, h, noise)
    for j in range(1, _TERMS + 2 * size):
        add_scaled(steady, steady, h / j, power)
        add_scaled(ramp, ramp, h / (j * (j + 1)), power)
        add_scaled(covariance, covariance, 1.0, term)
        _multiply(product, rates, power)
        for i in range(size):
            for c in range(size):
                power[i, c] = h / j * product[i, c]
        add_scaled(change, change, 1.0, power)
        _multiply(product, rates, term)
        for i in range(size):
            for c in range(size):
                term[i, c] = h / (j + 1) * (product[i, c] + product[c, i])


@routine
def _double(change: Floats, steady: Floats, ramp: Floats, work: Floats) -> None:
    covariance, moved, product = work[2], work[3], work[5]
    size = len(change)
    _multiply(product, change, ramp)
    add_scaled(ramp, ramp, 0.5, product)
    add_scaled(ramp, ramp, 0.5, steady)
    _multiply(product, change, covariance)
    add_scaled(moved, covariance, 1.0, product)
    for i in range(size):
        for c in range(size):
            covariance[i, c] += moved[i, c] + dot(moved, i, change, c)
    _after_two(steady, change, product)
    _after_two(change, change, product)


@inline
def _after_two(matrix: Floats, change: Floats, product: Floats) -> None:
    """matrix ← 2·matrix + change·matrix"""
    _multiply(product, change, matrix)
    add_scaled(product, product, 2.0, matrix)
    copy_all(matrix, product)


@routine
def _multiply(out: Floats, a: Floats, b: Floats) -> None:
    for i in range(len(out)):
        combine(out, i, a[i], b, len(b))


@inline
def _cholesky(root: Floats, covariance: Floats) -> None:
    """Into zeros. The covariance may be singular."""
    for i in range(len(root)):
        for c in range(i):
            if root[c, c] > 0:
                root[i, c] = (covariance[i, c] - dot(root, i, root, c)) / root[c, c]
        left = covariance[i, i] - dot(root, i, root, i)
        root[i, i] = 0.0 if left <= _ROUNDING * covariance[i, i] else math.sqrt(left)
