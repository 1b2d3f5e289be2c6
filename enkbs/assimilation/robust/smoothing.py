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


class BackwardPass:
    """The segments of the smoother, from the last to the first.

    `kept` gives the tape from a point on, or None if the filter must be run again to get it.
    """

    def __init__(
        self,
        filter: Filter,
        checkpoints: Sequence[FilterState],
        length: int,
        with_members: bool,
        kept: Callable[[int], Tape | None],
    ) -> None:
        self.filter = filter
        self.checkpoints = checkpoints
        self.segments = segments(len(filter.problem.time) - 1, length)
        self.points = self.segments[0][1] + 1
        self.with_members = with_members
        self.kept = kept

    def __iter__(self) -> Iterator[Smoothed]:
        kinds = {"global": self._dense, "tapered": self._tapered, "patches": self._by_patches}
        return kinds[self.filter.plan.smoother]()

    def _dense(self) -> Iterator[Smoothed]:
        smoother = DenseSmoother(self.filter.ensemble.members, self.with_members)
        for start, (estimates, regression) in self._tapes():
            assert isinstance(regression, DenseRegression)
            smoother.back(regression.links, estimates.mean)
            yield Smoothed(start, estimates.deferred, smoother)

    def _tapered(self) -> Iterator[Smoothed]:
        problem, plan = self.filter.problem, self.filter.plan
        pattern = taper(problem.model, plan.estimated, plan.estimated, plan.settings.one_radius)
        smoother = LocalSmoother(plan.members, pattern, self.points, self.with_members)
        yield from self._localized(smoother)
        warn_if_doubtful(smoother.solver, len(problem.time) - 1)

    def _by_patches(self) -> Iterator[Smoothed]:
        grid, plan = self.filter.problem.model.grid, self.filter.plan
        assert grid and plan.sites and plan.sites.scales
        return self._localized(
            PatchSmoother(plan.members, grid, plan.sites.scales, self.with_members, plan.threads)
        )

    def _localized(self, smoother: LocalSmoother | PatchSmoother) -> Iterator[Smoothed]:
        problem, plan = self.filter.problem, self.filter.plan
        for start, (estimates, regression) in self._tapes():
            assert isinstance(regression, LocalRegression)
            smoother.back(regression, estimates.members)
            if not np.isfinite(smoother.variance).all():
                point, column = np.argwhere(~np.isfinite(smoother.variance))[-1]
                name = problem.model.row_name(plan.estimated[column])
                raise DivergenceError(
                    "smoother", float(problem.time[start + point]), name, _remedy()
                )
            yield Smoothed(start, estimates.deferred, smoother)

    def _tapes(self) -> Iterator[tuple[int, Tape]]:
        blank = self.filter.blank_tape(self.points, self.with_members, smoothing=True)
        for number, (start, stop) in reversed(list(enumerate(self.segments))):
            if (tape := self.kept(start)) is None:
                tape = blank
                self.filter.restore(self.checkpoints[number])
                self.filter.advance(start, stop, tape)
                saved = self.checkpoints[number + 1]
                require_same_members(self.filter.save().members, saved.members)
            yield start, tape._replace(estimates=tape.estimates.during(slice(stop - start + 1)))


def _remedy() -> str:
    return (
        "Try more members or a smaller radius; "
        f"{option('filter_only', True)} still gives the filter."
    )
