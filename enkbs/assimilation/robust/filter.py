"""One pass of the filter: its stages, and the state that they carry from one time to the next."""

import sys
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from enkbs.assimilation.algebra.whitening import Factor, blank_factor
from enkbs.assimilation.analysis.inflation import AdaptiveRelaxation, Inflation, Rule
from enkbs.assimilation.analysis.innovations import Innovations, blank_innovations
from enkbs.assimilation.analysis.resampling import (
    GaussianResampling,
    NoResampling,
    RepeatedResampling,
    Resampling,
    gaussian_resampling,
)
from enkbs.assimilation.cycle import (
    ANALYSIS_FAILED,
    ANALYSIS_OVERFLOWED,
    FORECAST_FAILED,
    Estimates,
    Stages,
    cycle,
)
from enkbs.assimilation.forecast.groups import Groups
from enkbs.assimilation.forecast.interface import Schedule
from enkbs.assimilation.plan.stages import Plan
from enkbs.assimilation.problem.checks import overflow_in_update
from enkbs.assimilation.problem.problem import Problem
from enkbs.assimilation.robust.analysing import make_analyser
from enkbs.assimilation.robust.forecasting import Forecaster, generator
from enkbs.assimilation.robust.initial_ensemble import draw_start, ensemble_for
from enkbs.assimilation.smoother.dense import dense_regression
from enkbs.assimilation.smoother.interface import Regression
from enkbs.assimilation.smoother.local import local_regression
from enkbs.base.arrays import Flags, Floats
from enkbs.kernels.interfaces import linked
from enkbs.kernels.rows import aligned, pad
from enkbs.kernels.simd import padded


class FilterState(NamedTuple):
    """It holds all that the filter carries from one time to the next."""

    members: Floats  # (row, member)
    deferred: Floats  # by variable, as in `Ensemble`
    retained: Floats
    nonlinear: Floats
    bias: Floats  # of the innovations
    propagator: Floats  # the controller state of the forecast; saved results use these names
    redraw: Floats  # the share of variance that was removed since the last resampling
    adaptation: Floats = np.zeros(2)  # of the inflation; results of the first releases have none


class Tape(NamedTuple):
    """The filter records a segment on it, for the result and for the smoother."""

    estimates: Estimates
    regression: Regression

    def from_point(self, point: int) -> "Tape":
        return Tape(self.estimates.during(slice(point, None)), self.regression.from_point(point))

    def between(self, first: int, last: int) -> "Tape":
        return Tape(
            self.estimates.during(slice(first, last + 1)), self.regression.from_point(first)
        )


class Choices(NamedTuple):
    """Every discrete choice of a run. Runs that share them are smooth in the parameters."""

    schedule: Schedule
    resampled: Flags  # by time
    stiff: bool
    end: Floats  # a member at the last time, where the next run may look at its own stiffness


