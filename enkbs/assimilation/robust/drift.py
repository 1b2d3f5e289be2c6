"""Carry the members along the drift: Runge-Kutta 4, in strides that its own error decides.

A fifth stage estimates that error (Zonneveld's pair, in Hairer, Nørsett and Wanner, "Solving
Ordinary Differential Equations I"). It is held to a share of each variable's spread.
"""

import math

from enkbs.arrays import Floats
from enkbs.assimilation.robust.structures import DRIFT_FAILED, TOO_MANY_STEPS, Dynamics, Work
from enkbs.kernels.jit import inline
from enkbs.kernels.rows import clip, copy, copy_all
from enkbs.kernels.simd import LANES, fma, load, splat, store, total
from enkbs.models.fields import evaluate

# The estimate is of third order, and at least ten times the error of the stride that is taken.
_MOST = 2e-3  # of the spread, in one stride
_LEAST = 1e-6  # or a jump in the drift could never be crossed
_OF_MOVE = 1e-7  # of the distance moved, for a variable that has no spread
_OF_VALUE = 1e-14
_SHORTEST = 1e-12  # of the interval
_TINY = 1e-7  # of the interval; after so many strides as short as this, it is hopeless:
_MOST_TINY = 10**5


@inline
def keep_in_bounds(dynamics: Dynamics, state: Floats) -> None:
    for i in dynamics.bounded:
        clip(state, i, dynamics.limits[0, i], dynamics.limits[1, i])


@inline
def rate_at(dynamics: Dynamics, work: Work, time: float, state: Floats, rate: Floats) -> None:
    keep_in_bounds(dynamics, state)
    evaluate(dynamics.drift, time, state, rate)
    for g in range(dynamics.guided.size):
        if work.following[dynamics.guided[g]]:
            copy(rate, dynamics.guided[g], work.slopes, g)


@inline
def flow(dynamics: Dynamics, work: Work, length: float, interval: float, care: float) -> bool:
    """Go on by `length`, part of an `interval` of the record. Say if that worked.

    `care`, at most 1, multiplies the error that is allowed.
    """
    control = work.control[0]
    shortest = _SHORTEST * interval
    tiny = 0
    while length > 0:
        strides = math.ceil(length / max(control.stride, shortest))
        h = length / strides
        _stages(dynamics, work, control.time, h)
        error = _finish(work, h, interval, care)
        if error <= 1 or (h <= shortest and math.isfinite(error)):
            copy_all(work.state, work.stage)
            keep_in_bounds(dynamics, work.state)
            control.time += h
            length = length - h if strides > 1 else 0.0
        elif h <= shortest:
            control.failure = DRIFT_FAILED
            return False
        if h < _TINY * interval:
            tiny += 1
        if tiny > _MOST_TINY:
            control.failure = TOO_MANY_STEPS
            return False
        if strides > 1 or not error < 0.5:
            change = 0.9 / math.sqrt(math.sqrt(error)) if math.isfinite(error) else 0.0
            control.stride = h * min(max(change, 0.2), 5.0)
    return True


@inline
def _stages(dynamics: Dynamics, work: Work, time: float, h: float) -> None:
    x, stage = work.state, work.stage
    k1, k2, k3, k4, k5 = work.rates[0], work.rates[1], work.rates[2], work.rates[3], work.rates[4]
    # Just inside the stride, so that a drift that jumps at one of its ends is read on this side.
    inside = 1e-9 * h + 4e-16 * abs(time)
    rate_at(dynamics, work, time + inside, x, k1)
    _move(stage, x, h / 2, k1)
    rate_at(dynamics, work, time + h / 2, stage, k2)
    _move(stage, x, h / 2, k2)
    rate_at(dynamics, work, time + h / 2, stage, k3)
    _move(stage, x, h, k3)
    rate_at(dynamics, work, time + h - inside, stage, k4)
    for p in range(0, x.size, LANES):
        mixed = 5 * load(k1, 0, p) + 7 * load(k2, 0, p) + 13 * load(k3, 0, p) - load(k4, 0, p)
        store(stage, 0, p, fma(h / 32, mixed, load(x, 0, p)))
    rate_at(dynamics, work, time + 0.75 * h, stage, k5)


@inline
def _finish(work: Work, h: float, interval: float, care: float) -> float:
    """Leave the new state in `stage`, and return its largest error over the allowed one."""
    x, rates = work.state, work.rates
    worst = 0.0
    for i in range(x.shape[0]):
        errors = moves = sums = squares = splat(0.0)
        origin = x[i, 0] + h * rates[2, i, 0]  # near the new mean, so that the sums stay small
        for p in range(0, x.shape[1], LANES):
            k1, k4, k5 = load(rates[0], i, p), load(rates[3], i, p), load(rates[4], i, p)
            middle = load(rates[1], i, p) + load(rates[2], i, p)
            move = (h / 6) * (k1 + 2 * middle + k4)
            error = h * ((2 / 3) * k1 - 2 * (middle + k4) + (16 / 3) * k5)
            new = load(x, i, p) + move
            store(work.stage, i, p, new)
            errors = fma(error, error, errors)
            moves = fma(move, move, moves)
            sums = sums + (new - origin)
            squares = fma(new - origin, new - origin, squares)
        if i < work.memory.size:
            width = x.shape[1]
            spread = max(total(squares) - total(sums) ** 2 / width, 0.0)
            spread += width * work.intensity[i] * interval
            share = care * min(max(work.allowance[i] * h, _LEAST), _MOST)
            allowed = share**2 * spread + _OF_MOVE**2 * total(moves) + (_OF_VALUE * origin) ** 2
            ratio = total(errors) / (allowed + 1e-300)
            if not (math.isfinite(ratio) and math.isfinite(allowed)):
                return math.inf
            worst = max(worst, ratio)
    return math.sqrt(worst)


@inline
def _move(stage: Floats, state: Floats, h: float, rate: Floats) -> None:
    """stage = state + h·rate, with all the rows read as one."""
    for p in range(0, state.size, LANES):
        store(stage, 0, p, fma(h, load(rate, 0, p), load(state, 0, p)))
