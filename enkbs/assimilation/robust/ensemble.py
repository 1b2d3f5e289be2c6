"""The members of one pass, with the arrays that they work in."""

from typing import NamedTuple

import numpy as np

from enkbs.arrays import Floats
from enkbs.assimilation.problem import Problem
from enkbs.assimilation.robust.failures import explain_failure
from enkbs.assimilation.robust.forward import forward
from enkbs.assimilation.robust.plan import Plan
from enkbs.assimilation.robust.structures import CONTROL, Course, Report, Tape, Work
from enkbs.kernels.rows import aligned, member_mask, pad
from enkbs.kernels.simd import padded

_LASTING = ["step", "stride", "narrowed"]


class Checkpoint(NamedTuple):
    """All that the filter needs to go on from a point."""

    members: Floats  # (row, member)
    pace: Floats  # the parts of the control that last
    memory: Floats
    withheld: Floats
    surprise: Floats


def blank_course(points: int, strides: int) -> Course:
    """Room to record a run of at most so many strides; with 0, any run, without its strides."""
    return Course(False, np.zeros(points, np.int64), np.zeros(points, bool), np.empty(strides))


class Ensemble:
    def __init__(self, problem: Problem, plan: Plan, course: Course | None = None) -> None:
        self.problem = problem
        self.plan = plan
        self.count = plan.options.members
        self.width = padded(self.count)
        self.carried = len(plan.options.carried)
        # The rows of the point before that an update takes along.
        self.earlier = self.carried if plan.options.localized else min(self.carried, self.count - 1)
        self.work = self._blank_work()
        shape = plan.timeline.values.shape
        self.report = Report(
            residual=np.full(shape, np.nan),
            variance=np.full(shape, np.nan),
            step_error=np.zeros(shape[0]),
        )
        self.course = course or blank_course(shape[0], 0)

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
        return Tape(
            mean=np.empty((points, self.carried)),
            variance=np.empty((points, self.carried)),
            withheld=np.empty((points, self.carried)),
            inflation=np.empty(points),
            members=aligned(by_member, self.carried, self.width),
            earlier=aligned(by_member if smoothing else 0, self.earlier, self.width),
            root=aligned(by_moment, self.carried, columns),
            shift=np.empty((by_moment, self.earlier)),
            gain=aligned(by_moment, self.earlier, columns),
            scatter=aligned(by_moment, self.earlier, columns),
        )

    def _blank_work(self) -> Work:
        dynamics, sensors, _, options, _ = self.plan
        width = self.width
        size, columns = dynamics.root.shape
        rows = len(self.problem.model.row_names)
        predicted = size + len(sensors.derived)
        whitened = 0 if options.localized else self.earlier
        basis = 2 * size if options.whiten else max(columns, whitened + 1)
        return Work(
            state=aligned(rows, width),
            control=np.zeros(1, CONTROL),
            memory=np.zeros(size),
            withheld=np.zeros(size),
            surprise=np.zeros((len(sensors.row), 2)),
            means=np.zeros(predicted + self.earlier),
            anomalies=aligned(predicted + self.earlier, width),
            variance=np.zeros(predicted),
            intensity=(dynamics.root**2).sum(axis=1),
            rates=aligned(5, rows, width),
            stage=aligned(rows, width),
            start=aligned(rows, width),
            start_withheld=np.zeros(size),
            slopes=aligned(len(dynamics.guided), width),
            following=np.zeros(rows, bool),
            logged=np.zeros(size, bool),
            due=np.full(size, np.inf),
            amplitude=aligned(size * columns if dynamics.noise.address else 0, width),
            response=aligned(rows, width),
            missed=np.zeros(predicted),
            misread=np.zeros(size),
            allowance=np.zeros(size),
            readings=aligned(max(2 * len(sensors.derived), len(sensors.varying)), width),
            errors=sensors.variance.copy(),
            demand=np.zeros(predicted + self.earlier),
            detached=aligned(whitened, width),
            detached_covariance=np.zeros((whitened, whitened)),
            basis=aligned(basis, width),
            fresh=aligned(whitened, width),
            root=aligned(self.carried, padded(whitened)),
            loadings=np.zeros(basis),
            spare=aligned(1, width),
            mask=member_mask(self.count),
        )
