"""Named numbers, of which some are unknown and have only a guess."""

import math
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from enkbs.base.arrays import Floats
from enkbs.errors import InputError, listing
from enkbs.models.evaluation import number
from enkbs.models.expressions import NAME
from enkbs.models.grids.grid import Grid
from enkbs.models.grids.maps import Map, is_map, read_map
from enkbs.models.names import require_known
from enkbs.models.priors import read_priors
from enkbs.models.runs import read_per_run

_ENDS = "min", "max"


class Range(NamedTuple):
    low: float = -math.inf
    high: float = math.inf

    def written(self) -> dict[str, float]:
        """As in a model file."""
        return {key: end for key, end in zip(_ENDS, self, strict=True) if math.isfinite(end)}


def read_range(name: str, entry: Any, others: tuple[str, ...] = ()) -> Range:
    """From a `min`, a `max` or both, beside which the entry may have `others`."""
    if not isinstance(entry, Mapping):
        raise InputError(f"Write the bounds of {name} as, for example, {{min: 0, max: 1}}.")
    require_known(entry, (*others, *_ENDS), f"part of {name} called")
    low = number(entry["min"], f"The min of {name}") if "min" in entry else -math.inf
    high = number(entry["max"], f"The max of {name}") if "max" in entry else math.inf
    if low >= high:
        raise InputError(f"The min of {name} must be less than its max.")
    return Range(low, high)


def read_parameters(
    entries: Mapping[str, Any], grid: Grid | None
) -> tuple[dict[str, float], dict[str, Range], dict[str, Map]]:
    """Return the value or guess of each number, the range of each unknown, and the maps."""
    values, unknowns, maps = {}, {}, {}
    for name, entry in entries.items():
        if isinstance(entry, float) and math.isfinite(entry):  # as a search gives them, by hundreds
            values[name] = float(entry)
            continue
        if is_map(entry):
            maps[name] = read_map(entry, name, grid, f"The parameter {name}")
            continue
        if not isinstance(entry, Mapping):
            values[name] = _value(name, entry, entries)
            continue
        if entry.keys() == {"per_run"} and (by_run := read_per_run({name: entry}).get(name)):
            values[name] = float(np.mean(list(by_run.values())))
            continue
        values[name], unknowns[name] = _read_unknown(name, entry)
    return values, unknowns, maps


def _read_unknown(name: str, entry: Mapping[str, Any]) -> tuple[float, Range]:
    low, high = read_range(name, entry, ("guess", "prior", "per_run"))
    prior = read_priors({name: entry}).get(name)
    if prior and not low <= prior.mean <= high:
        raise InputError(f"The prior mean of {name}, {prior.mean:g}, is outside its min and max.")
    if "guess" in entry:
        guess = number(entry["guess"], f"The guess of {name}")
    elif prior:
        guess = prior.mean
    else:
        raise InputError(f"The unknown parameter {name} needs a `guess`.")
    if not low <= guess <= high:
        raise InputError(f"The guess of {name} is outside its min and max.")
    for run, value in read_per_run({name: entry}).get(name, {}).items():
        if not low <= value <= high:
            raise InputError(f"The value of {name} in the run {run} is outside its min and max.")
    if prior and prior.log and guess <= 0:
        raise InputError(f"The guess of {name} must be above 0, since its prior has `scale: log`.")
    return guess, Range(max(low, 0.0) if prior and prior.log else low, high)


def _value(name: str, entry: Any, parameters: Mapping[str, Any]) -> float:
    try:
        return number(entry, f"The parameter {name}")
    except InputError:
        if parameters.keys().isdisjoint(re.findall(NAME, str(entry))):
            raise
    raise InputError(f"The parameter {name} uses another; put it under `definitions`.")


def read_covariance(rows: Mapping[str, Any], unknowns: Mapping[str, Range]) -> Floats:
    """The matrix in the order of `unknowns`, from a row for each of them in the order given."""
    if not isinstance(rows, Mapping):
        raise InputError("covariance must have rows for each run. Delete it, or fit again.")
    if rows.keys() != unknowns.keys():
        raise InputError(
            f"covariance has rows for {listing(rows)}, but the unknown parameters are "
            f"{listing(unknowns) or 'none'}. Delete it, or fit again."
        )
    try:
        matrix = np.array(list(rows.values()), float).reshape(len(rows), len(rows))
        scale = np.sqrt(np.abs(matrix.diagonal()))
        correlation = matrix / np.outer(*[np.where(scale > 0, scale, 1.0)] * 2)
        valid = (
            np.allclose(correlation, correlation.T) and np.linalg.eigvalsh(correlation)[0] > -1e-8
        )
    except (ValueError, TypeError):
        valid = False
    if not valid:
        raise InputError("covariance must be square, symmetric and not negative. Fit again.")
    order = [list(rows).index(name) for name in unknowns]
    return matrix[np.ix_(order, order)]
