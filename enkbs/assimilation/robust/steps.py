"""How many steps an interval needs.

Noise that comes in one kick misses the variance D²/3, where D is what the drift makes of it in half
a step. That is set against the variance that the noise adds over the whole interval, plus what the
sharpest sensor could leave of the rest. Where one kick is not enough, kicks come in pairs, at the
two Gauss points of each double step, which squares the error.
"""

import math

from enkbs.assimilation.robust.drift import keep_in_bounds
from enkbs.assimilation.robust.structures import Dynamics, Options, Sensors, Work
from enkbs.kernels.centring import centre_exactly
from enkbs.kernels.jit import inline
from enkbs.kernels.rows import add, copy_all, dot, largest
from enkbs.kernels.simd import LANES, if_positive, load_four, splat
from enkbs.models.fields import evaluate

MAX_STEPS = 10**7  # in one interval
RECALLED = 16  # the last steps of an interval, which stand for the rest
_PAIRED = 10.0  # pairs miss about this times the square of what single kicks would
_GAUSS = 1 / math.sqrt(3)


@inline
def count_steps(dynamics: Dynamics, options: Options, interval: float, step: float) -> int:
    """One, or an even number, unless they were given."""
    if dynamics.noisy.size == 0:
        return 0
    if options.substeps:
        return options.substeps
    if options.horizon > 0:
        step = min(step, options.horizon)
    wanted = min(interval / step, MAX_STEPS + 1)
    return 1 if wanted <= 1 else 2 * math.ceil(wanted / 2)


@inline
def leg_length(leg: int, steps: int) -> float:
    """The drift before kick number `leg`, or after the last one, in steps."""
    at_an_end = leg == 0 or leg == steps
    if steps == 0:
        return 1.0
    if steps & 1:
        return 0.5 if at_an_end else 1.0
    if leg & 1:
        return 2 * _GAUSS
    return 1 - _GAUSS if at_an_end else 2 - 2 * _GAUSS


@inline
def judge_steps(
    dynamics: Dynamics, sensors: Sensors, options: Options, work: Work, interval: float, steps: int
) -> tuple[float, float]:
    """The largest share of a variance that the steps missed, and how many would be just enough."""
    if sensors.derived.size:
        _follow_sensors(dynamics, sensors, options, work, steps)
    left = _left_by_sensors(sensors, work, interval)

    # A kick's D grows by 2D a step, so the noise has added 4 D² steps³ / 3 by this way.
    growth = 4.0 * steps * steps * steps / min(steps, RECALLED)
    singles = varyings = splat(0.0)
    for i in range(0, work.variance.size, LANES):
        variance = load_four(work.variance, i)
        missed = load_four(work.missed, i)
        own = load_four(work.intensity, i) * interval
        whole = variance + own * (1.0 / steps)
        scale = min(own + growth * missed + left * variance, whole)
        singles = max(singles, if_positive(variance, missed / scale))
        varyings = max(varyings, if_positive(variance, load_four(work.misread, i) / whole))
    single = largest(singles)
    varying = largest(varyings)

    needed = steps * math.sqrt(single / options.tolerance)
    if needed > 1:
        needed = max(steps * math.sqrt(single / math.sqrt(options.tolerance / _PAIRED)), 1.01)
    error = single if steps & 1 else _PAIRED * single**2
    return max(error, varying), max(needed, steps * varying / options.tolerance)


@inline
def _left_by_sensors(sensors: Sensors, work: Work, interval: float) -> float:
    """The share of a variance that the sharpest sensor would leave, if it reported twice."""
    least = 1.0
    for j in range(sensors.row.size):
        row = sensors.row[j]
        blur = work.errors[j] + work.intensity[row] * interval
        if work.variance[row] > 0:
            least = min(least, blur / (blur + 2 * work.variance[row]))
    return least


@inline
def _follow_sensors(
    dynamics: Dynamics, sensors: Sensors, options: Options, work: Work, steps: int
) -> None:
    """A difference of variables can be far sharper than either, so each prediction counts too."""
    count = sensors.derived.size
    usual = work.readings[:count]
    moved = work.readings[count:]
    copy_all(work.stage, work.state)
    for i in range(work.memory.size):
        add(work.stage, i, 1.0, work.response, i)
    keep_in_bounds(dynamics, work.stage)
    evaluate(sensors.value, work.control[0].time, work.state, usual)
    evaluate(sensors.value, work.control[0].time, work.stage, moved)
    for q in range(count):
        j = sensors.derived[q]
        mean, variance = centre_exactly(work.spare, 0, usual, q, work.mask, options.members)
        add(moved, q, -1.0, usual, q)
        missed = min(steps, RECALLED) * dot(moved, q, moved, q) / moved.shape[1] / 3
        scale = 1.0 / mean**2 if sensors.log[j] else 1.0
        usable = math.isfinite(scale * (missed + variance)) and variance > (1e-9 * mean) ** 2
        work.variance[sensors.row[j]] = scale * variance if usable and not sensors.wrap[j] else 0.0
        work.missed[sensors.row[j]] = scale * missed
