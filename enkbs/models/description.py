"""The text and the tables in which a model is displayed."""

from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from enkbs.errors import listing
from enkbs.models.data import ModelData
from enkbs.models.fields import Field
from enkbs.models.inputs import EVENT
from enkbs.models.names import is_name

Rows: TypeAlias = dict[str, dict[str, Any]]  # by the name of a row, its cells by column

_MOST_LINES = 12


def described(model: ModelData) -> list[str | pd.DataFrame]:
    """Return the lines as one text, followed by each table that has rows."""
    tables = {
        "variable": _variable_rows(model),
        "parameter": _parameter_rows(model),
        "measurement": {name: m.written(model.axes) for name, m in model.measurements.items()},
    }
    found = (_table(rows, name) for name, rows in tables.items() if rows)
    return ["\n".join(_lines(model)), *found]


def as_text(parts: list[str | pd.DataFrame]) -> str:
    return "\n\n".join(
        part if isinstance(part, str) else part.to_string(max_rows=_MOST_LINES) for part in parts
    )


def _lines(model: ModelData) -> list[str]:
    grid = f" on a grid of {model.grid}" if model.grid else ""
    unit = f", with time in {model.time_unit.removesuffix('s')}s" if model.time_unit else ""
    steps = f", in steps of {model.step.dt:g}" if model.step and model.equations else ""
    lines = [f"Model of {listing(model.variables)}{grid}{unit}{steps}"]
    if model.equations is None:
        what = f"Its step of {model.step.dt:g}" if model.step else "Its drift"
        lines.append(f"{what} is a function{', with these rates added:' if model.added else '.'}")
        lines += [f"{name}: {one.text}" for name, one in model.added.items() if one.text != "0"]
    else:
        lines += _abridged(str(model).splitlines())
    lines += [f"{name} = {one.text}" for name, one in model.definitions.items()]
    for column, changes in model.events.items():
        new = listing(f"{name} becomes {one.text}" for name, one in changes.items())
        lines.append(f"At each value of {column}, {new}.")
    lists = {
        "Scalars": model.scalars,
        "Maps": list(filter(is_name, model.maps)),
        "Inputs": [name for name, kind in model.inputs.items() if kind != EVENT],
    }
    return lines + [f"{title}: {listing(names)}" for title, names in lists.items() if names]


def _abridged(lines: list[str]) -> list[str]:
    hidden = len(lines) - _MOST_LINES
    return [*lines[:_MOST_LINES], f"and {hidden} more"] if hidden > 1 else lines


def _variable_rows(model: ModelData) -> Rows:
    noises = list(model.noise_sizes)
    if isinstance(model.noise, Field) and len(model.noise.texts) == len(model.variables):
        noises = list(model.noise.texts)
    rows: Rows = {}
    for i, name in enumerate(model.variables):
        rows[name] = {"noise": noises[i]}
        for part, values in {"mean": model.initial_mean, "std": model.initial_std}.items():
            own = model.by_variable(values)[i]
            formula = model.initial_formulas.get((name, part))
            number = np.nan if np.ptp(own) else own.item(0)
            rows[name][f"initial {part}"] = formula.text if formula else number
        rows[name] |= model.bounds[name].written() if name in model.bounds else {}
    return rows


def _parameter_rows(model: ModelData) -> Rows:
    rows: Rows = {name: {"value": value} for name, value in model.parameters.items()}
    for i, (name, ends) in enumerate(model.unknowns.items()):
        if model.covariance is None:
            rows[name]["unknown"] = "yes"
        else:
            rows[name]["std error"] = model.covariance[i, i] ** 0.5
        rows[name] |= ends.written()
        rows[name] |= {"prior": str(model.priors[name])} if name in model.priors else {}
    for name, by_run in model.per_run.items():
        rows[name]["per run"] = f"{len(by_run)} values" if by_run else "yes"
    return rows


def _table(rows: Rows, heading: str) -> pd.DataFrame:
    cells = {name: {key: _cell(one) for key, one in row.items()} for name, row in rows.items()}
    table = pd.DataFrame(list(cells.values()), list(cells)).fillna("")
    return table.rename_axis(columns=heading)


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return "varies" if np.isnan(value) else f"{value:.4g}"
    return str(value)
