"""The smoother: go back through the filter's tape, and replay what it could not keep."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from enkbs.assimilation.algebra.localization import taper
from enkbs.assimilation.algebra.solver import warn_if_doubtful
from enkbs.assimilation.results.checkpoints import require_same_members, segments
from enkbs.assimilation.robust.filter import Filter, FilterState, Tape
from enkbs.assimilation.smoother.dense import DenseRegression
from enkbs.assimilation.smoother.dense_smoother import DenseSmoother
from enkbs.assimilation.smoother.interface import Segment
from enkbs.assimilation.smoother.local import LocalRegression
from enkbs.assimilation.smoother.local_smoother import LocalSmoother
from enkbs.assimilation.smoother.patch_smoother import PatchSmoother
from enkbs.base.arrays import Floats
from enkbs.base.options import option
from enkbs.errors import DivergenceError


class Smoothed(NamedTuple):
    start: int
    deferred: Floats  # the variance that the members lack
    segment: Segment


class Smoother:
    """It is the smoother that the filter's plan names, for tapes of up to so many points."""

    def __init__(self, filter: Filter, points: int, with_members: bool) -> None:
        self.problem, self.plan = problem, plan = filter.problem, filter.plan
        self.kind: DenseSmoother | LocalSmoother | PatchSmoother
        if plan.smoother == "global":
            self.kind = DenseSmoother(plan.members, with_members)
        elif plan.smoother == "tapered":
            pattern = taper(problem.model, plan.estimated, plan.estimated, plan.settings.one_radius)
            self.kind = LocalSmoother(plan.members, pattern, points, with_members)
        else:
            assert problem.model.grid and plan.sites and plan.sites.scales
            given = problem.model.grid, plan.sites.scales, with_members, plan.threads
            self.kind = PatchSmoother(plan.members, *given)

    def restart(self) -> None:
        """Forget the later times, so that the next tape is smoothed from its own end."""
        self.kind.restart()

    def back(self, start: int, tape: Tape) -> Smoothed:
        """Go back through a tape whose first point is the time `start` of the record."""
        estimates, regression = tape
        if isinstance(self.kind, DenseSmoother):
            assert isinstance(regression, DenseRegression)
            self.kind.back(regression.links, estimates.mean)
        else:
            assert isinstance(regression, LocalRegression)
            self.kind.back(regression, estimates.members)
            self._require_finite(start)
        return Smoothed(start, estimates.deferred, self.kind)

    def warn_if_doubtful(self, steps: int) -> None:
        if isinstance(self.kind, LocalSmoother):
            warn_if_doubtful(self.kind.solver, steps)

    def _require_finite(self, start: int) -> None:
        if not np.isfinite(self.kind.variance).all():
            point, column = np.argwhere(~np.isfinite(self.kind.variance))[-1]
            name = self.problem.model.row_name(self.plan.estimated[column])
            remedy = (
                "Try more members or a smaller radius; "
                f"{option('filter_only', True)} still gives the filter."
            )
            raise DivergenceError("smoother", float(self.problem.time[start + point]), name, remedy)


def backward_pass(
    filter: Filter,
    checkpoints: Sequence[FilterState],
    length: int,
    with_members: bool,
    kept: Callable[[int], Tape | None],
) -> Iterator[Smoothed]:
    """Yield the segments of the smoother, from the last to the first.

    `kept` gives the tape from a point on, or None if the filter must be run again to get it.
    """
    steps = len(filter.problem.time) - 1
    cuts = segments(steps, length)
    smoother = Smoother(filter, cuts[0][1] + 1, with_members)
    blank = filter.blank_tape(cuts[0][1] + 1, with_members, smoothing=True)
    for number, (start, stop) in reversed(list(enumerate(cuts))):
        if (tape := kept(start)) is None:
            tape = blank
            filter.restore(checkpoints[number])
            filter.advance(start, stop, tape)
            require_same_members(filter.save().members, checkpoints[number + 1].members)
        estimates = tape.estimates.during(slice(stop - start + 1))
        yield smoother.back(start, tape._replace(estimates=estimates))
    smoother.warn_if_doubtful(steps)
