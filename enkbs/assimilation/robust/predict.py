"""Predict: carry the members from one time of the record to the next.

The interval is cut into steps, each with one kick of noise, and the drift carries the members from
kick to kick, in one hop or in several strides. If the steps prove too few, or the hops too rough,
the interval is crossed again.
"""

import math

from enkbs.assimilation.robust.crossing import SETTLING, cross
from enkbs.assimilation.robust.hops import grow_bolder, judge_hops, may_hop
from enkbs.assimilation.robust.kicks import read_noise
from enkbs.assimilation.robust.steps import MAX_STEPS, count_steps, judge_steps
from enkbs.assimilation.robust.structures import (
    TOO_MANY_STEPS,
    Course,
    Dynamics,
    Options,
    Report,
    Sensors,
    Timeline,
    Work,
)
from enkbs.kernels.centring import centre_all
from enkbs.kernels.jit import inline, routine
from enkbs.kernels.rows import add, copy_all, fill, scale
from enkbs.kernels.simd import LANES, load_four, store_four

_FIRST_STEPS = 13
_PATIENCE = 0.1  # of a variable's spread: the estimated error over the time that it remembers
_SHARPENING = 100  # how much a variable that has forgotten nothing yet may still narrow


@inline
def predict(
    dynamics: Dynamics,
    sensors: Sensors,
    timeline: Timeline,
    options: Options,
    work: Work,
    report: Report,
    course: Course,
    k: int,
) -> bool:
    """Arrive at point k. Say if that worked."""
    control = work.control[0]
    interval = timeline.time[k] - timeline.time[k - 1]
    control.time = timeline.time[k - 1]
    _aim(dynamics, timeline, work, k)
    if options.horizon > 0:
        _find_due(sensors, timeline, options, work, k)
    if dynamics.noise.address:
        read_noise(dynamics, work, options.members, 0.0)
    if k == 1:
        control.step = control.stride = control.hop = interval / _FIRST_STEPS
    if not course.given:
        _remember(work, interval, timeline.time[k] - timeline.time[0])
        course.steps[k] = count_steps(dynamics, options, interval, control.step)

    cursor = control.cursor
    while course.steps[k] <= MAX_STEPS:
        if not course.given:
            course.hopped[k] = k >= SETTLING and may_hop(work, course.steps[k], interval)
        if not cross(dynamics, options, work, course, k, interval):
            return False
        arrive(dynamics, timeline, options, work, k)
        if course.given or _judge(dynamics, sensors, options, work, report, course, k, interval):
            return True
        control.cursor = cursor
        _go_back(dynamics, options, work, timeline.time[k - 1])
    control.failure = TOO_MANY_STEPS
    return False


@inline
def _judge(
    dynamics: Dynamics,
    sensors: Sensors,
    options: Options,
    work: Work,
    report: Report,
    course: Course,
    k: int,
    interval: float,
) -> bool:
    """Say if the crossing was exact enough. If not, prepare a finer one."""
    control = work.control[0]
    steps = course.steps[k]
    if not course.hopped[k]:
        grow_bolder(work)
    elif not judge_hops(work, steps, interval):
        return False
    if steps == 0:
        return True
    error, needed = judge_steps(dynamics, sensors, options, work, interval, steps)
    control.step = 0.9 * interval / (needed + 1e-6)
    if needed <= steps or options.substeps:
        report.step_error[k] = error
        return True
    course.steps[k] = min(count_steps(dynamics, options, interval, control.step), 16 * steps)
    return False


@routine
def arrive(dynamics: Dynamics, timeline: Timeline, options: Options, work: Work, k: int) -> None:
    """Give the guided rows their values at point k, and take the forecast apart."""
    for g in range(dynamics.guided.size):
        if not math.isnan(timeline.guides[k, g]):
            fill(work.state, dynamics.guided[g], timeline.guides[k, g])
    take_apart(options, work)


@inline
def take_apart(options: Options, work: Work) -> None:
    """Find the means, anomalies and variances of the variables."""
    size = work.memory.size
    centre_all(
        work.anomalies, work.state, size, work.mask, options.members, work.means, work.variance
    )


@inline
def _aim(dynamics: Dynamics, timeline: Timeline, work: Work, k: int) -> None:
    """Give each guided row the slope that takes it to its next value, if it has one."""
    interval = timeline.time[k] - timeline.time[k - 1]
    for g in range(dynamics.guided.size):
        row = dynamics.guided[g]
        target = timeline.guides[k, g]
        work.following[row] = not math.isnan(target)
        fill(work.slopes, g, 0.0 if dynamics.held[g] else target)
        if not dynamics.held[g]:
            add(work.slopes, g, -1.0, work.state, row)
            scale(work.slopes, g, 1.0 / interval)


@inline
def _find_due(sensors: Sensors, timeline: Timeline, options: Options, work: Work, k: int) -> None:
    time = timeline.time
    for j in range(sensors.pinned.size):
        if sensors.pinned[j] >= 0:
            work.due[sensors.pinned[j]] = math.inf
    for j in range(sensors.pinned.size):
        i = sensors.pinned[j]
        later = k
        while i >= 0 and later < time.size and time[later] - time[k] <= options.horizon:
            if not math.isnan(timeline.values[later, j]):
                work.due[i] = min(work.due[i], time[later])
                break
            later += 1


@inline
def _remember(work: Work, interval: float, elapsed: float) -> None:
    """Note where the interval starts, and how large an error each variable can bear.

    Errors of integration add up until noise, or an update, makes the filter forget them.
    """
    copy_all(work.start, work.state)
    sharpening = _SHARPENING / elapsed**2
    for i in range(0, work.memory.size, LANES):
        variance = load_four(work.variance, i)
        kept = min(1.0, variance / (variance + load_four(work.intensity, i) * interval))
        memory = load_four(work.memory, i) * kept + interval
        store_four(work.memory, i, memory)
        store_four(work.allowance, i, _PATIENCE / (memory * (1 + sharpening * memory * memory)))
        store_four(work.start_withheld, i, load_four(work.withheld, i))


@inline
def _go_back(dynamics: Dynamics, options: Options, work: Work, time: float) -> None:
    """Return to the start of the interval."""
    work.control[0].time = time
    copy_all(work.state, work.start)
    for i in range(work.memory.size):
        work.withheld[i] = work.start_withheld[i]
    if dynamics.noise.address:
        read_noise(dynamics, work, options.members, 0.0)
