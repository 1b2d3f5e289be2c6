"""Go back with localization, by a regression among the members in each of many small patches.

Let a be the filter's members, and a⁺ the same after the update that follows them. Let A and B be
the anomalies of a_{k+1} and of a⁺_k. The smoother's members x then go back as

    x_k = a⁺_k + b (x_{k+1} − a_{k+1}) + R T,    R = B − b A,    T = (SᵀS + ridge)⁻¹ SᵀD

Each variable is first regressed on its own later value. The slope b is damped by the squared
correlation, so it carries what persists, which the ridge would erode over many short steps. What
is left, R, is regressed on the variables of a patch: S and D are their A and x_{k+1} − a_{k+1},
standardised and weighted by the root of a taper. Each variable takes T linearly between the patches
around it. So the cost does not grow with the radius, and no matrix is larger than members².

Unlike the exact gain, such local gains can amplify patterns in which the model has no noise. So if
a share θ < 1 of a variable's change x_k − a⁺_k would minimise its members' spread, which the exact
smoother never allows, R T is multiplied by θ. The first regression is then only limited to the
spread of a⁺_k, so that a constant still takes the same value at all times.
"""

from functools import partial
from itertools import pairwise
from typing import NamedTuple, Self

import numpy as np

from enkbs.assimilation.algebra.gaussians import Gaussians, of_members
from enkbs.assimilation.algebra.passes import Block, Crossing, Passes, merged, span, tabulate
from enkbs.assimilation.algebra.places import Places
from enkbs.assimilation.cycle import Estimates
from enkbs.assimilation.smoother.cover import cover
from enkbs.assimilation.smoother.local import LocalRegression
from enkbs.assimilation.smoother.patch import StepBack, blank_patches
from enkbs.base.arrays import Floats, Integers
from enkbs.kernels.centring import centre_exactly
from enkbs.kernels.interfaces import linked
from enkbs.kernels.interrupts import Watch, interruptible_algebra, thread_map
from enkbs.kernels.jit import inline, kernel
from enkbs.kernels.parts import part
from enkbs.kernels.rows import aligned, copy_all, member_mask
from enkbs.kernels.simd import padded


@part
class _Walker(NamedTuple):
    """It takes members back through a stretch of the filter's tape."""

    step: StepBack
    patches: int  # how many of them a step regresses
    filtered: Floats  # by point, a
    updated: Floats  # by point, a⁺
    members: int
    mask: Floats

    @inline
    def step_back(self, watch: Watch, state: Floats, k: int) -> bool:
        """Move the members from point k + 1 to point k. Return False if the user interrupted."""
        self.step.begin(state, self.updated[k], self.filtered[k + 1])
        done = self.step.regress(watch, state, 0, self.patches)
        self.step.finish(state, self.updated[k])
        return done


class LocalSmoother:
    """It holds the patches, and the room in which the threads regress them."""

    def __init__(self, places: Places, count: int, threads: int) -> None:
        self.count, self.rows = count, len(places.scale)
        self.cover = cover(places, count)
        self.patches = len(self.cover.targets.starts) - 1
        self.steps = self.blank_steps(threads)

    def blank_steps(self, threads: int) -> list[StepBack]:
        parts = blank_patches(self.cover, self.rows, self.count, threads)
        return [linked(one, StepBack) for one in parts]

    def step_in_threads(self, state: Floats, walker: _Walker, k: int) -> None:
        """Each row is added to in the order of the patches, whatever the number of threads."""
        _begin(self.steps[0], state, walker.updated[k], walker.filtered[k + 1])
        with thread_map(len(self.steps)) as each:
            for edges in self.cover.rounds:
                shares = edges[np.linspace(0, len(edges) - 1, len(self.steps) + 1).astype(int)]
                list(each(partial(_regress, state), self.steps, pairwise(shares.tolist())))
        _finish(self.steps[0], state, walker.updated[k])


