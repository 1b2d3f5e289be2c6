"""The times at which a model's forcing jumps or peaks, which no step may pass over unseen.

The forcing is any part of the drift or of the noise that is known in advance, because it depends
only on t, the inputs and the parameters. An integrator reads it at a few times in each step, so its
error estimate cannot see a pulse that lies between those. Between two breakpoints the forcing is
monotonic or nearly a parabola, and the estimate can be trusted.
"""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from enkbs.base.arrays import Floats
from enkbs.errors import warn
from enkbs.models.evaluation import value_of
from enkbs.models.expressions import Expression, Operation
from enkbs.models.forcing_parts import (
    JUMPING,
    Signal,
    forcing_parts,
    function_signals,
    operations,
    subexpression,
)
from enkbs.models.inputs import InputSeries
from enkbs.models.model import Model

_CENTRED_ON_ZERO = {"abs", "^", "exp", "cosh", "tanh", "atan"}  # these peak or turn near 0
_SAMPLES_PER_ROW, _SAMPLES = 32, (4096, 65536)  # evenly spaced times; the least and the most
_HALVINGS = 64  # enough to find a time to its last bit
_MAX_CHANGES = 10**6  # of one operation
_MAX_SAMPLED_VALUES = 10**8  # of a Python function
_OFF_PARABOLA = 0.1  # as a share of the range of the forcing over an interval
_NEGLIGIBLE = 1e-4  # as a share of the largest such range
_MAX_DEPTH = 30  # of the halvings of an interval


class Breakpoints(NamedTuple):
    """Both arrays are sorted."""

    jumps: Floats  # the first time at which the new value holds
    turns: Floats  # where the forcing is continuous, but peaks or changes fastest


