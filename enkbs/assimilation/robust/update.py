"""Update: take in the measurements of one time, one after another.

With h′ the anomalies of a predicted measurement, R its error variance and e the innovation:

    s = var(h) + R,   K = C ∘ cov(x, h) / s,   x ← x + K (e − h′ / (1 + √(R/s)))

The members of the point before, `earlier`, are updated too. The smoother regresses them on these.
"""

import math

import numpy as np

from enkbs.assimilation import adaptive
from enkbs.assimilation.algebra.localization import Blocks
from enkbs.assimilation.robust.drift import keep_in_bounds
from enkbs.assimilation.robust.inflation import growth_of
from enkbs.assimilation.robust.readings import read_sensors
from enkbs.assimilation.robust.structures import Dynamics, Options, Report, Sensors, Timeline, Work
from enkbs.kernels.centring import centre_exactly
from enkbs.kernels.jit import inline
from enkbs.kernels.rows import (
    add_to_four,
    copy,
    dot,
    dot_four,
    dot_pairs,
    fill,
    largest,
    recompose,
    scale,
)
from enkbs.kernels.simd import (
    LANES,
    fma,
    if_positive,
    lanes,
    load,
    load_four,
    packs,
    splat,
    sqrt,
    store,
    store_four,
    total,
)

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
        if dynamics.positive[i]:
            work.linear[i] = not _take_logarithm(options, work, i)
    for j in range(values.size):
        if not math.isnan(values[j]):
            e, s = _assimilate(sensors, options, work, j, values[j])
            if len(report.residual):
                report.residual[k, j] = e
                report.variance[k, j] = s
    _inflate_after(options, work, interval)
    _put_together(options, work)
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
        spread = math.sqrt(s)
        contraction = spread / (spread + math.sqrt(r))
        weight = per_member / s  # K = C ∘ weight·(x′·h′)
        demand = 0.0
        if options.cautious_gain or options.adaptive_inflation:
            excess = adaptive.remember(work.surprise, j, e / spread, 1.0 - r / s)
            demand = work.surprise[j, adaptive.DEMAND]
            if excess > 0 and options.cautious_gain and sensors.pinned[j] >= 0:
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
def _inflate_after(options: Options, work: Work, interval: float) -> None:
    """Note how far the update has narrowed each variable, and by what `factors` to widen it."""
    control = work.control[0]
    per_member = 1.0 / (options.members - 1)
    growths = narrowed = splat(0.0)
    for i in range(0, work.memory.size, LANES):
        four = i, i + 1, i + 2, i + 3
        before = load_four(work.variance, i)
        after = dot_pairs(work.anomalies, four, work.anomalies, four) * per_member
        kept = min(1.0, after / before)
        store_four(work.memory, i, load_four(work.memory, i) * kept)
        narrowed = max(narrowed, if_positive(after, 1.0 - kept))

        added = load_four(work.intensity, i) * interval
        wanted = growth_of(options, before, after, added, load_four(work.demand, i))
        # It only tops up the inflation that was asked for.
        growth = max(0.0, wanted - (control.inflation - 1.0)) * load_four(work.linear, i)
        store_four(work.factors, i, sqrt(1.0 + growth))
        growths = growths + max(0.0, growth - added / after)
        store_four(work.demand, i, 0.0)
    control.narrowed += largest(narrowed)
    control.inflation *= 1.0 + total(growths) / max(options.carried.size, 1)


@inline
def _put_together(options: Options, work: Work) -> None:
    """`scale` by the `factors` and `recompose` in one pass, since every update ends here."""
    state = work.state
    for i in range(work.memory.size):
        factor = work.factors[i]
        mean = work.means[i]
        last = work.anomalies[i, options.members - 1]
        for p in packs(state):
            anomaly = fma(1.0 - load(work.mask, 0, p), last, load(work.anomalies, i, p))
            store(state, i, p, fma(factor, anomaly, mean))
        for member in range(0 if work.linear[i] else state.shape[1]):
            state[i, member] = math.exp(state[i, member])
