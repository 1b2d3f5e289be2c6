"""Predict: carry the members from one time of the record to the next.

The interval is cut into steps, each with one kick of noise, and the drift carries the members from
kick to kick, in one hop or in several strides. If the steps prove too few, or the hops too rough,
the interval is crossed again.
"""

import math

from enkbs.assimilation.robust.drift import first_rate, flow
from enkbs.assimilation.robust.hops import MOST_KICKS, grow_bolder, hop, judge_hops
from enkbs.assimilation.robust.kicks import kick, read_noise, reattach
from enkbs.assimilation.robust.steps import (
    MAX_STEPS,
    RECALLED,
    count_steps,
    judge_steps,
    leg_length,
)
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
from enkbs.kernels.jit import inline, routine
from enkbs.kernels.rows import add, centre_all, copy_all, fill, scale
from enkbs.kernels.simd import LANES, fma, load, load_four, packs, splat, store, store_four, total
from enkbs.noise.splitmix import branch

_FIRST_STEPS = 13
_PATIENCE = 0.1  # of a variable's spread: the estimated error over the time that it remembers
_SHARPENING = 100  # how much a variable that has forgotten nothing yet may still narrow
_SETTLING = 12  # intervals, over which a wide first guess may hide how sharp the data are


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
        steps = course.steps[k]
        longest = interval / max(steps, 1) * leg_length(1, steps)
        if not course.given:
            course.hopped[k] = k >= _SETTLING and steps <= MOST_KICKS and longest <= control.hop
        control.random = branch(options.key, 2 * k - 1)
        reattach(options, work)
        if not _cross(dynamics, options, work, course, k, interval):
            return False
        arrive(dynamics, timeline, options, work, k)
        if course.given:
            return True

        if not course.hopped[k]:
            grow_bolder(work)
        if not course.hopped[k] or judge_hops(work, steps + 1, longest, interval):
            if steps == 0:
                return True
            error, needed = judge_steps(dynamics, sensors, options, work, interval, steps)
            control.step = 0.9 * interval / (needed + 1e-6)
            if needed <= steps or options.substeps:
                report.step_error[k] = error
                return True
            more = count_steps(dynamics, options, interval, control.step)
            course.steps[k] = min(more, 16 * steps)
        control.cursor = cursor
        _go_back(dynamics, options, work, timeline.time[k - 1])
    control.failure = TOO_MANY_STEPS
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


@inline
def _cross(
    dynamics: Dynamics, options: Options, work: Work, course: Course, k: int, interval: float
) -> bool:
    """Drift, kick, drift and so on. Unless the course is given, note what the kicks may miss."""
    steps = course.steps[k]
    step = interval / max(steps, 1)
    care = 1.0 if k >= _SETTLING else 1.0 / (1 << (_SETTLING - k))
    varying = dynamics.noise.address != 0
    for i in range(0, work.memory.size, LANES):
        store_four(work.missed, i, 0.0)
        store_four(work.misread, i, 0.0)
        store_four(work.slipped, i, 0.0)
    for leg in range(steps + 1):
        first_rate(dynamics, work, interval, work.rates[0])
        if leg > 0 and not course.given:
            _note_response(work, step)
            if varying:
                read_noise(dynamics, work, options.members, step / 2)

        length = step * leg_length(leg, steps)
        if course.hopped[k]:
            hop(dynamics, work, length)
        elif not flow(dynamics, work, course, length, interval, care):
            return False
        if varying:
            # At the interval's two ends, this is the error of the midpoint rule for the noise.
            at_an_end = leg == 0 or leg == steps
            read_noise(dynamics, work, options.members, step / 6 if at_an_end else 0.0)

        if leg < steps:
            if not course.given:
                first_rate(dynamics, work, interval, work.response)
            kick(dynamics, options, work, step)
    return True


@inline
def _note_response(work: Work, step: float) -> None:
    """Turn `response`, the rate before the last kick, into what the drift makes of that kick."""
    response = work.response
    after = work.rates[0]
    weight = 1.0 / (3 * response.shape[1])
    for i in range(work.memory.size):
        squares = splat(0.0)
        for p in packs(response):
            change = step / 2 * (load(after, i, p) - load(response, i, p))
            store(response, i, p, change)
            squares = fma(change, change, squares)
        work.missed[i] = (1 - 1 / RECALLED) * work.missed[i] + weight * total(squares)
        work.misread[i] *= 1 - (1 / RECALLED) ** 2
