"""Whether a simulation's even steps resolve the forcing, and where to cut them if they do not.

Euler's method reads the forcing at the start of each step. It thereby moves every jump to the
boundary of a step, and passes over any pulse that lies between two boundaries.
"""

import numpy as np

from enkbs.base.arrays import Floats
from enkbs.models.breakpoints import BreakpointSearch
from enkbs.models.forcing_parts import Signal
from enkbs.models.inputs import EVENT, InputSeries
from enkbs.models.model import Model

ROUNDING = 1e-9  # of a step
# The steps resolve the forcing if they move no jump by more than this share of the time to the
# nearest other, and if it departs from a straight line within no step by this share of its range.
_RESOLVED = 0.025
_STEEP = 0.1  # of that range: the most that it may change in a step beside a peak
_STRAIGHT = 1e-3  # of that range: how far the forcing may bend within a step that has been cut
_NARROW = 2  # in steps: on a grid, a peak that is narrower is examined at every point
_MAX_HALVINGS = 24
_STEPS_PER_INTERVAL, _MAX_INTERVALS = 16, 2048  # in the search for breakpoints


def cuts_for(
    model: Model, inputs: InputSeries, origin: float, step: float, steps: int
) -> Floats | None:
    """The times at which steps must end besides their own; None if they resolve the forcing."""
    end = origin + steps * step
    events = inputs.times_of(model.events, EVENT)
    held = np.union1d(inputs.jumps(model.driven_by), events)
    linear = inputs.times_of(model.driven_by, "linear")
    held, linear = (times[(times > origin) & (times < end)] for times in (held, linear))
    count = min(-(-steps // _STEPS_PER_INTERVAL), _MAX_INTERVALS)
    time = np.unique(np.concatenate([np.linspace(origin, end, count + 1), held, linear]))
    search = BreakpointSearch(model, inputs, time, _NARROW * step)
    signals = search.signals(model.parameters)
    jumps, turns = search.find(model.parameters)
    if not (signals or jumps.size or held.size or linear.size or events.size):
        return None
    jumps = np.setdiff1d(jumps[jumps < end - ROUNDING * step], held)

    # A held input changes at the nearest boundary, and an expression at the next one.
    nearest = np.rint((held - origin) / step)
    following = np.rint((jumps - origin) / step)
    following += origin + following * step < jumps
    jumps = np.concatenate([held, jumps])
    moves = np.abs(origin + np.concatenate([nearest, following]) * step - jumps)
    misplaced = moves > _RESOLVED * _isolation(jumps, np.append(jumps, [origin, end]), step)

    kinks = linear[np.abs((linear - origin) / step - np.rint((linear - origin) / step)) > ROUNDING]
    breakpoints = np.unique(np.concatenate([[origin], jumps, turns, kinks]))
    numbers = _steps_around(breakpoints - origin, step, steps)
    starts, stops = origin + numbers * step, origin + (numbers + 1) * step
    cuts = np.unique(np.concatenate([starts, stops, breakpoints]))
    ranges = [_range(signal, np.union1d(cuts, time)) for signal in signals]
    for signal, size in zip(signals, ranges, strict=True):
        cuts = _straightened(signal, cuts, _STRAIGHT * size, step)
    if misplaced.any() or events.size:
        return cuts
    margin = ROUNDING * step
    jumps.sort()
    continuous = jumps.searchsorted(starts + margin) == jumps.searchsorted(stops - margin)
    bends = np.append(turns, kinks) - origin
    at_a_turn = continuous & np.isin(numbers, _steps_around(bends, step, steps))
    for signal, size in zip(signals, ranges, strict=True):
        missed = _off_chord(signal, cuts, starts[continuous], stops[continuous])
        first, last = _ends(signal, starts[at_a_turn], stops[at_a_turn])
        if (missed > _RESOLVED * size).any() or (np.abs(last - first) > _STEEP * size).any():
            return cuts
    return None


def _steps_around(elapsed: Floats, step: float, steps: int) -> Floats:
    """The numbers of the steps that hold these times since the start, and of their neighbours."""
    numbers = np.unique(np.floor(elapsed / step)[:, None] + [-1, 0, 1])
    return numbers[(numbers >= 0) & (numbers < steps)]


def _isolation(jumps: Floats, edges: Floats, step: float) -> Floats:
    """The time from each jump to the nearest of the edges that is not the same jump."""
    edges = np.concatenate([[-np.inf], np.unique(edges), [np.inf]])
    before = edges[edges.searchsorted(jumps - ROUNDING * step) - 1]
    after = edges[edges.searchsorted(jumps + ROUNDING * step, "right")]
    return np.minimum(jumps - before, after - jumps)


def _range(signal: Signal, time: Floats) -> float:
    values = signal(np.union1d(time, (time[:-1] + time[1:]) / 2))
    values = values[np.isfinite(values)]
    return float(np.ptp(values) + 1e-9 * np.abs(values).max()) if values.size else np.inf


def _ends(signal: Signal, starts: Floats, stops: Floats) -> Floats:
    """(2, step): the values just inside the two ends, which may be jumps."""
    margin = np.minimum(ROUNDING * (stops - starts) + 1e-15 * np.abs(stops), (stops - starts) / 2)
    return np.array([signal(starts + margin), signal(stops - margin)])


def _straightened(signal: Signal, cuts: Floats, tolerance: float, step: float) -> Floats:
    """With more cuts, until the signal is nearly straight between any two in the same step."""
    within = np.diff(cuts) < 1.5 * step
    starts, stops = cuts[:-1][within], cuts[1:][within]
    found = [cuts]
    for _ in range(_MAX_HALVINGS):
        if not starts.size:
            break
        middles = (starts + stops) / 2
        bent = np.abs(signal(middles) - _ends(signal, starts, stops).mean(axis=0)) > tolerance
        found.append(middles[bent])
        starts, stops = np.append(starts[bent], found[-1]), np.append(found[-1], stops[bent])
    return np.unique(np.concatenate(found))


def _off_chord(signal: Signal, cuts: Floats, starts: Floats, stops: Floats) -> Floats:
    """For each cut inside one of these steps, how far the signal is from the step's chord."""
    if not starts.size:
        return starts
    step = (starts.searchsorted(cuts, "right") - 1).clip(0)
    share = (cuts - starts[step]) / (stops - starts)[step]
    inside = (share > 1e3 * ROUNDING) & (share < 1 - 1e3 * ROUNDING)
    first, last = _ends(signal, starts, stops)[:, step[inside]]
    return np.abs(signal(cuts[inside]) - first - share[inside] * (last - first))
