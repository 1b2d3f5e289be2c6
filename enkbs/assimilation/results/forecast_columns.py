"""What a result says of the values that would be measured, and the quantiles of its estimates."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from enkbs.assimilation.problem.problem import Problem
from enkbs.base.arrays import Floats
from enkbs.models.evaluation import value_of
from enkbs.models.measurements import Measurement
from enkbs.models.predictive import Predictive

_PAIR = np.array([-1.0, 1.0]) / np.sqrt(2)  # two members with the mean 0 and the variance 1


def with_predicted_values(
    result: xr.Dataset, problem: Problem, thin: int, levels: Sequence[float], by_members: bool
) -> xr.Dataset:
    """Add the distribution of each column with its error, and any quantiles at these `levels`.

    They are the smoother's, if there is one. Quantiles are those of the result's members if
    `by_members`, and otherwise those of a Gaussian.
    """
    stage = "smoother" if "smoother_mean" in result else "filter"
    if levels:
        from scipy.special import ndtri

        mean, std = (result[f"{stage}_{key}"] for key in ("mean", "std"))
        found = mean.values[..., None] + std.values[..., None] * ndtri(levels)
        if by_members:
            members = result[f"{stage}_members"].values
            found = np.moveaxis(np.quantile(members, levels, axis=-1, method="hazen"), 0, -1)
        result = result.assign(quantiles=((*mean.dims, "quantile"), found)).assign_coords(
            quantile=list(levels)
        )
    names = [name for name in problem.roles.observed if name in problem.model.measurements]
    has_totals = "filter_total_mean" in result
    names = [name for name in names if has_totals or not problem.measurements[name].total]
    if names and not problem.model.grid:
        shape = result.sizes["time"], len(problem.roles.observed)
        moments, quantiles = np.full((2, *shape), np.nan), np.full((*shape, len(levels)), np.nan)
        for name in names:
            j = problem.roles.observed.index(name)
            with np.errstate(all="ignore"):
                moments[..., j] = _predictive(result, problem, thin, stage, name, _PAIR).moments()
                if levels:
                    quantiles[:, j] = _quantiles(
                        result, problem, thin, stage, name, levels, by_members
                    )
        along = "time", "observed"
        result = result.assign(
            predicted_mean=(along, moments[0]), predicted_std=(along, moments[1])
        )
        if levels:
            result["predicted_quantiles"] = (*along, "quantile"), quantiles
    return result.drop_vars([name for name in result if re.search("_total_|_fitted_m", str(name))])


def _quantiles(
    result: xr.Dataset,
    problem: Problem,
    thin: int,
    stage: str,
    name: str,
    levels: Sequence[float],
    by_members: bool,
) -> Floats:
    from scipy.special import ndtri

    predictive = _predictive(result, problem, thin, stage, name, None if by_members else _PAIR)
    if by_members:
        return predictive.quantiles(levels)
    mean, std = predictive.moments()
    return np.asarray(mean[:, None] + std[:, None] * ndtri(levels))


def _predictive(
    result: xr.Dataset, problem: Problem, thin: int, stage: str, name: str, normals: Floats | None
) -> Predictive:
    """Use the result's members, or else as many as there are `normals` with its moments."""
    model, one = problem.model, problem.measurements[name]

    def members(prefix: str, **at: str) -> Floats:
        if normals is None:
            return np.asarray(result[f"{prefix}_members"].sel(at))
        mean = result[prefix if prefix.endswith("_fitted") else f"{prefix}_mean"].sel(at).values
        return np.asarray(mean[:, None] + result[f"{prefix}_std"].sel(at).values[:, None] * normals)

    rows = np.arange(0, len(problem.time), thin)
    given: dict[str, Any] = {"t": problem.time[rows, None], **model.parameters}
    given |= dict(zip(model.inputs, problem.inputs[rows].T[..., None], strict=True))
    for variable in model.variables:
        if variable in one.names:
            is_estimated = variable in result["variable"].values
            given[variable] = (
                members(stage, variable=variable)
                if is_estimated
                else problem.columns([variable], rows)
            )
    if one.total:
        value = members("filter_total", observed=name)
    elif one.value.has_delay or (normals is not None and f"{stage}_fitted" in result):
        value = members(f"{stage}_fitted", observed=name)
    else:
        value = value_of(one.value, given)
    return _with_errors(
        one, given | {"value": value}, (len(rows), result.sizes["member"] if normals is None else 2)
    )


def _with_errors(one: Measurement, given: dict[str, Any], shape: tuple[int, int]) -> Predictive:
    arrays = given["value"], value_of(one.error, given), value_of(one.shape, given)
    value, error, form = (np.broadcast_to(array, shape) for array in arrays)
    return Predictive(one, value, error, form)
