"""The observation operator: what each member predicts for each sensor, and the errors' sizes."""

import math
from typing import NamedTuple

import numpy as np

from enkbs.assimilation.algebra.ensemble import Ensemble
from enkbs.assimilation.analysis.averages import Averages, make_averages
from enkbs.assimilation.analysis.sensors import Sensors
from enkbs.assimilation.problem.problem import Problem
from enkbs.base.arrays import Floats
from enkbs.kernels.centring import centre_exactly
from enkbs.kernels.jit import inline, routine
from enkbs.kernels.parts import part
from enkbs.kernels.rows import add, aligned, copy_all, dot
from enkbs.models.distributions.family import Link
from enkbs.models.fields import Call, Field, evaluate
from enkbs.models.functions import expressions_field

_LOG, _LOGIT = int(Link.LOG), int(Link.LOGIT)
_NOTHING = 1e-100  # a rate or a probability


@part
class Operator(NamedTuple):
    value: Call  # a row for each derived sensor
    errors: Averages  # by sensor, the square of its error
    readings: Floats
    shifted: Floats  # a state

    @inline
    def predict(self, sensors: Sensors, ensemble: Ensemble) -> None:
        """Fill the predictions' rows of the augmented state."""
        readings = self.readings
        if sensors.derived.size:
            evaluate(self.value, ensemble.time[0], ensemble.state, readings)
        for q in range(sensors.derived.size):
            j = sensors.derived[q]
            if sensors.transform[j] == _LOG:
                take_logarithm(readings[q], 0.0 if sensors.log[j] else _NOTHING)
            elif sensors.transform[j] == _LOGIT:
                _take_logit(readings[q])
            if sensors.wrap[j]:
                _unwrap(readings[q], sensors.wrap[j])
            row = sensors.row[j]
            ensemble.means[row], ensemble.variance[row] = centre_exactly(
                ensemble.anomalies, row, readings, q, ensemble.mask, ensemble.members
            )

    @inline
    def response(self, sensors: Sensors, ensemble: Ensemble, shift: Floats) -> float:
        """Return the largest squared change of a prediction under `shift`, over its variance.

        This also sets the variances of those predictions, or 0 for one that has none to speak of.
        """
        count = sensors.derived.size
        usual = self.readings[:count]
        moved = self.readings[count:]
        copy_all(self.shifted, ensemble.state)
        for i in range(ensemble.variables):
            add(self.shifted, i, 1.0, shift, i)
        ensemble.confine(self.shifted)
        evaluate(self.value, ensemble.time[0], ensemble.state, usual)
        evaluate(self.value, ensemble.time[0], self.shifted, moved)
        largest = 0.0
        for q in range(count):
            j = sensors.derived[q]
            add(moved, q, -1.0, usual, q)
            change = dot(moved, q, moved, q) / moved.shape[1]
            mean, variance = centre_exactly(usual, q, usual, q, ensemble.mask, ensemble.members)
            scale = 1.0 / mean**2 if sensors.transform[j] else 1.0
            if sensors.transform[j] == _LOGIT:
                scale /= (1.0 - mean) ** 2
            usable = math.isfinite(scale * (change + variance)) and variance > (1e-9 * mean) ** 2
            ensemble.variance[sensors.row[j]] = 0.0
            if usable and not sensors.wrap[j]:
                ensemble.variance[sensors.row[j]] = scale * variance
                largest = max(largest, change / variance)
        return largest


@routine
def take_logarithm(values: Floats, otherwise: float) -> None:
    """A member that is not positive counts as the least of those that are, if there are any."""
    least = math.inf
    for value in values:
        if 0 < value < least:
            least = value
    least = least if least < math.inf else otherwise
    for member in range(values.size):
        values[member] = math.log(least if values[member] <= 0 else values[member])


@routine
def _take_logit(values: Floats) -> None:
    """A member at or beyond 0 or 1 counts as the nearest member within."""
    least, most = 1.0, 0.0
    for value in values:
        if 0 < value < 1:
            least, most = min(least, value), max(most, value)
    if most == 0:
        least, most = _NOTHING, 1.0 - 1e-15
    for member in range(values.size):
        value = least if values[member] <= 0 else most if values[member] >= 1 else values[member]
        values[member] = math.log(value / (1.0 - value))


@routine
def _unwrap(angles: Floats, period: float) -> None:
    """Put every member on the branch nearest the first."""
    for member in range(1, angles.size):
        angles[member] += period * np.rint((angles[0] - angles[member]) / period)


def make_operator(
    problem: Problem, sensors: Sensors, ensemble: Ensemble
) -> tuple[Operator, list[Field]]:
    """Return the observation operator, and the fields whose machine code must outlive it."""
    model = problem.model
    measurements = [problem.measurements[name] for name in problem.roles.effects]
    for name in problem.roles.effects:
        if name in model.measurements:
            problem.require_defined(name)
    squares = [one.full_error.then("^", 2.0) for one in measurements]
    errors, error = make_averages(model, squares, ensemble)
    predicted = [measurements[j].predicted for j in sensors.derived]
    value = expressions_field(predicted, model.row_names, tuple(model.parameters))
    rows, width = ensemble.state.shape
    operator = Operator(
        value=Call(value.address, model.values),
        errors=errors,
        readings=aligned(2 * value.rows, width),
        shifted=aligned(rows if value.rows else 0, width),
    )
    return operator, [value, error]
