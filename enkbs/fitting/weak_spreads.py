"""Error bars that allow for a spread which the record hardly constrains.

The likeliest value of such a noise is too small, and often 0, since the other parameters take up
some of it. Their errors at that value are then far too small. So the fit is repeated along the
spread, and the results are mixed, each by its likelihood with the others integrated out. This is a
nested Laplace approximation, under the spread's prior or else a flat one.
"""

from typing import NamedTuple

import numpy as np

from enkbs.base.arrays import Flags, Floats
from enkbs.errors import EnkbsError
from enkbs.fitting.scoring import FisherScoring, Point
from enkbs.fitting.space import Space
from enkbs.fitting.uncertainty import invert

_SPACING = 1 / 3  # of the upper end of the spread's profile
_MAX_NODES = 16
_NEGLIGIBLE = 5.0  # in the logarithm of a weight
_MATTERS = 1.25  # a factor on another parameter's error
_TOLERANCE, _ITERATIONS = 0.02, 12  # of each refit


class Mixture(NamedTuple):
    """The arrays are by parameter, with NaN for one of which the mixture says nothing."""

    errors: Floats  # the root mean square distance from the estimate
    lower: Floats
    upper: Floats


class _Node(NamedTuple):
    point: Point
    errors: Floats
    log_weight: float


def mixture(
    optimiser: FisherScoring,
    space: Space,
    top: Point,
    i: int,
    end: float,
    means: Flags,
    errors: Floats,
) -> Mixture | None:
    """Integrate over spread i, whose interval ends at `end`, if that matters to the `means`."""
    from scipy.special import ndtr

    step = _SPACING * (end - space.low[i])
    nodes: list[_Node] = []
    try:
        if (_node(optimiser, space, top, i, end, means).errors < _MATTERS * errors)[means].all():
            return None
        for value in space.low[i] + step * (0.5 + np.arange(_MAX_NODES)):
            best = max((one.log_weight for one in nodes), default=-np.inf)
            if value > space.high[i] or (nodes and nodes[-1].log_weight < best - _NEGLIGIBLE):
                break
            nodes.append(
                _node(optimiser, space, nodes[-1].point if nodes else top, i, value, means)
            )
    except EnkbsError:
        if len(nodes) * step < end - space.low[i]:
            return None
    weights = np.array([one.log_weight for one in nodes])
    weights = np.exp(weights - weights.max())
    weights /= weights.sum()
    centres = np.array([one.point.values for one in nodes])
    widths = np.array([one.errors for one in nodes])
    widths[:, i] = step / 2
    found = Mixture(
        np.sqrt(weights @ ((centres - top.values) ** 2 + widths**2)),
        *np.full((2, len(means)), np.nan),
    )
    for j in np.flatnonzero(np.isfinite(found.errors)):
        trials = top.values[j] + found.errors[j] * np.linspace(-6, 6, 601)
        shares = ndtr((trials[:, None] - centres[:, j]) / widths[:, j]) @ weights
        # The spread's own interval reaches down to its bound or nearly, so all 5% lie above it.
        found.lower[j], found.upper[j] = np.interp(
            [0.025, 0.975] if j != i else [0.5, 0.95], shares, trials
        )
    return found


def _node(
    optimiser: FisherScoring, space: Space, near: Point, i: int, value: float, means: Flags
) -> _Node:
    values = near.values.copy()
    values[i] = value
    others = space.holding(np.arange(len(values)) == i)
    start = optimiser.attempt(space, values, near, follow=False)
    start = start or optimiser.start(space, values, near.extra)
    optimum = optimiser.maximise(others, start, _TOLERANCE, _ITERATIONS)
    kept = means[others.leaders]
    covariance = invert(optimum.derivatives.information[np.ix_(kept, kept)])[0]
    errors = np.full(len(values), np.nan)
    errors[means] = np.sqrt(covariance.diagonal())
    volume = np.linalg.slogdet(covariance)[1] / 2
    volume -= np.log(value) if space.has_log_prior[i] else 0.0  # the nodes are evenly spaced
    return _Node(optimum.point, errors, optimum.point.log_posterior + volume)
