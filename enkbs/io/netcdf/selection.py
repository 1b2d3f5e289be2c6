"""The group of a NetCDF file that holds the record, and the part of it that `where` selects."""

from collections import defaultdict
from collections.abc import Mapping
from contextlib import suppress
from pathlib import PurePosixPath

import numpy as np
import pandas as pd
import xarray as xr

from enkbs.base.arrays import Flags
from enkbs.base.options import option
from enkbs.errors import InputError, listing, suggestion
from enkbs.io.netcdf.times import decoded_times
from enkbs.io.request import Request
from enkbs.io.tables.columns import match_variables


def select_positions(dataset: xr.Dataset, where: Mapping[str, str], source: str) -> xr.Dataset:
    """Along each dimension, keep the positions at which all its conditions hold."""
    conditions: dict[str, dict[str, Flags]] = defaultdict(dict)
    for name, wanted in where.items():
        known = [str(key) for key in (*dataset.variables, *dataset.dims)]
        if name not in known or dataset[name].ndim != 1:
            hint = suggestion(name, known)
            raise InputError(f"{source} has no coordinate {name!r} along one dimension. {hint}")
        coordinate = dataset[name].variable
        matches = _matches(name, coordinate, wanted, source)
        if not matches.any():
            values = dict.fromkeys(_texts(coordinate.values))
            raise InputError(f"{source}: {name} is never {wanted}, but {listing(values, 6)}.")
        conditions[str(coordinate.dims[0])][f"{name} = {wanted}"] = matches
    indexers = {}
    for dimension, by_condition in conditions.items():
        positions = np.flatnonzero(np.all(list(by_condition.values()), axis=0))
        if not positions.size:
            raise InputError(f"{source} has no {dimension} with {' and '.join(by_condition)}.")
        indexers[dimension] = positions if positions.size > 1 else positions[0]
    return dataset.isel(indexers)


def _matches(name: str, coordinate: xr.Variable, wanted: str, source: str) -> Flags:
    if coordinate.dtype.kind in "fiu":
        with suppress(ValueError):
            return _nearest(coordinate, float(wanted), name.casefold().startswith("lon"))
        coordinate = decoded_times(name, coordinate, source)
    values = coordinate.values
    matches = np.array(_texts(values)) == wanted
    if values.dtype.kind in "Mm":
        with suppress(ValueError):
            parse = pd.Timestamp if values.dtype.kind == "M" else pd.Timedelta
            matches |= values == parse(wanted).to_numpy()
    return matches


def _texts(values: np.ndarray) -> list[str]:
    return [(one.decode() if isinstance(one, bytes) else str(one)).strip() for one in values]


def _nearest(coordinate: xr.Variable, wanted: float, is_longitude: bool) -> Flags:
    """A grid is matched within half a step. Whole numbers are labels, and must match exactly."""
    values = coordinate.values.astype(float)
    offsets = values - wanted
    distances = np.abs((offsets + 180) % 360 - 180 if is_longitude else offsets)
    best = int(np.nan_to_num(distances, nan=np.inf).argmin())
    # xarray turns whole numbers into floats if they have a fill value.
    stored = np.dtype(coordinate.encoding.get("dtype", coordinate.dtype))
    is_label = stored.kind in "iu" and "scale_factor" not in coordinate.encoding
    reach = 0.0 if is_label else 1e-6 * abs(wanted)
    steps = np.diff(values)
    if not is_label and steps.size and ((steps > 0).all() or (steps < 0).all()):
        reach += np.abs(steps[max(best - 1, 0) : best + 1]).max() / 2
    return (values == values[best]) & (distances[best] <= reach)


def choose_group(
    groups: Mapping[str, xr.Dataset], request: Request, source: str
) -> tuple[xr.Dataset, Request]:
    """Return the group with its inherited variables, and the request less any `where` for it."""
    where = dict(request.reading.where)
    is_variable = any("group" in {*one.variables, *one.dims} for one in groups.values())
    if len(groups) > 1 and "group" in where and not is_variable:
        path = "/" + where.pop("group").strip("/")
        if path not in groups:
            raise InputError(f"{source} has no group {path!r}. {suggestion(path, groups)}")
        reading = request.reading.model_copy(update={"where": where})
        return _with_inherited(groups, path), request._replace(reading=reading)
    if len(groups) == 1:
        return groups["/"], request

    held = {path: _columns_in(one, request) for path, one in groups.items()}
    holding = [path for path in groups if held[path]]
    if not holding:
        names = [
            str(PurePosixPath(path, str(v))) for path in groups for v in groups[path].variables
        ]
        raise InputError(
            f"{source} has none of {listing(request.wanted)} in any of its groups, which hold "
            f"{listing(names) or 'no variables'}. Say which is which with {option('columns')}."
        )
    if len(holding) > 1 and any(held[path] - held["/"] for path in holding):
        raise InputError(
            f"{source} has the model's columns in several groups ({listing(holding)}). Choose "
            f"one, as with {option('where', {'group': holding[-1]})}."
        )
    return _with_inherited(groups, holding[0]), request


def _columns_in(group: xr.Dataset, request: Request) -> set[str]:
    if not request.wanted:
        return {str(name) for name, one in group.data_vars.items() if one.ndim}
    names = [str(name) for name in group.variables]
    return match_variables(names, request.wanted).keys() - set(request.axes)


def _with_inherited(groups: Mapping[str, xr.Dataset], path: str) -> xr.Dataset:
    """A group sees the variables above it, except along a dimension that it defines anew."""
    dataset = groups[path]
    for parent in PurePosixPath(path).parents:
        above = groups[str(parent)]
        redefined = [
            dim
            for dim, size in above.sizes.items()
            if dim in dataset.variables or dataset.sizes.get(dim, size) != size
        ]
        inherited = above.drop_dims(redefined).variables.items()
        dataset = dataset.assign({name: one for name, one in inherited if name not in dataset})
    return dataset
