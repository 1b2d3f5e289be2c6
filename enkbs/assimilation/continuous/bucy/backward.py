"""The kernel of the EnKBS: the paper's equation 8, in the steps of its equation 10.

Each member starts from the filter's at the last point (7). With all but the noise taken at k + 1,
and x_f and P_f the filter's member and covariance:

    x_k = x_{k+1} − τ f(x_{k+1}) − √τ Σ^½ B_k − τ Σ (C ∘ P_f)⁻¹ (x_{k+1} − x_f)      (10), (13)

B is the same draw of the noise as in the forward pass.
"""

import math
from typing import NamedTuple

import numpy as np

from enkbs.assimilation.algebra.localization import Pattern
from enkbs.assimilation.continuous.bucy.forward import Tape
from enkbs.assimilation.continuous.bucy.solver import Iteration, Solver, forget, plan, solve
from enkbs.assimilation.continuous.split import Split
from enkbs.assimilation.continuous.system import System, at_step, drift_at, on_diagonal
from enkbs.base.arrays import Floats
from enkbs.kernels.centring import centre
from enkbs.kernels.interrupts import Watch, interruptible
from enkbs.kernels.jit import inline, kernel
from enkbs.kernels.parts import part
from enkbs.kernels.rows import add, aligned, copy, fetch, member_mask, subtract
from enkbs.kernels.simd import Pack, fma, load, packs, padded, splat, store, total
from enkbs.models.fields import Call

_ITERATION = Iteration(tolerance=1e-12, cost=1500)


@part
class Work(NamedTuple):
    """The members being walked back and the scratch arrays, as (variable, padded member)."""

    state: Floats
    rate: Floats
    pull: Floats  # (C ∘ P_f)⁻¹ (x − x_f)
    spare: Floats
    mask: Floats
    solver: Solver

    def private(self) -> "Work":
        """Return a copy for another thread."""
        scratch = self.state, self.rate, self.pull, self.spare
        state, rate, pull, spare = (aligned(*array.shape) for array in scratch)
        return Work(state, rate, pull, spare, self.mask, self.solver.private())


def backward_work(split: Split, hidden_taper: Pattern, members: int) -> Work:
    size = len(split.model.variables)
    hidden = len(split.hidden)
    width = padded(members)
    state, rate, pull, spare = (aligned(n, width) for n in (size, size, hidden, hidden))
    solver = plan(hidden_taper, _ITERATION)
    return Work(state, rate, pull, spare, member_mask(members), solver)


@inline
def step_back(drift: Call, system: System, tape: Tape, work: Work, k: int) -> bool:
    """Move the hidden rows of the state from point k + 1 to point k; say if they are finite."""
    tau = system.time[k + 1] - system.time[k]
    sigma = at_step(system.hidden_covariance, k + 1)
    position = work.solver.position

    drift_at(drift, system, k + 1, work.state, work.rate)  # f
    for i in range(system.hidden.size):
        subtract(work.pull, position[i], work.state, system.hidden[i], tape.members[k + 1], i)
    solve(work.solver, tape.covariance, k + 1, work.pull)  # (C ∘ P_f)⁻¹ (x − x_f)
    squares = splat(0.0)
    for i in range(system.hidden.size):
        row = system.hidden[i]
        squares = squares + _euler_step_back(work, row, i, tau, sigma, tape.increments[k])  # (13)
    return math.isfinite(total(squares))


@inline
def _euler_step_back(
    work: Work, row: int, i: int, tau: float, sigma: Floats, increments: Floats
) -> Pack:
    """x ← x − noise − τ (f + Σ pull), for hidden variable i in this row. Return its squares."""
    position = work.solver.position
    if sigma.shape[1] > 1:
        for j in range(sigma.shape[1]):
            if j != i:
                add(work.rate, row, sigma[i, j], work.pull, position[j])
    variance = on_diagonal(sigma, i)
    place = position[i]
    squares = splat(0.0)
    for p in packs(work.state):
        rate = fma(variance, load(work.pull, place, p), load(work.rate, row, p))
        x = fma(-tau, rate, load(work.state, row, p) - load(increments, i, p))
        store(work.state, row, p, x)
        squares = fma(x, x, squares)
    return squares


@interruptible
def backward(
    watch: Watch, drift: Call, system: System, tape: Tape, work: Work, members: Floats
) -> int:
    """Take all the steps back, into `members`. Return the point that is not finite, or -1."""
    steps = system.time.size - 1
    forget(work.solver)
    for k in range(steps, -1, -1):
        fetch(tape.members, k - 1, members[0].size)
        fetch(tape.increments, k - 2, members[0].size)
        if watch.interrupted(work.state.size):
            break
        if k < steps and not step_back(drift, system, tape, work, k):
            return k
        for i in range(system.hidden.size):
            copy(members[k], i, work.state, system.hidden[i])
    return -1


@kernel
def measure(members: Floats, count: int, work: Work, mean: Floats, variance: Floats) -> None:
    """Write the ensemble mean and variance of `members`, which is (time, hidden, member)."""
    for k in range(members.shape[0]):
        for i in range(members.shape[1]):
            mean[k, i], variance[k, i] = centre(work.spare, 0, members[k], i, work.mask, count)


def contraction(system: System, tape: Tape, slopes: Floats) -> Floats:
    """Return ∂x_k/∂x_{k+1} at each step, for one hidden variable whose drift has these slopes."""
    with np.errstate(divide="ignore", invalid="ignore"):  # at a known start, which is not used
        rates = slopes + system.hidden_covariance[:, 0, 0] / tape.covariance[:, 0]
    return 1 - np.diff(system.time) * rates[1:]
