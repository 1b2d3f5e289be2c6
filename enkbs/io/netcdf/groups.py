"""The group of a NetCDF-4 file that holds a record."""

from collections.abc import Mapping
from pathlib import PurePosixPath

import xarray as xr

from enkbs.base.options import option
from enkbs.errors import InputError, listing, suggestion
from enkbs.io.request import Request
from enkbs.io.tables.columns import match_variables


def chosen_group(
    groups: Mapping[str, xr.Dataset], request: Request, source: str
) -> tuple[xr.Dataset, Request]:
    """The group with the variables that it inherits, and the request without a `where` for it."""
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
