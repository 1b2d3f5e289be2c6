"""The times at which a model's forcing jumps or peaks, which no step may pass over unseen.

The forcing is any part of the drift or of the noise that is known in advance, because it depends
only on t, the inputs and the parameters. An integrator reads it at a few times in each step, so its
error estimate cannot see a pulse that lies between those. Between two breakpoints the forcing is
monotonic or nearly a parabola, and the estimate can be trusted.
"""

from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import NamedTuple

import numpy as np

from enkbs.base.arrays import Floats
from enkbs.errors import warn
from enkbs.models.evaluation import value_of
from enkbs.models.expressions import Expression, Operation, operations, subexpression
from enkbs.models.forcing_parts import (
    JUMPING,
    Signal,
    forcing_parts,
    function_signals,
    grid_parts,
    with_numbers,
)
from enkbs.models.grids.pulses import (
    GridPulses,
    Points,
    blocks,
    distinct_points,
    grid_pulses,
    is_narrow,
    point_count,
    select,
)
from enkbs.models.inputs import InputSeries
from enkbs.models.model import Model

_CENTRED_ON_ZERO = {"abs", "^", "exp", "cosh", "tanh", "atan"}  # these peak or turn near 0
_SAMPLES_PER_ROW, _SAMPLES = 32, (4096, 65536)  # evenly spaced times; the least and the most
_HALVINGS = 64  # enough to find a time to its last bit
_MAX_CHANGES = 10**6  # of one operation
_MAX_SAMPLED_VALUES = 10**8  # of a Python function, or of one jump at all points of a grid
_MAX_PEAK_POINTS = 1024  # of a grid; a narrow peak is searched for at each point in turn
_POINTS_PER_BLOCK = 16  # of a grid, which share their samples in the search for jumps
_NARROW = 0.25  # of an interval: the error estimate notices a peak that is wider than this
_OFF_PARABOLA = 0.1  # as a share of the range of the forcing over an interval
_NEGLIGIBLE = 1e-4  # as a share of the largest such range
_MAX_DEPTH = 30  # of the halvings of an interval


class Breakpoints(NamedTuple):
    """Both arrays are sorted."""

    jumps: Floats  # the first time at which the new value holds
    turns: Floats  # where the forcing is continuous, but peaks or changes fastest


class _Examined(NamedTuple):
    values: list[float]  # of the parameters that the forcing reads
    parts: list[Expression]  # as functions of time alone
    breakpoints: Breakpoints


