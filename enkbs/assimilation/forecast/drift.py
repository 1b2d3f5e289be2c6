"""The drift, with the inputs, which are rows of the state that follow the record."""

from typing import NamedTuple

import numpy as np

from enkbs.assimilation.algebra.ensemble import Ensemble
from enkbs.assimilation.forecast.events import Events
from enkbs.assimilation.problem.problem import Problem
from enkbs.base.arrays import Counts, Floats, Matrix, RowNumbers, Vector
from enkbs.kernels.jit import inline
from enkbs.kernels.parts import part
from enkbs.kernels.rows import fill
from enkbs.models.fields import Call, evaluate
from enkbs.models.inputs import InputSeries

# The equations are read this far inside a piece, so that rounding cannot carry them past a jump.
_OF_INTERVAL, _OF_TIME = 1e-12, 1e-15


@part
class Forcing(NamedTuple):
    """The record's times, and its inputs with their rows of the state."""

    time: Vector
    rows: RowNumbers
    values: Matrix  # (time, input)
    origin: float  # the first time of all, which is earlier if the run is resumed
    before: int  # the intervals since then

    @inline
    def impose(self, ensemble: Ensemble, k: int) -> None:
        """Give the members exactly the time k, and the inputs then."""
        ensemble.time[0] = self.time[k]
        for g in range(self.rows.size):
            fill(ensemble.state, self.rows[g], self.values[k, g])


def read_forcing(problem: Problem) -> Forcing:
    model = problem.model
    assert problem.roles.effects == problem.roles.observed, "this scheme conditions by copies"
    rows = model.size + np.arange(len(model.inputs), dtype=np.uint32)
    past = problem.past
    origin, before = (past.origin, past.intervals) if past else (problem.time[0], 0)
    given = problem.time, np.nan_to_num(problem.inputs)  # an event's column has gaps
    time, inputs = (np.ascontiguousarray(one, float) for one in given)
    return Forcing(time, rows, inputs, float(origin), int(before))


@part
class Pieces(NamedTuple):
    """The record's intervals, cut at the breakpoints of the forcing. No step crosses an edge."""

    edges: Vector  # the times of the record and the breakpoints, in order
    rows: Counts  # where each time of the record stands among those


def cut_into_pieces(time: Floats, *breakpoints: Floats) -> Pieces:
    """A breakpoint that only rounding separates from a time of the record is left out."""
    cuts = np.unique(np.concatenate(breakpoints))
    following = time.searchsorted(cuts).clip(1, len(time) - 1)
    start, stop = time[following - 1], time[following]
    margin = (_OF_INTERVAL * (stop - start) + _OF_TIME * np.abs(cuts)) / 2
    cuts = cuts[(cuts > start + margin) & (cuts < stop - margin)]
    edges = np.insert(np.asarray(time, float), time.searchsorted(cuts), cuts)
    return Pieces(edges, np.arange(len(time)) + cuts.searchsorted(time))


@part
class Drift(NamedTuple):
    call: Call
    forcing: Forcing
    events: Events
    pieces: Pieces
    first_values: Matrix  # (piece, input): the inputs at the start of each piece
    slopes: Matrix  # likewise
    piece: Counts  # one number: the piece that is being crossed
    interval: Vector  # its length, the time at which it starts, and 1 if that had an event

    @inline
    def begin(self, ensemble: Ensemble, k: int) -> float:
        """Apply any events at the start of the interval before time k. Return its length."""
        forcing = self.forcing
        self.interval[0] = forcing.time[k] - forcing.time[k - 1]
        self.interval[1] = forcing.time[k - 1]
        forcing.impose(ensemble, k - 1)
        self.interval[2] = self.events.apply(ensemble, k - 1)
        if self.interval[2]:
            ensemble.measure()
        return self.interval[0]

    @inline
    def follows_analysis(self, ensemble: Ensemble) -> bool:
        """Return whether the members are still just as the last analysis left them."""
        return ensemble.time[0] == self.interval[1] and not self.interval[2]

    @inline
    def enter(self, ensemble: Ensemble, piece: int) -> float:
        """Put the members at the start of this piece of the interval. Return its length."""
        start, stop = self.pieces.edges[piece], self.pieces.edges[piece + 1]
        margin = _OF_INTERVAL * self.interval[0] + _OF_TIME * max(abs(start), abs(stop))
        self.piece[0] = piece
        ensemble.time[0] = start
        ensemble.window[0], ensemble.window[1] = start + margin, stop - margin
        for g in range(self.forcing.rows.size):
            fill(ensemble.state, self.forcing.rows[g], self.first_values[piece, g])
        return stop - start

    @inline
    def at(self, ensemble: Ensemble, offset: float, state: Floats, rate: Floats) -> None:
        """Write the drift of `state` into `rate`, at `offset` after the ensemble's time."""
        ensemble.confine(state)
        evaluate(self.call, ensemble.model_time(offset), state, rate)
        for g in range(self.forcing.rows.size):
            fill(rate, self.forcing.rows[g], self.slopes[self.piece[0], g])

    @inline
    def now(self, ensemble: Ensemble, state: Floats, rate: Floats) -> None:
        self.at(ensemble, 0.0, state, rate)


def make_drift(
    call: Call,
    forcing: Forcing,
    events: Events,
    pieces: Pieces,
    inputs: InputSeries,
    ensemble: Ensemble,
) -> Drift:
    first = slopes = np.empty((len(pieces.edges) - 1, 0))
    if inputs.kinds:
        first, last = inputs.over(pieces.edges)
        slopes = (last - first) * (1.0 / np.diff(pieces.edges)[:, None])
    scratch = np.zeros(1, np.int64), np.zeros(3)
    return Drift(call, forcing, events.for_members(ensemble), pieces, first, slopes, *scratch)
