"""The kernels that carry the paper's lagged passes back through a block of steps."""

import math

from enkbs.assimilation.algebra.gaussians import Gaussians
from enkbs.assimilation.algebra.passes import Block, Passes, merged, span, tabulate
from enkbs.assimilation.continuous.bucy.backward import Work, step_back
from enkbs.assimilation.continuous.bucy.forward import Tape
from enkbs.assimilation.continuous.bucy.solver import forget
from enkbs.assimilation.continuous.system import System
from enkbs.base.arrays import Floats, Integers
from enkbs.kernels.centring import centre
from enkbs.kernels.interrupts import Watch, interruptible
from enkbs.kernels.jit import kernel
from enkbs.kernels.rows import copy, products
from enkbs.models.fields import Call

# The state of an affine pass has two rows, and the second has three numbers.
_ANOMALIES, _NUMBERS = 0, 1
_PHI, _MEAN, _VARIANCE = 0, 1, 2


@interruptible
def walk_members(
    watch: Watch,
    passes: Passes,
    block: Block,
    table: Gaussians,
    cause_rows: Integers,
    drift: Call,
    system: System,
    tape: Tape,
    smoother: Floats,
    variance: Floats,
    work: Work,
    members: int,
) -> int:
    """Step every member, as any model allows. Return the point at which a pass diverged, or -1."""
    hidden = system.hidden
    forget(work.solver)
    for number in range(passes.lowest.size):
        top, starts = span(passes, number, block)
        if top < 0:
            continue
        for i in range(hidden.size):
            copy(work.state, hidden[i], tape.members[top] if starts else passes.state[number], i)
        for k in range(top, -1, -1):
            if watch.interrupted(work.state.size):
                return -1
            if not (starts and k == top) and not step_back(drift, system, tape, work, k):
                return k
            if merged(work.state, hidden, smoother[k], variance[k], passes.tolerance * members):
                passes.lowest[number] = block.start + k + 1
                break
            row = number * block.size + k
            tabulate(table, row, work.state, cause_rows, work.spare, work.mask, members)
        for i in range(hidden.size):
            copy(passes.state[number], i, work.state, hidden[i])
    return -1


@kernel
def walk_affine(
    passes: Passes,
    block: Block,
    table: Gaussians,
    factors: Floats,
    differences: Floats,
    anomalies: Floats,
    mask: Floats,
    members: int,
    cross: Floats,
) -> int:
    """Walk the passes of one hidden variable with an affine drift, without stepping any member.

    Pass n differs from the full smoother by Φ·D, where D is the members' difference at point n
    and Φ the product of the `factors` since. The state holds D's anomalies, and then Φ, D's
    mean and D's variance. The `anomalies` are the full smoother's.
    """
    scale = 2.0 / (members - 1)
    for number in range(passes.lowest.size):
        top, starts = span(passes, number, block)
        state = passes.state[number]
        numbers = state[_NUMBERS]
        if starts:
            numbers[_PHI] = 1.0
            moments = centre(state, _ANOMALIES, differences, top, mask, members)
            numbers[_MEAN], numbers[_VARIANCE] = moments
        products(cross, state, _ANOMALIES, anomalies, top + 1, scale)  # 2 cov(smoother, D)
        phi = numbers[_PHI]
        shift = numbers[_MEAN]
        scatter = numbers[_VARIANCE]
        for k in range(top, -1, -1):
            if not (starts and k == top):
                phi *= factors[k]
            variance = block.smoothed.covariance[k, 0, 0]
            if phi * phi * (shift * shift + scatter) < passes.tolerance * variance:
                passes.lowest[number] = block.start + k + 1
                break
            row = number * block.size + k
            table.mean[row, 0] = block.smoothed.mean[k, 0] + phi * shift
            table.covariance[row, 0, 0] = variance + phi * (cross[k] + phi * scatter)
        numbers[_PHI] = phi
        if not math.isfinite(phi * phi):
            return 0
    return -1
