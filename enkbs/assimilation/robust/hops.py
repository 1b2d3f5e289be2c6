"""The short way across an interval of a finely sampled record: one stride from kick to kick.

That stride, a hop, is Kutta's method of third order. Its difference from the midpoint rule
estimates the error, which is judged once, at the end of the interval.
"""

import math

from enkbs.assimilation.robust.drift import allowed_error, keep_in_bounds, move, rate_at, up_to
from enkbs.assimilation.robust.steps import leg_length
from enkbs.assimilation.robust.structures import Dynamics, Work
from enkbs.kernels.jit import inline
from enkbs.kernels.rows import largest
from enkbs.kernels.simd import LANES, fma, load, load_four, packs, splat, store, total

_MOST_KICKS = 2  # so that the spread at the end holds for the whole interval
_WORST = 100.0  # times the allowed square; beyond this the estimate means little
_BOLDER = 1.05  # after each interval that was crossed in strides


@inline
def may_hop(work: Work, steps: int, interval: float) -> bool:
    return steps <= _MOST_KICKS and _longest(steps, interval) <= work.control[0].hop


@inline
def _longest(steps: int, interval: float) -> float:
    return interval / max(steps, 1) * leg_length(1, steps)


@inline
def hop(dynamics: Dynamics, work: Work, h: float) -> None:
    """Go on by h. The first of the `rates` is given."""
    control = work.control[0]
    x = work.state
    stage = work.stage
    k1, k2, k3 = work.rates[0], work.rates[1], work.rates[2]
    move(stage, x, h / 2, k1)
    rate_at(dynamics, work, control.time + h / 2, stage, k2)
    for p in range(0, x.size, LANES):
        store(stage, 0, p, fma(h, 2 * load(k2, 0, p) - load(k1, 0, p), load(x, 0, p)))
    rate_at(dynamics, work, up_to(control.time, h), stage, k3)
    for i in range(len(x)):
        squares = splat(0.0)
        for p in packs(x):
            midpoint = load(k2, i, p)
            error = h / 6 * fma(-2.0, midpoint, load(k1, i, p) + load(k3, i, p))
            store(x, i, p, fma(h, midpoint, load(x, i, p)) + error)
            squares = fma(error, error, squares)
        work.slipped[i] += total(squares)
    keep_in_bounds(dynamics, x)
    control.time += h


@inline
def judge_hops(work: Work, steps: int, interval: float) -> bool:
    """Say if the interval's hops were exact enough. If not, only shorter ones are tried next."""
    h = _longest(steps, interval)
    terms = (steps + 1) * work.state.shape[1]
    ratios = sums = splat(0.0)
    for i in range(0, work.memory.size, LANES):
        slipped = load_four(work.slipped, i)
        variance = load_four(work.variance, i) + load_four(work.intensity, i) * interval
        allowed = terms * allowed_error(load_four(work.allowance, i), variance, h)
        ratios = max(ratios, slipped / allowed)
        sums = sums + slipped + variance
    worst = min(largest(ratios), _WORST) if math.isfinite(total(sums)) else _WORST
    if worst > 1:
        work.control[0].hop = 0.9 * h / worst ** (1 / 6)
    return worst <= 1


@inline
def grow_bolder(work: Work) -> None:
    """A hop is never longer than a stride, so it only tries what has nearly worked."""
    control = work.control[0]
    control.hop = min(_BOLDER * control.hop, control.stride)
