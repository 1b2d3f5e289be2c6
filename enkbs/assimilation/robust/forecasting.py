"""The forecast stage of a run, put together as a plan says."""

import math
import sys
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from functools import cached_property, partial
from typing import NoReturn, cast

import numpy as np

from enkbs.assimilation.algebra.ensemble import Ensemble, blank_ensemble
from enkbs.assimilation.analysis.interface import Analysis
from enkbs.assimilation.cycle import forecast_only
from enkbs.assimilation.forecast.adaptive import Adaptive, adaptive
from enkbs.assimilation.forecast.amplitudes import Amplitudes, make_amplitudes
from enkbs.assimilation.forecast.drift import cut_into_pieces, make_drift
from enkbs.assimilation.forecast.events import event_failure, read_events
from enkbs.assimilation.forecast.groups import AlreadyForecast, Group, Groups
from enkbs.assimilation.forecast.interface import Forecast, Schedule
from enkbs.assimilation.forecast.noise import Noise
from enkbs.assimilation.forecast.samplers import Sampler, centred
from enkbs.assimilation.forecast.stepping import Stepping, stepping
from enkbs.assimilation.forecast.stiffness import StiffError, StiffnessCheck
from enkbs.assimilation.plan.stages import Plan
from enkbs.assimilation.problem.problem import Problem
from enkbs.assimilation.smoother.interface import Regression
from enkbs.base.arrays import Floats
from enkbs.kernels.interfaces import linked
from enkbs.kernels.interrupts import meanwhile
from enkbs.kernels.simd import LANES
from enkbs.models.fields import Call, Field
from enkbs.models.grids.correlation import Correlated, Correlation, Uncorrelated
from enkbs.models.model import Model
from enkbs.noise.splitmix import SplitMix


class Forecaster:
    """It builds the forecast stage for an ensemble, watches it for stiffness, and explains failure.

    `extra` is more process noise by variable, which is relative for one that must be positive. The
    forecast records up to `room` steps of the drift, and fails if it needs more than `limit`.
    """

    def __init__(
        self,
        problem: Problem,
        plan: Plan,
        ensemble: Ensemble,
        extra: Floats | None = None,
        room: int = 0,
        limit: int = sys.maxsize,
    ) -> None:
        self.problem = problem
        self.ensemble = ensemble
        extra = np.zeros(len(problem.model.variables)) if extra is None else extra
        self.source, fields = _build(problem, plan, ensemble, extra, room, limit)
        self.fields = [one for one in (*fields, problem.model.noise) if isinstance(one, Field)]
        self.stiffness = None
        if isinstance(self.source, Adaptive) and plan.may_switch:
            self.stiffness = StiffnessCheck(problem, self.source, ensemble)
        self._retraced: Forecast | None = None

    @cached_property
    def stage(self) -> Forecast:
        """The handle that the cycle calls. A replay never needs that of the adaptive forecast."""
        if isinstance(self.source, Groups):
            return cast(Forecast, linked(AlreadyForecast(), Forecast))
        return linked(self._retraced or self.source, Forecast)

    def retrace(self, schedule: Schedule, drift: bool = True) -> None:
        """From the start, take these steps of the noise and, if asked, those of the `drift`."""
        assert not isinstance(self.source, Groups)
        self._retraced = self.source.retracing(schedule, drift)
        self.stiffness = None

    def advance(self, analysis: Analysis, regression: Regression, k: int) -> None:
        """Move the members to time k, outside the cycle."""
        with self.running():
            if isinstance(self.source, Groups):
                crossed = self.source.advance(analysis, regression, k)
            else:
                crossed = forecast_only(self.ensemble, self.stage, analysis, regression, k)
        if not crossed:
            self.fail(k)

    @contextmanager
    def running(self) -> Iterator[None]:
        """Raise `StiffError` if implicit steps would cost less, or what the user's code raised."""
        try:
            with meanwhile(self.stiffness.listen) if self.stiffness else nullcontext():
                yield
        finally:
            for field in self.fields:
                field.check()

    def fail(self, k: int) -> NoReturn:
        """Raise `StiffError` if the other kind of step may reach time k, or else say why not."""
        if failure := event_failure(self.problem, self.ensemble.state, k - 1):
            raise failure
        if self.stiffness:
            self.stiffness.after_failure(k)
        if isinstance(self.source, Adaptive) and self.source.gave_up(k):
            raise StiffError(0.0)
        raise (self._retraced or self.source).explain(self.problem, self.ensemble, k)


