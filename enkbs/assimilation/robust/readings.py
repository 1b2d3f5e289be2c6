"""What each member predicts for the sensors that are more than a variable, and their errors."""

import math

import numpy as np

from enkbs.assimilation.robust.structures import SENSOR_FAILED, Options, Sensors, Work
from enkbs.base.arrays import Floats
from enkbs.kernels.centring import centre_exactly
from enkbs.kernels.jit import inline, routine
from enkbs.models.fields import evaluate


@inline
def read_sensors(
    sensors: Sensors, options: Options, work: Work, values: Floats, time: float
) -> bool:
    """Fill their rows of the anomalies, and `errors`. Say if all that have a value are defined."""
    readings = work.readings
    if sensors.derived.size:
        evaluate(sensors.value, time, work.state, readings)
    for q in range(sensors.derived.size):
        j = sensors.derived[q]
        if sensors.log[j]:
            _take_logarithm(readings[q])
        if sensors.wrap[j]:
            _unwrap(readings[q], sensors.wrap[j])
        row = sensors.row[j]
        mean, variance = centre_exactly(
            work.anomalies, row, readings, q, work.mask, options.members
        )
        work.means[row] = mean
        work.variance[row] = variance
        if not (math.isfinite(variance) or math.isnan(values[j])):
            return _fail(work, j, time)

    if sensors.varying.size:
        evaluate(sensors.error, time, work.state, readings)
    for q in range(sensors.varying.size):
        j = sensors.varying[q]
        work.errors[j] = _mean_square(readings[q, : options.members])
        if not (math.isfinite(work.errors[j]) or math.isnan(values[j])):
            return _fail(work, j, time)
    return True


@inline
def _fail(work: Work, j: int, time: float) -> bool:
    control = work.control[0]
    control.failure = SENSOR_FAILED
    control.culprit = j
    control.time = time
    return False


@routine
def _take_logarithm(values: Floats) -> None:
    """A member that is not positive counts as the least of those that are."""
    least = math.inf
    for value in values:
        if 0 < value < least:
            least = value
    for member in range(values.size):
        values[member] = math.log(least if values[member] <= 0 else values[member])


@routine
def _unwrap(angles: Floats, period: float) -> None:
    """Put every member on the branch nearest the first."""
    for member in range(1, angles.size):
        angles[member] += period * np.rint((angles[0] - angles[member]) / period)


@routine
def _mean_square(errors: Floats) -> float:
    """Over the members for which the error is defined; NaN if there are none."""
    squares = 0.0
    count = 0.0
    for error in errors:
        if not math.isnan(error):
            squares += error * error
            count += 1.0
    return squares / count
