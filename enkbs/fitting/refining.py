"""A localized likelihood is approximate, so the search's cheap filter gives way to a finer one.

How far the estimates move between the two says how far they may still be from the exact ones. That
joins their covariance.
"""

from contextlib import suppress

import numpy as np

from enkbs.base.arrays import Floats
from enkbs.errors import EnkbsError, listing, warn
from enkbs.fitting.annealing import extra_noise
from enkbs.fitting.error_bars import Ends
from enkbs.fitting.scoring import FisherScoring, Optimum, Point
from enkbs.fitting.space import Space
from enkbs.fitting.uncertainty import Uncertainty

_WITHIN, _ITERATIONS = 0.2, 6  # of a refit
_NOTICEABLE = 2.0  # a factor on a standard error
_SHARES = 1e-3 * 1.5 ** np.arange(12)  # of extra noise, as in annealing
_TOLERATED = 2.0  # in the log-likelihood


def refitted(optimiser: FisherScoring, space: Space, point: Point) -> Optimum:
    """Under the optimiser's likelihood, from the optimum of another."""
    start = optimiser.start(space, point.values, point.extra)
    return optimiser.maximise(space, start, _WITHIN, _ITERATIONS)


def widened(found: Uncertainty, moved: Floats) -> Uncertainty:
    return found._replace(covariance=found.covariance + np.outer(moved, moved))


def widened_ends(space: Space, ends: Ends, old: Floats, new: Floats, factors: Floats) -> Ends:
    """Moved with the estimates, and stretched about them."""
    lower, upper = ((new + factors * (end - old)).clip(space.low, space.high) for end in ends[:2])
    return ends._replace(lower=lower, upper=upper)


def error_factors(before: Uncertainty, after: Uncertainty) -> Floats:
    with np.errstate(all="ignore"):
        return np.asarray(np.nan_to_num(after.std_error / before.std_error, nan=1.0, posinf=1.0))


def warn_if_unsettled(names: list[str], factors: Floats) -> None:
    if unsettled := np.array(names)[factors > _NOTICEABLE].tolist():
        warn(
            f"The estimate of {listing(unsettled)} still moves with the members and the radius, "
            "which now makes up most of its error bar. More of both would narrow it."
        )


def tolerated_noise(optimiser: FisherScoring, space: Space, point: Point) -> Floats:
    """By variable, the most extra noise that the record allows, where that exceeds its own.

    With next to no noise a localized filter trusts itself too far, and its errors pass for terms.
    """
    problems = optimiser.likelihood.problems
    found = np.zeros_like(point.extra)
    unit, best = extra_noise(problems, 1.0), point.log_likelihood
    with suppress(EnkbsError):
        for share in _SHARES:
            extra = np.maximum(share * unit, point.extra)
            height = optimiser.start(space, point.values, extra).log_likelihood
            if height < best - _TOLERATED:
                break
            found, best = share * unit, max(best, height)
    own = problems[0].model.with_parameters(**space.named(point.values)).noise_sizes
    return np.where(found > own, found, 0.0)
