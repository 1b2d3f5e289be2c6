"""The coefficients of a drift that is affine in the hidden variables, found by evaluating it."""

import numpy as np

from enkbs.arrays import Floats
from enkbs.assimilation.split import Split, Window
from enkbs.kernels.jit import inline, kernel
from enkbs.kernels.rows import fill
from enkbs.kernels.simd import padded
from enkbs.models.fields import Call, evaluate


def coefficient_work(split: Split) -> Floats:
    """A state whose members are the origin and then the unit vectors, and room for its drift."""
    hidden = len(split.hidden)
    work = np.zeros((2, len(split.model.variables), padded(hidden + 1)))
    work[0, split.hidden, 1 : hidden + 1] = np.eye(hidden)
    return work


@inline
def linearise(drift: Call, window: Window, work: Floats, k: int) -> None:
    """Leave drift = work[1, :, 0] + work[1, :, 1:] @ x at point k."""
    state, rate = work[0], work[1]
    for j in range(window.observed.size):
        fill(state, window.observed[j], window.values[k, j])
    evaluate(drift, window.time[k], state, rate)
    for row in range(rate.shape[0]):
        for i in range(window.hidden.size):
            rate[row, i + 1] -= rate[row, 0]


@kernel
def first_slopes(drift: Call, window: Window, work: Floats, out: Floats) -> None:
    """∂f/∂x at every point, for the first hidden variable."""
    for k in range(window.time.size):
        linearise(drift, window, work, k)
        out[k] = work[1, window.hidden[0], 1]