class Filter:
    """It runs the cycle over segments of a record. The last arguments are those of `Forecaster`."""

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
        self.ensemble = ensemble = ensemble_for(problem, plan)
        self.forecaster = Forecaster(problem, plan, ensemble, extra, room, limit)
        self.innovations = innovations or blank_innovations(problem)
        self.analyser = make_analyser(problem, plan, ensemble, self.innovations)

        step, size = problem.model.step, padded(ensemble.variables)
        unit = step.dt if step else 1.0  # of time, in which the noise is given
        shares, effects = np.full((2, len(problem.time)), np.nan)
        self.inflation = Inflation(
            given=plan.given_inflation,
            intervals=np.diff(problem.time, prepend=problem.time[0]) / unit,
            rule=linked(plan.inflation, Rule),
            adaptive=AdaptiveRelaxation(
                plan.adaptation_step, np.zeros(2), shares, effects, np.zeros((len(shares), 2))
            ),
            lagged=plan.estimated[: len(plan.estimated) * plan.localized],
            estimated=len(plan.estimated),
            logarithmic=self.analyser.stage.logarithms.taken,
            added=np.zeros(size),
            growth=np.zeros(size),
        )
        self.removed = np.zeros(1)
        self.resampling: Resampling = NoResampling()
        if not plan.localized:
            given = self.factor, generator(plan), plan.resample_after, self.removed
            self.resampling = gaussian_resampling(ensemble, *given, len(problem.time))

    @cached_property
    def factor(self) -> Factor:
        return blank_factor(self.ensemble, self.plan.estimated, self.plan.dependent)

    def begin(self, tape: Tape) -> None:
        """Draw the members and make the first analysis, or take them over from an earlier run."""
        plan, ensemble = self.plan, self.ensemble
        if past := self.problem.past:
            self.restore(
                FilterState(**{k: past.state[k] for k in past.state.keys() & FilterState._fields})
            )
            ensemble.nonlinear[0] = max(ensemble.nonlinear[0], plan.nonlinear)
            ensemble.state[plan.sensors.total_rows[plan.sensors.restarts[0]]] = 0.0
        else:
            draw_start(self.problem, plan, ensemble)
            self.advance(0, 0, tape)

    def advance(self, start: int, stop: int, tape: Tape) -> None:
        """Filter from time `start` to time `stop`, recording from the beginning of the tape."""
        self.ensemble.time[0] = self.problem.time[start]
        stages = Stages(
            forecast=self.forecaster.stage,
            analysis=self.analyser.stage,
            inflation=self.inflation,
            regression=linked(tape.regression, Regression),
            resampling=linked(self.resampling, Resampling),
        )
        run = partial(self._cycle, stages, tape.estimates, (start, stop))
        if not isinstance(self.forecaster.source, Groups):
            run((start, stop))
            return
        # Threads share the groups, so Python starts each forecast.
        for k in range(start, stop + 1):
            if k > start:
                self.forecaster.advance(stages.analysis, stages.regression, k)
            run((k, k))

    def forecast_ahead(self, k: int, tape: Tape) -> Floats:
        """Return the members' forecast for the time after k. The filter itself stays at k."""
        saved = self.save()
        self.ensemble.time[0] = self.problem.time[k]
        self.forecaster.advance(self.analyser.stage, linked(tape.regression, Regression), k + 1)
        forecast = self.save().members
        self.restore(saved)
        return forecast

    def _cycle(
        self, stages: Stages, estimates: Estimates, segment: tuple[int, int], times: tuple[int, int]
    ) -> None:
        try:
            with self.forecaster.running():
                outcome, k = cycle(self.ensemble, stages, estimates, segment, times)
        finally:
            for field in self.analyser.fields:
                field.check()
        if outcome == FORECAST_FAILED:
            self.forecaster.fail(k)
        if outcome == ANALYSIS_FAILED:
            raise stages.analysis.explain(self.problem, self.ensemble, k)
        if outcome == ANALYSIS_OVERFLOWED:
            raise overflow_in_update(self.problem, self.ensemble.variance, k)

    def placed(self, mildest: bool = False) -> Innovations:
        """Return the innovations, with each at the quantile that its own distribution gives it."""
        return self.analyser.local.distribution.as_gaussian(self.innovations, mildest)

    def save(self) -> FilterState:
        return FilterState(*(array.copy() for array in self._lasting()))

    def restore(self, state: FilterState) -> None:
        for array, saved in zip(self._lasting(), state, strict=True):
            array[:] = saved
        self.ensemble.state[:] = pad(self.ensemble.state[:, : self.ensemble.members])

    def choices(self) -> Choices:
        schedule, resampling = self.forecaster.source.schedule(), self.resampling
        assert schedule
        done = resampling.done if isinstance(resampling, GaussianResampling) else np.zeros(0, bool)
        return Choices(schedule, done, self.plan.stiff, self.ensemble.state[:, 0].copy())

    def follow(self, choices: Choices, drift: bool = True) -> None:
        """Make all these choices, instead of its own."""
        self.forecaster.retrace(choices.schedule, drift)
        if isinstance(self.resampling, GaussianResampling):
            self.resampling = RepeatedResampling(self.resampling._replace(done=choices.resampled))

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

    def _lasting(self) -> FilterState:
        ensemble = self.ensemble
        return FilterState(
            members=ensemble.state[:, : ensemble.members],
            deferred=ensemble.deferred[: ensemble.variables],
            retained=ensemble.retained[: ensemble.variables],
            nonlinear=ensemble.nonlinear,
            bias=self.analyser.local.damping.bias,
            propagator=self.forecaster.source.controller_state,
            redraw=self.removed,
            adaptation=self.inflation.adaptive.state,
        )
