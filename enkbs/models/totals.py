"""A model with a further variable for each total, which integrates that measurement's value."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from enkbs.base.arrays import Floats
from enkbs.models.codegen import compile_field, stacked
from enkbs.models.expressions import ZERO, Expression
from enkbs.models.fields import Field
from enkbs.models.functions import expressions_field
from enkbs.models.joint import Joint
from enkbs.models.model import Model
from enkbs.models.steps import no_drift


def total_name(column: str) -> str:
    """No variable of a user's can have it."""
    return f"the total of {column}"


def with_totals(model: Model) -> Model:
    """The totals come last and start at 0. Each is what its column now measures."""
    rates = {total_name(name): one.value for name, one in model.measurements.items() if one.total}
    if not rates:
        return model
    count = len(rates)
    variables = *model.variables, *rates
    rows = *variables, *model.inputs
    measurements = {
        name: replace(one, value=Expression(one.value.text, (total_name(name),)), total=False)
        for name, one in model.measurements.items()
        if one.total
    }
    longer = replace(
        model,
        variables=variables,
        noise=_noise(model, rows, count),
        initial_mean=_padded(model.initial_mean, count),
        initial_std=_padded(model.initial_std, count),
        measurements={**model.measurements, **measurements},
        coordinates=_coordinates(model, list(rates.values())),
    )
    if joint := model.initial_joint:
        given = {} if joint.members is None else {"ensemble": _padded(joint.members, count)}
        joint = Joint(longer.initial_mean, _padded(joint.root, count), given)
        longer = replace(longer, initial_joint=joint)
    if model.step:
        step = model.step.with_totals(tuple(rates.values()), rows)
        return replace(longer, step=step, drift=no_drift(len(variables)))
    parameters = tuple(model.parameters)
    if model.equations is None:
        seen = len(rows if model.inputs else model.variables)  # the ring takes its size from this
        totals = expressions_field(list(rates.values()), rows, parameters)
        return replace(longer, drift=stacked(model.drift, totals, seen))
    equations = {**model.equations, **rates}
    drift = expressions_field(list(equations.values()), rows, parameters)
    return replace(longer, drift=drift, equations=equations)


def _padded(array: Floats, count: int) -> Floats:
    return np.concatenate([array, np.zeros((count, *array.shape[1:]))])


def _noise(model: Model, rows: tuple[str, ...], count: int) -> Field | Floats:
    noise, parameters = model.noise, tuple(model.parameters)
    if not isinstance(noise, Field):
        return _padded(noise, count)
    zeros = (ZERO,) * count * model.noise_columns
    if not noise.texts:
        return stacked(noise, compile_field(zeros, rows, parameters), len(rows))
    return compile_field(noise.expressions + zeros, rows, parameters)


def _coordinates(model: Model, rates: Sequence[Expression]) -> Floats | None:
    """A total stands at the first of its variables."""
    if model.coordinates is None:
        return None
    index = {name: i for i, name in enumerate(model.variables)}
    places = [min(index[name] for name in rate.names if name in index) for rate in rates]
    return np.vstack([model.coordinates, model.coordinates[places]])
