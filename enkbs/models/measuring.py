"""Draw the measurements of a simulated path."""

from typing import Any

import numpy as np

from enkbs.base.arrays import Floats
from enkbs.errors import InputError
from enkbs.models.evaluation import value_of
from enkbs.models.grids.stencils import Neighbour
from enkbs.models.measurements import Measurement
from enkbs.models.model import Model
from enkbs.models.totals import total_name
from enkbs.noise.streams import Stream


def measure(model: Model, time: Floats, states: Floats, stream: Stream) -> Floats:
    """(time, measurement, *axes), for a model `with_totals`. A total has no first value."""
    leaves = set().union(*(one.leaves for one in model.measurements.values()))
    given = named_values(model, time, states, leaves)
    shape = len(time), *(model.grid.shape if model.grid else ()), -1
    time = given["t"]
    drawn = stream.normal(len(time), len(model.measurements))
    for column, (name, measurement) in zip(drawn.T, model.measurements.items(), strict=True):
        total = total_name(name)
        if total in given:
            given[total] = np.diff(given[total], prepend=np.nan)
        value = np.broadcast_to(value_of(measurement.value, given), time.shape)
        column[:] = _drawn(measurement, value, given, column)
        undefined = ~np.isfinite(column)
        undefined[0] &= total not in given
        if undefined.any():
            k = undefined.argmax()
            shapes = np.broadcast_to(value_of(measurement.full_shape, given), time.shape)
            key = measurement.family.shape
            raise InputError(
                f"The measurement {name} is not defined at t = {time[k]:g}, where its value is "
                f"{value[k]:g}{f' and `{key}` is {shapes[k]:g}' if key else ''}."
            )
        if measurement.wrap:
            column %= measurement.wrap
    return np.moveaxis(drawn.reshape(shape), -1, 1)


def named_values(model: Model, time: Floats, states: Floats, leaves: set[str]) -> dict[str, Any]:
    """What `value_of` needs at states given as (time, row); on a grid, for each point in turn."""
    if (grid := model.grid) is None:
        return {"t": time, **model.parameters, **dict(zip(model.row_names, states.T, strict=True))}
    series = {"t": time, **dict(zip(model.inputs, states[:, model.size :].T, strict=True))}
    fields = model.unpacked(states[:, : model.size]).swapaxes(0, 1)
    arrays = dict(zip(model.variables, fields, strict=True)) | grid.mesh()
    for leaf in leaves - arrays.keys():
        if (neighbour := Neighbour.of(leaf, grid)).name in model.variables:
            arrays[leaf] = neighbour.read(arrays[neighbour.name], grid)
    given = {name: np.broadcast_to(one, fields.shape[1:]).ravel() for name, one in arrays.items()}
    return (
        given
        | {name: one.repeat(grid.points) for name, one in series.items()}
        | dict(model.parameters)
    )


def _drawn(measurement: Measurement, value: Floats, given: dict[str, Any], normals: Floats) -> Any:
    """One normal for each value, whatever its distribution, so that the others keep theirs."""
    family = measurement.family
    if measurement.distribution != "gaussian":
        from scipy.special import ndtr

        shape = value_of(measurement.full_shape, given)
        with np.errstate(all="ignore"):
            normals = family.module.drawn(ndtr(normals), value, shape)
        if family.counts:
            return normals
    error = value_of(measurement.full_error, given) * normals
    return np.where(value > 0, value * np.exp(error), np.nan) if measurement.log else value + error
