"""Allow for the bias that a parameter in each run puts on those that the runs share.

Each run's own parameters take up some of its errors, so maximum likelihood understates a shared
error or noise, however many runs there are (Neyman and Scott, 1948). The adjustment of Cox and Reid
(1987) removes that to first order. It subtracts from the log-likelihood half the log-determinant of
the information about the runs' own parameters.
"""

import numpy as np

from enkbs.base.arrays import Floats
from enkbs.errors import EnkbsError, listing, warn
from enkbs.fitting.scoring import FisherScoring, Point
from enkbs.fitting.search import Fit
from enkbs.fitting.space import Space
from enkbs.fitting.uncertainty import invert

_STEP = 0.3  # standard errors, of a difference
_NEWTON_STEPS = 3
_MATERIAL = 1.0  # standard errors


def with_adjusted_intervals(optimiser: FisherScoring, fit: Fit) -> Fit:
    """Widen each interval until it also holds the one around the adjusted estimates."""
    assert fit.ends
    space, top, errors = fit.space, fit.optimum.point, fit.uncertainty.std_error
    free = np.isfinite(errors) & ~fit.optimum.on_bound
    if not (fit.optimum.converged and (free & space.by_run).any() and (free & ~space.by_run).any()):
        return fit
    space = space.holding(~free)
    try:
        point, information = top, optimiser.differentiate(space, top).information
        before = np.sqrt(invert(information)[0].diagonal())
        for _ in range(_NEWTON_STEPS):
            point, information = _newton_step(optimiser, space, point)
    except EnkbsError:
        return fit
    factors = np.ones(len(errors))
    factors[free] = np.sqrt(invert(information)[0].diagonal()) / before
    lower, upper = (point.values + factors * (end - top.values) for end in fit.ends[:2])
    ends = fit.ends._replace(
        lower=np.fmin(fit.ends.lower, lower).clip(space.low),
        upper=np.fmax(fit.ends.upper, upper).clip(max=space.high),
    )
    is_biased = free & ~space.by_run & (np.abs(point.values - top.values) > _MATERIAL * errors)
    if changes := [
        f"{space.names[i]} would be {point.values[i]:.3g} instead of {top.values[i]:.3g}"
        for i in np.flatnonzero(is_biased)
    ]:
        warn(
            "The runs are short, so their own parameters bias the shared ones. Allowing for that, "
            f"{listing(changes)}. The intervals allow for it, but the estimates and their standard "
            "errors are those of maximum likelihood."
        )
    return fit._replace(ends=ends)


def _newton_step(optimiser: FisherScoring, space: Space, point: Point) -> tuple[Point, Floats]:
    """Move towards the adjusted optimum. Return the new point, and the information at the old."""
    own = space.holding(~space.by_run)
    derivatives = optimiser.differentiate(space, point)
    covariance = invert(derivatives.information)[0]
    is_own = space.by_run[space.leaders]
    volume = _half_log_determinant(derivatives.information[np.ix_(is_own, is_own)])
    gradient = derivatives.gradient.copy()
    for j in np.flatnonzero(~is_own):
        step = min(
            _STEP * np.sqrt(covariance[j, j]), space.reach(point.values)[1][space.leaders[j]]
        )
        moved = optimiser.start(space, point.values + step * space.directions[:, j], point.extra)
        other = _half_log_determinant(optimiser.differentiate(own, moved).information)
        gradient[j] -= (other - volume) / step
    shift = (space.directions @ covariance @ gradient).clip(*space.reach(point.values))
    return optimiser.start(space, point.values + shift, point.extra), derivatives.information


def _half_log_determinant(information: Floats) -> float:
    return float(np.linalg.slogdet(information)[1]) / 2
