"""The members of one pass, with the arrays that they work in."""

from functools import partial
from typing import NamedTuple

import numpy as np

from enkbs.assimilation.problem.problem import Problem
from enkbs.assimilation.robust.failures import explain_failure
from enkbs.assimilation.robust.forward import forward
from enkbs.assimilation.robust.plan import Plan
from enkbs.assimilation.robust.sensors import earlier_rows, predicted_rows
from enkbs.assimilation.robust.structures import CONTROL, Course, Report, Tape, Work
from enkbs.base.arrays import Floats
from enkbs.kernels.rows import aligned, member_mask, overhanging, pad
from enkbs.kernels.simd import LANES, padded

_LASTING = ["step", "stride", "hop", "narrowed"]


class Checkpoint(NamedTuple):
    """All that the filter needs to go on from a point."""

    members: Floats  # (row, member)
    pace: Floats  # the parts of the control that last
    memory: Floats
    withheld: Floats
    surprise: Floats


def blank_course(points: int, strides: int, limit: int = -1) -> Course:
    """Room to record a run, with so many of its strides."""
    hopped, redrawn = np.zeros((2, points), bool)
    return Course(False, np.zeros(points, np.int64), hopped, redrawn, np.empty(strides), limit)


class Ensemble:
    def __init__(
        self, problem: Problem, plan: Plan, course: Course, reporting: bool = True
    ) -> None:
        self.problem = problem
        self.plan = plan
        self.count = plan.options.members
        self.width = padded(self.count)
        self.carried = len(plan.options.carried)
        self.earlier = earlier_rows(self.carried, self.count, plan.options.localized)
        self.work = self._blank_work()
        points, sensors = plan.timeline.values.shape
        shape = points if reporting else 0, sensors
        self.report = Report(
            residual=np.full(shape, np.nan),
            variance=np.full(shape, np.nan),
            step_error=np.zeros(points),
        )
        self.course = course

    def begin(self) -> None:
        """Draw the members, and update them at the first time.

        A variable that is observed exactly then starts at its value, whatever `initial` says.
        """
        model = self.problem.model
        sensors = self.plan.sensors
        timeline = self.plan.timeline
        options = self.plan.options
        normals = np.random.default_rng(int(options.key)).standard_normal(
            (self.count, len(model.variables))
        )
        normals -= normals.mean(axis=0)
        if self.count > len(model.variables) and not options.localized:
            basis, triangle = np.linalg.qr(normals)
            normals = basis * np.sign(triangle.diagonal())
        normals /= normals.std(axis=0, ddof=1)
        members = (model.initial_mean + model.initial_std * normals).clip(*model.limits).T
        known = (sensors.pinned >= 0) & np.isfinite(timeline.values[0])
        members[sensors.pinned[known]] = timeline.values[0, known, None]
        self.work.state[: len(members)] = pad(members)
        self.advance(0, 0, self.blank_tape(1))

    def advance(self, start: int, stop: int, tape: Tape) -> None:
        """Filter from point `start` to point `stop`, recording from the beginning of the tape."""
        dynamics, sensors, timeline, options, fields = self.plan
        failed = forward(
            dynamics,
            sensors,
            timeline,
            options,
            self.work,
            self.report,
            self.course,
            tape,
            start,
            stop,
        )
        for field in fields:
            field.check()
        if failed >= 0:
            raise explain_failure(self.problem, self.work, failed)

    @property
    def cursor(self) -> int:
        """How many strides have been taken."""
        return int(self.work.control["cursor"][0])

    def take_course(self, course: Course, cursor: int) -> None:
        self.course = course
        self.work.control["cursor"] = cursor

    def save(self) -> Checkpoint:
        work = self.work
        return Checkpoint(
            members=work.state[:, : self.count].copy(),
            pace=np.array(work.control[_LASTING].item()),
            memory=work.memory.copy(),
            withheld=work.withheld.copy(),
            surprise=work.surprise.copy(),
        )

    def restore(self, checkpoint: Checkpoint) -> None:
        work = self.work
        work.state[:] = pad(checkpoint.members)
        work.control[_LASTING] = tuple(checkpoint.pace)
        work.memory[:] = checkpoint.memory
        work.withheld[:] = checkpoint.withheld
        work.surprise[:] = checkpoint.surprise

    def blank_tape(self, points: int, members: bool = False, smoothing: bool = False) -> Tape:
        """Room for the moments and, as asked, for the members and for what a smoother needs."""
        localized = self.plan.options.localized
        by_member = points if members or (smoothing and localized) else 0
        by_moment = points if smoothing and not localized else 0
        columns = padded(self.earlier)
        room = partial(aligned, make=np.empty)
        return Tape(
            mean=np.empty((points, self.carried)),
            variance=np.empty((points, self.carried)),
            withheld=np.empty((points, self.carried)),
            inflation=np.empty(points),
            members=room(by_member, self.carried, self.width),
            earlier=room(by_member if smoothing else 0, self.earlier, self.width),
            root=room(by_moment, self.carried, columns),
            shift=np.empty((by_moment, self.earlier)),
            gain=room(by_moment, self.earlier, columns),
            scatter=room(by_moment, self.earlier, columns),
        )

    def _blank_work(self) -> Work:
        dynamics, sensors, _, options, _ = self.plan
        width = self.width
        size, columns = dynamics.root.shape
        rows = len(self.problem.model.row_names)
        predicted = predicted_rows(size, len(sensors.derived))
        whitened = 0 if options.localized else self.earlier
        updated = padded(predicted + self.earlier)
        basis = 2 * size + LANES  # whitening runs over the end
        independent = 0 if options.localized else min(basis, self.count)
        return Work(
            state=aligned(rows, width),
            control=np.zeros(1, CONTROL),
            memory=overhanging(size),
            withheld=overhanging(size),
            surprise=np.zeros((len(sensors.row), 2)),
            means=aligned(updated),
            anomalies=aligned(updated, width),
            variance=np.zeros(predicted),
            intensity=np.pad((dynamics.root**2).sum(axis=1), (0, predicted - size)),
            rates=aligned(5, rows, width),
            stage=aligned(rows, width),
            start=aligned(rows, width),
            start_withheld=overhanging(size),
            slopes=aligned(len(dynamics.guided), width),
            following=np.zeros(rows, bool),
            linear=np.ones(predicted),
            factors=np.ones(predicted),
            due=np.full(size, np.inf),
            amplitude=aligned(size * columns if dynamics.noise.address else 0, width),
            response=aligned(rows, width),
            missed=np.zeros(predicted),
            misread=np.zeros(predicted),
            slipped=np.zeros(padded(rows)),
            allowance=np.zeros(predicted),
            readings=aligned(max(2 * len(sensors.derived), len(sensors.varying)), width),
            errors=sensors.variance.copy(),
            demand=aligned(updated),
            detached=aligned(whitened, width),
            detached_covariance=np.zeros((whitened, whitened)),
            shared=np.zeros(whitened),
            root=aligned(self.carried, padded(whitened)),
            basis=aligned(basis, width),
            fresh=aligned(whitened + LANES, width),
            offsets=np.zeros(basis),
            squares=np.zeros(basis),
            loadings=np.zeros((independent, basis)),
            pivots=np.zeros(independent, np.int64),
            spare=aligned(1, width),
            mask=member_mask(self.count),
        )
