"""Draw the measurements of a simulated path."""

from typing import Any

import numpy as np

from enkbs.base.arrays import Floats
from enkbs.errors import InputError
from enkbs.models.evaluation import value_of
from enkbs.models.measurements import Measurement
from enkbs.models.model import Model
from enkbs.models.totals import total_name
from enkbs.noise.streams import Stream


def measure(model: Model, time: Floats, states: Floats, stream: Stream) -> Floats:
    """(time, measurement), for a model `with_totals`. A total has no value at the first time."""
    given = {"t": time, **model.parameters, **dict(zip(model.row_names, states.T, strict=True))}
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
            shape = np.broadcast_to(value_of(measurement.full_shape, given), time.shape)
            key = measurement.family.shape
            raise InputError(
                f"The measurement {name} is not defined at t = {time[k]:g}, where its value is "
                f"{value[k]:g}{f' and `{key}` is {shape[k]:g}' if key else ''}."
            )
        if measurement.wrap:
            column %= measurement.wrap
    return drawn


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
