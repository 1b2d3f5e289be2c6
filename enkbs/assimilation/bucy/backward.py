"""The kernel of the EnKBS. For each member, with all but the noise taken at step k + 1:

    x_k = x_{k+1} − τ f(x_{k+1}) − √τ Σ^½ B_k − τ Σ (C ∘ P_f)⁻¹ (x_{k+1} − x_{f,k+1})

B is the very noise of the forward pass.
"""

import math
from typing import NamedTuple

import numpy as np

from enkbs.arrays import Floats
from enkbs.assimilation.bucy.forward import Tape
from enkbs.assimilation.localization import Pattern
from enkbs.assimilation.solver import Solver, forget, plan, solve
from enkbs.assimilation.split import Split, Window
from enkbs.kernels.jit import inline, kernel
from enkbs.kernels.rows import add, aligned, centre, copy, fill, member_mask
from enkbs.kernels.simd import fma, load, packs, padded, splat, store, total
from enkbs.models.fields import Call, evaluate


class Work(NamedTuple):
    """The members being walked back and the scratch arrays, as (variable, padded member)."""

    state: Floats
    rate: Floats
    pull: Floats
    spare: Floats
    mask: Floats
    solver: Solver

    def private(self) -> "Work":
        """A copy for another thread."""
        scratch = (
            aligned(*array.shape) for array in (self.state, self.rate, self.pull, self.spare)
        )
        state, rate, pull, spare = scratch
        return Work(state, rate, pull, spare, self.mask, self.solver.private())


def backward_work(split: Split, spread: Pattern, members: int) -> Work:
    size, hidden, width = len(split.model.variables), len(split.hidden), padded(members)
    state, rate, pull, spare = (aligned(n, width) for n in (size, size, hidden, hidden))
    return Work(state, rate, pull, spare, member_mask(members), plan(spread, width))


@inline
def step_back(drift: Call, window: Window, tape: Tape, work: Work, k: int) -> bool:
    """Move the hidden rows of the state from point k + 1 to point k; say if they are finite."""
    state, pull, position = work.state, work.pull, work.solver.position
    tau, filtered, kicks = window.time[k + 1] - window.time[k], tape.members[k + 1], tape.kicks[k]
    sigma = window.hidden_covariance[min(k + 1, len(window.hidden_covariance) - 1)]
    for j in range(window.observed.size):
        fill(state, window.observed[j], window.values[k + 1, j])
    evaluate(drift, window.time[k + 1], state, work.rate)

    for i in range(window.hidden.size):
        row, place = window.hidden[i], position[i]
        for p in packs(state):
            store(pull, place, p, load(state, row, p) - load(filtered, i, p))
    solve(work.solver, tape.covariance, k + 1, pull)

    squares = splat(0.0)
    for i in range(window.hidden.size):
        row, place, own = window.hidden[i], position[i], min(i, sigma.shape[1] - 1)
        for j in range(sigma.shape[1]):
            if j != own:
                add(work.rate, row, sigma[i, j], pull, position[j])
        variance = sigma[i, own]
        for p in packs(state):
            rate = fma(variance, load(pull, place, p), load(work.rate, row, p))
            moved = fma(-tau, rate, load(state, row, p) - load(kicks, i, p))
            store(state, row, p, moved)
            squares = fma(moved, moved, squares)
    return math.isfinite(total(squares))


@kernel
def backward(drift: Call, window: Window, tape: Tape, work: Work, members: Floats) -> int:
    """Walk the window back into `members`. Return the point that is not finite, or -1."""
    steps = window.time.size - 1
    forget(work.solver)
    for k in range(steps, -1, -1):
        if k < steps and not step_back(drift, window, tape, work, k):
            return k
        for i in range(window.hidden.size):
            copy(members[k], i, work.state, window.hidden[i])
    return -1


@kernel
def measure(members: Floats, count: int, work: Work, mean: Floats, variance: Floats) -> None:
    """The moments of (time, hidden, member)."""
    for k in range(members.shape[0]):
        for i in range(members.shape[1]):
            mean[k, i], variance[k, i] = centre(work.spare, 0, members[k], i, work.mask, count)


def contraction(window: Window, tape: Tape, slopes: Floats) -> Floats:
    """∂x_k/∂x_{k+1} at each step, for one hidden variable whose drift has these slopes."""
    with np.errstate(divide="ignore", invalid="ignore"):  # at a known start, which is not used
        rates = slopes + window.hidden_covariance[:, 0, 0] / tape.covariance[:, 0]
    return 1 - np.diff(window.time) * rates[1:]
