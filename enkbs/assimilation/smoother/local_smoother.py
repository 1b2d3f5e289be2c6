"""Go back with localization, by a recursion on the members.

With a the filter's members, and a⁺ the same after the update that follows them:

    x_k = a⁺_k + J (x_{k+1} − a_{k+1}),    J = (C ∘ cov(a⁺_k, a_{k+1})) (C ∘ cov(a_{k+1}))⁻¹

Inflation says nothing of the point before, so it counts as noise: a ridge on the diagonal.
"""

from typing import NamedTuple

import numpy as np

from enkbs.assimilation.algebra.gaussians import Gaussians, of_members
from enkbs.assimilation.algebra.localization import Pattern, lower_triangle
from enkbs.assimilation.algebra.passes import Block, Crossing, Passes, merged, span, tabulate
from enkbs.assimilation.algebra.solver import Iteration, Solver, forget, plan, solve
from enkbs.assimilation.algebra.tapered import add_times, covariances
from enkbs.assimilation.smoother.local import LocalRegression
from enkbs.base.arrays import Floats, Integers
from enkbs.kernels.centring import centre_all
from enkbs.kernels.interrupts import Watch, interruptible
from enkbs.kernels.jit import inline
from enkbs.kernels.parts import part
from enkbs.kernels.rows import aligned, copy, copy_all, fetch, member_mask, subtract
from enkbs.kernels.simd import padded

_ROUNDING = 1e-11  # of a variable's mean
_TOLERANCE = 1e-8
_ITERATIVE_COST = 18  # for each member


@part
class _Gains(NamedTuple):
    """It holds, by point, a, a⁺ and the entries of the two factors of the smoother gain J."""

    filtered: Floats
    updated: Floats
    cross: Floats  # on the entries of the taper
    covariance: Floats  # on those of its lower triangle


@part
class _Walker(NamedTuple):
    """Members on their way back."""

    members: int
    mask: Floats
    taper: Pattern  # with its columns where the solver has them
    solver: Solver
    state: Floats
    pull: Floats
    anomalies: Floats
    moments: Floats  # a row of means and one of variances

    @inline
    def centre(self, rows: Floats) -> None:
        means, variances = self.moments[0], self.moments[1]
        centre_all(self.anomalies, rows, len(rows), self.mask, self.members, means, variances)

    @inline
    def step_back(self, gains: _Gains, k: int) -> None:
        """Move the members from point k + 1 back to point k."""
        state, pull = self.state, self.pull
        fetch(gains.filtered, k, state.size)
        fetch(gains.updated, k - 1, state.size)
        for c in range(len(state)):
            subtract(pull, self.solver.position[c], state, c, gains.filtered[k + 1], c)
        solve(self.solver, gains.covariance, k + 1, pull)  # (C ∘ cov(a))⁻¹ (x − a)
        for c in range(len(state)):
            copy(state, c, gains.updated[k], c)  # a⁺, and then J (x − a)
            add_times(state, c, self.taper, gains.cross[k], c, pull)


