"""Expressions in the state and the time, such as the errors of sensors, averaged over members."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from enkbs.assimilation.algebra.ensemble import Ensemble
from enkbs.base.arrays import Floats, Integers
from enkbs.kernels.jit import inline, routine
from enkbs.kernels.parts import part
from enkbs.kernels.rows import aligned
from enkbs.models.evaluation import value_of
from enkbs.models.expressions import Expression
from enkbs.models.fields import Call, Field, evaluate
from enkbs.models.functions import expressions_field
from enkbs.models.model import Model


@part
class Averages(NamedTuple):
    values: Floats  # by expression, as last read
    varying: Integers  # those that are not constant
    call: Call  # a row for each of those
    readings: Floats

    @inline
    def read(self, ensemble: Ensemble) -> None:
        if self.varying.size:
            evaluate(self.call, ensemble.time[0], ensemble.state, self.readings)
        for q in range(self.varying.size):
            self.values[self.varying[q]] = _mean(self.readings[q, : ensemble.members])


@routine
def _mean(values: Floats) -> float:
    """Average over the members for which the value is defined; return NaN if there are none."""
    total = count = 0.0
    for value in values:
        if not math.isnan(value):
            total += value
            count += 1.0
    return total / count


def make_averages(
    model: Model, expressions: Sequence[Expression], ensemble: Ensemble
) -> tuple[Averages, Field]:
    """Return the averages, and the field whose machine code must outlive them."""
    parameters = model.parameters
    constants = {
        one: float(value_of(one, parameters))
        for one in set(expressions)
        if one.names <= parameters.keys()
    }
    varying = [j for j, one in enumerate(expressions) if one not in constants]
    field = expressions_field([expressions[j] for j in varying], model.row_names, tuple(parameters))
    averages = Averages(
        values=np.array([constants.get(one, 0.0) for one in expressions]),
        varying=np.array(varying, np.uint32),
        call=Call(field.address, model.values),
        readings=aligned(field.rows, ensemble.state.shape[1]),
    )
    return averages, field
