"""The experiments on fields: equations from scattered records, and the smoother on a plane."""

import json
from typing import Any

import numpy as np
import xarray as xr

from enkbs.api.discovery import discover
from enkbs.api.estimation import smooth
from enkbs.assimilation.results.diagnostics import scores
from enkbs.base.arrays import Floats
from enkbs.experiments.field_records import FieldCase, plane
from enkbs.paper.config import Plane

EQUATIONS = {
    "reaction": "0.5*laplacian(u) - diff(u, x) + u - u^3",
    "advection and diffusion": "0.5*laplacian(u) - diff(u, x) - 0.1*u",
}


def compare(found: Floats, true: Floats) -> dict[str, Any]:
    present = true != 0
    return {
        "right_terms": bool(((found != 0) == present).all()),
        "worst_error": float(np.abs(found[present] / true[present] - 1).max()),
    }


def true_coefficients(case: FieldCase, history: xr.Dataset) -> Floats:
    found = np.array([case.true.get(term, 0.0) for term in history["term"].values])
    assert np.count_nonzero(found) == len(case.true)
    return found


def recover(case: FieldCase, seed: int) -> dict[str, Any]:
    history = discover(case.guess, case.record, seed=seed).history
    found, errors = history["coefficients"].values[-1, 0], history["std_error"].values[0]
    true = true_coefficients(case, history)
    z = (found - true)[errors > 0] / errors[errors > 0]
    judged = {"intervals": len(z), "held": int((np.abs(z) <= 1.96).sum()), "squared_z": z @ z}
    return compare(found, true) | judged | {"iterations": history.sizes["iteration"]}


def smooth_plane(setup: Plane, name: str, seed: int) -> dict[str, Any]:
    """Score the smoother with the default ensemble size and localization radius."""
    model, record = plane(setup, EQUATIONS[name], seed)
    result = smooth(model, record, seed=seed)
    table = scores(result).loc["u"]
    radius = json.loads(result.attrs["settings"])["radius"]
    return {"radius": float(np.mean(radius or np.nan))} | {
        f"{stage}_{key}": table.loc[stage, key]
        for key in ("rmse", "coverage")
        for stage in table.index
    }
