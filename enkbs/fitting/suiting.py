"""A localized likelihood chooses its radius for the guess, so it must follow the search."""

from contextlib import suppress

from enkbs.errors import EnkbsError
from enkbs.fitting.scoring import FisherScoring, Point
from enkbs.fitting.space import Space

_ROUNDS = 12
_ITERATIONS = 4  # in each


def within(optimiser: FisherScoring, space: Space) -> Space:
    """As far as the likelihood's choices hold."""
    low, high = space.low.copy(), space.high.copy()
    for name, (least, most) in optimiser.likelihood.ranges().items():
        i = space.names.index(name)
        low[i], high[i] = max(low[i], least), min(high[i], most)
    return space._replace(low=low, high=high)


def suited_start(optimiser: FisherScoring, space: Space, point: Point, tolerance: float) -> Point:
    """Give the optimiser a likelihood that suits its own optimum, and return a point near that."""
    for _ in range(_ROUNDS):
        old = optimiser.likelihood
        optimiser.likelihood = old.suited_to(space.named(point.values))
        if optimiser.likelihood is not old and optimiser.budget > 1:
            with suppress(EnkbsError):
                start = optimiser.start(space, point.values, point.extra)
                most = min(_ITERATIONS, optimiser.budget - 1)
                point = optimiser.maximise(within(optimiser, space), start, tolerance, most).point
                continue
        optimiser.likelihood = old
        break
    return point
