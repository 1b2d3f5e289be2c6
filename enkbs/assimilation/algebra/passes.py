"""Lagged passes, which causality asks of every estimator.

The lagged pass n starts from the filter at point n and gives p(k | n) for k ≤ n. Going back, it
closes in on the full smoother, and is dropped once their distance is below a tolerance.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeAlias

import numpy as np

from enkbs.assimilation.algebra.gaussians import Gaussians
from enkbs.base.arrays import Floats, Integers
from enkbs.errors import InputError
from enkbs.kernels.centring import centre
from enkbs.kernels.dense import sandwich
from enkbs.kernels.interrupts import Watch, interruptible_algebra
from enkbs.kernels.jit import inline
from enkbs.kernels.rows import dot
from enkbs.kernels.simd import fma, load, packs, splat, total

BLOCK_STEPS = 192  # few enough that a block stays in the processor's cache


class Passes(NamedTuple):
    """The lagged passes n = first, first + 1, …, between two blocks."""

    first: int
    state: Floats  # (pass, row, column); each kernel has its own use for it
    lowest: Integers  # by pass, the last point before it merged; 0 until then
    tolerance: float


class Block(NamedTuple):
    """The points from `start` up to, not including, `start + size`. Arrays begin at `start`."""

    start: int
    size: int
    causes: Integers
    smoothed: Gaussians  # the full smoother's marginal of the causes


# Carries the passes through the block and tabulates p(k | n). Threads may call it at once.
Walk: TypeAlias = Callable[[Passes, Block, Gaussians], None]


class Crossing(NamedTuple):
    """A block, with the means to cross it."""

    block: Block
    filtered: Gaussians  # the filter's marginal of the causes
    state_shape: tuple[int, int]  # of one pass
    walk: Walk


def require_members(members: int, causes: int) -> None:
    if members <= causes:
        raise InputError(
            f"The covariance of {causes} causes needs more than {members} members. Choose "
            "fewer causes or more members."
        )


def blocks(start: int, stop: int) -> Iterator[tuple[int, int]]:
    """Yield the first and the last point of each block, from the end of the record."""
    for first in reversed(range(start, stop, BLOCK_STEPS)):
        yield first, min(first + BLOCK_STEPS, stop)


@inline
def span(passes: Passes, number: int, block: Block) -> tuple[int, bool]:
    """Return a pass's highest point in the block, or -1, and whether the pass starts there."""
    own = passes.first + number - block.start
    if own < 0 or passes.lowest[number] >= block.start + block.size:
        return -1, False
    return min(own, block.size - 1), own < block.size


@inline
def merged(state: Floats, rows: Integers, smoother: Floats, variance: Floats, most: float) -> bool:
    """Return whether the members in `rows` are within `most` variances of the smoother's."""
    for i in range(rows.size):
        squares = splat(0.0)
        for p in packs(smoother):
            difference = load(state, rows[i], p) - load(smoother, i, p)
            squares = fma(difference, difference, squares)
        if not total(squares) <= most * variance[i]:
            return False
    return True


@inline
def tabulate(
    table: Gaussians,
    row: int,
    state: Floats,
    causes: Integers,
    spare: Floats,
    mask: Floats,
    members: int,
) -> None:
    """Put the moments of the members in the rows `causes` into a row of the table."""
    for a in range(causes.size):
        mean, variance = centre(spare, a, state, causes[a], mask, members)
        table.mean[row, a] = mean
        table.covariance[row, a, a] = variance
        for b in range(a):
            covariance = dot(spare, a, spare, b) / (members - 1)
            table.covariance[row, a, b] = table.covariance[row, b, a] = covariance


def linear_walk(filtered: Gaussians, smoothed: Gaussians, gains: Floats, readout: Floats) -> Walk:
    """The walk of a smoother that is a linear recursion in some coordinates, with gains J.

    `readout` is the matrix, at each point, that takes those coordinates to the causes.
    """

    def walk(passes: Passes, block: Block, table: Gaussians) -> None:
        spare = np.empty(gains.shape[1:])
        _walk_linear(passes, block, table, filtered, smoothed, gains, readout, spare)

    return walk


@interruptible_algebra
def _walk_linear(
    watch: Watch,
    passes: Passes,
    block: Block,
    table: Gaussians,
    filtered: Gaussians,
    smoothed: Gaussians,
    gains: Floats,
    readout: Floats,
    spare: Floats,
) -> None:
    """The differences from the full smoother go back as Δμ ← J Δμ, ΔR ← J ΔR Jᵀ.

    The state is ΔR with Δμ as one more row.
    """
    size = gains.shape[1]
    for number in range(passes.lowest.size):
        top, starts = span(passes, number, block)
        change = passes.state[number, :size]
        shift = passes.state[number, size]
        for k in range(top, -1, -1):
            if watch.interrupted(size * change.size):
                return
            if starts and k == top:
                for i in range(size):
                    shift[i] = filtered.mean[k, i] - smoothed.mean[k, i]
                    for j in range(size):
                        change[i, j] = filtered.covariance[k, i, j] - smoothed.covariance[k, i, j]
            else:
                sandwich(change, gains[k], change, spare)
                for i in range(size):
                    spare[0, i] = shift[i]
                for i in range(size):
                    shift[i] = _inner(gains[k, i], spare[0])
            if _negligible(shift, change, smoothed.covariance[k], passes.tolerance):
                passes.lowest[number] = block.start + k + 1
                break
            row = number * block.size + k
            for a in range(block.causes.size):
                table.mean[row, a] = block.smoothed.mean[k, a] + _inner(readout[k, a], shift)
                for i in range(size):
                    spare[0, i] = _inner(readout[k, a], change[i])
                for b in range(block.causes.size):
                    full = block.smoothed.covariance[k, a, b]
                    table.covariance[row, a, b] = full + _inner(readout[k, b], spare[0])


@inline
def _inner(a: Floats, b: Floats) -> float:
    value = 0.0
    for i in range(b.size):
        value += a[i] * b[i]
    return value


@inline
def _negligible(shift: Floats, change: Floats, covariance: Floats, tolerance: float) -> bool:
    for i in range(shift.size):
        variance = covariance[i, i]
        if not shift[i] ** 2 * variance + change[i, i] ** 2 < tolerance * variance**2:
            return False
    return True
