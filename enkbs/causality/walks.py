"""The kernels that carry lagged smoothers back through a block of steps.

The lagged smoother n starts from the filter at point n and gives p(k | n) for k ≤ n. Going back,
it closes in on the full smoother, and is dropped once their distance is below a tolerance.
"""

import math
from typing import NamedTuple

from enkbs.arrays import Floats, Integers
from enkbs.assimilation.backward import Work, step_back
from enkbs.assimilation.exact import Gaussians
from enkbs.assimilation.forward import Tape
from enkbs.assimilation.problem import Window
from enkbs.assimilation.solver import forget
from enkbs.kernels.dense import sandwich
from enkbs.kernels.jit import inline, kernel
from enkbs.kernels.rows import centre, copy, dot
from enkbs.kernels.simd import LANES, fma, load, splat, total
from enkbs.models.fields import Call


class Passes(NamedTuple):
    """The lagged smoothers n = first, first + 1, …, between two blocks."""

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


@inline
def span(passes: Passes, number: int, block: Block) -> tuple[int, bool]:
    """The highest point of a pass in the block, or -1 if none, and whether it starts there."""
    own = passes.first + number - block.start
    if own < 0 or passes.lowest[number] >= block.start + block.size:
        return -1, False
    return min(own, block.size - 1), own < block.size


@kernel
def walk_members(
    passes: Passes,
    block: Block,
    table: Gaussians,
    drift: Call,
    window: Window,
    tape: Tape,
    smoother: Floats,
    variance: Floats,
    work: Work,
    members: int,
) -> int:
    """Any model: the state is the members. Return the point at which a pass diverged, or -1."""
    hidden = window.hidden
    forget(work.solver)
    for number in range(passes.lowest.size):
        top, starts = span(passes, number, block)
        if top < 0:
            continue
        for i in range(hidden.size):
            copy(work.state, hidden[i], tape.members[top] if starts else passes.state[number], i)
        for k in range(top, -1, -1):
            if not (starts and k == top) and not step_back(drift, window, tape, work, k):
                return k
            if _merged(work, hidden, smoother[k], variance[k], passes.tolerance * members):
                passes.lowest[number] = block.start + k + 1
                break
            row = number * block.size + k
            for a in range(block.causes.size):
                table.mean[row, a], table.covariance[row, a, a] = centre(
                    work.spare, a, work.state, hidden[block.causes[a]], work.mask, members
                )
                for b in range(a):
                    product = dot(work.spare, a, work.spare, b) / (members - 1)
                    table.covariance[row, a, b] = table.covariance[row, b, a] = product
        for i in range(hidden.size):
            copy(passes.state[number], i, work.state, hidden[i])
    return -1


@inline
def _merged(work: Work, hidden: Integers, smoother: Floats, variance: Floats, most: float) -> bool:
    for i in range(hidden.size):
        squares = splat(0.0)
        for p in range(0, smoother.shape[1], LANES):
            difference = load(work.state, hidden[i], p) - load(smoother, i, p)
            squares = fma(difference, difference, squares)
        if not total(squares) < most * variance[i]:
            return False
    return True


@kernel
def walk_affine(
    passes: Passes,
    block: Block,
    table: Gaussians,
    factors: Floats,
    differences: Floats,
    anomalies: Floats,
    mask: Floats,
    members: int,
) -> int:
    """One hidden variable with an affine drift: no member needs to be stepped.

    Pass n differs from the full smoother by Φ·D, where D is the members' difference at point n
    and Φ the product of the `factors` since. Row 0 of the state holds D's anomalies, and row 1
    holds Φ, D's mean and D's variance. The `anomalies` are the full smoother's.
    """
    scale = 2.0 / (members - 1)
    for number in range(passes.lowest.size):
        top, starts = span(passes, number, block)
        state = passes.state[number]
        if starts:
            state[1, 1], state[1, 2] = centre(state, 0, differences, top, mask, members)
        phi, shift, spread = 1.0 if starts else state[1, 0], state[1, 1], state[1, 2]
        for k in range(top, -1, -1):
            if not (starts and k == top):
                phi *= factors[k]
            variance = block.smoothed.covariance[k, 0, 0]
            if phi * phi * (shift * shift + spread) < passes.tolerance * variance:
                passes.lowest[number] = block.start + k + 1
                break
            row, cross = number * block.size + k, scale * dot(anomalies, k, state, 0)
            table.mean[row, 0] = block.smoothed.mean[k, 0] + phi * shift
            table.covariance[row, 0, 0] = variance + phi * (cross + phi * spread)
        state[1, 0] = phi
        if not math.isfinite(phi * phi):
            return 0
    return -1


@kernel
def walk_exact(
    passes: Passes,
    block: Block,
    table: Gaussians,
    filtered: Gaussians,
    smoothed: Gaussians,
    gains: Floats,
    spare: Floats,
) -> int:
    """The exact smoother: the differences from the full one go back as Δμ ← J Δμ, ΔR ← J ΔR Jᵀ.

    The state is ΔR with Δμ as one more row.
    """
    size, causes = gains.shape[1], block.causes
    for number in range(passes.lowest.size):
        top, starts = span(passes, number, block)
        change, shift = passes.state[number, :size], passes.state[number, size]
        for k in range(top, -1, -1):
            if starts and k == top:
                for i in range(size):
                    shift[i] = filtered.mean[k, i] - smoothed.mean[k, i]
                    for j in range(size):
                        change[i, j] = filtered.covariance[k, i, j] - smoothed.covariance[k, i, j]
            else:
                sandwich(change, gains[k], change, spare)
                for i in range(size):
                    spare[0, i], shift[i] = shift[i], 0.0
                for i in range(size):
                    for j in range(size):
                        shift[i] += gains[k, i, j] * spare[0, j]
            merged = True
            for i in range(size):
                variance = smoothed.covariance[k, i, i]
                merged &= (
                    shift[i] ** 2 * variance + change[i, i] ** 2 < passes.tolerance * variance**2
                )
            if merged:
                passes.lowest[number] = block.start + k + 1
                break
            row = number * block.size + k
            for a in range(causes.size):
                table.mean[row, a] = block.smoothed.mean[k, a] + shift[causes[a]]
                for b in range(causes.size):
                    full = block.smoothed.covariance[k, a, b]
                    table.covariance[row, a, b] = full + change[causes[a], causes[b]]
    return -1
