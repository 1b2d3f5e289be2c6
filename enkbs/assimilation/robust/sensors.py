"""The observed columns as the kernels take them: predictions, errors and reach."""

import numpy as np

from enkbs.assimilation.algebra.localization import Pattern, compressed, in_blocks, taper
from enkbs.assimilation.problem.problem import Problem
from enkbs.assimilation.robust.structures import Sensors
from enkbs.base.arrays import Flags, Floats, Integers
from enkbs.base.settings import Settings
from enkbs.errors import InputError
from enkbs.kernels.simd import padded
from enkbs.models.codegen import compile_field
from enkbs.models.expressions import Expression, Operation
from enkbs.models.fields import Call, Field
from enkbs.models.measurements import Measurement
from enkbs.models.model import Model


def build_sensors(
    problem: Problem, carried: Integers, settings: Settings
) -> tuple[Sensors, list[Field]]:
    model = problem.model
    names = problem.roles.effects
    measurements = [problem.measurements[name] for name in names]
    index = {name: i for i, name in enumerate(model.variables)}
    derived = [j for j, one in enumerate(measurements) if one.log or one.variable is None]
    row = np.array([index.get(one.variable or "", 0) for one in measurements], np.uint32)
    row[derived] = padded(len(index)) + np.arange(len(derived))

    varying = [j for j, name in enumerate(names) if problem.constant_error(name) is None]
    value = _field(model, [measurements[j].value for j in derived])
    error = _field(model, [measurements[j].full_error for j in varying])
    sensors = Sensors(
        row=row,
        pinned=np.array([index.get(problem.exact_variable(name) or "", -1) for name in names]),
        variance=constant_variances(problem),
        log=np.array([one.log for one in measurements]),
        wrap=np.array([one.wrap for one in measurements]),
        derived=np.array(derived, np.uint32),
        value=Call(value.address if value else 0, model.values),
        varying=np.array(varying, np.uint32),
        error=Call(error.address if error else 0, model.values),
        reach=in_blocks(_reach(model, measurements, derived, carried, settings)),
    )
    return sensors, [field for field in (value, error) if field]


def predicted_rows(variables: int, derived: int) -> int:
    """How many rows of the anomalies come before the earlier ones."""
    return padded(variables) + (padded(derived) if derived else 0)


def earlier_rows(carried: int, members: int, localized: bool) -> int:
    """How many rows of the point before an update takes along."""
    return carried if localized else min(carried, members - 1)


def constant_variances(problem: Problem) -> Floats:
    """R by sensor; 0 where it varies."""
    return np.array([(problem.constant_error(name) or 0.0) ** 2 for name in problem.roles.effects])


def positive_variables(problem: Problem) -> Flags:
    """By variable: whether it, or a multiple of it, is measured on a log scale, and only so."""
    model = problem.model
    variables = set(model.variables)
    positive = set()
    for one in problem.measurements.values():
        operations = {item.name for item in one.value.program if isinstance(item, Operation)}
        if one.log and operations <= {"*", "/"} and len(named := one.value.names & variables) == 1:
            positive |= named
    positive -= {one.variable for one in problem.measurements.values() if not one.log}
    return np.array([name in positive for name in model.variables])


def scaled_values(problem: Problem) -> Floats:
    """(time, sensor), with logarithms taken where the scale is log."""
    names = problem.roles.effects
    values = problem.columns(names)
    for name, column in zip(names, values.T, strict=True):
        if problem.measurements[name].log:
            if (column <= 0).any():
                k = int((column <= 0).argmax())
                raise InputError(
                    f"{name} is {column[k]:g} at t = {problem.time[k]:g}, but its scale is log. "
                    "Leave such values empty, or use a linear scale with an error like sqrt(value)."
                )
            np.log(column, out=column)
    return values


def _field(model: Model, expressions: list[Expression]) -> Field | None:
    if not expressions:
        return None
    return compile_field(tuple(expressions), model.row_names, tuple(model.parameters))


def _reach(
    model: Model,
    measurements: list[Measurement],
    derived: list[int],
    carried: Integers,
    settings: Settings,
) -> Pattern:
    """The taper from each sensor to the variables, the derived predictions and the earlier rows.

    A sensor stands wherever one of its variables does, so it takes the largest of their tapers.
    """
    size = len(model.variables)
    predicted = predicted_rows(size, len(derived))
    earlier = earlier_rows(len(carried), settings.members, settings.radius is not None)
    rows = np.r_[:size, padded(size) : padded(size) + len(derived), predicted : predicted + earlier]
    if settings.radius is None:
        dense = taper(model, np.arange(len(measurements)), rows, None)
        return dense._replace(columns=rows[dense.columns])

    index = {name: i for i, name in enumerate(model.variables)}
    places = [
        sorted(index[name] for name in one.value.names if name in index) for one in measurements
    ]
    targets = [*([i] for i in range(size)), *(places[j] for j in derived), *([i] for i in carried)]
    sensor_of, sources = _flattened(places)
    row_of, sinks = _flattened(targets)
    pairs = taper(model, sources, sinks, settings.radius)
    sensors = np.repeat(sensor_of, np.diff(pairs.starts))
    keys = sensors * len(targets) + row_of[pairs.columns]
    strongest = np.argsort(-pairs.weights, kind="stable")
    keys, first = np.unique(keys[strongest], return_index=True)
    sensors, reached = np.divmod(keys, len(targets))
    return compressed(sensors, rows[reached], pairs.weights[strongest[first]], len(places))


def _flattened(groups: list[list[int]]) -> tuple[Integers, Integers]:
    """The group of each entry, and the entries."""
    owners = np.repeat(np.arange(len(groups)), [len(group) for group in groups])
    return owners, np.array([entry for group in groups for entry in group], int)
