"""The paper's three models and their reference paths, drawn in the authors' order."""

import math
from typing import Any

import numpy as np
import xarray as xr

from enkbs.models.builtin import BUILT_IN, lorenz96
from enkbs.models.model import Model
from enkbs.models.simulation import simulate
from enkbs.noise.streams import open_stream


def build_model(spec: dict[str, Any]) -> Model:
    arguments = {key: value for key, value in spec.items() if key != "name"}
    if spec["name"] == "equations":
        return Model.from_equations(**arguments)
    if spec["name"] == "lorenz96":
        amplitudes = np.sqrt([spec["hidden_variance"], spec["observed_variance"]])
        return lorenz96(spec["size"], spec["forcing"], np.resize(amplitudes, spec["size"]))
    return BUILT_IN[spec["name"]](**arguments)


def truth(spec: dict[str, Any], model: Model | None = None) -> xr.Dataset:
    """The path that the spec describes, or that of another `model` on the same noise."""
    own, name = build_model(spec["model"]), spec["model"]["name"]
    stream, dt, size = open_stream(spec["seed"], spec["generator"]), spec["dt"], len(own.variables)
    start = own.initial_mean
    if name == "lorenz96":
        start = start + math.sqrt(0.1) * stream.normal(size)
    model = (model or own).with_initial(
        spec.get("start") or dict(zip(own.variables, start, strict=True))
    )

    skipped, steps = round(spec.get("spin_up", 0) / dt), round(spec["duration"] / dt)
    increments = None
    if name == "lorenz84":
        # The authors group this product differently here, and chaos makes the last bit count.
        amplitudes = np.ravel(model.noise_along(np.zeros(1), start[None]))
        increments = (amplitudes * stream.normal(steps, size)) * math.sqrt(dt)
    path = simulate(model, (skipped + steps) * dt, dt, stream, increments=increments)
    return path.isel(time=slice(skipped, None)).assign_coords(time=np.arange(steps + 1) * dt)
