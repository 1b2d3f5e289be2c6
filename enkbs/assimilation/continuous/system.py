"""The paper's equation 1 as its kernels take it."""

import operator
from typing import Any, NamedTuple

from numba import types
from numba.extending import intrinsic

from enkbs.base.arrays import Floats, Integers
from enkbs.kernels.jit import inline
from enkbs.kernels.rows import fill
from enkbs.models.fields import Call, evaluate


class System(NamedTuple):
    """The record and the noise over some steps.

    Matrices are stacked by time, or given once if constant; one column stands for a diagonal.
    """

    hidden: Integers
    observed: Integers
    time: Floats
    values: Floats  # y, (time, observed)
    hidden_root: Floats  # Σ^½
    hidden_covariance: Floats  # Σ
    observed_root: Floats  # Γ^½
    precision: Floats  # Γ⁻¹ over the increments that are assimilated, zero elsewhere


@intrinsic
def at_step(typing: Any, matrices: Any, k: Any) -> Any:
    """Return matrices[k], or the only one. It is an intrinsic, as a helper cannot return a view."""
    indexing = typing.resolve_function_type(operator.getitem, (matrices, types.intp), {})

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        last = builder.sub(
            context.get_function(len, types.intp(matrices))(builder, values[:1]), values[1].type(1)
        )
        index = builder.select(builder.icmp_signed("<", values[1], last), values[1], last)
        return context.get_function(operator.getitem, indexing)(builder, (values[0], index))

    return indexing, emit


@inline
def on_diagonal(matrix: Floats, i: int) -> float:
    return matrix[i, min(i, matrix.shape[1] - 1)]


@inline
def drift_at(drift: Call, system: System, k: int, state: Floats, rate: Floats) -> None:
    """Set the observed rows of `state` to y at point k, and write f and h into `rate`."""
    for j in range(system.observed.size):
        fill(state, system.observed[j], system.values[k, j])
    evaluate(drift, system.time[k], state, rate)
