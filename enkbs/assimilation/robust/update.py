"""Update: take in the measurements of one time, one after another.

With h′ the anomalies of a predicted measurement, R its error variance and e the innovation:

    s = var(h) + R,   K = C ∘ cov(x, h) / s,   x ← x + K (e − h′ / (1 + √(R/s)))

The members of the point before, `earlier`, are updated too. The smoother regresses them on these.
"""

import math

import numpy as np

from enkbs.assimilation import adaptive
from enkbs.assimilation.localization import Blocks
from enkbs.assimilation.robust.drift import keep_in_bounds
from enkbs.assimilation.robust.inflation import growth_of
from enkbs.assimilation.robust.readings import read_sensors
from enkbs.assimilation.robust.structures import Dynamics, Options, Report, Sensors, Timeline, Work
from enkbs.kernels.jit import inline
from enkbs.kernels.rows import (
    add_to_four,
    centre_exactly,
    copy,
    dot,
    dot_four,
    fill,
    recompose,
    scale,
)
from enkbs.kernels.simd import fma, lanes, load, load_four, store_four

_ROUNDING = 1e-12  # of a value
_SPENT = 1e-20  # of a forecast's variance: all that is left once another sensor has given it


@inline
def _is_measured(timeline: Timeline, k: int) -> bool:
    count = 0
    for value in timeline.values[k]:
        if not math.isnan(value):
            count += 1
    return count > 0


@inline
def update(
    dynamics: Dynamics,
    sensors: Sensors,
    timeline: Timeline,
    options: Options,
    work: Work,
    report: Report,
    k: int,
) -> bool:
    """Update the members at point k. Say if the sensors were defined."""
    values = timeline.values[k]
    interval = timeline.time[k] - timeline.time[max(k - 1, 0)]
    measured = _is_measured(timeline, k)
    growth = options.inflation_rate * interval + (options.log_inflation if measured and k else 0.0)
    work.control[0].inflation = math.exp(growth) if growth else 1.0
    if not measured and growth == 0:
        return True

    if growth > 0:
        _inflate(dynamics, options, work)
    if not read_sensors(sensors, options, work, values, timeline.time[k]):
        return False
    for i in range(work.memory.size):
        work.demand[i] = 0.0
        work.logged[i] = dynamics.positive[i] and _take_logarithm(options, work, i)
    for j in range(values.size):
        if not math.isnan(values[j]):
            e, s = _assimilate(sensors, options, work, j, values[j])
            if len(report.residual):
                report.residual[k, j] = e
                report.variance[k, j] = s
    _put_together(options, work, interval)
    keep_in_bounds(dynamics, work.state)
    return True


@inline
def _inflate(dynamics: Dynamics, options: Options, work: Work) -> None:
    inflation = work.control[0].inflation
    factor = math.sqrt(inflation)
    for i in range(work.memory.size):
        work.variance[i] *= inflation
        scale(work.anomalies, i, factor)
        recompose(work.state, i, work.means[i], work.anomalies, i, options.members)
    keep_in_bounds(dynamics, work.state)


@inline
def _take_logarithm(options: Options, work: Work, i: int) -> bool:
    """Update this variable in logarithms, in which its sensor is linear. Say if that can be."""
    for member in range(work.state.shape[1]):
        if not work.state[i, member] > 0:
            return False
        work.spare[0, member] = math.log(work.state[i, member])
    moments = centre_exactly(work.anomalies, i, work.spare, 0, work.mask, options.members)
    work.means[i], work.variance[i] = moments
    return True


@inline
def _assimilate(
    sensors: Sensors, options: Options, work: Work, j: int, y: float
) -> tuple[float, float]:
    """Take in the value y of sensor j, and return e and s."""
    anomalies = work.anomalies
    means = work.means
    own = sensors.row[j]
    per_member = 1.0 / (options.members - 1)
    if sensors.wrap[j]:
        y += sensors.wrap[j] * np.rint((means[own] - y) / sensors.wrap[j])
    h = work.spare
    copy(h, 0, anomalies, own)
    r = work.errors[j] + (work.withheld[own] if own < work.withheld.size else 0.0)
    e = y - means[own]
    s = dot(h, 0, h, 0) * per_member + r

    if s > (_ROUNDING * means[own]) ** 2 + _SPENT * work.variance[own]:
        contraction = 1.0 / (1.0 + math.sqrt(r / s))
        weight = per_member / s  # K = C ∘ weight·(x′·h′)
        demand = 0.0
        if options.cautious_gain or options.adaptive_inflation:
            excess = adaptive.remember(work.surprise, j, e / math.sqrt(s), 1.0 - r / s)
            demand = work.surprise[j, adaptive.DEMAND]
            if options.cautious_gain and sensors.pinned[j] >= 0:
                weight /= 1.0 + excess * per_member
        _move(sensors.reach, work, j, weight, e, contraction, demand)  # x += K (e − contraction·h′)
    else:
        s = 0.0

    if sensors.pinned[j] >= 0:
        means[own] = y
        fill(anomalies, own, 0.0)
        work.withheld[own] = 0.0
    return e, s


@inline
def _move(
    reach: Blocks, work: Work, j: int, weight: float, e: float, contraction: float, demand: float
) -> None:
    """x ← x + K (e − contraction·h′) with K = C ∘ weight·(x′·h′), four rows at a time."""
    anomalies = work.anomalies
    h = work.spare
    rows = work.variance.size + work.control[0].earlier
    for block in range(reach.starts[j], reach.starts[j + 1]):
        i = reach.firsts[block]
        if i >= rows:
            break
        four = i, i + 1, i + 2, i + 3
        tapers = load(reach.weights, block, 0)
        gains = dot_four(h, 0, anomalies, four) * (tapers * weight)
        add_to_four(anomalies, four, lanes(-contraction * gains), h, 0)
        store_four(work.means, i, fma(gains, e, load_four(work.means, i)))
        if demand > 0:
            store_four(work.demand, i, fma(tapers, demand, load_four(work.demand, i)))


@inline
def _put_together(options: Options, work: Work, interval: float) -> None:
    control = work.control[0]
    per_member = 1.0 / (options.members - 1)
    growths = narrowed = 0.0
    for i in range(work.memory.size):
        after = dot(work.anomalies, i, work.anomalies, i) * per_member
        if after < work.variance[i]:
            kept = after / work.variance[i]
            work.memory[i] *= kept
            if after > 0:
                narrowed = max(narrowed, 1.0 - kept)
        # It only tops up the inflation that was asked for.
        growth = growth_of(options, work, i, after, interval) - (control.inflation - 1.0)
        if growth > 0 and not work.logged[i]:
            scale(work.anomalies, i, math.sqrt(1.0 + growth))
            growths += max(growth - work.intensity[i] * interval / after, 0.0)
        recompose(work.state, i, work.means[i], work.anomalies, i, options.members)
        for member in range(work.state.shape[1] if work.logged[i] else 0):
            work.state[i, member] = math.exp(work.state[i, member])
    control.narrowed += narrowed
    control.inflation *= 1.0 + growths / max(options.carried.size, 1)
