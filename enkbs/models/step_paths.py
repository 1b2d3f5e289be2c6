"""The path of a model with a step function."""

from collections.abc import Callable

import numpy as np

from enkbs.base.arrays import Floats
from enkbs.errors import DivergenceError, InputError, warn
from enkbs.models.grids.normals import noise_normals
from enkbs.models.inputs import InputSeries
from enkbs.models.model import Model
from enkbs.models.steps import Step
from enkbs.noise.streams import Stream, key_from


def steps_to_a_row(step: Step, dt: float, substeps: int) -> int:
    if substeps != 1:
        raise InputError("A step function takes its own steps, so leave out substeps.")
    count = round(dt / step.dt) if np.isfinite(dt) else 0
    if count < 1 or abs(dt / step.dt - count) > 1e-9 * count:
        raise InputError(f"dt must be a multiple of the model's step, {step.dt:g}, not {dt:g}.")
    return count


def stepped_path(
    model: Model,
    origin: float,
    steps: int,
    every: int,
    inputs: InputSeries,
    stream: Stream,
    increments: Floats | None,
    progress: Callable[[float], None] | None,
) -> Floats:
    """The state at every `every`-th step."""
    assert model.step
    dt, size = model.step.dt, model.size
    _check_inputs(model, inputs, origin, dt, steps)
    field = model.step.field(int(key_from(stream)))
    path = np.empty((steps // every + 1, size))
    state = path[0] = model.initial_mean.clip(*model.limits)
    for k in range(steps):
        time = origin + dt * np.array([k, k + 1.0])
        before, after = inputs.at(time, dt / 2)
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
        changes = inputs.changes([name], "hold")
        changes = changes[(changes > origin) & (changes < origin + steps * dt)]
        if (unread := np.diff(np.ceil((changes - origin) / dt - 0.5)) == 0).any():
            warn(
                f"The input {name} changes more than once within a step of {dt:g}, first at "
                f"t = {changes[unread.argmax()]:g}, so {unread.sum()} of its values are never "
                "read. Give it as its mean over each step."
            )
