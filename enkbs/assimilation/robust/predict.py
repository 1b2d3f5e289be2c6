"""Predict: carry the members from one time of the record to the next.

The interval is cut into steps, each with one kick of noise, and the drift carries the members from
kick to kick. If the steps prove too few, the interval is crossed again in more.
"""

import math

from enkbs.assimilation.robust.drift import flow, rate_at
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
from enkbs.kernels.jit import inline
from enkbs.kernels.rows import add, copy_all, dot, fill, scale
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
    _remember(work, interval, timeline.time[k] - timeline.time[0])
    if k == 1:
        control.step = control.stride = interval / _FIRST_STEPS

    care = 1.0 if k >= _SETTLING else 1.0 / (1 << (_SETTLING - k))
    steps = (
        course.steps[k] if course.given else count_steps(dynamics, options, interval, control.step)
    )
    cursor = control.cursor
    copy_all(work.start, work.state)
    while True:
        if steps > MAX_STEPS:
            control.failure = TOO_MANY_STEPS
            return False
        control.time = timeline.time[k - 1]
        control.cursor = cursor
        control.random = branch(options.key, 2 * k - 1)
        reattach(options, work)
        if not _cross(dynamics, options, work, course, interval, steps, care):
            return False
        if steps == 0 or course.given:
            return True
        error, needed = judge_steps(dynamics, sensors, options, work, interval, steps)
        control.step = 0.9 * interval / (needed + 1e-6)
        if needed <= steps or options.substeps:
            course.steps[k] = steps
            report.step_error[k] = error
            return True
        steps = min(count_steps(dynamics, options, interval, control.step), 16 * steps)
        copy_all(work.state, work.start)
        for i in range(work.withheld.size):
            work.withheld[i] = work.start_withheld[i]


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
    """Errors of integration add up until noise, or an update, makes the filter forget them."""
    for i in range(work.memory.size):
        added = work.intensity[i] * interval
        kept = work.variance[i] / (work.variance[i] + added) if added > 0 else 1.0
        memory = work.memory[i] = work.memory[i] * kept + interval
        work.allowance[i] = _PATIENCE / (memory * (1 + _SHARPENING * (memory / elapsed) ** 2))
        work.start_withheld[i] = work.withheld[i]


@inline
def _cross(
    dynamics: Dynamics,
    options: Options,
    work: Work,
    course: Course,
    interval: float,
    steps: int,
    care: float,
) -> bool:
    step = interval / max(steps, 1)
    for i in range(work.memory.size):
        work.missed[i] = work.misread[i] = 0.0
    for leg in range(steps + 1):
        if not flow(dynamics, work, course, step * leg_length(leg, steps), interval, care):
            return False
        if dynamics.noise.address:
            # At the interval's two ends, this is the error of the midpoint rule for the noise.
            at_an_end = leg == 0 or leg == steps
            read_noise(dynamics, work, options.members, step / 6 if at_an_end else 0.0)
        if leg < steps:
            _take_noise(dynamics, options, work, step, not course.given)
    return True


@inline
def _take_noise(
    dynamics: Dynamics, options: Options, work: Work, step: float, checked: bool
) -> None:
    """Kick the members and, if `checked`, note how the drift and the noise respond."""
    time = work.control[0].time
    before = work.rates[0]
    response = work.response
    if checked:
        rate_at(dynamics, work, time, work.state, before)
    kick(dynamics, options, work, step)
    if not checked:
        return
    rate_at(dynamics, work, time, work.state, response)
    for i in range(work.memory.size):
        add(response, i, -1.0, before, i)
        scale(response, i, step / 2)
        squares = dot(response, i, response, i) / response.shape[1]
        work.missed[i] = (1 - 1 / RECALLED) * work.missed[i] + squares / 3
        work.misread[i] *= 1 - 1 / RECALLED**2
    if dynamics.noise.address:
        read_noise(dynamics, work, options.members, step / 2)
