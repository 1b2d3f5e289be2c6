"""Simulation. A drift takes Euler-Maruyama steps: s ← (s + drift·dt) + increment."""

import json
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from enkbs.base.arrays import Floats, Integers
from enkbs.base.kinds import Kind
from enkbs.base.options import option
from enkbs.errors import DivergenceError, InputError, warn
from enkbs.kernels.interrupts import Watch, interruptible
from enkbs.kernels.rows import fill, pad
from enkbs.kernels.simd import LANES
from enkbs.models.euler_steps import ROUNDING, cuts_for
from enkbs.models.fields import Call, Field, evaluate
from enkbs.models.grids.normals import noise_normals
from enkbs.models.grids.scalars import require_uniform
from enkbs.models.inputs import InputSeries
from enkbs.models.measuring import measure, named_values
from enkbs.models.model import Model
from enkbs.models.rates import eigenvalues, fastest_rates
from enkbs.models.step_paths import stepped_path, steps_to_a_row
from enkbs.models.totals import with_totals
from enkbs.noise.streams import Stream, open_stream

MAX_VALUES = 10**9
MAX_STEPS = 10**11
COARSE = 0.1  # step × the drift's fastest rate
_BLOCK = 1 << 18
_PROBED_PULSES = 100


def simulate(
    model: Model,
    duration: float,
    dt: float,
    seed: int | Stream = 0,
    *,
    thin: int = 1,
    substeps: int = 1,
    inputs: xr.Dataset | None = None,
    increments: Floats | None = None,
    progress: Callable[[float], None] | None = None,
) -> xr.Dataset:
    """One path from the model's initial mean, with its inputs and its measurements."""
    size = model.size
    if model.step:
        substeps = steps_to_a_row(model.step, dt, substeps)
    steps = _steps(duration, dt, thin, substeps, size)
    if increments is not None and increments.shape != (steps, size):
        raise InputError(f"increments must have shape {(steps, size)}, not {increments.shape}.")
    stream = open_stream(seed)
    step = float(dt) / substeps
    origin = model.start if isinstance(model.start, float) else 0.0
    series = InputSeries(model.inputs, inputs, origin, origin + steps * step, model.names_read)
    if model.grid and inputs is not None:
        series.locate(inputs, model.grid, model.inputs, {})
        # A held field changes a little early, as a series does, to allow for rounding.
        early = {name: one.held * ROUNDING * step for name, one in series.fields.items()}
        series.fields = {
            n: replace(one, times=one.times - early[n]) for n, one in series.fields.items()
        }
    model = model.driven(series)
    whole = with_totals(model)
    if increments is not None and whole is not model:
        increments = np.pad(increments, ((0, 0), (0, whole.size - size)))
    given = thin * substeps, series, stream, increments, progress
    cuts = None if model.step else cuts_for(model, series, origin, step, steps)
    if model.step:
        path = stepped_path(whole, origin, steps, *given)
    else:
        path = _path(whole, origin, steps, step, cuts, *given)

    for name in model.scalars:
        require_uniform(name, path[:, model.rows([name])].T, "your function must give it")

    time = origin + np.arange(0, steps // substeps + 1, thin, dtype=float) * float(dt)
    driving = series.at(time, step / 2 if cuts is None else ROUNDING * step)
    if cuts is not None:
        _check_pulses(model, series, cuts, time, path[:, :size], step, substeps)
    settings: dict[str, Any] = {"duration": float(duration), "dt": float(dt), "substeps": substeps}
    settings["generator"] = stream.name
    units = {"units": model.time_unit} if model.time_unit else {}
    axes, labels = (model.grid.dims, model.grid.coordinates()) if model.grid else ((), {})
    result = xr.Dataset(
        {"state": (("time", "variable", *axes), model.unpacked(path[:, :size]))},
        {"time": ("time", time, units), "variable": list(model.variables), **labels},
        {"kind": Kind.PATH.value, "seed": stream.seed, "settings": json.dumps(settings)},
    )
    if model.axes != axes:
        result["axis"] = list(model.axes)
    if model.inputs:
        result["inputs"] = ("time", "input"), driving
        result["input"] = list(model.inputs)
    if model.input_fields:
        known = named_values(model, time, np.hstack([path[:, :size], driving]), set())
        rows = np.hstack([known[name].reshape(len(time), -1) for name in model.inputs])
        result["inputs"] = ("time", "input", *axes), model.unpacked(rows)
    if model.measurements:
        drawn = measure(whole, time, np.hstack([path, driving]), stream)
        result["measurements"] = ("time", "measurement", *axes), model.unpacked(drawn)
        result["measurement"] = list(model.measurements)
    return result


def check_step(model: Model, result: xr.Dataset, dt: float, substeps: int) -> None:
    """Warn if Euler's steps were too coarse for the path to be one of the model's."""
    if model.step:
        return
    probes = result.isel(time=np.unique(np.linspace(0, result.sizes["time"] - 1, 33).astype(int)))
    parts = [probes[key].values for key in ("state", "inputs") if key in probes]
    if model.grid:  # a field of an input counts by its mean
        parts = [model.grid.packed(one, along=2) if one.ndim > 2 else one for one in parts]
        parts[1:] = [one.reshape(*one.shape[:2], -1).mean(axis=2) for one in parts[1:]]
    states = np.hstack([part.reshape(len(part), -1) for part in parts])
    rates = eigenvalues(model, probes["time"].values, states)
    step = dt / substeps
    coarseness = np.quantile(step * np.abs(rates).max(axis=1), 0.9) / COARSE
    # Euler feeds an oscillation at this rate, which shows unless the model damps it far faster.
    fed = step * rates.imag**2 / 2
    shows = 0.5 * np.abs(rates.real) + 0.2 / float(np.ptp(result["time"].values) or dt)
    coarseness = max(coarseness, np.quantile((fed / shows).max(axis=1), 0.1))
    if coarseness > 1:
        _warn_of_coarse_steps(step, substeps, coarseness, "this model")


def _check_pulses(
    model: Model,
    inputs: InputSeries,
    cuts: Floats,
    time: Floats,
    path: Floats,
    step: float,
    substeps: int,
) -> None:
    """A pulse may make the model far faster than it is at the rows, where `check_step` looks."""
    lengths = np.diff(cuts)
    short = np.flatnonzero((lengths > ROUNDING * step) & (lengths < 1.5 * step))
    if not short.size:
        return
    short = np.random.default_rng(0).permutation(short)[:_PROBED_PULSES]
    middles = cuts[short] + lengths[short] / 2
    rows = time.searchsorted(middles) - 1
    rates = fastest_rates(model, middles, np.hstack([path[rows], inputs.at(middles)]))
    at_rows = np.hstack([path[rows], inputs.at(time[rows])])
    usual = np.median(fastest_rates(model, time[rows], at_rows))
    coarse = (rates * lengths[short] > COARSE) & (rates > 2 * usual)
    if coarse.any():
        k = np.where(coarse, rates, 0).argmax()
        where = f"the pulse at t = {middles[k]:g}"
        _warn_of_coarse_steps(step, substeps, step * rates[k] / COARSE, where)


def _warn_of_coarse_steps(step: float, substeps: int, coarseness: float, what: str) -> None:
    enough = substeps * math.ceil(min(10 * coarseness, 1e6))
    warn(
        f"Euler steps of {step:g} are too coarse for {what}, so the path is not one of "
        f"its own. Use {option('substeps', enough)}."
    )


class _Block(NamedTuple):
    """Some successive steps."""

    time: Floats  # at which each reads the forcing
    lengths: Floats
    numbers: Integers  # of the even step that each is part of, counted from the block's first
    rows: Integers  # of the path, which each step completes; −1 if it completes none


def _block(
    origin: float, step: float, start: int, count: int, every: int, cuts: Floats | None
) -> _Block:
    """So many even steps. If there are `cuts`, each piece reads the forcing at its middle."""
    edges = origin + np.arange(start, start + count + 1, dtype=float) * step
    rows = np.full(count, -1)
    kept = rows[-(start + 1) % every :: every]
    kept[:] = start // every + 1 + np.arange(len(kept))
    if cuts is None:
        return _Block(edges[:-1], np.full(count, step), np.arange(count), rows)
    inner = cuts[slice(*cuts.searchsorted(edges[[0, -1]]))]
    following = edges.searchsorted(inner, "right")
    apart = np.minimum(inner - edges[following - 1], edges[following] - inner) > ROUNDING * step
    at = following[apart]
    edges = np.insert(edges, at, inner[apart])
    numbers = np.insert(np.arange(count), at - 1, at - 1)
    return _Block(
        (edges[:-1] + edges[1:]) / 2, np.diff(edges), numbers, np.insert(rows, at - 1, -1)
    )


def _path(
    model: Model,
    origin: float,
    steps: int,
    step: float,
    cuts: Floats | None,
    every: int,
    inputs: InputSeries,
    stream: Stream,
    increments: Floats | None,
    progress: Callable[[float], None] | None,
) -> Floats:
    """The state at every `every`-th step."""
    size = model.size
    root = model.constant_noise
    varying = model.noise if root is None and isinstance(model.noise, Field) else None
    noise = Call(varying.address if varying and increments is None else 0, model.values)
    path = np.empty((steps // every + 1, size))
    path[0] = model.initial_mean.clip(*model.limits)
    state = pad(np.append(path[0], np.zeros(len(model.inputs)))[:, None])
    work = np.empty_like(state), np.empty((varying.rows if varying else 0, state.shape[1]))

    most = max(_BLOCK // size, LANES if model.grid else 1)
    for start in range(0, steps, most):
        block = _block(origin, step, start, min(most, steps - start), every, cuts)
        count = len(block.time)
        if increments is not None:
            terms = np.ascontiguousarray(increments[start + block.numbers], float)
        elif root is None:
            terms = math.sqrt(step) * noise_normals(model, stream, count, size)
        else:
            scaled = root * math.sqrt(step)
            columns = size if root.shape[1] == 1 else root.shape[1]
            normals = noise_normals(model, stream, count, columns)
            terms = scaled.T * normals if root.shape[1] == 1 else normals @ scaled.T
        if cuts is not None:
            shares = block.lengths[:, None] / step
            terms *= np.sqrt(shares) if increments is None else shares
        driving = inputs.at(block.time, step / 2 if cuts is None else 0.0)
        fields = model.drift_call, noise, model.limits
        done = _advance(*fields, block, terms, driving, state, *work, path)
        model.drift.check()
        if varying:
            varying.check()
        if done < count:
            name = model.row_name(np.argmin(np.isfinite(state[:, 0])))
            remedy = (
                "Use a smaller dt or more substeps, and check that the equations are defined "
                "along the path; `bounds` keep a variable where they are."
            )
            raise DivergenceError(
                "simulation", origin + (start + block.numbers[done] + 1) * step, name, remedy
            )
        if progress:
            progress(min(start + most, steps) / steps)
    return path


def _steps(duration: float, dt: float, thin: int, substeps: int, size: int) -> int:
    if not 0 < dt <= duration < math.inf:
        raise InputError(f"Need 0 < dt <= duration, but dt is {dt} and duration is {duration}.")
    for name, count in (("thin", thin), ("substeps", substeps)):
        if not isinstance(count, int | np.integer) or count < 1:
            raise InputError(f"{name} must be a whole number of at least 1, not {count}.")
    steps = duration / dt * substeps
    if steps > MAX_STEPS or duration / dt / thin * size > MAX_VALUES:
        raise InputError(
            f"{steps:.3g} steps of {size} variables pass the limit of {MAX_STEPS:.0e} "
            f"steps or {MAX_VALUES:.0e} values kept. Shorten the duration, or raise dt or thin."
        )
    return round(duration / dt) * substeps


@interruptible
def _advance(
    watch: Watch,
    drift: Call,
    noise: Call,
    limits: Floats,
    block: _Block,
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
