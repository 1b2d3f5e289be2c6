"""The path of a model with a drift, by Euler-Maruyama steps: s ← (s + drift·dt) + increment."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from enkbs.base.arrays import Floats, Integers
from enkbs.errors import DivergenceError
from enkbs.kernels.interrupts import Watch, interruptible
from enkbs.kernels.rows import fill, pad
from enkbs.kernels.simd import LANES
from enkbs.models.euler_steps import ROUNDING
from enkbs.models.fields import Call, Field, evaluate
from enkbs.models.grids.normals import noise_normals
from enkbs.models.history import History, Schedule
from enkbs.models.inputs import InputSeries
from enkbs.models.model import Model
from enkbs.noise.streams import Stream

_BLOCK = 1 << 18


class Block(NamedTuple):
    """Some successive steps."""

    time: Floats  # at which each reads the forcing
    lengths: Floats
    numbers: Integers  # of the even step that each is part of, counted from the block's first
    rows: Integers  # of the path, which each step completes; −1 if it completes none


def _block(
    origin: float, step: float, start: int, count: int, every: int, cuts: Floats | None
) -> Block:
    """So many even steps. If there are `cuts`, each piece reads the forcing at its middle."""
    edges = origin + np.arange(start, start + count + 1, dtype=float) * step
    rows = np.full(count, -1)
    kept = rows[-(start + 1) % every :: every]
    kept[:] = start // every + 1 + np.arange(len(kept))
    if cuts is None:
        return Block(edges[:-1], np.full(count, step), np.arange(count), rows)
    inner = cuts[slice(*cuts.searchsorted(edges[[0, -1]]))]
    following = edges.searchsorted(inner, "right")
    apart = np.minimum(inner - edges[following - 1], edges[following] - inner) > ROUNDING * step
    at = following[apart]
    edges = np.insert(edges, at, inner[apart])
    numbers = np.insert(np.arange(count), at - 1, at - 1)
    return Block((edges[:-1] + edges[1:]) / 2, np.diff(edges), numbers, np.insert(rows, at - 1, -1))


class EulerPath:
    """Its first inputs are the delayed values in the `history`, and the rest are the `inputs`."""

    def __init__(
        self, model: Model, inputs: InputSeries, history: History, step: float, cuts: Floats | None
    ) -> None:
        self.model = model
        self.inputs = inputs
        self.history = history
        self.step = step
        self.cuts = cuts
        self.events = Schedule(model, inputs, ROUNDING * step)
        self.varying = model.noise if model.constant_noise is None else None
        start = model.initial_mean.clip(*model.limits)
        self.state = pad(np.append(start, np.zeros(len(model.inputs)))[:, None])
        self.now = inputs.start

    def run(
        self,
        steps: int,
        every: int,
        stream: Stream,
        increments: Floats | None,
        progress: Callable[[float], None] | None,
    ) -> Floats:
        """Return the variables and then the delayed values, at every `every`-th step."""
        model, origin = self.model, self.inputs.start
        path = np.empty((steps // every + 1, model.size))
        delayed = np.empty((len(path), len(self.history.delays)))
        path[0] = self.state[: model.size, 0]
        delayed[:1] = self._remember(np.array([origin]), path[:1])
        most = max(_BLOCK // model.size, LANES if model.grid else 1)
        for start in range(0, steps, most):
            block = _block(origin, self.step, start, min(most, steps - start), every, self.cuts)
            terms = self._terms(block, stream, None if increments is None else increments[start:])
            first = 0
            while first < len(terms):
                some = slice(first, first + self._free_steps(block.time[first:]))
                own = Block._make(one[some] for one in block)
                self._take(own, terms[some], increments is None, path, delayed)
                first = some.stop
            if progress:
                progress(min(start + most, steps) / steps)
        return np.hstack([path, delayed]) if delayed.size else path

    def _terms(self, block: Block, stream: Stream, increments: Floats | None) -> Floats:
        """Return the noise of each step, which the amplitudes still multiply if they vary."""
        model, root, count = self.model, self.model.constant_noise, len(block.time)
        if increments is not None:
            terms = np.ascontiguousarray(increments[block.numbers], float)
        elif root is None:
            terms = math.sqrt(self.step) * noise_normals(model, stream, count, model.size)
        else:
            scaled = root * math.sqrt(self.step)
            columns = model.size if root.shape[1] == 1 else root.shape[1]
            normals = noise_normals(model, stream, count, columns)
            terms = scaled.T * normals if root.shape[1] == 1 else normals @ scaled.T
        if self.cuts is not None:
            shares = block.lengths[:, None] / self.step
            terms *= np.sqrt(shares) if increments is None else shares
        return terms

    def _free_steps(self, time: Floats) -> int:
        """Apply the events that are due. Count the steps until the next, or an unknown past."""
        if self.events.next < time[0]:
            now, size = np.array([self.now]), self.model.size
            self.state[size : size + len(self.history.delays)] = self.history.at(now).T
            variables = self.events.apply_until(time[0], self.state[:, 0])
            self.state[:size] = variables[:, None]
            self._remember(now, variables[None])
        return max(int(time.searchsorted(min(self.events.next, self.history.horizon))), 1)

    def _take(
        self, block: Block, terms: Floats, drawn: bool, path: Floats, delayed: Floats
    ) -> None:
        """Take these steps, and fill in the rows of the `path` and the `delayed` that they end."""
        model, varying, count = self.model, self.varying, len(terms)
        ends = self.now + block.lengths.cumsum()
        driving = self.inputs.during(block.time, self.step / 2 if self.cuts is None else 0.0)
        own, steps = path, block
        if self.history.delays:
            driving = np.hstack([self.history.at(block.time), driving])
            own, steps = np.empty((count, model.size)), block._replace(rows=np.arange(count))
        assert varying is None or isinstance(varying, Field)
        noise = Call(varying.address if varying and drawn else 0, model.values)
        rate = np.empty_like(self.state)
        root = np.empty((varying.rows if varying else 0, rate.shape[1]))
        fields = model.drift_call, noise, model.limits
        done = _advance(*fields, steps, terms, driving, self.state, rate, root, own)
        model.drift.check()
        if varying:
            varying.check()
        if done < count:
            name = model.row_name(np.argmin(np.isfinite(self.state[:, 0])))
            remedy = (
                "Use a smaller dt or more substeps, and check that the equations are defined "
                "along the path; `bounds` keep a variable where they are."
            )
            raise DivergenceError("simulation", float(ends[done]), name, remedy)
        self.now = float(ends[-1])
        if self.history.delays:
            kept = block.rows >= 0
            path[block.rows[kept]] = own[kept]
            delayed[block.rows[kept]] = self._remember(ends, own)[kept]

    def _remember(self, time: Floats, variables: Floats) -> Floats:
        """Add these states to the history, and return the delayed values at their times."""
        unread = np.zeros((len(time), len(self.history.delays)))
        self.history.add(time, np.hstack([variables, unread, self.inputs.at(time)]))
        return self.history.at(time)


@interruptible
def _advance(
    watch: Watch,
    drift: Call,
    noise: Call,
    limits: Floats,
    block: Block,
    terms: Floats,
    inputs: Floats,
    state: Floats,
    rate: Floats,
    root: Floats,
    path: Floats,
) -> int:
    """Take a step for each row of `terms`; return how many stayed finite."""
    size = terms.shape[1]
    columns = root.shape[0] // size
    for k in range(terms.shape[0]):
        if watch.interrupted(state.size):
            break
        time, dt = block.time[k], block.lengths[k]
        for j in range(inputs.shape[1]):
            fill(state, size + j, inputs[k, j])
        evaluate(drift, time, state, rate)
        if noise.address:
            evaluate(noise, time, state, root)
        for i in range(size):
            term = terms[k, i]
            if noise.address and columns == 1:
                term *= root[i, 0]
            elif noise.address:
                term = 0.0
                for j in range(columns):
                    term += root[i * columns + j, 0] * terms[k, j]
            fill(state, i, (state[i, 0] + rate[i, 0] * dt) + term)
            if not math.isfinite(state[i, 0]):
                return k
            if not limits[0, i] <= state[i, 0] <= limits[1, i]:
                fill(state, i, min(max(state[i, 0], limits[0, i]), limits[1, i]))
        if block.rows[k] >= 0:
            for i in range(size):
                path[block.rows[k], i] = state[i, 0]
    return terms.shape[0]
