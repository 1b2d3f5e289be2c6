"""The running sums behind the causal influence ranges. With K the last point:

forward:   δ(k, n) = KL(p(k | K) ‖ p(k | n)),       range(k) = ∫ δ dt_n / max_n δ
backward:  d(k, n) = KL(p(k | n) ‖ p(k | n − 1)),   g = |d(k, n) − d(0, n)|,
           range(n) = Σ_k g τ_k / max_k g
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from enkbs.assimilation.algebra.gaussians import Gaussians, entropy_parts
from enkbs.assimilation.algebra.passes import Block, Passes, span
from enkbs.base.arrays import Floats
from enkbs.kernels.interrupts import Watch, interruptible_algebra
from enkbs.models.model import Model

FORWARD_FLOOR = 1e-5  # a range is 0 where its maximum is no more than this
BACKWARD_FLOOR = 1e-12


class BackwardSums(NamedTuple):
    """The arrays are by n. A first sweep finds `earliest`, which is the `baseline` of a second."""

    origin: int  # the point that counts as the start
    steps: Floats
    baseline: Floats
    earliest: Floats
    total: Floats
    peak: Floats


def origin_of(model: Model, causes: Sequence[str]) -> int:
    """A cause that starts from a known value has no distribution to compare at point 0."""
    return int((model.initial_std[model.rows(causes)] == 0).any())


def as_range(total: Floats, peak: Floats, floor: float) -> Floats:
    with np.errstate(invalid="ignore"):
        return total * (peak > floor) / np.maximum(peak, floor)  # NaN stays NaN


def quadrature(time: Floats) -> Floats:
    """Return the weights of an integral from point k to the end: row k % 2, and row 2 for k itself.

    Even steps get Simpson's rule, with a three-point closure for a left-over interval. Uneven ones
    get the trapezoidal rule, since Simpson's weights can be negative there. The integrand is 0 at
    the last point, so its weight is not used.
    """
    steps = np.diff(time)
    last = len(time) - 1
    after = np.append(steps, 0) / 2
    before = np.insert(steps, 0, 0) / 2
    if last < 2 or np.ptp(steps) > 1e-3 * steps.mean():
        return np.stack([before + after, before + after, after])
    thirds = np.ones((3, len(time)))
    thirds[:2] = 2
    thirds[0, 1::2] = thirds[1, ::2] = 4
    thirds[(last + 1) % 2, -3:-1] = 4 - 1 / 4, 1 + 2
    thirds[2, -2] = 3 / 2
    return thirds * steps.mean() / 3


@interruptible_algebra
def add_forward(
    watch: Watch,
    passes: Passes,
    block: Block,
    table: Gaussians,
    weights: Floats,
    work: Floats,
    sums: Floats,
) -> None:
    """Add these passes to the integral and the maximum, the rows of `sums`.

    Pass 0 is left out, since the next group counts it.
    """
    for number in range(1, passes.lowest.size):
        if watch.interrupted(block.size * work.size):
            return
        top = span(passes, number, block)[0]
        n = passes.first + number
        for k in range(max(passes.lowest[number] - block.start, 0), top + 1):
            signal, dispersion = entropy_parts(
                block.smoothed, k, table, number * block.size + k, work
            )
            point = block.start + k
            sums[0, k] += weights[2 if point == n else point & 1, n] * (signal + dispersion)
            sums[1, k] = max(sums[1, k], signal + dispersion)


@interruptible_algebra
def add_backward(
    watch: Watch, passes: Passes, block: Block, table: Gaussians, work: Floats, sums: BackwardSums
) -> None:
    """Compare each pass with the one before. A pass that has merged is the full smoother."""
    for number in range(1, passes.lowest.size):
        n = passes.first + number
        if watch.interrupted(block.size * work.size):
            return
        own = passes.lowest[number]
        previous = passes.lowest[number - 1]
        lowest = max(min(own, previous), max(sums.origin, block.start)) - block.start
        for k in range(min(n - 1 - block.start, block.size - 1), lowest - 1, -1):
            point = block.start + k
            row = number * block.size + k
            p, i = (table, row) if point >= own else (block.smoothed, k)
            q, j = (table, row - block.size) if point >= previous else (block.smoothed, k)
            signal, dispersion = entropy_parts(p, i, q, j, work)
            if point == sums.origin:
                sums.earliest[n] = signal + dispersion
            excess = abs(signal + dispersion - sums.baseline[n])
            sums.total[n] += excess * sums.steps[point]
            sums.peak[n] = max(sums.peak[n], excess)
