"""The history of a search for terms, whichever way they were chosen, and what it tells."""

import json
from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

from enkbs.base.rounding import plus_minus
from enkbs.causality.paths import upstream
from enkbs.discovery.library import Library
from enkbs.errors import listing, warn
from enkbs.models.expressions import plus
from enkbs.models.model import Model
from enkbs.models.names import left_side

BY_TERM = "iteration", "equation", "term"
DIMENSIONS = {
    "coefficients": BY_TERM,
    "causation_entropy": BY_TERM,
    "selected": BY_TERM,
    "noise": ("iteration", "equation"),
    "sample": ("iteration", "time", "variable"),
}


def written_equations(history: xr.Dataset) -> str:
    """Write out the last equations, with standard errors where there are any."""
    last = history.isel(iteration=-1)
    lines = []
    kept = json.loads(history.attrs.get("kept", "null")) or ["0"] * history.sizes["equation"]
    for name, known in zip(history["equation"].values, kept, strict=True):
        one = last.sel(equation=name)
        parts = []
        for j in np.flatnonzero(one["coefficients"].values):
            value = float(one["coefficients"][j])
            term = str(one["term"].values[j])
            factor = f"{abs(value):.4g}"
            if "std_error" in one and one["std_error"][j] > 0:
                factor = f"({plus_minus(abs(value), float(one['std_error'][j]))})"
            parts.append(
                ("- " if value < 0 else "+ ") + (factor if term == "1" else f"{factor}*{term}")
            )
        right = " ".join(parts).removeprefix("+ ") or "0"
        right = "-" + right[2:] if right.startswith("- ") else right
        lines.append(f"{left_side(name, 'step' in history.attrs)} = {plus(known, right)}")
    return "\n".join(lines)


def warn_of_unobservable(
    model: Model, history: xr.Dataset, seen: Sequence[str], remedy: str
) -> None:
    """Warn of hidden variables that no longer reach the variables that are `seen`."""
    library = Library(model, list(history["term"].values))
    drivers = {
        name: {driver for j in np.flatnonzero(row) for driver in library.expressions[j].names}
        for name, row in zip(model.variables, history["coefficients"].values[-1], strict=True)
    }
    reached = upstream(drivers, seen)
    if lost := [name for name in model.variables if name not in reached]:
        warn(
            f"The hidden {listing(lost)} drives nothing that is observed in the equations found, "
            f"so the record says nothing of it. {remedy}"
        )


def identified_model(guess: Model, history: xr.Dataset) -> Model:
    """Return the last iteration's model, with its coefficients written into its equations."""
    last = history.isel(iteration=-1)
    library = Library(guess, list(history["term"].values))
    return library.build(last["coefficients"].values, last["noise"].values, digits=17)


def iteration_log(history: xr.Dataset) -> pd.DataFrame:
    """Tabulate each iteration's starting noise and count of non-constant terms, and its changes.

    `relative_change` is the largest change of a coefficient over the largest coefficient.
    """
    first = history["first_coefficients"].values
    varying = ~history["constant"].values
    coefficients = np.concatenate([[first], history["coefficients"].values])
    selected = np.concatenate([[first != 0], history["selected"].values])[..., varying]
    noise = np.concatenate([[history["first_noise"].values], history["noise"].values[:-1]])
    log = {f"sigma_{name}": noise[:, i] for i, name in enumerate(history["equation"].values)}
    log["active_terms"] = selected[:-1].sum(axis=(1, 2))
    log["terms_changed"] = (selected[1:] != selected[:-1]).sum(axis=(1, 2))
    sizes = np.abs(coefficients[:-1]).max(axis=(1, 2))
    changes = np.abs(np.diff(coefficients, axis=0)).max(axis=(1, 2))
    log["relative_change"] = changes / np.where(sizes > 0, sizes, np.nan)
    return pd.DataFrame(log, index=history.indexes["iteration"])
