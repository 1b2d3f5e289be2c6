"""Results as CSV."""

from pathlib import Path

import pandas as pd
import xarray as xr

from enkbs.base.kinds import Kind, kind_of
from enkbs.io.files import atomically
from enkbs.models.names import truth_name

_ESTIMATES = "filter_mean", "filter_std", "smoother_mean", "smoother_std"


def write_csv(table: pd.DataFrame, path: str | Path) -> None:
    with atomically(path) as temporary:
        table.to_csv(temporary, index=False, na_rep="NaN", lineterminator="\n")


def read_csv(path: str | Path) -> pd.DataFrame:
    return pd.read_csv(path, float_precision="round_trip")


def path_columns(path: xr.Dataset) -> dict[str, xr.Variable]:
    """A simulation as the columns of a record. A measurement keeps its name from a variable."""

    def unstacked(key: str, along: str) -> dict[str, xr.Variable]:
        if key not in path or along not in path[key].dims:
            return {}
        stacked = path[key].variable.transpose(along, ...).load()
        return {str(name): stacked[i] for i, name in enumerate(path[along].values)}

    measured = unstacked("measurements", "measurement")
    true = unstacked("state", "variable")
    renamed = {truth_name(name) if name in measured else name: true[name] for name in true}
    return renamed | unstacked("inputs", "input") | measured


def as_table(result: xr.Dataset) -> pd.DataFrame:
    """The main columns of any result."""
    kind = kind_of(result)
    if kind is Kind.FIT:
        return result[["estimate", "std_error", "lower", "upper"]].to_dataframe().reset_index()
    if kind is Kind.DISCOVERY:
        keys = [key for key in ("coefficients", "causation_entropy", "std_error") if key in result]
        last = result[keys].isel(iteration=-1, drop=True).to_dataframe(["equation", "term"])
        return last.reset_index().rename(columns={"coefficients": "coefficient"})
    columns = {"time": result["time"].values}
    if kind is Kind.INFLUENCE:
        keys = [key for key in ("aci", "cir", "backward_cir") if key in result]
        columns |= {key: result[key].values for key in keys}
    elif kind is Kind.PATH:
        columns |= {name: series.values for name, series in path_columns(result).items()}
    else:
        arrays = {key: result[key].values for key in _ESTIMATES if key in result}
        for i, name in enumerate(result["variable"].values):
            columns |= {f"{name}_{key}": values[:, i] for key, values in arrays.items()}
    return pd.DataFrame(columns)
