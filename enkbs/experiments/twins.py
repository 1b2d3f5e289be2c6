"""The standard twin experiments: a deterministic chaotic truth, with every variable observed."""

import math

import numpy as np
import xarray as xr

from enkbs.experiments.constructed import lorenz63
from enkbs.models.builtin import lorenz96
from enkbs.models.model import Model
from enkbs.models.simulation import simulate
from enkbs.noise.streams import NumpyStream
from enkbs.paper.config import Twin


def set_up(name: str, twin: Twin, seed: int) -> tuple[Model, xr.Dataset]:
    """Return the model, whose initial mean is off by its stated spread, and an observed truth."""
    model = lorenz96(noise=0) if name == "lorenz96" else lorenz63()
    stream = NumpyStream(seed)
    size = len(model.variables)
    perturbed = _with_initial(model, model.initial_mean + stream.normal(size), 0.0)
    start = simulate(perturbed, twin.spin_up, twin.dt, substeps=twin.substeps)["state"].values[-1]
    error = {"error": math.sqrt(twin.error_variance)}
    model = model.with_measurements(dict.fromkeys(model.variables, error))
    true = _with_initial(model, start, 0.0)
    record = simulate(true, twin.duration, twin.dt, stream, substeps=twin.substeps)
    return _with_initial(
        model, start + twin.initial_std * stream.normal(size), twin.initial_std
    ), record


def score(result: xr.Dataset, score_from: float) -> dict[str, float]:
    """Return the time-mean RMSE, and the share of errors within two standard deviations."""
    scored = result.sel(time=slice(score_from, None))
    found = {}
    for stage in ("filter", "smoother"):
        error = scored[f"{stage}_mean"] - scored["truth"]
        found[f"{stage}_rmse"] = float(((error**2).mean("variable") ** 0.5).mean())
        found[f"{stage}_coverage"] = float((abs(error) <= 2 * scored[f"{stage}_std"]).mean())
    return found


def _with_initial(model: Model, mean: np.ndarray, std: float) -> Model:
    starts = zip(model.variables, mean, strict=True)
    return model.with_initial({name: {"mean": value, "std": std} for name, value in starts})
