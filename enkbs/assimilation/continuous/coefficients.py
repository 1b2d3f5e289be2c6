"""The coefficients of a drift that is affine in the hidden variables, found by evaluating it."""

import numpy as np

from enkbs.assimilation.continuous.split import Split
from enkbs.assimilation.continuous.system import System, drift_at
from enkbs.base.arrays import Floats
from enkbs.kernels.interrupts import Watch, interruptible
from enkbs.kernels.jit import inline
from enkbs.kernels.simd import padded
from enkbs.models.fields import Call


def coefficient_work(split: Split) -> Floats:
    """Return a state whose members are the origin and the unit vectors, and room for its drift."""
    hidden = len(split.hidden)
    work = np.zeros((2, len(split.model.variables), padded(hidden + 1)))
    work[0, split.hidden, 1 : hidden + 1] = np.eye(hidden)
    return work


@inline
def linearise(drift: Call, system: System, work: Floats, k: int) -> None:
    """Leave drift = work[1, :, 0] + work[1, :, 1:] @ x at point k."""
    state, rate = work[0], work[1]
    drift_at(drift, system, k, state, rate)
    for row in range(rate.shape[0]):
        for i in range(system.hidden.size):
            rate[row, i + 1] -= rate[row, 0]


@interruptible
def first_slopes(watch: Watch, drift: Call, system: System, work: Floats, out: Floats) -> None:
    """Write ∂f/∂x at every point, for the first hidden variable."""
    for k in range(system.time.size):
        if watch.interrupted(work.size):
            return
        linearise(drift, system, work, k)
        out[k] = work[1, system.hidden[0], 1]