class BreakpointSearch:
    """It examines the forcing of a model between the given times, where steps end anyway."""

    def __init__(self, model: Model, inputs: InputSeries, time: Floats) -> None:
        self.inputs = inputs
        self.time = time
        self.parts = [] if model.step else forcing_parts(model)
        self._parameter_names = sorted(
            {name for part in self.parts for name in part.names if name in model.parameters}
        )
        self._last: tuple[list[float], Breakpoints] | None = None
        # A Python function is costly to sample, so it is examined for these parameters alone.
        self.functions = [] if model.step else list(function_signals(model, inputs, time))
        self.of_functions = [self._sample(one, model.size) for one in self.functions]

    def signals(self, parameters: Mapping[str, float]) -> list[Signal]:
        return [*(self._signal(part, parameters) for part in self.parts), *self.functions]

    def find(self, parameters: Mapping[str, float]) -> Breakpoints:
        """The result for the last parameters is kept, since those of the forcing seldom change."""
        values = [parameters[name] for name in self._parameter_names]
        last = self._last
        if last is None or last[0] != values:
            found = [*(self._search(part, parameters) for part in self.parts), *self.of_functions]
            jumps, turns = _merged(one.jumps for one in found), _merged(one.turns for one in found)
            last = self._last = values, Breakpoints(jumps, turns)
        return last[1]

    def _signal(self, expression: Expression, parameters: Mapping[str, float]) -> Signal:
        reads_inputs = not expression.names.isdisjoint(self.inputs.kinds)

        def signal(time: Floats) -> Floats:
            given = {**parameters, "t": time}
            if reads_inputs:
                given |= dict(zip(self.inputs.kinds, self.inputs.at(time).T, strict=True))
            return np.broadcast_to(value_of(expression, given), time.shape)

        return signal

    def _search(self, part: Expression, parameters: Mapping[str, float]) -> Breakpoints:
        """What is found for an inner operation joins the times at which the outer ones are sampled.

        So a pulse such as `t - floor(t) < 1e-6` or `abs(t - 5) < 1e-6` is found, however short.
        """
        moving = {"t", *(name for name, kind in self.inputs.kinds.items() if kind == "linear")}
        searched = [
            (name in JUMPING, indicator)
            for name, bounds in operations(part)
            if (indicator := _indicator(part, name, bounds)) and indicator.names & moving
        ]
        if not searched and "t" not in part.names:
            return Breakpoints(np.empty(0), np.empty(0))
        samples = self._samples(_SAMPLES[1])
        if part.names & self.inputs.kinds.keys():  # a held input jumps just before each of its rows
            samples = _merged([samples, _just_before(self.time[1:])])
        jumps: list[Floats] = []
        landmarks: list[Floats] = []
        for is_jump, indicator in searched:
            changes = _changes(self._signal(indicator, parameters), samples)
            if changes is None and is_jump:
                warn(
                    f"The forcing in {part.text!r} jumps more than {_MAX_CHANGES:,} times, which "
                    "is too often to follow, so short pulses in it may be missed."
                )
            if changes is None:  # the samples would show only aliases of it
                return Breakpoints(_merged(jumps), np.empty(0))
            (jumps if is_jump else landmarks).append(changes)
            samples = _merged([samples, changes, _just_before(changes)])
        found = _merged(jumps)
        edges = _merged([self.time, found])
        samples = _merged([samples, _just_after(_merged([self.time[:1], found]), edges)])
        signal = self._signal(part, parameters)
        candidates = _merged([*landmarks, _extrema(samples, signal(samples))])
        return Breakpoints(found, _turns(signal, candidates, edges))

    def _sample(self, signal: Signal, size: int) -> Breakpoints:
        """A Python function can only be sampled, so a pulse between two samples is missed."""
        samples = self._samples(min(_SAMPLES[1], _MAX_SAMPLED_VALUES // size))
        values = signal(samples)
        jumps = _sampled_jumps(signal, samples, values)
        edges = _merged([self.time, jumps])
        return Breakpoints(jumps, _turns(signal, _extrema(samples, values), edges))

    def _samples(self, most: int) -> Floats:
        count = min(max(_SAMPLES_PER_ROW * len(self.time), _SAMPLES[0]), most)
        return _merged([self.time, np.linspace(self.time[0], self.time[-1], count)])


def _indicator(part: Expression, name: str, bounds: list[int]) -> Expression | None:
    """A whole number that changes wherever this operation jumps, peaks or changes fastest."""
    whole, first = subexpression(part, bounds[0], bounds[-1] + 1), subexpression(part, *bounds[:2])
    if name in JUMPING - {"==", "!="}:
        return whole
    if "t" not in whole.names:  # an input is monotonic between its rows
        return None
    if name in ("sin", "cos"):
        return first.then("/", np.pi).then("+", 0.5 if name == "sin" else 0.0).then("floor")
    if name in ("min", "max"):
        return Expression(whole.text, (*whole.program[:-1], Operation("<", 2)))
    return first.then(">", 0.0) if name in _CENTRED_ON_ZERO else None


def _changes(indicator: Signal, samples: Floats) -> Floats | None:
    """The first time of each new value, to the last bit; None if there are too many to follow."""
    for _ in range(3):  # cells that hold several changes are divided
        counts = np.nan_to_num(np.abs(np.diff(indicator(samples))), posinf=0.0)
        if counts.sum() > _MAX_CHANGES:
            return None
        if counts.max() <= 1:
            break
        cells = np.append(0, np.cumsum(np.where(counts > 1, 3 * counts, 1)))
        samples = _merged([samples, np.interp(np.arange(cells[-1]), cells, samples)])
    values = indicator(samples)
    changing = np.flatnonzero(np.abs(np.diff(values)) > 0)
    before, after = samples[changing], samples[changing + 1]
    for _ in range(_HALVINGS if changing.size else 0):
        middle = (before + after) / 2
        same = indicator(middle) == values[changing]
        before, after = np.where(same, middle, before), np.where(same, after, middle)
    return after


def _sampled_jumps(signal: Signal, samples: Floats, values: Floats) -> Floats:
    """Bisect each change that stands out from a neighbour, for as long as it does not shrink."""
    sizes = np.pad(np.nan_to_num(np.abs(np.diff(values)), posinf=0.0), 1)
    floor = 4 * np.minimum(sizes[:-2], sizes[2:]) + 1e-9 * np.abs(values[1:])
    cells = np.flatnonzero(sizes[1:-1] > floor)
    # Each row holds a bracket: its two times, the values there, and their first difference.
    columns = samples[cells], samples[cells + 1], values[cells], values[cells + 1], sizes[cells + 1]
    brackets = np.column_stack(columns)
    for _ in range(_HALVINGS):
        if not len(brackets):
            break
        middle = brackets[:, :2].mean(axis=1)
        value = signal(middle)
        side = np.abs(value[:, None] - brackets[:, 2:4]).argmin(axis=1)
        brackets[range(len(side)), side], brackets[range(len(side)), 2 + side] = middle, value
        brackets = brackets[np.abs(brackets[:, 3] - brackets[:, 2]) > brackets[:, 4] / 2]
    return brackets[:, 1]


def _extrema(samples: Floats, values: Floats) -> Floats:
    """The samples at which the values turn from rising to falling, or back."""
    with np.errstate(invalid="ignore"):
        changes = np.diff(values)
        moving = np.flatnonzero(np.abs(changes) > 1e-12 * np.abs(values[1:]))
    turning = np.flatnonzero(np.diff(np.sign(changes[moving])))
    # On a plateau, the middle sample is taken.
    return samples[(moving[turning] + 1 + moving[turning + 1]) // 2]


def _turns(signal: Signal, candidates: Floats, edges: Floats) -> Floats:
    """Where to cut the intervals between the edges, so that each piece is nearly a parabola.

    An interval is cut at all its candidates if one of them is off its parabola. The pieces are then
    halved for as long as their quarter points are.
    """
    candidates = np.setdiff1d(candidates, _merged([edges, _just_before(edges)]))
    following = edges.searchsorted(candidates)
    off, _ = _off_parabola(signal, edges[following - 1], edges[following], candidates[None])
    found = [candidates[np.isin(following, following[off > 0])]]
    pieces = _merged([edges, found[0]])
    starts, stops, negligible = pieces[:-1], pieces[1:], 0.0
    for _ in range(_MAX_DEPTH):
        quarters = starts + (stops - starts) * np.array([[0.25], [0.75]])
        off, ranges = _off_parabola(signal, starts, stops, quarters)
        negligible = max(negligible, _NEGLIGIBLE * ranges.max())
        if not 0 < (missed := off > negligible).sum() < _MAX_CHANGES:
            break
        found.append((starts + stops)[missed] / 2)
        starts, stops = np.append(starts[missed], found[-1]), np.append(found[-1], stops[missed])
    return _merged(found)


def _off_parabola(
    signal: Signal, starts: Floats, stops: Floats, inside: Floats
) -> tuple[Floats, Floats]:
    """By interval, how far the signal is at the times `inside` it from the parabola through its
    ends and its middle, beyond what is allowed; and the range of the signal there."""
    if not starts.size:
        return starts, starts
    margin = 1e-12 * (stops - starts) + 1e-15 * np.abs(stops)
    times = np.vstack([starts + margin, (starts + stops) / 2, stops - margin, inside])
    values = signal(times.ravel()).reshape(times.shape)
    first, middle, last = values[:3]
    x = (2 * inside - starts - stops) / (stops - starts)
    with np.errstate(invalid="ignore"):
        parabola = middle + x * (last - first) / 2 + x * x * ((first + last) / 2 - middle)
        ranges = np.ptp(values, axis=0)
        allowed = _OFF_PARABOLA * ranges + 1e-9 * np.abs(middle)
        off = np.abs(values[3:] - parabola).max(axis=0) - allowed
    usable = np.isfinite(ranges) & (stops - starts > 1e3 * margin)
    return np.where(usable, off, 0.0), np.where(usable, ranges, 0.0)


def _just_before(time: Floats) -> Floats:
    return np.nextafter(time, -np.inf)


def _just_after(time: Floats, edges: Floats) -> Floats:
    """Times that close in on each of these from the next edge, to catch a brief transient."""
    time = time[time < edges[-1]]
    lengths = edges[edges.searchsorted(time, "right")] - time
    return (time[:, None] + lengths[:, None] * 0.1 ** np.arange(1, 8)).ravel()


def _merged(times: Iterable[Floats]) -> Floats:
    return np.unique(np.concatenate([np.empty(0), *times]))
