"""The causal influence ranges on a grid: those of `ranges.py`, for each point's own value.

The smoother that ends at time n gives p(k | n). All these lagged smoothers go back together, one
time at a time, and each is dropped once it has merged with the full one.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from enkbs.assimilation.estimator import Filtered
from enkbs.assimilation.results.recording import Output
from enkbs.assimilation.robust.estimator import Robust
from enkbs.assimilation.robust.smoothing import Smoothed
from enkbs.base.arrays import Floats, Integers
from enkbs.causality.ranges import BACKWARD_FLOOR, FORWARD_FLOOR, as_range, origin_of, quadrature

_MERGED = 1e-7  # the largest relative entropy of any point, against the full smoother
_PER_DOUBLING = 16  # lagged smoothers in the forward range, for each doubling of the lag


class _Lagged(NamedTuple):
    """It holds p(k | n) of the causes at one time k. Beyond its last n, that is p(k | K)."""

    point: int
    ends: Integers  # the n, in ascending order from k
    moments: Floats  # (mean or variance, n, row)
    full: Floats  # (mean or variance, row)


def entropy_parts(p: Floats, q: Floats) -> Floats:
    """Return the signal and the dispersion of KL(p ‖ q), from means and variances.

    Both are 0 where q has no variance. Where p alone has none, the dispersion is NaN.
    """
    with np.errstate(all="ignore"):
        ratio = np.where(p[1] > 0, p[1] / q[1], np.nan)
        parts = (p[0] - q[0]) ** 2 / (2 * q[1]), (ratio - 1 - np.log(ratio)) / 2
    return np.where(q[1] > 0, parts, 0.0)


def range_maps(
    estimator: Robust, filtered: Filtered, causes: Sequence[str], backward: bool, output: Output
) -> dict[str, Floats]:
    """Return `cir` and, if asked, `backward_cir`, as (kept time, row of the causes)."""
    layout, model = estimator.layout, estimator.layout.problem.model
    fields = [layout.variables.index(name) for name in causes]
    rows = np.arange(layout.size).reshape(-1, model.points)[fields].ravel()
    sweeps = 3 if backward else 1

    def sweep(number: int, is_needed: Callable[[int, int], bool]) -> Iterator[_Lagged]:
        for lagged in _lagged(estimator, filtered, rows, is_needed):
            output.report((number + 1 - lagged.point / layout.steps) / sweeps)
            yield lagged

    forward = np.zeros((len(layout.time[:: output.thin]), len(rows)))
    weights = quadrature(layout.time)
    for lagged in sweep(0, _is_in_forward_range):
        if lagged.point % output.thin == 0:
            forward[lagged.point // output.thin] = _forward_range(lagged, weights)
    if not backward:
        return {"cir": forward}

    origin = origin_of(model, causes)
    baseline, total, peak = np.zeros((3, len(layout.time), len(rows)))
    for lagged in sweep(1, lambda k, n: True):
        if lagged.point == origin:
            baseline[lagged.ends[1:]] = _news(lagged)
    steps = np.diff(layout.time)
    for lagged in sweep(2, lambda k, n: True):
        if lagged.point >= origin:
            ends = lagged.ends[1:]
            excess = np.abs(_news(lagged) - baseline[ends])
            total[ends] += excess * steps[lagged.point]
            peak[ends] = np.maximum(peak[ends], excess)
    return {"cir": forward, "backward_cir": as_range(total, peak, BACKWARD_FLOOR)[:: output.thin]}


def _is_in_forward_range(k: int, n: int) -> bool:
    """Long lags are thinned, so that the cost grows only with the logarithm of the memory."""
    doublings = max((n - k) // _PER_DOUBLING, 1).bit_length() - 1
    return n % 2**doublings == 0


def _forward_range(lagged: _Lagged, weights: Floats) -> Floats:
    """The integrand is linear between the lagged smoothers that were kept."""
    k, ends = lagged.point, lagged.ends
    entropies = entropy_parts(lagged.full[:, None], lagged.moments).sum(axis=0)
    own = np.append(weights[2, k], weights[k % 2, k + 1 : ends[-1] + 1])
    place = np.interp(np.arange(k, ends[-1] + 1), ends, np.arange(len(ends)))
    shares = (1 - np.abs(place - np.arange(len(ends))[:, None])).clip(0)
    return as_range(shares @ own @ entropies, entropies.max(axis=0), FORWARD_FLOOR)


def _news(lagged: _Lagged) -> Floats:
    """Return KL(p(k | n) ‖ p(k | n − 1)) for each n but the first."""
    return np.asarray(entropy_parts(lagged.moments[:, 1:], lagged.moments[:, :-1]).sum(axis=0))


def _lagged(
    estimator: Robust, filtered: Filtered, rows: Integers, is_needed: Callable[[int, int], bool]
) -> Iterator[_Lagged]:
    """Go back from the last time but one."""
    smoother, tapes = estimator.replay(filtered, with_members=False)
    last = estimator.layout.steps
    full = None
    live: dict[int, Smoothed | None] = {last: None}  # by n; None starts from the filter at n
    for start, tape in tapes:
        for point in reversed(range(len(tape.estimates.mean) - 1)):
            k, step = start + point, tape.between(point, point + 1)
            full = smoother.back(k, step, full)
            found = {
                n: full if n == last else smoother.back(k, step, later)
                for n, later in live.items()
                if is_needed(k, n) or n == max(live)
            }
            ends, filter = sorted(found), step.estimates
            moments = np.stack(
                [
                    (filter.mean[0], filter.variance[0] + filter.deferred[0]),
                    *(_moments(found[n]) for n in ends),
                ],
                axis=1,
            )
            own = _moments(full)
            yield _Lagged(k, np.array([k, *ends]), moments[..., rows], own[:, rows])
            # One smoother that has merged is kept, for the integrand to end on.
            entropies = entropy_parts(own[:, None], moments[:, 1:]).sum(axis=0)
            apart = np.flatnonzero((entropies > _MERGED).any(axis=1))
            live = {n: found[n] for n in ends[: apart.max(initial=-1) + 2]} | {k: None}


def _moments(smoothed: Smoothed) -> Floats:
    segment = smoothed.segment
    return np.array([segment.mean[0], segment.variance[0] + smoothed.deferred[0]])
