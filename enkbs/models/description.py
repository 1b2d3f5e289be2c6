"""The text and the tables in which a model is displayed."""

from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from enkbs.base.arrays import Floats
from enkbs.models.parameters import Range
from enkbs.models.priors import Prior

Rows: TypeAlias = dict[str, dict[str, Any]]  # by the name of a row, its cells by column

_MOST_LINES = 12


def described(lines: list[str], tables: Mapping[str, Rows]) -> list[str | pd.DataFrame]:
    """The lines as one text, followed by each table that has rows."""
    return ["\n".join(lines), *(_table(rows, name) for name, rows in tables.items() if rows)]


def as_text(parts: list[str | pd.DataFrame]) -> str:
    return "\n\n".join(
        part if isinstance(part, str) else part.to_string(max_rows=_MOST_LINES) for part in parts
    )


def abridged(lines: list[str]) -> list[str]:
    hidden = len(lines) - _MOST_LINES
    return [*lines[:_MOST_LINES], f"and {hidden} more"] if hidden > 1 else lines


def parameter_rows(
    parameters: Mapping[str, float],
    unknowns: Mapping[str, Range],
    covariance: Floats | None,
    priors: Mapping[str, Prior],
) -> Rows:
    rows: Rows = {name: {"value": value} for name, value in parameters.items()}
    for i, (name, ends) in enumerate(unknowns.items()):
        if covariance is None:
            rows[name]["unknown"] = "yes"
        else:
            rows[name]["std error"] = covariance[i, i] ** 0.5
        rows[name] |= ends.written() | ({"prior": str(priors[name])} if name in priors else {})
    return rows


def _table(rows: Rows, heading: str) -> pd.DataFrame:
    cells = {name: {key: _cell(one) for key, one in row.items()} for name, row in rows.items()}
    table = pd.DataFrame(list(cells.values()), list(cells)).fillna("")
    return table.rename_axis(columns=heading)


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return "varies" if np.isnan(value) else f"{value:.4g}"
    return str(value)
