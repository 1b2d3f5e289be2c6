"""Results as CSV."""

from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from enkbs.base.kinds import Kind, Result, axes_of, dataset_of, kind_of, places_in
from enkbs.base.public import public
from enkbs.base.stacking import RUN, each_run, is_stack
from enkbs.io.files import atomically
from enkbs.io.tables.bulk import round_trip_options
from enkbs.models.names import truth_name

LESS_SURE = "in a pair that is linked within one step, measurement error alone can make a link"
_INFLUENCE = "aci", "cir", "backward_cir"
_ESTIMATES = "filter_mean", "filter_std", "smoother_mean", "smoother_std"


def write_csv(frame: pd.DataFrame, path: str | Path) -> None:
    if RUN in frame:  # the names of the runs are the user's text
        frame = frame.assign(**{RUN: as_text(frame[[RUN]])[RUN]})
    with atomically(path) as temporary:
        frame.to_csv(temporary, index=False, na_rep="NaN", lineterminator="\n")


def as_text(frame: pd.DataFrame) -> pd.DataFrame:
    """Put an apostrophe before any text that a spreadsheet would run as a formula."""

    def guarded(cell: Any) -> Any:
        is_formula = isinstance(cell, str) and cell.startswith(("=", "+", "-", "@", "\t", "\r"))
        return f"'{cell}" if is_formula and pd.isna(pd.to_numeric(cell, errors="coerce")) else cell

    return frame.map(guarded)


def read_csv(path: str | Path) -> pd.DataFrame:
    return pd.read_csv(path, **round_trip_options())


def path_columns(path: xr.Dataset) -> dict[str, xr.Variable]:
    """Return a simulation's columns. A true state that shares a measurement's name is renamed."""
    measured = _unstacked(path, "measurements", "measurement")
    true = _unstacked(path, "state", "variable")
    renamed = {truth_name(name) if name in measured else name: true[name] for name in true}
    return renamed | _unstacked(path, "inputs", "input") | measured


@public
def table(result: Result) -> pd.DataFrame:
    """The main columns of a result, as the command writes them to a CSV file.

    Parameters
    ----------
    result
        What `simulate`, `smooth`, `causal_influence`, `sample`, `fit`, `discover` or `causal_graph`
        returned.

    Returns
    -------
    pandas.DataFrame
        A row for each time, and on a grid for each point; or for each parameter, term or pair.

    Raises
    ------
    InputError
        If `result` is none of those.

    Examples
    --------
    >>> list(enkbs.table(enkbs.simulate("dyad", duration=1, dt=0.01)))
    ['time', 'u', 'v']
    """
    result = dataset_of(result)
    kind = kind_of(result)
    if is_stack(result):
        tables = {name: table(one) for name, one in each_run(result)}
        return pd.concat(tables, names=[RUN]).reset_index(RUN).reset_index(drop=True)
    if kind is Kind.FIT:
        return result[["estimate", "std_error", "lower", "upper"]].to_dataframe().reset_index()
    if kind is Kind.DISCOVERY:
        keys = [key for key in ("coefficients", "causation_entropy", "std_error") if key in result]
        last = result[keys].isel(iteration=-1, drop=True).to_dataframe(["equation", "term"])
        return last.reset_index().rename(columns={"coefficients": "coefficient"})
    if kind is Kind.GRAPH:
        return _links(result)
    if kind is Kind.VERIFICATION:
        scores = result[["rmse", "crps", "coverage", "count"]]
        rows = scores.to_dataframe(["column", "lead", "method"]).reset_index()
        return rows[rows["count"] > 0].reset_index(drop=True)
    axes = axes_of(result)
    series: dict[str, xr.Variable] = {}
    if kind is Kind.INFLUENCE and axes:
        for key in _INFLUENCE:
            series |= _unstacked(result, key, "cause", "{}_" + key)
    elif kind is Kind.INFLUENCE:
        series = {key: result[key].variable for key in _INFLUENCE if key in result}
    elif kind is Kind.PATH:
        series = path_columns(result)
    else:
        arrays = {key: result[key].variable for key in _ESTIMATES if key in result}
        for i, name in enumerate(result["variable"].values):
            series |= {f"{name}_{key}": one.isel(variable=i) for key, one in arrays.items()}
        series |= _predicted_columns(result)
    sizes = {name: result.sizes[name] for name in ("time", *axes)}
    labels = dict.fromkeys([*sizes, *places_in(result)])
    series = {name: result[name].variable.to_base_variable() for name in labels} | series
    return pd.DataFrame(
        {name: one.set_dims(sizes).transpose(*sizes).values.ravel() for name, one in series.items()}
    )


def _links(graph: xr.Dataset) -> pd.DataFrame:
    """The graphs of earlier releases have only the first four of these variables."""
    keys = "present", "p_value", "mean_aci", "mean_cir", "sign", "lag", "same_step"
    links = graph[[key for key in keys if key in graph]].to_dataframe(["cause", "effect"])
    links = links.reset_index().query("cause != effect").reset_index(drop=True)
    if "test" not in graph.attrs:
        return links
    lacks_aci = links["present"] & links["mean_aci"].isna()
    unsure = links["present"] & links["same_step"]
    notes = unsure.map({True: f"The direction is less sure: {LESS_SURE}. ", False: ""})
    notes += lacks_aci.map({True: graph.attrs.get("note", ""), False: ""})
    return links.assign(
        test=graph.attrs["test"],
        doubt=" ".join(graph.attrs.get("doubt", "").splitlines()),
        note=notes.str.strip(),
    )


def _predicted_columns(result: xr.Dataset) -> dict[str, xr.Variable]:
    """A column that has a variable's name leaves the plain names of its quantiles to that."""
    found, measured = {}, []
    if "predicted_mean" in result:
        is_measured = result["predicted_mean"].notnull().any("time") | (
            result["measured_variable"] == ""
        )
        measured = result["observed"].values[is_measured.values].tolist()
    for name in measured:
        for key in ("predicted_mean", "predicted_std"):
            found[f"{name}_{key}"] = result[key].sel(observed=name).variable
    if "quantiles" in result:
        stacks = {
            name: result["quantiles"].sel(variable=name) for name in result["variable"].values
        }
        for name in measured:
            own = result["predicted_quantiles"].sel(observed=name)
            stacks[f"{name}_predicted" if name in stacks else name] = own
        for name, stack in stacks.items():
            found |= _unstacked(stack.to_dataset(name="q"), "q", "quantile", name + "_q{:g}")
    return found


def _unstacked(
    result: xr.Dataset, key: str, along: str, form: str = "{}"
) -> dict[str, xr.Variable]:
    if key not in result or along not in result[key].dims:
        return {}
    stacked = result[key].variable.transpose(along, ...).load()
    return {form.format(name): stacked[i] for i, name in enumerate(result[along].values)}