class BreakpointSearch:
    """It examines the forcing of a model between the given times, where steps end anyway.

    A peak on a grid is examined at every point if it is narrower than `narrow_width`, which by
    default is a share of the interval that holds it.
    """

    def __init__(
        self, model: Model, inputs: InputSeries, time: Floats, narrow_width: float | None = None
    ) -> None:
        self.inputs = inputs
        self.time = time
        self.model = model
        self.parts = [] if model.step else forcing_parts(model)
        self._time_names = {"t", *(name for name, kind in inputs.kinds.items() if kind == "linear")}
        self._narrow_widths = (
            np.full(len(time) - 1, narrow_width) if narrow_width else _NARROW * np.diff(time)
        )
        self.on_grid: list[GridPulses] = []
        if model.grid and not model.step and len(time) > 1:
            found = (grid_pulses(one, self._time_names, model) for one in grid_parts(model))
            self.on_grid = [pulses for pulses in found if pulses]
        parts = *self.parts, *(pulses.enclosing for pulses in self.on_grid)
        self._parameter_names = sorted(
            {name for part in parts for name in part.names if name in model.parameters}
        )
        self._last: _Examined | None = None
        # A Python function is costly to sample, so it is examined for these parameters alone.
        self.functions = [] if model.step else list(function_signals(model, inputs, time))
        self.of_functions = [self._sample(one, model.size) for one in self.functions]

    def signals(self, parameters: Mapping[str, float]) -> list[Signal]:
        parts = self._examine(parameters).parts
        return [*(self._signal(part, parameters) for part in parts), *self.functions]

    def find(self, parameters: Mapping[str, float]) -> Breakpoints:
        return self._examine(parameters).breakpoints

    def _examine(self, parameters: Mapping[str, float]) -> _Examined:
        """The result for the last parameters is kept, since those of the forcing seldom change."""
        values = [parameters[name] for name in self._parameter_names]
        last = self._last
        if last is None or last.values != values:
            parts, jumps = list(self.parts), []
            for pulses in self.on_grid:
                parts += self._narrow_peaks(pulses, parameters)
                jumps += [self._jumps_on_grid(jump, parameters) for jump in pulses.jumps]
            parts = list({part.program: part for part in parts}.values())
            found = [*(self._search(part, parameters) for part in parts), *self.of_functions]
            jumps += [one.jumps for one in found]
            breakpoints = Breakpoints(_merged(jumps), _merged(one.turns for one in found))
            last = self._last = _Examined(values, parts, breakpoints)
        return last

    def _signal(
        self, expression: Expression, parameters: Mapping[str, float], points: Points | None = None
    ) -> Signal:
        """The coordinates of any `points` are broadcast against the times."""
        reads_inputs = not expression.names.isdisjoint(self.inputs.kinds)
        shapes = [coordinates.shape for coordinates in (points or {}).values()]

        def signal(time: Floats) -> Floats:
            given = {**parameters, **(points or {}), "t": time}
            if reads_inputs:
                given |= dict(zip(self.inputs.kinds, self.inputs.at(time).T, strict=True))
            shape = np.broadcast_shapes(time.shape, *shapes)
            return np.broadcast_to(value_of(expression, given), shape)

        return signal

    def _narrow_peaks(
        self, pulses: GridPulses, parameters: Mapping[str, float]
    ) -> list[Expression]:
        """The forcing as a function of time, at each point of the grid where its peak is narrow."""
        if not pulses.peaks:
            return []
        part = pulses.enclosing
        points = distinct_points(part, self.model, parameters)
        narrow = np.zeros(point_count(points), bool)
        for operation, argument in pulses.peaks:
            signal = self._signal(argument, parameters, points)
            narrow |= is_narrow(operation, signal, self.time, self._narrow_widths)
        if narrow.sum() > _MAX_PEAK_POINTS:
            _warn_of_too_many_points(part, "a narrow peak", narrow.sum(), _MAX_PEAK_POINTS)
            return []
        return [
            with_numbers(part, {name: coordinates[i] for name, coordinates in points.items()})
            for i in np.flatnonzero(narrow)
        ]

    def _jumps_on_grid(self, jump: Expression, parameters: Mapping[str, float]) -> Floats:
        """The times at which this operation jumps at any point of the grid."""
        points = distinct_points(jump, self.model, parameters)
        first_samples = self._first_samples(jump)
        most = _MAX_SAMPLED_VALUES // min(len(first_samples), _SAMPLES[1])
        if point_count(points) > most:
            _warn_of_too_many_points(jump, "a jump", point_count(points), most)
            return np.empty(0)
        indicators = self._indicators(jump)
        jumps, count = [], 0
        for block in blocks(points, _POINTS_PER_BLOCK):
            samples = first_samples
            for is_jump, indicator in indicators:
                changes = _changes(partial(self._signal, indicator, parameters), block, samples)
                if changes is None or count > _MAX_CHANGES:
                    _warn_of_too_many_changes(jump, "jumps or turns on the grid")
                    return np.empty(0)
                if is_jump:
                    jumps.append(changes)
                    count += len(changes)
                samples = _merged([samples, changes, _just_before(changes)])
        return _merged(jumps)

    def _indicators(self, part: Expression) -> list[tuple[bool, Expression]]:
        """Those that vary between two rows, inner ones first, each with whether it marks jumps."""
        return [
            (name in JUMPING, indicator)
            for name, bounds in operations(part)
            if (indicator := _indicator(part, name, bounds)) and indicator.names & self._time_names
        ]

    def _first_samples(self, part: Expression) -> Floats:
        samples = self._samples(_SAMPLES[1])
        if part.names & self.inputs.kinds.keys():  # a held input jumps just before each of its rows
            samples = _merged([samples, _just_before(self.time[1:])])
        return samples

    def _search(self, part: Expression, parameters: Mapping[str, float]) -> Breakpoints:
        """What is found for an inner operation joins the times at which the outer ones are sampled.

        So a pulse such as `t - floor(t) < 1e-6` or `abs(t - 5) < 1e-6` is found, however short.
        """
        searched = [
            (is_jump, indicator)
            for is_jump, indicator in self._indicators(part)
            if is_jump or "t" in indicator.names  # an input is monotonic between its rows
        ]
        if not searched and "t" not in part.names:
            return Breakpoints(np.empty(0), np.empty(0))
        samples = self._first_samples(part)
        jumps: list[Floats] = []
        landmarks: list[Floats] = []
        for is_jump, indicator in searched:
            changes = _changes(partial(self._signal, indicator, parameters), {}, samples)
            if changes is None and is_jump:
                _warn_of_too_many_changes(part, "jumps")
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


