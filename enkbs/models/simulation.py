"""Simulation. A drift takes Euler-Maruyama steps: s ← (s + drift·dt) + increment."""

import json
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from enkbs.base.arrays import Floats
from enkbs.base.kinds import Kind
from enkbs.base.options import option
from enkbs.errors import DivergenceError, InputError, warn
from enkbs.kernels.interrupts import Watch, interruptible
from enkbs.kernels.rows import fill, pad
from enkbs.kernels.simd import LANES
from enkbs.models.fields import Call, Field, evaluate
from enkbs.models.grids.normals import noise_normals
from enkbs.models.inputs import InputSeries
from enkbs.models.measuring import measure
from enkbs.models.model import Model
from enkbs.models.rates import eigenvalues
from enkbs.models.step_paths import stepped_path, steps_to_a_row
from enkbs.models.totals import with_totals
from enkbs.noise.streams import Stream, open_stream

MAX_VALUES = 10**9
MAX_STEPS = 10**11
COARSE = 0.1  # step × the drift's fastest rate
_BLOCK = 1 << 18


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
    model = model.with_first_inputs(series.at(np.array([origin]))[0])
    whole = with_totals(model)
    if increments is not None and whole is not model:
        increments = np.pad(increments, ((0, 0), (0, whole.size - size)))
    given = thin * substeps, series, stream, increments, progress
    if model.step:
        path = stepped_path(whole, origin, steps, *given)
    else:
        path = _path(whole, origin, steps, step, *given)

    time = origin + np.arange(0, steps // substeps + 1, thin, dtype=float) * float(dt)
    driving = series.at(time, step / 2)
    settings: dict[str, Any] = {"duration": float(duration), "dt": float(dt), "substeps": substeps}
    settings["generator"] = stream.name
    units = {"units": model.time_unit} if model.time_unit else {}
    axes = model.grid.coordinates() if model.grid else {}
    result = xr.Dataset(
        {"state": (("time", "variable", *axes), model.unpacked(path[:, :size]))},
        {"time": ("time", time, units), "variable": list(model.variables), **axes},
        {"kind": Kind.PATH.value, "seed": stream.seed, "settings": json.dumps(settings)},
    )
    if model.inputs:
        result["inputs"] = ("time", "input"), driving
        result["input"] = list(model.inputs)
    if model.measurements:
        drawn = measure(whole, time, np.hstack([path, driving]), stream)
        result["measurements"] = ("time", "measurement", *axes), drawn
        result["measurement"] = list(model.measurements)
    return result


def check_step(model: Model, result: xr.Dataset, dt: float, substeps: int) -> None:
    """Warn if Euler's steps were too coarse for the path to be one of the model's."""
    if model.step:
        return
    probes = result.isel(time=np.unique(np.linspace(0, result.sizes["time"] - 1, 33).astype(int)))
    parts = (probes[key].values for key in ("state", "inputs") if key in probes)
    states = np.hstack([part.reshape(len(part), -1) for part in parts])
    rates = eigenvalues(model, probes["time"].values, states)
    step = dt / substeps
    coarseness = np.quantile(step * np.abs(rates).max(axis=1), 0.9) / COARSE
    # Euler feeds an oscillation at this rate, which shows unless the model damps it far faster.
    fed = step * rates.imag**2 / 2
    shows = 0.5 * np.abs(rates.real) + 0.2 / float(np.ptp(result["time"].values) or dt)
    coarseness = max(coarseness, np.quantile((fed / shows).max(axis=1), 0.1))
    if coarseness > 1:
        enough = substeps * math.ceil(min(10 * coarseness, 1e6))
        warn(
            f"Euler steps of {step:g} are too coarse for this model, so the path is not one of "
            f"its own. Use {option('substeps', enough)}."
        )


def _path(
    model: Model,
    origin: float,
    steps: int,
    step: float,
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

    block = max(_BLOCK // size, LANES if model.grid else 1)
    for start in range(0, steps, block):
        count = min(block, steps - start)
        if increments is not None:
            terms = np.ascontiguousarray(increments[start : start + count], float)
        elif root is None:
            terms = math.sqrt(step) * noise_normals(model, stream, count, size)
        else:
            scaled = root * math.sqrt(step)
            columns = size if root.shape[1] == 1 else root.shape[1]
            normals = noise_normals(model, stream, count, columns)
            terms = scaled.T * normals if root.shape[1] == 1 else normals @ scaled.T
        time = origin + np.arange(start, start + count, dtype=float) * step
        driving = inputs.at(time, step / 2)
        fields = model.drift_call, noise, model.limits
        done = _advance(*fields, start, time, step, terms, driving, state, *work, every, path)
        model.drift.check()
        if varying:
            varying.check()
        if done < count:
            name = model.row_name(np.argmin(np.isfinite(state[:, 0])))
            remedy = (
                "Use a smaller dt or more substeps, and check that the equations are defined "
                "along the path; `bounds` keep a variable where they are."
            )
            raise DivergenceError("simulation", time[done] + step, name, remedy)
        if progress:
            progress((start + count) / steps)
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
    start: int,
    times: Floats,
    dt: float,
    terms: Floats,
    inputs: Floats,
    state: Floats,
    rate: Floats,
    root: Floats,
    thin: int,
    path: Floats,
) -> int:
    """Take a step for each row of `terms`; return how many stayed finite."""
    size = terms.shape[1]
    columns = root.shape[0] // size
    for k in range(terms.shape[0]):
        if watch.interrupted(state.size):
            break
        time = times[k]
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
        if (start + k + 1) % thin == 0:
            for i in range(size):
                path[(start + k + 1) // thin, i] = state[i, 0]
    return terms.shape[0]
