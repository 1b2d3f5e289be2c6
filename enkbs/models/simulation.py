"""Euler-Maruyama simulation: s ← (s + drift·dt) + increment."""

import json
import math
from collections.abc import Callable

import numpy as np
import xarray as xr

from enkbs.arrays import Floats
from enkbs.errors import DivergenceError, InputError
from enkbs.kernels.jit import kernel
from enkbs.kernels.rows import fill, pad
from enkbs.models.fields import Call, Field, evaluate
from enkbs.models.model import Model
from enkbs.noise.streams import Stream, open_stream

MAX_VALUES = 10**9
MAX_STEPS = 10**11
_BLOCK = 1 << 18


def simulate(
    model: Model,
    duration: float,
    dt: float,
    seed: int | Stream = 0,
    *,
    thin: int = 1,
    increments: Floats | None = None,
    progress: Callable[[float], None] | None = None,
) -> xr.Dataset:
    """One path from the model's initial mean, as `state(time, variable)`.

    Every `thin`-th step is kept. `increments`, of shape (step, variable), replace the noise.
    """
    size, steps = len(model.variables), _steps(duration, dt, thin, len(model.variables))
    if increments is not None and increments.shape != (steps, size):
        raise InputError(f"increments must have shape {(steps, size)}, not {increments.shape}.")
    stream = open_stream(seed)
    root = model.constant_noise
    varying = model.noise if root is None and isinstance(model.noise, Field) else None
    noise = Call(varying.address if varying and increments is None else 0, model.values)
    state = pad(model.initial_mean[:, None])
    work = np.empty_like(state), np.empty((varying.rows if varying else 0, state.shape[1]))
    path = np.empty((steps // thin + 1, size))
    path[0] = model.initial_mean

    block = max(_BLOCK // size, 1)
    for start in range(0, steps, block):
        count = min(block, steps - start)
        if increments is not None:
            kicks = np.ascontiguousarray(increments[start : start + count], float)
        elif root is None:
            kicks = math.sqrt(dt) * stream.normal(count, size)
        else:
            scaled, normals = root * math.sqrt(dt), stream.normal(count, size)
            kicks = scaled.T * normals if root.shape[1] == 1 else normals @ scaled.T
        done = _advance(model.drift_call, noise, start, float(dt), kicks, state, *work, thin, path)
        model.drift.check()
        if varying:
            varying.check()
        if done < count:
            name = model.variables[np.argmin(np.isfinite(state[:, 0]))]
            remedy = "Use a smaller dt, and check that the equations are defined along the path."
            raise DivergenceError("simulation", (start + done + 1) * dt, name, remedy)
        if progress:
            progress((start + count) / steps)

    settings = {"duration": float(duration), "dt": float(dt), "generator": stream.name}
    return xr.Dataset(
        {"state": (("time", "variable"), path)},
        {"time": np.arange(0, steps + 1, thin) * float(dt), "variable": list(model.variables)},
        {"seed": stream.seed, "settings": json.dumps(settings)},
    )


def _steps(duration: float, dt: float, thin: int, size: int) -> int:
    if not 0 < dt <= duration < math.inf:
        raise InputError(f"Need 0 < dt <= duration, but dt is {dt} and duration is {duration}.")
    if thin < 1:
        raise InputError(f"thin must be at least 1, not {thin}.")
    if duration / dt > MAX_STEPS or duration / dt / thin * size > MAX_VALUES:
        raise InputError(
            f"{duration / dt:.3g} steps of {size} variables pass the limit of {MAX_STEPS:.0e} "
            f"steps or {MAX_VALUES:.0e} values kept. Shorten the duration, or raise dt or thin."
        )
    return round(duration / dt)


@kernel
def _advance(
    drift: Call,
    noise: Call,
    start: int,
    dt: float,
    kicks: Floats,
    state: Floats,
    rate: Floats,
    root: Floats,
    thin: int,
    path: Floats,
) -> int:
    """Take a step for each row of `kicks`; return how many stayed finite."""
    size = state.shape[0]
    for k in range(kicks.shape[0]):
        time = (start + k) * dt
        evaluate(drift, time, state, rate)
        if noise.address:
            evaluate(noise, time, state, root)
        for i in range(size):
            kick = kicks[k, i]
            if noise.address and root.shape[0] == size:
                kick *= root[i, 0]
            elif noise.address:
                kick = 0.0
                for j in range(size):
                    kick += root[i * size + j, 0] * kicks[k, j]
            fill(state, i, (state[i, 0] + rate[i, 0] * dt) + kick)
            if not math.isfinite(state[i, 0]):
                return k
        if (start + k + 1) % thin == 0:
            for i in range(size):
                path[(start + k + 1) // thin, i] = state[i, 0]
    return kicks.shape[0]
