"""The paper's tables: as tidy data, and in its own layout as Markdown and LaTeX."""

import json
import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from enkbs.assimilation.results.measures import errors, influence_summary
from enkbs.discovery.library import Library
from enkbs.models.model import Model
from enkbs.paper.printed import COEFFICIENTS

Grid = list[list[str]]


def _settings(result: xr.Dataset, *keys: str) -> dict[str, Any]:
    settings = json.loads(result.attrs["settings"])
    return {key: settings.get(key) for key in keys}


def sweep_table(results: Iterable[xr.Dataset], *keys: str) -> pd.DataFrame:
    """Tabulate the RMSEs by the settings that vary."""
    table = pd.DataFrame(_settings(result, *keys) | errors(result) for result in results)
    return table.sort_values(list(keys))


def causality_table(results: Iterable[xr.Dataset]) -> pd.DataFrame:
    rows = (
        {"cause": result.attrs["causes"], "effect": result.attrs["effects"]}
        | _settings(result, "method", "members")
        | errors(result)
        | influence_summary(result)
        for result in results
    )
    return pd.DataFrame(rows).astype({"members": "Int64"})


def true_coefficients(model: Model, history: xr.Dataset) -> xr.DataArray:
    values = Library(model, list(history["term"].values)).coefficients_of(model)
    return history["first_coefficients"].copy(data=values)


def coefficient_table(model: Model, histories: Iterable[xr.Dataset]) -> pd.DataFrame:
    tables = {}
    for history in histories:
        last = history["coefficients"].isel(iteration=-1, drop=True)
        both = xr.Dataset({"truth": true_coefficients(model, history), "identified": last})
        tables[_settings(history, "method")["method"]] = both.to_dataframe(["equation", "term"])
    return pd.concat(tables, names=["sampler"]).reset_index()


def by_radius(table: pd.DataFrame) -> pd.DataFrame:
    """Pivot the Lorenz-96 sweep so that it has a column for each radius."""
    wide = table.pivot(index="inflation", columns="radius").stack(0).reset_index()
    return wide.sort_values(["level_1", "inflation"]).rename(columns={"level_1": "radius →"})


def rmse_grid(table: pd.DataFrame, stage: str, latex: bool) -> Grid:
    """Lay out Table 1 or 2. A star marks the smallest RMSE."""
    cells = table.pivot(index="inflation", columns="radius", values=f"{stage}_rmse")
    best = float(cells.min().min())
    star = "$*$" if latex else r"\*"
    corner = r"$\delta^2 \backslash r_0$" if latex else r"δ² \\ r₀"
    texts = cells.map(lambda v: "NaN" if np.isnan(v) else f"{v:.3f}" + (star if v == best else ""))
    rows = ([f"{inflation:.10g}", *row] for inflation, row in texts.iterrows())
    return [[corner, *(f"{radius:g}" for radius in cells.columns)], *rows]


def coefficient_grid(table: pd.DataFrame, latex: bool) -> Grid:
    """Lay out Table 3, six coefficients to a band. Terms that the paper did not find come last."""
    found = table[table["sampler"] == "enkbs"].set_index(["equation", "term"])
    keys = [key for key in COEFFICIENTS if key in found.index]
    keys += [key for key in found.index[found["identified"] != 0] if key not in keys]
    grid = []
    for start in range(0, len(keys), 6):
        band = found.loc[keys[start : start + 6]]
        terms = [
            (equation, re.sub(r"(?<=[xyz\d])\*(?=[xyz])", "", term))
            for equation, term in band.index
        ]
        names = [rf"$\theta^{e}_{{{term}}}$" if latex else f"`{e}:{term}`" for e, term in terms]
        rows = [
            ["", *names],
            ["Truth", *(f"{value:g}" for value in band["truth"])],
            ["Identified", *(f"{value:.4f}" for value in band["identified"])],
        ]
        grid += [row + [""] * (7 - len(row)) for row in rows]
    return grid or [["", "No terms"]]


def markdown(grid: Sequence[Sequence[str]]) -> str:
    rule = ["---"] * len(grid[0])
    return "".join(f"| {' | '.join(row)} |\n" for row in [grid[0], rule, *grid[1:]])


def latex(grid: Grid) -> str:
    rows = "".join(" & ".join(row) + " \\\\\n\\hline\n" for row in grid)
    return f"\\begin{{tabular}}{{{'c' * len(grid[0])}}}\n\\hline\n{rows}\\end{{tabular}}\n"