def _warn_of_too_many_changes(part: Expression, verb: str) -> None:
    warn(
        f"The forcing in {part.text!r} {verb} more than {_MAX_CHANGES:,} times, which "
        "is too often to follow, so short pulses in it may be missed."
    )


def _warn_of_too_many_points(part: Expression, feature: str, count: int, most: int) -> None:
    warn(
        f"The forcing in {part.text!r} depends on both time and position through {feature}. It "
        f"differs among {count:,} points of the grid, but at most {most:,} can be examined, so a "
        "pulse that is shorter than a step may be missed or overstated. Write it as a function of "
        "time multiplied by a function of position, spread it smoothly over several steps, or use "
        "a coarser grid."
    )


def _indicator(part: Expression, name: str, bounds: list[int]) -> Expression | None:
    """A whole number that changes wherever this operation jumps, peaks or changes fastest."""
    whole, first = subexpression(part, bounds[0], bounds[-1] + 1), subexpression(part, *bounds[:2])
    if name in JUMPING - {"==", "!="}:
        return whole
    if name in ("sin", "cos"):
        return first.then("/", np.pi).then("+", 0.5 if name == "sin" else 0.0).then("floor")
    if name in ("min", "max"):
        return Expression(whole.text, (*whole.program[:-1], Operation("<", 2)))
    return first.then(">", 0.0) if name in _CENTRED_ON_ZERO else None


def _changes(
    indicator_at: Callable[[Points], Signal], points: Points, samples: Floats
) -> Floats | None:
    """The first time of each new value, to the last bit; None if there are too many to follow.

    The times for all the `points` are returned together. Without a grid there are no points.
    """
    at_all_points = indicator_at({name: x[:, None] for name, x in points.items()})
    values = np.atleast_2d(at_all_points(samples))
    for _ in range(3):  # cells that hold several changes are divided
        counts = np.abs(np.diff(values))
        counts = np.max(counts, axis=0, where=np.isfinite(counts), initial=0.0)
        if counts.sum() > _MAX_CHANGES / len(values):
            return None
        if counts.max() <= 1:
            break
        cells = np.append(0, np.cumsum(np.where(counts > 1, 3 * counts, 1)))
        samples = _merged([samples, np.interp(np.arange(cells[-1]), cells, samples)])
        values = np.atleast_2d(at_all_points(samples))
    point, changing = np.nonzero(np.abs(np.diff(values)) > 0)
    indicator, old = indicator_at(select(points, point)), values[point, changing]
    before, after = samples[changing], samples[changing + 1]
    for _ in range(_HALVINGS if changing.size else 0):
        middle = (before + after) / 2
        same = indicator(middle) == old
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
