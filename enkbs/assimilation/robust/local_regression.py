"""Regress, with localization: the smoother as a recursion on the members.

With a the filter's members, and a⁺ the same after the update that follows them:

    x_k = a⁺_k + J (x_{k+1} − a_{k+1}),    J = (C ∘ cov(a⁺_k, a_{k+1})) (C ∘ cov(a_{k+1}))⁻¹

Inflation says nothing of the point before, so it counts as noise: a ridge on the diagonal.
"""

from typing import NamedTuple

from enkbs.arrays import Floats, Integers
from enkbs.assimilation.gaussians import Gaussians
from enkbs.assimilation.localization import Pattern
from enkbs.assimilation.passes import Block, Passes, merged, span, tabulate
from enkbs.assimilation.robust.structures import Tape
from enkbs.assimilation.solver import Solver, forget, solve
from enkbs.assimilation.tapered import covariances
from enkbs.kernels.jit import inline, kernel
from enkbs.kernels.references import by_reference
from enkbs.kernels.rows import add, centre_exactly, copy, copy_all, subtract

_ROUNDING = 1e-11  # of a variable's mean


@by_reference
class Regression(NamedTuple):
    """The two factors of J by point, (point, entry)."""

    taper: Pattern
    cross: Floats  # C ∘ cov(a⁺_k, a_{k+1}), on the entries of the taper
    covariance: Floats  # C ∘ cov(a_k), on those of its lower triangle


@by_reference
class Scratch(NamedTuple):
    """Rows of members, one for each variable."""

    state: Floats
    pull: Floats
    spare: Floats
    mask: Floats
    solver: Solver


@kernel
def measure_covariances(
    tape: Tape, last: int, regression: Regression, scratch: Scratch, count: int
) -> None:
    lower = scratch.solver.pattern
    now = scratch.pull
    before = scratch.spare
    for k in range(1, last + 1):
        for c in range(len(now)):
            centre_exactly(now, c, tape.members[k], c, scratch.mask, count)
            centre_exactly(before, c, tape.earlier[k - 1], c, scratch.mask, count)
        covariances(regression.cross, k - 1, regression.taper, before, now, count)
        covariances(regression.covariance, k, lower, now, now, count)
        for c in range(len(now)):
            diagonal = lower.starts[c + 1] - 1
            variance = regression.covariance[k, diagonal]
            floor = (_ROUNDING * tape.mean[k, c]) ** 2
            # A variable with no spread tells nothing, so any positive entry will do for it.
            regression.covariance[k, diagonal] = (
                variance * tape.inflation[k] + floor if variance > 0 else 1.0
            )


@inline
def step_back(tape: Tape, regression: Regression, scratch: Scratch, k: int) -> None:
    """Move the state from point k + 1 to point k."""
    state = scratch.state
    pull = scratch.pull
    taper = regression.taper
    position = scratch.solver.position
    for c in range(len(state)):
        subtract(pull, position[c], state, c, tape.members[k + 1], c)
    solve(scratch.solver, regression.covariance, k + 1, pull)  # (C ∘ cov(a))⁻¹ (x − a)
    for c in range(len(state)):
        copy(state, c, tape.earlier[k], c)  # a⁺, and then J (x − a)
        for entry in range(taper.starts[c], taper.starts[c + 1]):
            add(state, c, regression.cross[k, entry], pull, position[taper.columns[entry]])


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
    """Walk the state back from point `last`, into `members` and their moments."""
    forget(scratch.solver)
    for k in range(last, -1, -1):
        if k < last:
            step_back(tape, regression, scratch, k)
        copy_all(members[k], scratch.state)
        for c in range(members.shape[1]):
            moments = centre_exactly(scratch.spare, 0, scratch.state, c, scratch.mask, count)
            mean[k, c], variance[k, c] = moments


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
