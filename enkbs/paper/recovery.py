"""Experiments in which a known model is to be recovered from its own noisy records."""

from typing import Any

import numpy as np
import xarray as xr

from enkbs.discovery.discovered import Discovered
from enkbs.models.model import Model
from enkbs.models.simulation import simulate
from enkbs.noise.streams import NumpyStream
from enkbs.paper.config import Coverage, NoisyRecord
from enkbs.paper.constructed import lorenz63
from enkbs.paper.tables import true_coefficients


def measured_model(name: str, error: float) -> Model:
    """A model whose x is measured. All its parameters are to be fitted."""
    if name == "linear":
        equations = {"x": "y - a*x", "y": "-k*x"}
        noise: Any = {"x": 0, "y": "q"}
        parameters = {"a": 0.4, "k": 1, "q": 0.7}
        initial = {}
    else:
        system = lorenz63()
        equations = {v: right.text for v, right in (system.equations or {}).items()}
        noise = "q"
        parameters = {**system.parameters, "q": 1}
        initial = {v: {"mean": x} for v, x in zip("xyz", system.initial_mean, strict=True)}
    measurements = {"x": {"error": "e"}}
    return Model.from_equations(
        equations, noise, parameters | {"e": error}, initial, measurements=measurements
    )


def record_and_guess(true: Model, span: Coverage, stream: NumpyStream) -> tuple[xr.Dataset, Model]:
    """A record that starts as `initial` says, and the model with every parameter guessed badly."""
    start = true.initial_mean + true.initial_std * stream.normal(len(true.variables))
    started = true.with_initial(dict(zip(true.variables, start, strict=True)))
    record = simulate(started, span.duration, span.dt, stream, substeps=span.substeps)
    factors = span.scatter ** np.tanh(stream.normal(len(true.parameters)))
    guesses = zip(true.parameters, true.values * factors, strict=True)
    return record, true.with_parameters(**{name: {"guess": x, "min": 0} for name, x in guesses})


def noisy_lorenz63(
    setup: NoisyRecord, step: float, spin_up: int, seed: int
) -> tuple[Model, xr.Dataset]:
    """A guess of all zeros that knows the errors, and a record of all three variables."""
    stream = NumpyStream(seed)
    true = lorenz63()
    shaken = true.with_initial(dict(zip("xyz", true.initial_mean + stream.normal(3), strict=True)))
    start = simulate(shaken, spin_up, 1, substeps=10**4)["state"].values[-1]
    true = true.with_initial(dict(zip("xyz", start, strict=True)))
    path = simulate(true, (setup.points - 1) * setup.dt, setup.dt, substeps=round(setup.dt / step))
    errors = setup.error_share * path["state"].values.std(axis=0)
    record = path + errors * stream.normal(setup.points, 3)
    measurements = {name: {"error": error} for name, error in zip("xyz", errors, strict=True)}
    return Model.from_equations(dict.fromkeys("xyz", 0), 0, measurements=measurements), record


def compare(found: np.ndarray, true: np.ndarray) -> dict[str, Any]:
    return {
        "right_terms": bool(((found != 0) == (true != 0)).all()),
        "relative_error": float(np.linalg.norm(found - true) / np.linalg.norm(true)),
    }


def judge(discovered: Discovered, true: Model) -> dict[str, Any]:
    history = discovered.history
    found = history["coefficients"].values[-1]
    expected = true_coefficients(true, history).values
    kept = history["std_error"].values > 0
    held = np.abs(found - expected)[kept] <= 1.96 * history["std_error"].values[kept]
    return compare(found, expected) | {
        "coverage": held.mean(),
        "iterations": history.sizes["iteration"],
    }
