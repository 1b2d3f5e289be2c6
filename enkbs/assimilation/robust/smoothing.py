"""The smoother: replay each segment of the filter onto a tape, and regress back through it."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from enkbs.assimilation.algebra.gaussians import Gaussians
from enkbs.assimilation.algebra.localization import lower_triangle, taper
from enkbs.assimilation.algebra.solver import Iteration, plan, warn_if_doubtful
from enkbs.assimilation.results.checkpoints import from_point, require_same_members, segments
from enkbs.assimilation.robust.ensemble import Checkpoint, Ensemble
from enkbs.assimilation.robust.local_regression import (
    Regression,
    Scratch,
    blank_scratch,
    measure_covariances,
    regress_locally,
)
from enkbs.assimilation.robust.regression import read_moments, regress_members, regress_moments
from enkbs.assimilation.robust.structures import Course, Tape
from enkbs.base.arrays import Floats
from enkbs.errors import DivergenceError
from enkbs.kernels.rows import aligned

_TOLERANCE = 1e-8
_ITERATIVE_COST = 18  # for each member


class Segment(NamedTuple):
    """A segment of the smoother, by point from `start`. Its arrays are reused for the next one."""

    start: int
    tape: Tape
    mean: Floats
    variance: Floats
    members: Floats | None = None  # (point, carried, padded member)
    whitened: Gaussians | None = None  # the moments of η, without localization
    regression: Regression | None = None  # with localization
    scratch: Scratch | None = None

    def representatives(self, count: int) -> Floats:
        """(point, carried, member), with exactly the smoother's mean and covariance."""
        if self.whitened is None:
            assert self.members is not None
            return self.members[..., :count]
        mean, covariance = self.whitened
        size = mean.shape[1]
        normals = np.random.default_rng(0).standard_normal((max(count // 2, size), size))
        half = np.linalg.qr(normals).Q.T * np.sqrt(len(normals) - 0.5)
        values, vectors = np.linalg.eigh(covariance)
        root = self.tape.root[: len(mean), :, :size] @ (vectors * np.sqrt(values.clip(0))[:, None])
        return self.mean[..., None] + root @ np.hstack([half, -half])


class Trail(NamedTuple):
    """What a filter in the same process leaves to save work. It changes no result."""

    course: Course  # along which a replay needs no checks
    cursors: list[int]  # by checkpoint, the strides taken
    tape: Tape  # of the last segments, which need no replay
    start: int  # the tape's first point


class BackwardPass:
    """The segments of the smoother, from the last to the first."""

    def __init__(
        self,
        ensemble: Ensemble,
        checkpoints: Sequence[Checkpoint],
        segment: int,
        radius: float | None,
        with_members: bool,
        trail: Trail | None,
    ) -> None:
        self.ensemble = ensemble
        self.checkpoints = checkpoints
        self.segments = segments(len(ensemble.problem.time) - 1, segment)
        self.radius = radius
        self.with_members = with_members
        self.points = self.segments[0][1] + 1
        self.trail = trail
        self.blank_course = ensemble.course
        self.tape = ensemble.blank_tape(self.points, with_members, smoothing=True)
        self.members = aligned(self.points if with_members else 0, *self.tape.members.shape[1:])

    def __iter__(self) -> Iterator[Segment]:
        return self._by_moments() if self.radius is None else self._by_members()

    def _tapes(self) -> Iterator[tuple[int, int, bool, Tape]]:
        """Each segment's first point, its steps, whether it ends the record, and its tape."""
        for number, (start, stop) in reversed(list(enumerate(self.segments))):
            tape = self._kept(start) or self._replay(number)
            yield start, stop - start, number == len(self.segments) - 1, tape

    def _kept(self, start: int) -> Tape | None:
        trail = self.trail
        if not trail or start < trail.start or (self.with_members and not len(trail.tape.earlier)):
            return None
        return from_point(trail.tape, start - trail.start)

    def _replay(self, number: int) -> Tape:
        trail = self.trail
        if trail and trail.cursors[number + 1] <= trail.course.strides.size:
            self.ensemble.take_course(trail.course._replace(given=True), trail.cursors[number])
        else:
            self.ensemble.take_course(self.blank_course, 0)
        self.ensemble.restore(self.checkpoints[number])
        self.ensemble.advance(*self.segments[number], self.tape)
        require_same_members(self.ensemble.save().members, self.checkpoints[number + 1].members)
        return self.tape

    def _by_moments(self) -> Iterator[Segment]:
        count = self.ensemble.count
        _, size, columns = self.tape.gain.shape
        means = aligned(self.points, columns)
        covariances = aligned(self.points, size, columns)
        spare = aligned(1, columns)
        whitened, spare_members = aligned(2, size, self.ensemble.width)
        for start, last, ends, tape in self._tapes():
            means[last] = 0.0 if ends else means[0]
            covariances[last] = tape.scatter[last] if ends else covariances[0]
            regress_moments(tape, last, means, covariances, spare)
            mean, variance = np.empty((2, last + 1, self.ensemble.carried))
            read_moments(tape, means, covariances, spare, mean, variance)
            if self.with_members:
                if ends:
                    whitened[:] = tape.earlier[last]
                regress_members(tape, last, whitened, spare_members, count, self.members)
            members = self.members[: last + 1] if self.with_members else None
            moments = Gaussians(means[: last + 1, :size], covariances[: last + 1, :, :size])
            yield Segment(start, tape, mean, variance, members, moments)

    def _by_members(self) -> Iterator[Segment]:
        ensemble = self.ensemble
        options = ensemble.plan.options
        pattern = taper(ensemble.problem.model, options.carried, options.carried, self.radius)
        lower = lower_triangle(pattern)
        solver = plan(lower, Iteration(_TOLERANCE, _ITERATIVE_COST * ensemble.width))
        regression = Regression(
            taper=pattern,
            placed=pattern._replace(columns=solver.position[pattern.columns]),
            cross=np.zeros((self.points, len(pattern.columns))),
            covariance=np.ones((self.points, len(lower.columns))),
        )
        scratch = blank_scratch(ensemble.carried, ensemble.count, solver)
        for start, last, ends, tape in self._tapes():
            if ends:
                scratch.state[:] = tape.members[last]
            measure_covariances(tape, last, regression, scratch, ensemble.count)
            mean, variance = np.empty((2, last + 1, ensemble.carried))
            regress_locally(
                tape, last, regression, scratch, ensemble.count, self.members, mean, variance
            )
            self._require_finite(start, variance)
            members = self.members[: last + 1] if self.with_members else None
            yield Segment(start, tape, mean, variance, members, None, regression, scratch)
        warn_if_doubtful(scratch.solver, len(ensemble.problem.time) - 1)

    def _require_finite(self, start: int, variance: Floats) -> None:
        if not np.isfinite(variance).all():
            point, column = np.argwhere(~np.isfinite(variance))[-1]
            problem = self.ensemble.problem
            name = problem.model.variables[self.ensemble.plan.options.carried[column]]
            remedy = "Try more members or a smaller radius; --filter-only still gives the filter."
            raise DivergenceError("smoother", float(problem.time[start + point]), name, remedy)
