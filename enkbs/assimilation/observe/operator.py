"""The observation operator: what each member predicts for each sensor, and the errors' sizes."""

import math
from typing import NamedTuple

import numpy as np

from enkbs.assimilation.algebra.ensemble import Ensemble
from enkbs.assimilation.observe.sensors import Sensors
from enkbs.assimilation.problem.problem import Problem
from enkbs.base.arrays import Floats, Integers
from enkbs.kernels.centring import centre_exactly
from enkbs.kernels.jit import inline, routine
from enkbs.kernels.parts import part
from enkbs.kernels.rows import add, aligned, copy_all, dot
from enkbs.models.codegen import compile_field
from enkbs.models.expressions import Expression
from enkbs.models.fields import Call, Field, evaluate
from enkbs.models.functions import expressions_field
from enkbs.models.model import Model


@part
class Operator(NamedTuple):
    value: Call  # a row for each derived sensor
    varying: Integers  # the sensors whose errors depend on the state or the time
    error: Call  # a row for each of those
    errors: Floats  # by sensor, the square of its error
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
            if sensors.log[j]:
                _take_logarithm(readings[q])
            if sensors.wrap[j]:
                _unwrap(readings[q], sensors.wrap[j])
            row = sensors.row[j]
            ensemble.means[row], ensemble.variance[row] = centre_exactly(
                ensemble.anomalies, row, readings, q, ensemble.mask, ensemble.members
            )

    @inline
    def read_errors(self, ensemble: Ensemble) -> None:
        if self.varying.size:
            evaluate(self.error, ensemble.time[0], ensemble.state, self.readings)
        for q in range(self.varying.size):
            self.errors[self.varying[q]] = _mean_square(self.readings[q, : ensemble.members])

    @inline
    def response(self, sensors: Sensors, ensemble: Ensemble, shift: Floats) -> float:
        """The largest squared change of a derived prediction under `shift`, over its variance.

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
            scale = 1.0 / mean**2 if sensors.log[j] else 1.0
            usable = math.isfinite(scale * (change + variance)) and variance > (1e-9 * mean) ** 2
            ensemble.variance[sensors.row[j]] = 0.0
            if usable and not sensors.wrap[j]:
                ensemble.variance[sensors.row[j]] = scale * variance
                largest = max(largest, change / variance)
        return largest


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
    squares = count = 0.0
    for error in errors:
        if not math.isnan(error):
            squares += error * error
            count += 1.0
    return squares / count


def make_operator(
    problem: Problem, sensors: Sensors, ensemble: Ensemble
) -> tuple[Operator, list[Field]]:
    """The operator, and the fields whose machine code must outlive it."""
    model = problem.model
    measurements = [problem.measurements[name] for name in problem.roles.effects]
    errors = [problem.constant_error(name) for name in problem.roles.effects]
    varying = [j for j, error in enumerate(errors) if error is None]
    value = _field(model, [measurements[j].value for j in sensors.derived])
    error = _field(model, [measurements[j].full_error for j in varying])
    rows, width = ensemble.state.shape
    operator = Operator(
        value=Call(value.address, model.values),
        varying=np.array(varying, np.uint32),
        error=Call(error.address, model.values),
        errors=np.array([error or 0.0 for error in errors]) ** 2,
        readings=aligned(max(2 * value.rows, error.rows), width),
        shifted=aligned(rows if value.rows else 0, width),
    )
    return operator, [value, error]


def _field(model: Model, expressions: list[Expression]) -> Field:
    if not expressions:
        return Field(0, 0, None)
    if not all(expression.is_text for expression in expressions):
        return expressions_field(expressions, model.row_names, tuple(model.parameters))
    return compile_field(tuple(expressions), model.row_names, tuple(model.parameters))
