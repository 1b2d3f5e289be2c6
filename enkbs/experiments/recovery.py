"""Experiments in which a known model is to be recovered from its own noisy records."""

from typing import Any

import numpy as np
import xarray as xr

from enkbs.discovery.discovered import Discovered
from enkbs.experiments.constructed import lorenz63
from enkbs.models.model import Model
from enkbs.models.simulation import simulate
from enkbs.noise.streams import NumpyStream
from enkbs.paper.config import NoisyRecord
from enkbs.paper.tables import true_coefficients


def noisy_lorenz63(
    setup: NoisyRecord, step: float, spin_up: int, seed: int
) -> tuple[Model, xr.Dataset]:
    """Return a zero drift with the true observation errors, and a record of all three variables."""
    stream = NumpyStream(seed)
    true = lorenz63()
    perturbed = true.with_initial(
        dict(zip("xyz", true.initial_mean + stream.normal(3), strict=True))
    )
    start = simulate(perturbed, spin_up, 1, substeps=10**4)["state"].values[-1]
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
