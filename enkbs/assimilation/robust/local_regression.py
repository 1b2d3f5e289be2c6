"""Regress, with localization: the smoother as a recursion on the members.

With a the filter's members, and a⁺ the same after the update that follows them:

    x_k = a⁺_k + J (x_{k+1} − a_{k+1}),    J = (C ∘ cov(a⁺_k, a_{k+1})) (C ∘ cov(a_{k+1}))⁻¹

Inflation says nothing of the point before, so it counts as noise: a ridge on the diagonal.
"""

from typing import NamedTuple

from enkbs.assimilation.algebra.gaussians import Gaussians
from enkbs.assimilation.algebra.localization import Pattern
from enkbs.assimilation.algebra.passes import Block, Passes, merged, span, tabulate
from enkbs.assimilation.algebra.solver import Solver, forget, solve
from enkbs.assimilation.algebra.tapered import add_times, covariances
from enkbs.assimilation.robust.structures import Tape
from enkbs.base.arrays import Floats, Integers
from enkbs.kernels.centring import centre_all
from enkbs.kernels.jit import inline, kernel
from enkbs.kernels.references import by_reference
from enkbs.kernels.rows import aligned, copy, copy_all, fetch, member_mask, subtract
from enkbs.kernels.simd import padded

_ROUNDING = 1e-11  # of a variable's mean


@by_reference
class Regression(NamedTuple):
    """The two factors of J by point, (point, entry)."""

    taper: Pattern
    placed: Pattern  # the same, with its columns where the solver has them
    cross: Floats  # C ∘ cov(a⁺_k, a_{k+1}), on the entries of the taper
    covariance: Floats  # C ∘ cov(a_k), on those of its lower triangle


@by_reference
class Scratch(NamedTuple):
    """Rows of members, one for each variable."""

    state: Floats
    pull: Floats
    spare: Floats
    mask: Floats
    moments: Floats  # a row of means and one of variances
    solver: Solver


def blank_scratch(size: int, members: int, solver: Solver) -> Scratch:
    state, pull, spare = aligned(3, padded(size), padded(members))
    moments = aligned(2, padded(size))
    return Scratch(state[:size], pull[:size], spare, member_mask(members), moments, solver)


@kernel
def measure_covariances(
    tape: Tape, last: int, regression: Regression, scratch: Scratch, count: int
) -> None:
    lower = scratch.solver.pattern
    now = scratch.pull
    for k in range(1, last + 1):
        _centre(scratch, now, tape.members[k], count)
        # A covariance needs only one of its two sides to be centred.
        covariances(regression.cross, k - 1, regression.taper, tape.earlier[k - 1], now, count)
        covariances(regression.covariance, k, lower, now, now, count)
        for c in range(len(scratch.state)):
            diagonal = lower.starts[c + 1] - 1
            variance = regression.covariance[k, diagonal]
            floor = (_ROUNDING * tape.mean[k, c]) ** 2
            # A variable with no spread tells nothing, so any positive entry will do for it.
            regression.covariance[k, diagonal] = (
                variance * tape.inflation[k] + floor if variance > 0 else 1.0
            )


@inline
def _centre(scratch: Scratch, anomalies: Floats, members: Floats, count: int) -> None:
    moments = scratch.moments
    centre_all(anomalies, members, len(members), scratch.mask, count, moments[0], moments[1])


@inline
def step_back(tape: Tape, regression: Regression, scratch: Scratch, k: int) -> None:
    """Move the state from point k + 1 to point k."""
    state = scratch.state
    pull = scratch.pull
    position = scratch.solver.position
    fetch(tape.members, k, state.size)
    fetch(tape.earlier, k - 1, state.size)
    for c in range(len(state)):
        subtract(pull, position[c], state, c, tape.members[k + 1], c)
    solve(scratch.solver, regression.covariance, k + 1, pull)  # (C ∘ cov(a))⁻¹ (x − a)
    for c in range(len(state)):
        copy(state, c, tape.earlier[k], c)  # a⁺, and then J (x − a)
        add_times(state, c, regression.placed, regression.cross[k], c, pull)


@kernel
def regress_locally(
    tape: Tape,
    last: int,
    regression: Regression,
    scratch: Scratch,
    count: int,
    members: Floats,
    mean: Floats,
    variance: Floats,
) -> None:
    """Walk the state back from point `last`, into its moments and, given room, `members`."""
    forget(scratch.solver)
    for k in range(last, -1, -1):
        if k < last:
            step_back(tape, regression, scratch, k)
        if len(members):
            copy_all(members[k], scratch.state)
        _centre(scratch, scratch.spare, scratch.state, count)
        for c in range(mean.shape[1]):
            mean[k, c] = scratch.moments[0, c]
            variance[k, c] = scratch.moments[1, c]


@kernel
def walk_locally(
    passes: Passes,
    block: Block,
    table: Gaussians,
    tape: Tape,
    regression: Regression,
    scratch: Scratch,
    count: int,
    rows: Integers,
    smoother: Floats,
    variance: Floats,
) -> None:
    """Carry lagged passes through a block. Their state is the members, in all the `rows`."""
    state = scratch.state
    forget(scratch.solver)
    for number in range(passes.lowest.size):
        top, starts = span(passes, number, block)
        if top < 0:
            continue
        copy_all(state, tape.members[top] if starts else passes.state[number])
        for k in range(top, -1, -1):
            if not (starts and k == top):
                step_back(tape, regression, scratch, k)
            if merged(state, rows, smoother[k], variance[k], passes.tolerance * count):
                passes.lowest[number] = block.start + k + 1
                break
            row = number * block.size + k
            tabulate(table, row, state, block.causes, scratch.spare, scratch.mask, count)
        copy_all(passes.state[number], state)
