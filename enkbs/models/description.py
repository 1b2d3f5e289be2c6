"""A model as its equations and tables."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from enkbs.errors import listing
from enkbs.models.fields import Field

if TYPE_CHECKING:
    from enkbs.models.model import Model

_MOST_LINES = 12


def described(model: "Model") -> list[str | pd.DataFrame]:
    grid = f" on a grid of {model.grid}" if model.grid else ""
    unit = f", with time in {model.time_unit.removesuffix('s')}s" if model.time_unit else ""
    lines = [f"Model of {listing(model.variables)}{grid}{unit}", *_dynamics(model)]
    lines += [f"{name} = {one.text}" for name, one in model.definitions.items()]
    lines += [f"Inputs: {listing(model.inputs)}"] if model.inputs else []
    measurements = {name: one.written() for name, one in model.measurements.items()}
    tables = {
        "variable": _variables(model),
        "parameter": _parameters(model),
        "measurement": measurements,
    }
    return ["\n".join(lines), *(_table(rows, name) for name, rows in tables.items() if rows)]


def as_text(parts: list[str | pd.DataFrame]) -> str:
    return "\n\n".join(
        part if isinstance(part, str) else part.to_string(max_rows=_MOST_LINES) for part in parts
    )


def _dynamics(model: "Model") -> list[str]:
    if model.equations is None:
        what = f"Its step of {model.step.dt:g}" if model.step else "Its drift"
        return [f"{what} is a function."]
    lines = str(model).splitlines()
    hidden = len(lines) - _MOST_LINES
    return [*lines[:_MOST_LINES], f"and {hidden} more"] if hidden > 1 else lines


def _variables(model: "Model") -> dict[str, dict[str, Any]]:
    noises = list(model.noise_sizes)
    if isinstance(model.noise, Field) and len(model.noise.texts) == len(model.variables):
        noises = list(model.noise.texts)
    rows: dict[str, dict[str, Any]] = {}
    for i, name in enumerate(model.variables):
        rows[name] = {"noise": noises[i]}
        for part, values in {"mean": model.initial_mean, "std": model.initial_std}.items():
            own = model.unpacked(values)[i]
            formula = model.initial_formulas.get((name, part))
            number = np.nan if np.ptp(own) else own.item(0)
            rows[name][f"initial {part}"] = formula.text if formula else number
        rows[name] |= model.bounds[name].written() if name in model.bounds else {}
    return rows


def _parameters(model: "Model") -> dict[str, dict[str, Any]]:
    rows: dict[str, dict[str, Any]] = {
        name: {"value": value} for name, value in model.parameters.items()
    }
    for i, (name, ends) in enumerate(model.unknowns.items()):
        if model.covariance is None:
            rows[name]["unknown"] = "yes"
        else:
            rows[name]["std error"] = model.covariance[i, i] ** 0.5
        rows[name] |= ends.written()
    return rows


def _table(rows: Mapping[str, Mapping[str, Any]], heading: str) -> pd.DataFrame:
    cells = {name: {key: _cell(one) for key, one in row.items()} for name, row in rows.items()}
    table = pd.DataFrame(list(cells.values()), list(cells)).fillna("")
    return table.rename_axis(columns=heading)


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return "varies" if np.isnan(value) else f"{value:.4g}"
    return str(value)