def _build(
    problem: Problem, plan: Plan, ensemble: Ensemble, extra: Floats, room: int, limit: int
) -> tuple[Adaptive | Stepping | Groups, list[Field]]:
    """Return the forecast, and the fields whose machine code must outlive it."""
    model = problem.model
    field = model.step.field(int(plan.key)) if model.step else model.drift
    inputs, call = problem.input_series, Call(field.address, model.values)
    pieces = plan.pieces or cut_into_pieces(
        problem.time, inputs.between_rows, *plan.breakpoints.find(model.parameters)
    )
    events, fields = read_events(problem)
    fields.append(field)
    drift = partial(make_drift, call, plan.forcing, events, pieces, inputs)
    if model.step:
        noise = _noise(model, plan, ensemble, extra * model.step.dt**0.5)
        return stepping(ensemble, drift(ensemble), noise, model.step, field.needs_padding), fields

    def integrating(plan: Plan, ensemble: Ensemble, room: int) -> Adaptive:
        noise = _noise(model, plan, ensemble, extra)
        return adaptive(ensemble, drift(ensemble), noise, plan.method, room, limit)

    if plan.groups == 1:
        return integrating(plan, ensemble, room), fields
    groups = []
    firsts = LANES * (plan.members // LANES * np.arange(plan.groups) // plan.groups)
    for first, count in zip(
        firsts.tolist(), np.diff(firsts, append=plan.members).tolist(), strict=True
    ):
        own = blank_ensemble(model, count, 0, 0)
        forecast = integrating(_of_group(plan, first, count), own, 0)
        groups.append(Group(first, own, linked(forecast, Forecast)))
    return Groups(ensemble, groups, plan.threads), fields


def _of_group(plan: Plan, first: int, count: int) -> Plan:
    """Centring takes more from a group's noise than from the whole's, so that is put back."""
    gain = math.sqrt(count / (count - 1) * (plan.members - 1) / plan.members)
    key = np.random.SeedSequence([int(plan.key), first]).generate_state(1, np.uint64)[0]
    sampler = partial(centred, gain=gain)
    return replace(plan, members=count, independent=count, key=key, sampler=sampler)


def generator(plan: Plan) -> SplitMix:
    word = np.zeros(1, np.uint64)
    return SplitMix(plan.key, plan.members, plan.independent, word, 2 * plan.forcing.before)


def _noise(model: Model, plan: Plan, ensemble: Ensemble, extra: Floats) -> Noise:
    noisy = model.noisy | (extra > 0)
    correlation: Correlated | Uncorrelated = Uncorrelated()
    rows = max(model.size, model.noise_columns)
    if plan.field_noise and noisy.any():
        correlation = plan.field_noise.part(model, noisy, ensemble.state.shape[1])
        rows = max(rows, correlation.normals)
    extra = extra.repeat(model.points)
    relative = np.zeros_like(extra)
    relative[plan.logarithms.rows] = extra[plan.logarithms.rows]
    sampler = linked(plan.sampler(ensemble, rows), Sampler)
    amplitudes = make_amplitudes(model, ensemble, sampler, extra - relative)
    return Noise(
        noisy=np.flatnonzero(noisy.repeat(model.points)),
        amplitudes=linked(amplitudes, Amplitudes),
        columns=amplitudes.columns,
        relative=relative,
        generator=generator(plan),
        sampler=sampler,
        normals=sampler.basis.rows,
        first=sampler.first,
        correlation=linked(correlation, Correlation),
        deferral=plan.deferral._replace(onset=plan.deferral.onset.copy()),
    )