class LocalSmoother:
    """It stands at the segment that it last went `back` through."""

    def __init__(self, count: int, taper: Pattern, most_points: int, with_members: bool) -> None:
        self.count = count
        self.taper = taper
        cost = _ITERATIVE_COST * padded(count)
        self.solver = plan(lower_triangle(taper), Iteration(_TOLERANCE, cost))
        self.placed = taper._replace(columns=self.solver.position[taper.columns])
        self.walker = self._walker(self.solver)
        self.started = False
        self.cross = np.zeros((most_points, len(taper.columns)))
        self.covariance = np.ones((most_points, len(self.solver.pattern.columns)))
        self.members = aligned(most_points if with_members else 0, *self.walker.state.shape)

    def restart(self) -> None:
        self.started = False

    def back(self, links: LocalRegression, filtered: Floats) -> None:
        if not self.started:
            self.walker.state[:] = filtered[-1]
            self.started = True
        self.gains = _Gains(filtered, links.updated, self.cross, self.covariance)
        self.mean, self.variance = np.empty((2, *filtered.shape[:2]))
        _find_gains(self.gains, self.taper, links.inflation, self.walker)
        _members_back(self.gains, self.walker, self.members, self.mean, self.variance)

    def representatives(self) -> Floats:
        return self.members[: len(self.mean), :, : self.count]

    def crossing(self, start: int, first: int, last: int, causes: Integers) -> Crossing:
        gains = _Gains(*(array[first : last + 1] for array in self.gains))
        members, variance = self.members[first:last], self.variance[first:last]
        rows = np.arange(members.shape[1], dtype=np.uint32)

        def walk(passes: Passes, block: Block, table: Gaussians) -> None:
            walker = self._walker(self.solver.private())
            _passes_back(passes, block, table, gains, walker, rows, members, variance)

        before = of_members(gains.filtered[:-1].take(causes, 1)[..., : self.count])
        after = of_members(members.take(causes, 1)[..., : self.count])
        block = Block(start + first, last - first, causes, after)
        return Crossing(block, before, (len(rows), members.shape[2]), walk)

    def _walker(self, solver: Solver) -> _Walker:
        size = len(solver.position)
        state, pull, anomalies = aligned(3, padded(size), padded(self.count))
        scratch = state[:size], pull[:size], anomalies, aligned(2, padded(size))
        return _Walker(self.count, member_mask(self.count), self.placed, solver, *scratch)


@interruptible
def _find_gains(
    watch: Watch, gains: _Gains, taper: Pattern, inflation: Floats, walker: _Walker
) -> None:
    lower = walker.solver.pattern
    now = walker.anomalies
    for k in range(1, len(gains.filtered)):
        walker.centre(gains.filtered[k])
        # A covariance needs only one of its two sides to be centred.
        covariances(gains.cross, k - 1, taper, gains.updated[k - 1], now, walker.members)
        covariances(gains.covariance, k, lower, now, now, walker.members)
        for c in range(len(walker.state)):
            diagonal = lower.starts[c + 1] - 1
            variance = gains.covariance[k, diagonal]
            floor = (_ROUNDING * walker.moments[0, c]) ** 2
            # A variable with no spread tells nothing, so any positive entry will do for it.
            gains.covariance[k, diagonal] = variance * inflation[k] + floor if variance > 0 else 1.0
        if watch.interrupted(now.size):
            return


@interruptible
def _members_back(
    watch: Watch, gains: _Gains, walker: _Walker, members: Floats, mean: Floats, variance: Floats
) -> None:
    """Walk back from the last point, into the moments and, given room, `members`."""
    forget(walker.solver)
    for k in range(len(mean) - 1, -1, -1):
        if k < len(mean) - 1:
            walker.step_back(gains, k)
        if len(members):
            copy_all(members[k], walker.state)
        walker.centre(walker.state)
        for c in range(mean.shape[1]):
            mean[k, c] = walker.moments[0, c]
            variance[k, c] = walker.moments[1, c]
        if watch.interrupted(walker.state.size):
            return


@interruptible
def _passes_back(
    watch: Watch,
    passes: Passes,
    block: Block,
    table: Gaussians,
    gains: _Gains,
    walker: _Walker,
    rows: Integers,
    smoother: Floats,
    variance: Floats,
) -> None:
    """Carry lagged passes through a block. Their state is the members, in all the `rows`."""
    state = walker.state
    forget(walker.solver)
    for number in range(passes.lowest.size):
        top, starts = span(passes, number, block)
        if top < 0:
            continue
        copy_all(state, gains.filtered[top] if starts else passes.state[number])
        for k in range(top, -1, -1):
            if not (starts and k == top):
                walker.step_back(gains, k)
            if merged(state, rows, smoother[k], variance[k], passes.tolerance * walker.members):
                passes.lowest[number] = block.start + k + 1
                break
            row = number * block.size + k
            tabulate(table, row, state, block.causes, walker.anomalies, walker.mask, walker.members)
            if watch.interrupted(state.size):
                return
        copy_all(passes.state[number], state)
