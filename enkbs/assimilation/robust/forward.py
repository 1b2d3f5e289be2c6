"""The filter's kernel: predict, update, and record what the smoother will regress.

It stands in for the paper's equation 9, and the regression for its equation 10.
"""

import math

from enkbs.assimilation.robust.predict import arrive, predict, take_apart
from enkbs.assimilation.robust.redraw import is_due, redraw
from enkbs.assimilation.robust.structures import (
    DRIFT_FAILED,
    Course,
    Dynamics,
    Options,
    Report,
    Sensors,
    Tape,
    Timeline,
    Work,
)
from enkbs.assimilation.robust.update import update
from enkbs.assimilation.robust.whitening import whiten
from enkbs.base.arrays import Floats
from enkbs.kernels.jit import inline, kernel
from enkbs.kernels.rows import add, copy, fill, products, recompose, scale
from enkbs.noise.splitmix import branch


@kernel
def forward(
    dynamics: Dynamics,
    sensors: Sensors,
    timeline: Timeline,
    options: Options,
    work: Work,
    report: Report,
    course: Course,
    tape: Tape,
    start: int,
    stop: int,
) -> int:
    """Go from point `start`, already updated, to point `stop`; or update point 0 if both are 0.

    Return the point that could not be reached, or -1.
    """
    control = work.control[0]
    dense = len(tape.root) > 0
    control.earlier = 0
    for k in range(start, stop + 1):
        if k > start and not predict(dynamics, sensors, timeline, options, work, report, course, k):
            return k
        if stop == 0:
            arrive(dynamics, timeline, options, work, 0)
        arrived = k > start or stop == 0
        if arrived and not update(dynamics, sensors, timeline, options, work, report, k):
            return k
        point = k - start
        if not _measure(options, work, tape, point):
            control.failure = DRIFT_FAILED
            return k

        control.random = branch(options.key, 2 * k)
        redrawing = k < stop and is_due(options, work, course, k)
        rank = 0
        if dense or redrawing:
            root = tape.root[point] if dense else work.root
            rank = _factorise(options, work, root)
            if dense:
                _regress(options, work, tape, point, rank)
            if redrawing:
                course.redrawn[k] = redraw(dynamics, options, work, root, rank, course.given)
        if dense:
            _carry_whitened(work, tape, point, rank)
        elif len(tape.earlier):
            _carry_members(options, work, tape, point)
    return -1


@inline
def _measure(options: Options, work: Work, tape: Tape, point: int) -> bool:
    take_apart(options, work)
    check = 0.0
    for i in range(work.memory.size):
        check += work.variance[i]
    tape.inflation[point] = work.control[0].inflation
    for c in range(options.carried.size):
        i = options.carried[c]
        tape.mean[point, c] = work.means[i]
        tape.variance[point, c] = work.variance[i]
        tape.withheld[point, c] = work.withheld[i]
        if len(tape.members):
            copy(tape.members[point], c, work.state, i)
    return math.isfinite(check)


@inline
def _factorise(options: Options, work: Work, root: Floats) -> int:
    """Find η, in the basis, such that the members are their mean + root·η. Return its size.

    The earlier rows follow in the basis, and are left as their residuals.
    """
    count = options.carried.size
    earlier = work.control[0].earlier
    for c in range(count):
        i = options.carried[c]
        copy(work.basis, c, work.anomalies, i)
        work.offsets[c] = work.means[i]
        work.squares[c] = work.variance[i]
        fill(root, c, 0.0)
    for a in range(earlier):
        copy(work.basis, count + a, work.anomalies, work.variance.size + a)
    rank = whiten(work, work.basis, count, count + earlier, options.members)
    for a in range(rank):
        if work.pivots[a] > a:
            copy(work.basis, a, work.basis, work.pivots[a])
        for c in range(work.pivots[a], count):
            root[c, a] = work.loadings[a, c]
    return rank


@inline
def _regress(options: Options, work: Work, tape: Tape, point: int, rank: int) -> None:
    """Record the regression of η of the point before, as updated since, on this point's."""
    first = work.variance.size
    count = options.carried.size
    residuals = work.basis[count:]
    # Inflation counts as noise: what it adds to this point's variance says nothing of the last.
    inflation = work.control[0].inflation
    explained = 1.0 / math.sqrt(inflation)
    unexplained = math.sqrt(1.0 - 1.0 / inflation)
    for a in range(work.control[0].earlier):
        tape.shift[point - 1, a] = work.means[first + a]
        for b in range(rank):
            tape.gain[point - 1, a, b] = explained * work.loadings[b, count + a]
        if unexplained > 0:
            scale(residuals, a, 1.0 - unexplained)
            add(residuals, a, unexplained, work.anomalies, first + a)
        products(work.shared, residuals, a, residuals, a + 1, 1.0 / (options.members - 1))
        for b in range(a + 1):
            covariance = work.shared[b] + work.detached_covariance[a, b]
            tape.scatter[point - 1, a, b] = tape.scatter[point - 1, b, a] = covariance
        if len(tape.earlier):
            copy(tape.earlier[point - 1], a, residuals, a)
            add(tape.earlier[point - 1], a, 1.0, work.detached, a)


@inline
def _carry_whitened(work: Work, tape: Tape, point: int, rank: int) -> None:
    """Take η along as the earlier rows.

    Until the next update has been seen, η is standard normal, and all residual.
    """
    first = work.variance.size
    for a in range(tape.shift.shape[1]):
        tape.shift[point, a] = 0.0
        fill(tape.gain[point], a, 0.0)
        fill(tape.scatter[point], a, 0.0)
        tape.scatter[point, a, a] = 1.0
        work.means[first + a] = 0.0
        fill(work.detached, a, 0.0)
        if a < rank:
            copy(work.anomalies, first + a, work.basis, a)
        else:
            fill(work.anomalies, first + a, 0.0)
        if len(tape.earlier):
            copy(tape.earlier[point], a, work.anomalies, first + a)
    work.control[0].earlier = rank


@inline
def _carry_members(options: Options, work: Work, tape: Tape, point: int) -> None:
    """Record the earlier rows as they were updated, and take these members along instead."""
    first = work.variance.size
    for c in range(options.carried.size):
        row = first + c
        if point > 0:
            recompose(
                tape.earlier[point - 1], c, work.means[row], work.anomalies, row, options.members
            )
        work.means[row] = work.means[options.carried[c]]
        copy(work.anomalies, row, work.anomalies, options.carried[c])
    work.control[0].earlier = options.carried.size
