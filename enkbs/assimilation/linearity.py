"""Whether a drift is affine in the hidden variables, and its coefficients where it is.

Both come from evaluating the drift, so they serve equations and Python functions alike.
"""

import numpy as np

from enkbs.arrays import Floats
from enkbs.assimilation.split import Split, Window
from enkbs.kernels.jit import inline, kernel
from enkbs.kernels.rows import fill
from enkbs.kernels.simd import padded
from enkbs.models.fields import Call, evaluate

_SCALES = np.repeat([1e-3, 0.3, 3.0, 1e2, 1e6], 4)


def nonlinear_equations(split: Split) -> list[str]:
    """The variables whose drift is not affine in the hidden ones.

    The drift is compared with its affine form at points of many sizes, all along the record.
    """
    model, hidden = split.model, len(split.hidden)
    generator = np.random.default_rng(0)
    nonlinear = np.zeros(len(model.variables), bool)
    rows = split.probes(128)
    for time, state in zip(split.time[rows], split.path(rows), strict=True):
        trials = _SCALES * generator.standard_normal((hidden, len(_SCALES)))
        states = np.repeat(state[:, None], 1 + hidden + len(_SCALES), axis=1)
        states[split.hidden] = np.hstack([np.zeros((hidden, 1)), np.eye(hidden), trials])
        offset, units, actual = np.split(
            model.drift.at(time, states, model.values), [1, 1 + hidden], 1
        )
        with np.errstate(all="ignore"):
            error = np.abs(actual - offset - (units - offset) @ trials)
            rounding = 1e-11 * (np.abs(offset) + (np.abs(units) + np.abs(offset)) @ np.abs(trials))
        nonlinear |= ~(error <= rounding).all(axis=1)
    return [name for name, bad in zip(model.variables, nonlinear, strict=True) if bad]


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