class LocalSegment:
    """It is the smoother over the points of a tape, given the `later` segment that follows it."""

    def __init__(
        self,
        smoother: LocalSmoother,
        with_members: bool,
        regression: LocalRegression,
        filtered: Estimates,
        later: Self | None,
    ) -> None:
        self.smoother, self.count = smoother, smoother.count
        points, rows, width = filtered.members.shape
        self.walker = _Walker(
            smoother.steps[0],
            smoother.patches,
            filtered.members,
            regression.updated,
            self.count,
            member_mask(self.count),
        )
        self.state: Floats = aligned(rows, width, make=np.empty)
        self.state[:] = later.state if later else filtered.members[-1]
        self.mean, self.variance = np.empty((2, points, rows))
        self.members = aligned(points if with_members else 0, rows, width, make=np.empty)
        found = self.members, self.mean, self.variance
        walk = partial(_members_back, self.walker, self.state, aligned(1, width), *found)
        if len(smoother.steps) == 1:
            walk(points - 1, 0)
            return
        for k in reversed(range(points)):
            if k < points - 1:
                smoother.step_in_threads(self.state, self.walker, k)
            walk(k, k)

    def representatives(self) -> Floats:
        return self.members[..., : self.count]

    def crossing(self, start: int, first: int, last: int, causes: Integers) -> Crossing:
        points = slice(first, last + 1)
        filtered = self.walker.filtered[points]
        walker = self.walker._replace(filtered=filtered, updated=self.walker.updated[points])
        members, variance = self.members[first:last], self.variance[first:last]
        rows = np.arange(members.shape[1], dtype=np.uint32)

        def walk(passes: Passes, block: Block, table: Gaussians) -> None:
            own = walker._replace(step=self.smoother.blank_steps(1)[0])
            spare = aligned(len(causes), padded(self.count))
            _passes_back(passes, block, table, own, rows, members, variance, spare)

        before = of_members(filtered[:-1].take(causes, 1)[..., : self.count])
        after = of_members(members.take(causes, 1)[..., : self.count])
        block = Block(start + first, last - first, causes, after)
        return Crossing(block, before, (len(rows), members.shape[2]), walk)


@kernel
def _begin(step: StepBack, state: Floats, updated: Floats, following: Floats) -> None:
    step.begin(state, updated, following)


@kernel
def _finish(step: StepBack, state: Floats, updated: Floats) -> None:
    step.finish(state, updated)


@interruptible_algebra
def _regress(watch: Watch, state: Floats, step: StepBack, patches: tuple[int, int]) -> None:
    step.regress(watch, state, patches[0], patches[1])


@interruptible_algebra
def _members_back(
    watch: Watch,
    walker: _Walker,
    state: Floats,
    spare: Floats,
    members: Floats,
    mean: Floats,
    variance: Floats,
    last: int,
    first: int,
) -> None:
    """Take the state from the last point to the first, into the moments and any `members`."""
    for k in range(last, first - 1, -1):
        if k < last and not walker.step_back(watch, state, k):
            return
        if len(members):
            copy_all(members[k], state)
        for c in range(len(state)):
            moments = centre_exactly(spare, 0, state, c, walker.mask, walker.members)
            mean[k, c], variance[k, c] = moments


@interruptible_algebra
def _passes_back(
    watch: Watch,
    passes: Passes,
    block: Block,
    table: Gaussians,
    walker: _Walker,
    rows: Integers,
    smoother: Floats,
    variance: Floats,
    spare: Floats,
) -> None:
    """Carry lagged passes through a block. Their state is the members, in all the `rows`."""
    for number in range(passes.lowest.size):
        top, starts = span(passes, number, block)
        state = passes.state[number]
        for k in range(top, -1, -1):
            if starts and k == top:
                copy_all(state, walker.filtered[top])
            elif not walker.step_back(watch, state, k):
                return
            if merged(state, rows, smoother[k], variance[k], passes.tolerance * walker.members):
                passes.lowest[number] = block.start + k + 1
                break
            row = number * block.size + k
            tabulate(table, row, state, block.causes, spare, walker.mask, walker.members)
