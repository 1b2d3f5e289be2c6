"""Draw the measurements of a simulated path."""

from collections.abc import Set
from typing import Any

import numpy as np

from enkbs.base.arrays import Floats
from enkbs.errors import InputError
from enkbs.models.error_regression import CorrelatedErrors, error_groups
from enkbs.models.expansion import total_name
from enkbs.models.grids.boxes import box_means
from enkbs.models.grids.neighbours import Neighbour
from enkbs.models.measurements import Measurement
from enkbs.models.model import Model
from enkbs.noise.streams import Stream


def measure(model: Model, time: Floats, states: Floats, stream: Stream) -> Floats:
    """Return (time, row), by measurement and then by point, for a model `with_totals`.

    A total has no first value.
    """
    leaves = set().union(*(one.leaves for one in model.measurements.values()))
    given = named_values(model, time, states, leaves)
    shape = len(time), model.points, -1
    drawn = _standard_errors(model, given, stream)
    time = given["t"]
    for column, (name, measurement) in zip(drawn.T, model.measurements.items(), strict=True):
        total = total_name(name)
        if total in given:
            given[total] = np.diff(
                given[total].reshape(shape[0], -1), axis=0, prepend=np.nan
            ).ravel()
        numbers = measurement.numbers(given)
        value, error, shapes = (np.broadcast_to(one, time.shape) for one in numbers)
        if model.grid and measurement.footprint:
            value = box_means(value.reshape(shape[:-1]), model.grid, measurement.footprint).ravel()
        column[:] = drawn_values(measurement, value, error, shapes, column)
        undefined = ~np.isfinite(column)
        undefined[: model.points] &= total not in given
        if undefined.any():
            k = undefined.argmax()
            key = measurement.family.shape
            raise InputError(
                f"The measurement {name} is not defined at t = {time[k]:g}, where its value is "
                f"{value[k]:g}{f' and `{key}` is {shapes[k]:g}' if key else ''}."
            )
        if measurement.wrap:
            column %= measurement.wrap
    return np.moveaxis(drawn.reshape(shape), -1, 1).reshape(shape[0], -1)


def named_values(model: Model, time: Floats, states: Floats, leaves: Set[str]) -> dict[str, Any]:
    """What `value_of` needs at states given as (time, row); on a grid, for each point in turn."""
    if (grid := model.grid) is None:
        return {"t": time, **model.parameters, **dict(zip(model.row_names, states.T, strict=True))}
    series = {"t": time, **dict(zip(model.inputs, states[:, model.size :].T, strict=True))}
    known = {
        name: np.broadcast_to(one[:, None], (len(time), grid.points))
        for name, one in series.items()
    }
    known |= {name: one.at(time) for name, one in model.input_fields.items()}
    fields = dict(
        zip(model.variables, model.by_variable(states[:, : model.size]).swapaxes(0, 1), strict=True)
    )
    arrays = fields | model.spatial({*leaves, *known, *grid.names}, known)
    for leaf in leaves - arrays.keys():
        if (neighbour := Neighbour.of(leaf)).name in fields:
            arrays[leaf] = neighbour.read(fields[neighbour.name], grid)
    given = {n: np.broadcast_to(one, (len(time), grid.points)).ravel() for n, one in arrays.items()}
    return given | dict(model.parameters)


def _standard_errors(model: Model, given: dict[str, Any], stream: Stream) -> Floats:
    """Draw standard normals by (reading, measurement), with the correlation of the errors."""
    count, columns = len(given["t"]), list(model.measurements)
    normals = stream.normal(count, len(columns))
    if not error_groups(model, columns):
        return normals
    # The regression on the nearest earlier points is most accurate if they come in a random order.
    points = np.random.default_rng(0).permutation(model.points)
    order = np.add.outer(np.arange(0, count, model.points), points).ravel()
    positions = np.column_stack([np.empty((count, 0)), *(given[axis] for axis in model.axes)])
    times, present = np.arange(count) // model.points, np.ones(normals.shape, bool)
    errors = CorrelatedErrors(model, columns, present, times, positions[order])
    normals[order] = errors.regression(model).correlate(normals.ravel()).reshape(normals.shape)
    return normals


def drawn_values(
    one: Measurement, value: Floats, error: Floats, shape: Floats, normals: Floats
) -> Any:
    """Each value takes one normal, whatever its distribution, so that the others keep theirs."""
    if one.distribution != "gaussian":
        from scipy.special import ndtr

        with np.errstate(all="ignore"):
            normals = one.family.module.drawn(ndtr(normals), value, shape)
        if one.family.counts:
            return normals
    error = error * normals
    return np.where(value > 0, value * np.exp(error), np.nan) if one.log else value + error
