"""The results of several runs as one Dataset with the dimension `run`, and each of them again.

The stack has the times of all the runs, and `has_time` says which of them each run has. Likewise
for any other dimension in which the runs differ. An attribute in which they differ is kept for each
run, under a name that ends with the run's number.
"""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import xarray as xr

from enkbs.base.memory import require_memory

RUN = "run"
_OF_RUN = "_of_run_"
_LACKS = "lacks"  # an attribute: the variables that only other runs have
_UNLABELLED = "unlabelled"  # an attribute: the dimensions that were numbered in order to join them
_FILLS: dict[str, Any] = {"b": False, "i": 0, "u": 0, "U": "", "O": ""}


def stacked(results: Mapping[str, xr.Dataset]) -> xr.Dataset:
    parts = list(results.values())
    times = len(np.unique(np.concatenate([one["time"].values for one in parts])))
    size = sum(one.nbytes * times / one.sizes["time"] for one in parts)
    what = f"The results of {len(parts):,} runs, at the {times:,} times that any of them has,"
    require_memory(2 * size, what, "Give fewer runs at once, or count time from each run's start.")

    unlabelled = {dim for one in parts for dim in one.dims if dim not in one.coords}
    parts = [
        one.assign_coords({dim: np.arange(one.sizes[dim]) for dim in unlabelled & {*one.dims}})
        for one in parts
    ]
    labelled = ({str(dim): one.indexes[dim] for dim in one.dims} for one in parts)
    differing = {"time", *_differing(list(labelled))}
    parts = [
        one.assign({f"has_{d}": (d, np.ones(one.sizes[d], bool)) for d in differing & {*one.dims}})
        for one in parts
    ]
    variables = {name: one[name] for one in parts for name in one.data_vars}
    fills = {name: _FILLS.get(one.dtype.kind, np.nan) for name, one in variables.items()}
    stack = xr.concat(
        parts,
        xr.DataArray(list(results), dims=RUN),
        data_vars="all",
        coords="different",
        compat="equals",
        join="outer",
        fill_value=fills,
        combine_attrs="override",
    )
    notes = [
        one.attrs | {_LACKS: " ".join(map(str, variables.keys() - one.keys()))} for one in parts
    ]
    own = _differing(notes)
    stack.attrs = {key: one for key, one in notes[0].items() if key not in own} | {
        f"{key}{_OF_RUN}{number}": one[key]
        for number, one in enumerate(notes)
        for key in sorted(own & one.keys())
    }
    return stack.assign_attrs({_UNLABELLED: " ".join(sorted(map(str, unlabelled)))})


def is_stack(result: xr.Dataset) -> bool:
    return RUN in result.dims and "has_time" in result


def each_run(result: xr.Dataset) -> Iterator[tuple[str, xr.Dataset]]:
    """Yield the name and the result of each run. A result that is no stack has the name ""."""
    if not is_stack(result):
        yield "", result
        return
    for name in result[RUN].values.tolist():
        yield name, one_run(result, name)


def one_run(stack: xr.Dataset, name: str) -> xr.Dataset:
    number = stack[RUN].values.tolist().index(name)
    result = stack.isel({RUN: number}, drop=True)
    ending = f"{_OF_RUN}{number}"
    notes = {key.removesuffix(ending): one for key, one in stack.attrs.items()}
    notes = {key: one for key, one in notes.items() if _OF_RUN not in key}
    masks = {dim: f"has_{dim}" for dim in result.dims if f"has_{dim}" in result}
    result = result.isel({dim: result[key].values.astype(bool) for dim, key in masks.items()})
    extra = [*masks.values(), *notes.pop(_LACKS).split(), *notes.pop(_UNLABELLED).split()]
    result = result.drop_vars(extra, errors="ignore")
    result.attrs = notes
    return result


def _differing(mappings: list[dict[str, Any]]) -> set[str]:
    first = mappings[0]
    return {
        key
        for one in mappings
        for key in one.keys() | first.keys()
        if not (key in one and key in first and np.array_equal(one[key], first[key]))
    }
