"""The covariance and the 95% intervals of a fit."""

from typing import NamedTuple

import numpy as np

from enkbs.base.arrays import Flags, Floats
from enkbs.fitting.profiles import Profile
from enkbs.fitting.scoring import FisherScoring, Optimum, Point
from enkbs.fitting.space import Space
from enkbs.fitting.uncertainty import Z_95, Uncertainty, intervals, invert, uncertainty
from enkbs.fitting.weak_spreads import Mixture, mixture

_PRECISE, _WEAK = 0.25, 0.33  # limits on the relative standard error of a spread


class Ends(NamedTuple):
    """The ends of the 95% intervals, with flags that say how each was found."""

    lower: Floats
    upper: Floats
    profiled: Flags
    open: Flags  # whether its profile could not be followed to an end, so a bound stands there
    mixed: Flags  # whether it is a spread so uncertain that the others' errors allow for that


class ErrorBars(NamedTuple):
    uncertainty: Uncertainty
    ends: Ends
    higher: Point | None  # a point above the optimum; if there is one, the rest is unfinished


def error_bars(
    optimiser: FisherScoring, space: Space, optimum: Optimum, guess: Floats, spreads: Flags
) -> ErrorBars:
    top = optimum.point
    found = uncertainty(space, top.values, optimum.derivatives)
    lower, upper = intervals(space, top.values, found.std_error, spreads | space.has_log_prior)
    ends = Ends(lower, upper, *np.zeros((3, len(spreads)), bool))
    if not optimum.converged:
        return ErrorBars(found, ends, None)

    held = optimum.on_bound
    # A logarithm far below its guess is as good as on a bound: the likelihood is flat there.
    negligible = (
        (found.std_error > 2 * space.longest) & (top.values < guess - space.longest) & ~held
    )
    regular = np.isfinite(found.std_error) & ~held & ~negligible
    sizes = spreads & np.isinf(space.longest)
    # An uncertain spread grows as another parameter strays, so the profiles then need refits.
    straight = not (sizes & (held | ~(found.std_error < _PRECISE * np.abs(top.values)))).any()
    weak = sizes & (
        (held & (top.values < space.high)) | (regular & (found.std_error > _WEAK * top.values))
    )
    # To follow the profile of each run's own parameter would cost the square of the runs.
    shared = ~space.by_run
    weak &= np.isfinite(space.low) & shared
    # The shape of a localized likelihood is not worth the many runs that a profile takes.
    unlocalized = optimiser.likelihood.settings.radius is None
    for i in np.flatnonzero(shared).tolist():
        first_ends = {-1: lower[i], 1: upper[i]} if regular[i] and (unlocalized or weak[i]) else {}
        if held[i]:
            first_ends = _from_bound(space, top, i, guess[i], {-1: lower[i], 1: upper[i]})
        elif negligible[i]:
            first_ends = {1: (top.values[i] + guess[i]) / 2}
        for side, first in first_ends.items():
            profile = Profile(optimiser, space, top, i, _trend(optimum, i), first)
            end = profile.end(regular[i], straight)
            if end.higher:
                return ErrorBars(found, ends, end.higher)
            (upper if side > 0 else lower)[i] = end.value
            ends.profiled[i] |= end.profiled
            ends.open[i] |= not end.found
        if held[i]:
            (side,) = first_ends
            (lower if side > 0 else upper)[i] = (space.low if side > 0 else space.high)[i]
            found.covariance[i] = found.covariance[:, i] = 0.0
            found.covariance[i, i] = np.inf if ends.open[i] else ((upper - lower)[i] / Z_95) ** 2

    means, errors = regular & ~spreads, found.std_error
    weak &= ~ends.open & (top.values < upper) & np.isfinite(upper) & means.any()
    for i in np.flatnonzero(weak).tolist():
        if mixed := mixture(optimiser, space, top, i, upper[i], means, errors):
            _widen(found, ends, space, mixed)
            ends.mixed[i] = True
    return ErrorBars(found, ends, None)


def _widen(found: Uncertainty, ends: Ends, space: Space, mixed: Mixture) -> None:
    """Take the mixture's errors and intervals wherever they are wider."""
    with np.errstate(invalid="ignore"):
        factors = np.fmax(mixed.errors / found.std_error, 1.0)
    found.covariance[:] *= np.outer(factors, factors)
    ends.lower[:] = np.fmin(ends.lower, mixed.lower).clip(space.low)
    ends.upper[:] = np.fmax(ends.upper, mixed.upper).clip(max=space.high)


def _trend(optimum: Optimum, i: int) -> Floats:
    """Return how the free parameters move with parameter i along its profile, to first order."""
    information = optimum.derivatives.information
    free = ~optimum.on_bound
    free[i] = False
    trend = np.zeros(len(free))
    trend[free] = -invert(information[np.ix_(free, free)])[0] @ information[free, i]
    return trend


def _from_bound(
    space: Space, top: Point, i: int, guess: float, ends: dict[int, float]
) -> dict[int, float]:
    """Return the inward side and a first end, for which the information at a bound may not do."""
    value = top.values[i]
    side = 1 if value - space.low[i] <= space.high[i] - value else -1
    moved = abs(guess - value) > 1e-6 * abs(value)
    distance = min(abs(ends[side] - value), abs(guess - value) if moved else abs(value) + 1)
    return {side: value + side * distance}
