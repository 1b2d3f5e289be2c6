"""The part of a Dataset that the conditions of `where` choose."""

from collections import defaultdict
from collections.abc import Mapping
from contextlib import suppress

import numpy as np
import pandas as pd
import xarray as xr

from enkbs.base.arrays import Flags
from enkbs.errors import InputError, listing, suggestion
from enkbs.io.netcdf.times import decoded_times


def selected(dataset: xr.Dataset, where: Mapping[str, str], source: str) -> xr.Dataset:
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
