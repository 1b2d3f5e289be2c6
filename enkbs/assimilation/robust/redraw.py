"""Draw the members afresh after an update, with the same mean and covariance.

An update shrinks all anomalies alike, so it never calls back a member that a nonlinear drift has
led astray. In time that one member holds all the variance.
"""

import math

from enkbs.assimilation.robust.kicks import draw_normals
from enkbs.assimilation.robust.structures import Course, Dynamics, Options, Work
from enkbs.assimilation.robust.whitening import centre_rows, whiten
from enkbs.base.arrays import Floats
from enkbs.kernels.jit import inline
from enkbs.kernels.rows import combine, copy, copy_all, recompose

_NARROWED = 0.3  # a redraw is due once the shares of variance removed add up to this


@inline
def is_due(options: Options, work: Work, course: Course, k: int) -> bool:
    if course.given:
        return bool(course.redrawn[k])
    if options.mirrored:
        return k == 0 or work.control[0].narrowed > 0
    return not options.localized and work.control[0].narrowed > _NARROWED


@inline
def redraw(
    dynamics: Dynamics, options: Options, work: Work, root: Floats, rank: int, forced: bool
) -> bool:
    """Replace the members and their η, unless one would go where none had been. Say which."""
    work.control[0].narrowed = 0.0
    fresh = work.fresh
    for a in range(rank):
        draw_normals(options, work, fresh, a)
    centre_rows(work, fresh, rank, options.members)
    whiten(work, fresh, rank, rank, options.members)
    copy_all(work.stage, work.state)
    for c in range(options.carried.size):
        i = options.carried[c]
        combine(work.spare, 0, root[c], fresh, min(c + 1, rank))
        recompose(work.stage, i, work.means[i], work.spare, 0, options.members)
        low, high = dynamics.limits[0, i], dynamics.limits[1, i]
        if not forced and _trespasses(work.stage[i], work.state[i], low, high):
            return False
    copy_all(work.state, work.stage)
    for a in range(rank):
        copy(work.basis, a, fresh, a)
    return True


@inline
def _trespasses(new: Floats, old: Floats, low: float, high: float) -> bool:
    """Whether a new member is out of bounds, or not positive where all the old ones were."""
    least_new = least_old = math.inf
    most_new = -math.inf
    for member in range(new.size):
        least_new = min(least_new, new[member])
        least_old = min(least_old, old[member])
        most_new = max(most_new, new[member])
    return least_new < low or most_new > high or least_new <= 0 < least_old
