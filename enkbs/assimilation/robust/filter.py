"""One pass of the filter: its parts, put together as a plan says, and the state that they keep."""

import sys
from contextlib import AbstractContextManager, nullcontext
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from enkbs.assimilation.algebra.ensemble import blank_ensemble
from enkbs.assimilation.algebra.whitening import Factor, blank_factor
from enkbs.assimilation.analysis.inflation import Inflation
from enkbs.assimilation.analysis.innovations import Innovations, blank_innovations
from enkbs.assimilation.analysis.resampling import (
    NoRedraw,
    Redraw,
    Redrawing,
    RepeatedRedraw,
    make_redraw,
)
from enkbs.assimilation.cycle import OBSERVING, PROPAGATING, UPDATED, Estimates, forward
from enkbs.assimilation.forecast.adaptive import Adaptive
from enkbs.assimilation.forecast.groups import Groups, Handover
from enkbs.assimilation.forecast.interface import Propagator, Schedule
from enkbs.assimilation.forecast.stiffness import StiffError, StiffnessCheck
from enkbs.assimilation.plan import Plan
from enkbs.assimilation.problem.checks import overflow_in_update
from enkbs.assimilation.problem.problem import Problem
from enkbs.assimilation.robust.first_members import initial_members
from enkbs.assimilation.robust.observing import observing
from enkbs.assimilation.robust.propagating import generator, propagating
from enkbs.assimilation.smoother.dense import dense_regression
from enkbs.assimilation.smoother.interface import Regression
from enkbs.assimilation.smoother.local import local_regression
from enkbs.base.arrays import Flags, Floats
from enkbs.errors import EnkbsError
from enkbs.kernels.interrupts import meanwhile
from enkbs.kernels.rows import aligned, pad
from enkbs.kernels.simd import padded
from enkbs.models.fields import Field


class FilterState(NamedTuple):
    """All that lasts from one time to the next."""

    members: Floats  # (row, member)
    deferred: Floats  # by variable, as in `Ensemble`
    retained: Floats
    nonlinear: Floats
    bias: Floats  # of the innovations
    propagator: Floats  # what it keeps, such as the size of its next step
    redraw: Floats


class Tape(NamedTuple):
    """What the filter leaves of some successive times, for the result and for a smoother."""

    estimates: Estimates
    regression: Regression

    def from_point(self, point: int) -> "Tape":
        return Tape(self.estimates.during(slice(point, None)), self.regression.from_point(point))


class Choices(NamedTuple):
    """Every discrete choice of a run. Runs that share them are smooth in the parameters."""

    schedule: Schedule
    redrawn: Flags  # by time
    stiff: bool
    end: Floats  # a member at the last time, where the next run may look at its own stiffness


