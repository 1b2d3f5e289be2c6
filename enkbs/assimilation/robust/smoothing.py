"""The smoother: go back through the filter's tape, and replay what it could not keep."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from enkbs.assimilation.algebra.places import places_of
from enkbs.assimilation.results.checkpoints import require_same_members, segments
from enkbs.assimilation.robust.filter import Filter, FilterState, Tape
from enkbs.assimilation.smoother.dense_smoother import DenseSegment
from enkbs.assimilation.smoother.interface import Segment
from enkbs.assimilation.smoother.local_smoother import LocalSegment, LocalSmoother
from enkbs.base.arrays import Floats
from enkbs.base.options import option
from enkbs.errors import DivergenceError


class Smoothed(NamedTuple):
    start: int
    deferred: Floats  # the variance that the members lack
    segment: Segment


class Smoother:
    """It goes back through the tapes of a filter, with or without localization."""

    def __init__(self, filter: Filter, with_members: bool) -> None:
        self.problem, self.plan = problem, plan = filter.problem, filter.plan
        self.segment: Callable[..., Segment] = partial(DenseSegment, plan.members, with_members)
        if plan.localized:
            places = places_of(problem.model, plan.estimated, plan.settings)
            threads = plan.threads if plan.sites else 1  # named variables are too few to share out
            local = LocalSmoother(places, plan.members, threads)
            self.segment = partial(LocalSegment, local, with_members)

    def back(self, start: int, tape: Tape, later: Smoothed | None = None) -> Smoothed:
        """Go back through a tape whose first point is the time `start` of the record.

        Its last point is the first of the `later` segment. Without one, it starts from the filter.
        """
        segment = self.segment(tape.regression, tape.estimates, later and later.segment)
        if self.plan.localized:
            self._require_finite(start, segment.variance)
        return Smoothed(start, tape.estimates.deferred, segment)

    def _require_finite(self, start: int, variance: Floats) -> None:
        if not np.isfinite(variance).all():
            point, column = np.argwhere(~np.isfinite(variance))[-1]
            name = self.problem.model.row_name(self.plan.estimated[column])
            remedy = (
                "Try more members or a smaller radius; "
                f"{option('filter_only', True)} still gives the filter."
            )
            raise DivergenceError("smoother", float(self.problem.time[start + point]), name, remedy)


def tapes_back(
    filter: Filter,
    checkpoints: Sequence[FilterState],
    length: int,
    with_members: bool,
    kept: Callable[[int], Tape | None],
) -> Iterator[tuple[int, Tape]]:
    """Yield the start and the tape of each segment, from the last to the first.

    `kept` gives the tape from a point on, or None if the filter must be run again to get it.
    """
    steps = len(filter.problem.time) - 1
    cuts = segments(steps, length)
    blank = filter.blank_tape(cuts[0][1] + 1, with_members, smoothing=True)
    for number, (start, stop) in reversed(list(enumerate(cuts))):
        if (tape := kept(start)) is None:
            tape = blank
            filter.restore(checkpoints[number])
            filter.advance(start, stop, tape)
            replayed = filter.ensemble.state[:, : filter.ensemble.members]
            require_same_members(replayed, checkpoints[number + 1].members)
        yield start, tape.between(0, stop - start)
