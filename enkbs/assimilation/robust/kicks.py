"""One step's noise.

With members enough, the normals are whitened: made uncorrelated with the members and with each
other, and of variance exactly 1. A linear model's mean and covariance then have no sampling error.

With fewer, a chance correlation between an exactly observed variable's noise and the hidden ones
would pass for information, at every step. So that noise is withheld shortly before the variable's
next value, and the update counts it as the error of that value, as the paper's gain does.
"""

import math

from enkbs.assimilation.robust.structures import Dynamics, Options, Work
from enkbs.assimilation.robust.whitening import centre_rows, project_out, whiten
from enkbs.base.arrays import Floats
from enkbs.kernels.centring import centre_exactly
from enkbs.kernels.jit import inline, routine
from enkbs.kernels.rows import add, add_product, copy, dot, fill, repad
from enkbs.models.fields import evaluate
from enkbs.noise.splitmix import draw


@routine
def read_noise(dynamics: Dynamics, work: Work, members: int, weight: float) -> None:
    """Set `amplitude` and `intensity` of a noise that varies; its change by `weight` is misread.

    A member for which it is not defined, as with the root of a negative count, gets none.
    """
    amplitude = work.amplitude
    size, columns = dynamics.root.shape
    evaluate(dynamics.noise, work.control[0].time, work.state, amplitude)
    for i in range(size):
        squares = 0.0
        own = i * columns + min(i, columns - 1)
        for row in range(i * columns, (i + 1) * columns):
            for member in range(amplitude.shape[1]):
                if math.isnan(amplitude[row, member]):
                    amplitude[row, member] = 0.0
                if row == own and dynamics.extra[i] > 0 and not dynamics.positive[i]:
                    amplitude[row, member] = math.hypot(amplitude[row, member], dynamics.extra[i])
                squares += work.mask[0, member] * amplitude[row, member] ** 2
        work.misread[i] += weight * abs(squares / members - work.intensity[i])
        work.intensity[i] = squares / members


@inline
def kick(dynamics: Dynamics, options: Options, work: Work, step: float) -> None:
    """x ← x + √step · noise(x) · ξ"""
    size, columns = dynamics.root.shape
    # In the basis, the normals follow the variables that they are whitened against.
    first = size if options.whiten else 0
    for i in range(first):
        copy(work.basis, i, work.state, i)
    stop = first
    for source in range(columns if columns > 1 else dynamics.noisy.size):
        if columns > 1 or _is_drawn(options, work, dynamics.noisy[source]):
            draw_normals(options, work, work.basis, stop)
            stop += 1
    if options.whiten or options.centred_noise:
        centre_rows(work, work.basis, stop, options.members)
    if options.whiten:
        whiten(work, work.basis, stop, stop, options.members)
        for row in range(first, stop if work.control[0].kicked else first):
            _detach(options, work, row)

    row = first
    for i in dynamics.noisy:
        if _is_drawn(options, work, i):
            _add_noise(dynamics, options, work, i, row, math.sqrt(step))
            row += columns == 1
        elif not work.following[i]:
            work.withheld[i] += step * work.intensity[i]
    work.control[0].kicked = 1


@inline
def _is_drawn(options: Options, work: Work, i: int) -> bool:
    return not work.following[i] and work.due[i] - work.control[0].time > options.horizon


@routine
def draw_normals(options: Options, work: Work, rows: Floats, i: int) -> None:
    """Into rows[i]. Opposite pairs have no skew, which is most of a small ensemble's error."""
    control = work.control[0]
    count = options.members // 2 if options.mirrored else options.members
    control.random = draw(rows, i, count, control.random)
    for member in range(count, options.members):
        rows[i, member] = -rows[i, member - count]


@inline
def _detach(options: Options, work: Work, row: int) -> None:
    """Set aside what the earlier rows share with these normals. It can only be chance.

    Until an interval's first kick, those rows are the members over again, so they share nothing.
    """
    first = work.variance.size
    shared = work.shared
    for a in range(work.control[0].earlier):
        shared[a] = dot(work.anomalies, first + a, work.basis, row) * (1.0 / (options.members - 1))
        add(work.anomalies, first + a, -shared[a], work.basis, row)
        add(work.detached, a, shared[a], work.basis, row)
        for b in range(a + 1):
            work.detached_covariance[a, b] += shared[a] * shared[b]


@inline
def reattach(options: Options, work: Work) -> None:
    """Undo that, before an interval is crossed."""
    work.control[0].kicked = 0
    for a in range(work.control[0].earlier if options.whiten else 0):
        add(work.anomalies, work.variance.size + a, 1.0, work.detached, a)
        fill(work.detached, a, 0.0)
        for b in range(a + 1):
            work.detached_covariance[a, b] = 0.0


@inline
def _add_noise(
    dynamics: Dynamics, options: Options, work: Work, i: int, first: int, root_step: float
) -> None:
    """Kick variable i, by the normals that start at row `first` of the basis."""
    columns = dynamics.root.shape[1]
    if dynamics.noise.address:
        factor = _varying_noise(dynamics, options, work, i, first)
        add(work.state, i, factor * root_step, work.spare, 0)
    else:
        for j in range(columns):
            add(work.state, i, dynamics.root[i, j] * root_step, work.basis, first + j)
    if dynamics.positive[i] and dynamics.extra[i] > 0:
        normals = work.basis[first + min(i, columns - 1)]
        for member in range(options.members):
            work.state[i, member] *= math.exp(dynamics.extra[i] * root_step * normals[member])
    repad(work.state, i, options.members)


@inline
def _varying_noise(dynamics: Dynamics, options: Options, work: Work, i: int, first: int) -> float:
    """Leave the noise of variable i in `spare`, but for the factor that is returned."""
    spare = work.spare
    size, columns = dynamics.root.shape
    fill(spare, 0, 0.0)
    for j in range(columns):
        add_product(spare, 0, work.amplitude, i * columns + j, work.basis, first + j)
    if not options.whiten:
        return 1.0
    # Amplitudes that differ by member have undone the whitening.
    centre_exactly(spare, 0, spare, 0, work.mask, options.members)
    project_out(spare, 0, work.basis, size, options.members)
    variance = dot(spare, 0, spare, 0) / (options.members - 1)
    return math.sqrt(work.intensity[i] / variance) if variance > 0 else 0.0