class Filter:
    """`extra` is more noise by variable, which is relative for one that must be positive.

    It records up to `room` steps of the drift, and fails if it needs more than `limit`.
    It raises `StiffError` if the other kind of step would cost less.
    """

    def __init__(
        self,
        problem: Problem,
        plan: Plan,
        innovations: Innovations | None = None,
        extra: Floats | None = None,
        room: int = 0,
        limit: int = sys.maxsize,
    ) -> None:
        self.problem = problem
        self.plan = plan
        self.forward = forward
        model = problem.model
        predictions = 0 if plan.sites else len(plan.sensors.derived)
        ensemble = blank_ensemble(model, plan.members, predictions, plan.lagged)
        ensemble.nonlinear[0] = plan.nonlinear
        self.ensemble = ensemble
        size = padded(ensemble.variables)

        extra = np.zeros(len(model.variables)) if extra is None else extra
        self.chooser, field = propagating(problem, plan, ensemble, extra, room, limit)
        self.propagator: Propagator | Handover = (
            self.chooser.handover if isinstance(self.chooser, Groups) else self.chooser
        )
        self.stiffness = None
        if isinstance(self.chooser, Adaptive) and plan.may_switch:
            self.stiffness = StiffnessCheck(problem, self.chooser, ensemble)

        self.innovations = innovations or blank_innovations(problem)
        self.observer, self.local, self.fields = observing(
            problem, plan, ensemble, self.innovations
        )
        self.fields += [one for one in (field, model.noise) if isinstance(one, Field)]

        unit = model.step.dt if model.step else 1.0  # of time, in which the noise is given
        self.inflation = Inflation(
            given=plan.given_inflation,
            intervals=np.diff(problem.time, prepend=problem.time[0]) / unit,
            rule=plan.inflation,
            estimated=len(plan.estimated),
            added=np.zeros(size),
            growth=np.zeros(size),
        )
        self.removed = np.zeros(1)
        self.redraw: Redrawing = NoRedraw()
        if not plan.localized:
            given = self.factor, generator(plan), plan.redraw_after, self.removed
            self.redraw = make_redraw(ensemble, *given, len(problem.time))

    @cached_property
    def factor(self) -> Factor:
        return blank_factor(self.ensemble, self.plan.estimated, self.plan.dependent)

    def begin(self, tape: Tape) -> None:
        """Draw the members, and update them at the first time.

        A variable that is observed exactly then starts at its value, whatever `initial` says;
        but a field is updated by it, since one point says something of the next.
        A resumed run takes the members that it was left.
        """
        model, plan, state = self.problem.model, self.plan, self.ensemble.state
        if past := self.problem.past:
            self.restore(FilterState(**past.state))
            self.ensemble.nonlinear[0] = max(self.ensemble.nonlinear[0], plan.nonlinear)
            state[plan.sensors.total_rows[plan.sensors.restarts[0]]] = 0.0
            return
        state[: model.size] = pad(initial_members(model, plan).clip(*model.limits).T)
        sensors, forcing = plan.sensors, plan.forcing
        # An exact column has at most one value among the first readings.
        first = np.fmax.reduce(sensors.values[self.problem.reading_layout.at(0)])
        exact = np.where(sensors.exact & (plan.sites is None), first, np.nan)
        for rows, values in ((sensors.row, exact), (forcing.rows, forcing.values[0])):
            state[rows[np.isfinite(values)]] = values[np.isfinite(values), None]
        self.advance(0, 0, tape)

    def advance(self, start: int, stop: int, tape: Tape) -> None:
        """Filter from time `start` to time `stop`, recording from the beginning of the tape."""
        ensemble = self.ensemble
        ensemble.time[0] = self.problem.time[start]
        parts = self.propagator, self.observer, self.inflation, self.redraw, tape.regression
        try:
            with self._listening(tape):
                stage, k = self.forward(ensemble, *parts, tape.estimates, start, stop)
        finally:
            for field in self.fields:
                field.check()
        if stage == UPDATED:
            raise overflow_in_update(self.problem, ensemble.variance, k)
        if stage == PROPAGATING:
            if self.stiffness:
                self.stiffness.after_failure(k)
            if isinstance(self.chooser, Adaptive) and self.chooser.gave_up(k):
                raise StiffError(0.0)
            raise self._explain(k)
        if stage == OBSERVING:
            raise self.observer.explain(self.problem, ensemble, k)

    def placed(self, mildest: bool = False) -> Innovations:
        """The innovations, with each value at its place in its own distribution."""
        return self.local.distribution.as_gaussian(self.innovations, mildest)

    def save(self) -> FilterState:
        return FilterState(*(array.copy() for array in self._lasting()))

    def restore(self, state: FilterState) -> None:
        for array, saved in zip(self._lasting(), state, strict=True):
            array[:] = saved
        self.ensemble.state[:] = pad(self.ensemble.state[:, : self.ensemble.members])

    def choices(self) -> Choices:
        schedule = self.chooser.schedule()
        assert schedule
        redrawn = self.redraw.done if isinstance(self.redraw, Redraw) else np.zeros(0, bool)
        return Choices(schedule, redrawn, self.plan.stiff, self.ensemble.state[:, 0].copy())

    def retrace(self, schedule: Schedule, drift: bool = True) -> None:
        """Take these steps of the noise and, unless told not to, of the `drift`."""
        assert not isinstance(self.chooser, Groups)
        self.propagator = self.chooser.retracing(schedule, drift)
        self.stiffness = None

    def follow(self, choices: Choices, drift: bool = True) -> None:
        """Make all these choices, instead of its own."""
        self.retrace(choices.schedule, drift)
        if isinstance(self.redraw, Redraw):
            self.redraw = RepeatedRedraw(self.redraw._replace(done=choices.redrawn))

    def blank_tape(self, points: int, members: bool = False, smoothing: bool = False) -> Tape:
        """Room for the moments and, as asked, for the members and for what a smoother needs."""
        ensemble, estimated = self.ensemble, self.plan.estimated
        regression: Regression = local_regression(ensemble, estimated[:0], points)  # of nothing
        if smoothing and self.plan.localized:
            regression = local_regression(ensemble, estimated, points)
            members = True
        elif smoothing:
            regression = dense_regression(ensemble, self.factor, points, members)
        room = partial(aligned, make=np.empty)
        mean, variance, deferred = room(3, points, len(estimated))
        by_member = room(points if members else 0, len(estimated), ensemble.state.shape[1])
        return Tape(Estimates(estimated, mean, variance, deferred, by_member), regression)

    def _listening(self, tape: Tape) -> AbstractContextManager[None]:
        """What Python does while the kernel runs."""
        if isinstance(self.chooser, Groups):
            return meanwhile(partial(self.chooser.listen, self.observer, tape.regression))
        return meanwhile(self.stiffness.listen) if self.stiffness else nullcontext()

    def _explain(self, k: int) -> EnkbsError:
        failed = self.chooser if isinstance(self.propagator, Handover) else self.propagator
        return failed.explain(self.problem, self.ensemble, k)

    def _lasting(self) -> FilterState:
        ensemble = self.ensemble
        return FilterState(
            members=ensemble.state[:, : ensemble.members],
            deferred=ensemble.deferred[: ensemble.variables],
            retained=ensemble.retained[: ensemble.variables],
            nonlinear=ensemble.nonlinear,
            bias=self.local.damping.bias,
            propagator=self.chooser.memory,
            redraw=self.removed,
        )
