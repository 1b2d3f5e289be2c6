"""A verification: the model and its rivals predict the same values, and are scored alike."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from enkbs.assimilation.problem.problem import Problem
from enkbs.base.display import as_html
from enkbs.base.kinds import Kind
from enkbs.errors import DivergenceError, InputError
from enkbs.models.model import Model
from enkbs.models.predictive import gaussian_scores, wrapped_errors
from enkbs.verification import baselines
from enkbs.verification.comparison import MODEL, compare
from enkbs.verification.observer import Scored, scored_cells
from enkbs.verification.summary import in_words

FORECASTS = {"persistence": baselines.persistence, "climatology": baselines.climatology}
INTERPOLATIONS = {"interpolation": baselines.interpolation}
_OF_CASES = "column", "lead", "issued", "time", "value", "mean", "std", "crps"


@dataclass(frozen=True, repr=False)
class Verified:
    """What `verify` found. It prints as its summary.

    Attributes
    ----------
    model
        The model that was scored, with any parameters that were fitted for that.
    history
        The scores by (column, lead, method), and each of the model's predictions by `case`.
    """

    model: Model
    history: xr.Dataset

    @property
    def table(self) -> pd.DataFrame:
        """The table has the `rmse`, `crps`, `coverage` and `count` of each method."""
        from enkbs.io.tables.writing import table

        return table(self.history)

    def __str__(self) -> str:
        return in_words(self.history)

    def __repr__(self) -> str:
        return f"{self.table.to_string(index=False)}\n\n{self}"

    def _repr_html_(self) -> str:
        return as_html(self.table, str(self))


def values_of(problem: Problem, column: str) -> pd.DataFrame:
    """Return the time, the value and any position of each reading."""
    axes = problem.model.axes
    found = pd.DataFrame(problem.readings(axes), columns=list(axes))
    time = problem.time[problem.reading_layout.rows]
    return found.assign(time=time, value=scored_cells(problem, [column])[:, 0])


def cases_of(
    found: Iterable[Scored],
    scored: Problem,
    known: Problem,
    rivals: Mapping[str, Callable[..., Any]],
) -> pd.DataFrame:
    """Return a row for each prediction of a value of `scored`, with those of these baselines."""
    tables, found, grid = [], list(found), scored.model.grid
    for column in scored.roles.observed:
        parts = [one[1:] for one in found if one.column == column and len(one.readings)]
        if not parts:
            continue
        lead, readings, issued, mean, std, crps, level = map(
            np.concatenate, zip(*parts, strict=True)
        )
        wrap = scored.measurements[column].wrap
        table = values_of(scored, column).iloc[readings].reset_index(drop=True)
        table = table.assign(
            column=column, lead=lead, issued=scored.time[issued], mean=mean, std=std
        )
        table = table.assign(
            error=wrapped_errors(table["value"].to_numpy() - mean, wrap), crps=crps, level=level
        )
        # Models with different starts count their time from different dates.
        table["before_end"] = (scored.time[-1] - table["time"]).round(7)
        if (wrong := ~np.isfinite(mean + crps)).any():
            remedy = "Give `bounds` that keep the measurement defined."
            raise DivergenceError("prediction", float(table["time"][wrong].min()), column, remedy)
        means = baselines.by_site(values_of(known, column).dropna(), list(scored.model.axes), wrap)
        for name, predict in rivals.items():
            predicted = baselines.as_values(predict(means, table, grid), wrap)
            table[f"error of {name}"] = wrapped_errors(table["value"].to_numpy() - predicted, wrap)
        tables.append(table)
    return pd.concat(tables) if tables else pd.DataFrame()


def scores_of(
    by_model: Mapping[str, pd.DataFrame], rivals: Sequence[str], axes: Sequence[str]
) -> xr.Dataset:
    """Compare the methods on the values that all of them predict."""
    places = [*axes, *{"run"}.intersection(by_model[MODEL])]
    keys = ["column", "lead", "before_end", *places, "value"]
    tables = {}
    for name, table in by_model.items():
        if table.empty:
            raise InputError(
                f"No value of the record can be scored{f' for {name}' * (name != MODEL)}. "
                "Shorten the lead, or begin earlier."
            )
        table = table.dropna(subset=[f"error of {one}" for one in rivals]).reset_index(drop=True)
        tables[name] = table.set_index([*keys, table.groupby(keys).cumcount()])
    shared = tables[MODEL].index
    for table in list(tables.values())[1:]:
        shared = shared[shared.isin(table.index)]
    if shared.empty:
        raise InputError(
            "The methods predict no value in common. Rival models must measure the same columns, "
            "in the same unit of time."
        )
    cases = {
        name: table.loc[shared].reset_index(keys).reset_index(drop=True)
        for name, table in tables.items()
    }
    own = cases[MODEL]
    for name in rivals:
        errors = own[f"error of {name}"]
        # A baseline is given the spread that its own errors turn out to have.
        std = np.sqrt((errors**2).groupby([own["column"], own["lead"]]).transform("mean"))
        crps, level = gaussian_scores(errors.to_numpy(), std.to_numpy())
        cases[name] = pd.DataFrame({"error": errors, "crps": crps, "level": level})
    own = own.sort_values(["lead", *places[len(axes) :], "time"], kind="stable")
    listed = {f"case_{key}": ("case", np.array(own[key].tolist())) for key in (*_OF_CASES, *places)}
    return compare(cases).assign(listed).assign_attrs(kind=Kind.VERIFICATION.value)
