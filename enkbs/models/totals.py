"""A model with a further variable for each total, which integrates that measurement's value."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from enkbs.base.arrays import Floats
from enkbs.models.codegen import stacked
from enkbs.models.expressions import ZERO, Expression
from enkbs.models.fields import Field
from enkbs.models.functions import expressions_field
from enkbs.models.grids.compiled import field_of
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
    added = len(rates) * model.points  # rows
    measurements = {
        name: replace(one, value=Expression(one.value.text, (total_name(name),)), total=False)
        for name, one in model.measurements.items()
        if one.total
    }
    longer = replace(
        model,
        variables=(*model.variables, *rates),
        initial_mean=_padded(model.initial_mean, added),
        initial_std=_padded(model.initial_std, added),
        measurements={**model.measurements, **measurements},
        coordinates=_coordinates(model, list(rates.values())),
        made_from={**model.made_from, **{name: rate.names for name, rate in rates.items()}},
    )
    longer = replace(longer, noise=_noise(model, longer))
    if joint := model.initial_joint:
        given = {} if joint.members is None else {"ensemble": _padded(joint.members, added)}
        joint = Joint(longer.initial_mean, _padded(joint.root, added), given)
        longer = replace(longer, initial_joint=joint)
    if model.step:
        step = model.step.with_totals(_field(list(rates.values()), longer))
        return replace(longer, step=step, drift=no_drift(longer.size))
    if model.equations is None:
        # The built-in ring takes its size from the rows that it sees.
        seen = longer.size + len(model.inputs) if model.inputs else model.size
        return replace(longer, drift=stacked(model.drift, _field([*rates.values()], longer), seen))
    equations = {**model.equations, **rates}
    return replace(longer, drift=_field(list(equations.values()), longer), equations=equations)


def _field(expressions: Sequence[Expression], model: Model) -> Field:
    if model.grid:
        return field_of(expressions, model.names)
    return expressions_field(expressions, model.row_names, tuple(model.parameters))


def _padded(array: Floats, count: int) -> Floats:
    return np.concatenate([array, np.zeros((count, *array.shape[1:]))])


def _noise(model: Model, longer: Model) -> Field | Floats:
    noise = model.noise
    if not isinstance(noise, Field):
        return _padded(noise, longer.size - model.size)
    zeros = (ZERO,) * (len(longer.variables) - len(model.variables)) * model.noise_columns
    if not noise.texts:
        return stacked(noise, _field(zeros, longer), longer.size + len(model.inputs))
    return _field(noise.expressions + zeros, longer)


def _coordinates(model: Model, rates: Sequence[Expression]) -> Floats | None:
    """A total stands at the first of its variables."""
    if model.coordinates is None:
        return None
    index = {name: i for i, name in enumerate(model.variables)}
    places = [min(index[name] for name in rate.names if name in index) for rate in rates]
    return np.vstack([model.coordinates, model.coordinates[places]])
