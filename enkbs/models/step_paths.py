"""The path of a map, or of a model with a step function."""

from collections.abc import Callable

import numpy as np

from enkbs.base.arrays import Floats
from enkbs.errors import DivergenceError, InputError, warn
from enkbs.models.expansion import start_memory
from enkbs.models.grids.normals import noise_normals
from enkbs.models.history import Schedule
from enkbs.models.inputs import InputSeries
from enkbs.models.model import Model
from enkbs.models.steps import OFF_STEP, Step
from enkbs.noise.streams import Stream, key_from

_BLOCK = 4096  # steps, whose inputs are read together


def steps_to_a_row(step: Step, dt: float, substeps: int) -> int:
    if substeps != 1:
        raise InputError("This model takes its own steps, so leave out substeps.")
    count = round(dt / step.dt) if np.isfinite(dt) else 0
    if count < 1 or abs(dt / step.dt - count) > 1e-9 * count:
        raise InputError(f"dt must be a multiple of the model's step, {step.dt:g}, not {dt:g}.")
    return count


def stepped_path(
    model: Model,
    inputs: InputSeries,
    steps: int,
    every: int,
    stream: Stream,
    increments: Floats | None,
    progress: Callable[[float], None] | None,
) -> Floats:
    """The state at every `every`-th step."""
    assert model.step
    dt, size, origin = model.step.dt, model.size, inputs.start
    events = Schedule(model, inputs, OFF_STEP * dt)
    model.step.numbers(events.times, origin)  # it refuses an event between two steps
    _check_inputs(model, inputs, origin, dt, steps)
    field = model.step.field(int(key_from(stream)))
    path = np.empty((steps // every + 1, size))
    start = np.append(model.initial_mean.clip(*model.limits), inputs.at(np.array([origin]), dt / 2))
    start_memory(model, origin, start[:, None])
    state = path[0] = start[:size]
    for k in range(steps):
        time = origin + dt * np.array([k, k + 1.0])
        if k % _BLOCK == 0:
            times = origin + dt * np.arange(k, min(k + _BLOCK, steps) + 1)
            driving = inputs.during(times, dt / 2)
        before, after = driving[k % _BLOCK : k % _BLOCK + 2]
        state = events.apply_until(time[0] + dt / 2, np.append(state, before))
        state = field.at_one(time[0], np.append(state, before), model.values).clip(*model.limits)
        if increments is None:
            root = model.noise_along(time[1:], np.append(state, after)[None])[0]
            (normals,) = noise_normals(
                model, stream, 1, size if root.shape[1] == 1 else root.shape[1]
            )
            state = state + (root[:, 0] * normals if root.shape[1] == 1 else root @ normals)
        else:
            state = state + increments[k]
        if not np.isfinite(state).all():
            name = model.row_name(np.argmin(np.isfinite(state)))
            remedy = "Check that the step and the noise are defined along the path."
            raise DivergenceError("simulation", float(time[1]), name, remedy)
        state = state.clip(*model.limits)
        if (k + 1) % every == 0:
            path[(k + 1) // every] = state
        if progress:
            progress((k + 1) / steps)
    return path


def _check_inputs(model: Model, inputs: InputSeries, origin: float, dt: float, steps: int) -> None:
    """A step function reads its inputs once in a step, and cannot be made to take shorter ones."""
    for name in sorted(model.driven_by & model.inputs.keys()):
        changes = inputs.jumps([name])
        changes = changes[(changes > origin) & (changes < origin + steps * dt)]
        if (unread := np.diff(np.ceil((changes - origin) / dt - 0.5)) == 0).any():
            warn(
                f"The input {name} changes more than once within a step of {dt:g}, first at "
                f"t = {changes[unread.argmax()]:g}, so {unread.sum()} of its values are never "
                "read. Give it as its mean over each step."
            )
