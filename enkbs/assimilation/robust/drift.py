"""Carry the members along the drift: Runge-Kutta 4, in strides that its own error decides.

A fifth stage estimates that error (Zonneveld's pair, in Hairer, Nørsett and Wanner, "Solving
Ordinary Differential Equations I"). It is held to a share of each variable's spread.
"""

import math

from enkbs.assimilation.robust.structures import (
    DRIFT_FAILED,
    TOO_MANY_STEPS,
    Course,
    Dynamics,
    Work,
)
from enkbs.base.arrays import Floats
from enkbs.kernels.jit import inline
from enkbs.kernels.rows import clip, copy, copy_all
from enkbs.kernels.simd import LANES, Pack, fma, lanes, load, packs, splat, store, totals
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
def first_rate(dynamics: Dynamics, work: Work, interval: float, rate: Floats) -> None:
    """The rate a moment from now, so that a drift that jumps now is read on the right side."""
    time = work.control[0].time
    rate_at(dynamics, work, time + _SHORTEST * interval + 4e-16 * abs(time), work.state, rate)


@inline
def up_to(time: float, h: float) -> float:
    """Likewise, a moment before the end of a stride."""
    return time + h - (1e-9 * h + 4e-16 * abs(time))


@inline
def flow(
    dynamics: Dynamics, work: Work, course: Course, length: float, interval: float, care: float
) -> bool:
    """Go on by `length`, part of an `interval` of the record. Say if that worked.

    The first of the `rates` is given. `care`, at most 1, multiplies the error that is allowed.
    """
    control = work.control[0]
    shortest = _SHORTEST * interval
    tiny = 0
    while length > 0:
        if tiny > _MOST_TINY or control.cursor == course.limit:
            control.failure = TOO_MANY_STEPS
            return False
        if course.given:
            h = course.strides[control.cursor]
        else:
            h = length / math.ceil(length / max(control.stride, shortest))
        _stages(dynamics, work, control.time, h, not course.given)
        error = 0.0 if course.given else _error(work, h, interval, care)
        if error >= 0.5 or h < length:
            control.stride = h * min(max(0.9 / math.sqrt(math.sqrt(error)), 0.2), 5.0)
        if error <= 1 or (h <= shortest and error < math.inf):
            _accept(dynamics, work, course, h)
            length -= h
            if length > 0:
                first_rate(dynamics, work, interval, work.rates[0])
        elif h <= shortest:
            control.failure = DRIFT_FAILED
            return False
        if h < _TINY * interval:
            tiny += 1
    return True


@inline
def _stages(dynamics: Dynamics, work: Work, time: float, h: float, checked: bool) -> None:
    x = work.state
    stage = work.stage
    k1, k2, k3, k4, k5 = work.rates[0], work.rates[1], work.rates[2], work.rates[3], work.rates[4]
    move(stage, x, h / 2, k1)
    rate_at(dynamics, work, time + h / 2, stage, k2)
    move(stage, x, h / 2, k2)
    rate_at(dynamics, work, time + h / 2, stage, k3)
    move(stage, x, h, k3)
    rate_at(dynamics, work, up_to(time, h), stage, k4)
    if checked:
        for p in range(0, x.size, LANES):
            mixed = 5 * load(k1, 0, p) + 7 * load(k2, 0, p) + 13 * load(k3, 0, p) - load(k4, 0, p)
            store(stage, 0, p, fma(h / 32, mixed, load(x, 0, p)))
        rate_at(dynamics, work, time + 0.75 * h, stage, k5)
    for p in range(0, x.size, LANES):
        middle = load(k2, 0, p) + load(k3, 0, p)
        mixed = fma(2.0, middle, load(k1, 0, p) + load(k4, 0, p))
        store(stage, 0, p, fma(h / 6, mixed, load(x, 0, p)))


@inline
def _accept(dynamics: Dynamics, work: Work, course: Course, h: float) -> None:
    control = work.control[0]
    copy_all(work.state, work.stage)
    keep_in_bounds(dynamics, work.state)
    control.time += h
    if control.cursor < course.strides.size and not course.given:
        course.strides[control.cursor] = h
    control.cursor += 1


@inline
def _error(work: Work, h: float, interval: float, care: float) -> float:
    """The largest error of the new state, in `stage`, over the allowed one."""
    x = work.state
    new = work.stage
    rates = work.rates
    width = x.shape[1]
    per_member = 1.0 / width
    k1, k2, k3, k4, k5 = rates[0], rates[1], rates[2], rates[3], rates[4]
    worst = check = 0.0
    for i in range(work.memory.size):
        errors = moves = sums = squares = splat(0.0)
        origin = new[i, 0]  # near the mean, so that the sums stay small
        for p in packs(x):
            inner = load(k2, i, p) + load(k3, i, p) + load(k4, i, p)
            error = fma(2 / 3, load(k1, i, p), fma(16 / 3, load(k5, i, p), -2 * inner))
            move = load(new, i, p) - load(x, i, p)
            offset = load(new, i, p) - origin
            errors = fma(error, error, errors)
            moves = fma(move, move, moves)
            sums = sums + offset
            squares = fma(offset, offset, squares)
        error_squares, move_squares, offsets, offset_squares = lanes(
            totals(errors, moves, sums, squares)
        )
        variance = max(offset_squares - offsets**2 * per_member, 0.0) * per_member
        variance += work.intensity[i] * interval
        allowed = width * care**2 * allowed_error(work.allowance[i], variance, h)
        allowed += _OF_MOVE**2 * move_squares + (_OF_VALUE * origin) ** 2
        ratio = h * h * error_squares / (allowed + 1e-300)
        worst = max(worst, ratio)
        check += ratio + allowed
    return math.sqrt(worst) if math.isfinite(check) else math.inf


@inline
def allowed_error(allowance: Pack, variance: Pack, h: float) -> Pack:
    """The mean square of the error that a stride may make, for one variable or four."""
    share = min(max(allowance * h, _LEAST), _MOST)
    return share * share * variance


@inline
def move(stage: Floats, state: Floats, h: float, rate: Floats) -> None:
    """stage = state + h·rate, with all the rows read as one."""
    for p in range(0, state.size, LANES):
        store(stage, 0, p, fma(h, load(rate, 0, p), load(state, 0, p)))
