"""Simulate a path of a model, with its inputs and its measurements."""

import json
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from enkbs.base.arrays import Floats
from enkbs.base.kinds import Kind
from enkbs.base.options import option
from enkbs.errors import InputError, warn
from enkbs.models.euler_paths import EulerPath
from enkbs.models.euler_steps import ROUNDING, cuts_for
from enkbs.models.expansion import delayed_inputs, with_delays_as_inputs, with_memory, with_totals
from enkbs.models.grids.scalars import require_uniform
from enkbs.models.history import History
from enkbs.models.inputs import EVENT, InputSeries
from enkbs.models.measuring import measure, named_values
from enkbs.models.model import Model
from enkbs.models.rates import eigenvalues, fastest_rates
from enkbs.models.step_paths import stepped_path, steps_to_a_row
from enkbs.noise.streams import Stream, open_stream

MAX_VALUES = 10**9
MAX_STEPS = 10**11
COARSE = 0.1  # step × the drift's fastest rate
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
    time = origin + np.arange(0, steps // substeps + 1, thin, dtype=float) * float(dt)
    driven = delayed_inputs(model, series, time)
    plain = with_memory(model, driven) if model.step else with_delays_as_inputs(model)
    whole = with_totals(plain)
    if increments is not None and whole is not model:
        increments = np.pad(increments, ((0, 0), (0, whole.size - size)))
    given = steps, thin * substeps, stream, increments, progress
    cuts = (
        None if model.step else cuts_for(_without_past(plain, driven), driven, origin, step, steps)
    )
    if model.step:
        path = stepped_path(whole, driven, *given)
    else:
        recalled = [one for one in model.delays if one.name not in driven.kinds]
        path = EulerPath(whole, driven, History(whole, recalled), step, cuts).run(*given)

    for name in model.scalars:
        require_uniform(name, path[:, model.rows([name])].T, "your function must give it")

    slack = step / 2 if cuts is None else ROUNDING * step
    driving = series.at(time, slack)
    _warn_of_unwritten_events(model, series, time, driving)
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
        drawn = measure(whole, time, np.hstack([path, driven.at(time, slack)]), stream)
        result["measurements"] = ("time", "measurement", *axes), model.unpacked(drawn)
        result["measurement"] = list(model.measurements)
    return result


def _without_past(model: Model, inputs: InputSeries) -> Model:
    """Count the delayed variables as variables, which unlike inputs are not known in advance."""
    recalled = [name for name in model.inputs if name not in inputs.kinds]
    if not recalled:
        return model
    return replace(
        model,
        variables=(*model.variables, *recalled),
        inputs=inputs.kinds,
        initial_mean=np.append(model.initial_mean, np.ones(len(recalled))),
        initial_std=np.append(model.initial_std, np.zeros(len(recalled))),
    )


def _warn_of_unwritten_events(
    model: Model, inputs: InputSeries, time: Floats, written: Floats
) -> None:
    for column, values in zip(model.inputs, written.T, strict=True):
        happened = (inputs.times_of([column], EVENT) <= time[-1]).sum()
        if (lost := happened - np.isfinite(values).sum()) > 0:
            warn(
                f"{lost} event(s) of {column} fall between the rows of the result. They have "
                "acted, but the result cannot list them. To analyse it, give the events by "
                f"{option('inputs')} again."
            )


def check_step(model: Model, result: xr.Dataset, dt: float, substeps: int) -> None:
    """Warn if Euler's steps were too coarse for the path to be one of the model's."""
    if model.step:
        return
    probes = result.isel(time=np.unique(np.linspace(0, result.sizes["time"] - 1, 33).astype(int)))
    parts = [probes[key].values for key in ("state", "inputs") if key in probes]
    if model.grid:  # a field of an input counts by its mean
        parts = [model.grid.packed(one, along=2) if one.ndim > 2 else one for one in parts]
        parts[1:] = [one.reshape(*one.shape[:2], -1).mean(axis=2) for one in parts[1:]]
    states = np.nan_to_num(np.hstack([part.reshape(len(part), -1) for part in parts]))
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
