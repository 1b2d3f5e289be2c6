"""The paper's three models and their reference paths, drawn in the authors' order."""

import math

import numpy as np
import xarray as xr

from enkbs.models.builtin import BUILT_IN, lorenz96
from enkbs.models.model import Model
from enkbs.models.simulation import simulate
from enkbs.noise.streams import open_stream
from enkbs.paper.specs import ModelSpec, Truth


def build_model(system: ModelSpec) -> Model:
    given = system.arguments
    if system.name == "equations":
        return Model.from_equations(**given)
    if system.name == "lorenz96":
        amplitudes = np.sqrt([given["hidden_variance"], given["observed_variance"]])
        return lorenz96(given["size"], given["forcing"], np.resize(amplitudes, given["size"]))
    return BUILT_IN[system.name](**given)


def truth(spec: Truth, model: Model | None = None) -> xr.Dataset:
    """Simulate the path that the spec describes, or that of another `model` on the same noise."""
    own = build_model(spec.system)
    stream = open_stream(spec.draws.seed, spec.draws.generator)
    size = len(own.variables)
    start = own.initial_mean
    if spec.start_variance is not None:
        start = start + math.sqrt(spec.start_variance) * stream.normal(size)
    model = (model or own).with_initial(spec.start or dict(zip(own.variables, start, strict=True)))

    dt = spec.dt
    skipped = round(spec.spin_up / dt)
    steps = round(spec.duration / dt)
    increments = None
    if spec.system.name == "lorenz84":
        # The authors group this product differently here, and chaos makes the last bit count.
        amplitudes = np.ravel(model.noise_along(np.zeros(1), start[None]))
        increments = (amplitudes * stream.normal(steps, size)) * math.sqrt(dt)
    path = simulate(model, (skipped + steps) * dt, dt, stream, increments=increments)
    return path.isel(time=slice(skipped, None)).assign_coords(time=np.arange(steps + 1) * dt)
