"""The default scheme behind the estimator protocol."""

import json
import math
from collections.abc import Callable, Iterator
from copy import copy
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
import xarray as xr

from enkbs.assimilation.algebra.gaussians import relative_entropy
from enkbs.assimilation.algebra.passes import Crossing, blocks, require_members
from enkbs.assimilation.analysis.inflation import AdaptiveRelaxation
from enkbs.assimilation.analysis.innovations import Innovations
from enkbs.assimilation.estimator import LEAST_FLOOR, Filtered
from enkbs.assimilation.forecast.interface import Schedule
from enkbs.assimilation.plan.integrator import plan_run, retry_if_stiff
from enkbs.assimilation.plan.stages import (
    Plan,
    can_whiten,
    with_stiff_integrator,
)
from enkbs.assimilation.plan.summary import summarise
from enkbs.assimilation.problem.checks import check_record, require_hidden
from enkbs.assimilation.problem.problem import Problem
from enkbs.assimilation.results.checkpoints import points_that_fit, segments
from enkbs.assimilation.results.predictions import ForecastTotals, Predictions
from enkbs.assimilation.results.readings import stored_readings
from enkbs.assimilation.results.recording import Layout, Output, Recorder, pooled
from enkbs.assimilation.robust import advice
from enkbs.assimilation.robust.checkpoints import (
    as_past,
    read_checkpoints,
    saved_checkpoints,
    was_stiff,
)
from enkbs.assimilation.robust.filter import Filter, FilterState, Tape
from enkbs.assimilation.robust.smoothing import Smoothed, Smoother, tapes_back
from enkbs.base.arrays import Floats, Integers, chunks, count_finite
from enkbs.base.settings import Settings
from enkbs.errors import DivergenceError
from enkbs.kernels.interrupts import meanwhile
from enkbs.noise.streams import Stream, key_from

_TAPE_VALUES = 1 << 19  # in a segment: few enough to stay in the processor's cache
_RECORDED = 8  # steps of the drift to an interval, for a replay to retrace


@dataclass
class Trace:
    """A forward pass leaves this for the smoother, and for a run that resumes from it."""

    checkpoints: list[FilterState] = field(default_factory=list)
    end: FilterState | None = None  # at the row `Output.end`
    tape: Tape | None = None  # of the last segments, which need no replay
    kept_from: int = 0
    smoothing: bool = False  # whether a smoother follows


class _Details(NamedTuple):
    """A filter in the same process leaves these for the smoother, besides its checkpoints."""

    innovations: Innovations
    placed: Innovations
    step_errors: Floats
    inflation: AdaptiveRelaxation
    exposures: Floats | None
    schedule: Schedule | None  # if there was room for it
    trace: Trace


class Robust:
    """It takes one value from the stream, as the key to all its random numbers."""

    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        stream: Stream,
        threads: int = 1,
        *,
        segment: int | None = None,
    ) -> None:
        self.settings = settings
        self.stream = stream
        variables = problem.estimated()
        self.layout = Layout(problem, variables, problem.time, np.arange(len(problem.time)))
        self.shown = slice(self.layout.size)  # the library's own variables come after these
        self.problem = problem = problem.expanded()
        key = np.uint64(problem.past.key) if problem.past else key_from(stream)
        self.plan = plan_run(problem, settings, key, threads)
        per_step = max(3 * self.layout.size * settings.members, 1)
        # At least √steps, or the checkpoints would outweigh the tape.
        self.segment = segment or max(_TAPE_VALUES // per_step, math.isqrt(self.layout.steps), 1)

    def describe(self) -> dict[str, Any]:
        settings = self.settings.model_dump() | {"generator": self.stream.name}
        return {"seed": self.stream.seed, "settings": json.dumps(settings)}

    def values_used(self) -> Integers:
        return count_finite(self.problem.readings(self.problem.roles.observed))

    def check_before(self, smoothing: bool) -> None:
        require_hidden(self.problem if self.problem.totals else self.layout.problem)
        check_record(self.layout.problem)
        advice.check_problem(self.problem, self.plan)

    def check_after(self, filtered: Filtered) -> None:
        if was_stiff(filtered.checkpoints) and can_whiten(self.problem.model, self.settings):
            advice.check_members(self.problem, with_stiff_integrator(self.plan, self.problem))
        if details := filtered.details:
            advice.check_run(self.problem, self.settings, details.placed, details.step_errors)
            advice.check_inflation(details.inflation)
            if self.plan.localized and details.exposures is not None:
                updates = max(np.isfinite(details.inflation.shares).sum(), 1)
                advice.check_exposure(self.layout.problem, self.plan, details.exposures / updates)
            if self.plan.localized and details.trace.smoothing and self.layout.steps:
                tape = details.trace.tape
                if tape is None or len(tape.estimates.mean) < 2:  # it was too large to keep
                    tape = next(self.replay(filtered, with_members=False)[1])[1]
                advice.check_flow(self.problem, self.plan, tape)

    def filter(self, output: Output) -> Filtered:
        return retry_if_stiff(partial(self._filter, output=output), self.plan, self.problem)

    def _filter(self, plan: Plan, output: Output) -> Filtered:
        run = Filter(self.problem, plan, room=self._steps_to_record(output))
        recorder, predictions = self._recorder("filter", output), self._predictions(output)
        totals = ForecastTotals(self.layout, output)
        with_members = output.keep_members or output.sampling or predictions.wanted
        trace = Trace(smoothing=output.smoothing)

        def record(start: int, stop: int, tape: Tape) -> None:
            found = tape.estimates.during(slice(stop - start + 1))
            members = found.members[:, self.shown]
            self._record(recorder, start, found.mean, found.variance + found.deferred, members)
            predictions.add(start, found.members[..., : plan.members])
            totals.add(start, found.members[..., : plan.members])
            output.report(self.layout.share(stop))

        try:
            self._forward(run, record, trace, with_members, output)
        except DivergenceError as error:
            recorder.fail(error)
            trace.checkpoints.append(run.save())

        placed = run.placed()
        self._add_innovations(recorder, placed)
        finished = math.isnan(recorder.diverged_at)
        likelihood = run.innovations.log_likelihood(self.problem) if finished else math.nan
        if self.problem.past:
            likelihood += self.problem.past.log_likelihood
        more = predictions.arrays("filter") | totals.arrays() | {"log_likelihood": likelihood}
        adaptive = run.inflation.adaptive
        if plan.adaptation_step:
            more["adaptive_inflation"] = "time", adaptive.shares[:: output.thin]
        if plan.sites:
            by_site = {"site_innovation": placed.standardised(slice(None))}
            more |= stored_readings(self.problem, by_site, output.thin)
        forecast = run.forecaster.source
        chosen = summarise(plan, self.problem.model, bool(run.ensemble.nonlinear[0]))
        checkpoints = saved_checkpoints(trace.checkpoints, plan)
        # The members of a large field take much room, so no second copy of any is kept.
        if trace.end and output.end == self.layout.steps and len(trace.checkpoints) > 1:
            trace.end = read_checkpoints(checkpoints)[-1]
        trace.checkpoints.clear()
        end = None
        if trace.end and output.end is not None:
            later = run.innovations.log_density[
                self.problem.reading_layout.starts[output.end + 1] :
            ]
            end = as_past(trace.end, plan, output.end, likelihood - float(later.sum()))
            end = end._replace(memory_order=self.problem.model.memory_order)
        return Filtered(
            estimates=recorder.dataset(self.describe() | {"plan": json.dumps(chosen)}, **more),
            checkpoints=checkpoints,
            segment=self.segment,
            details=_Details(
                run.innovations,
                placed,
                forecast.errors,
                adaptive,
                run.analyser.exposures,
                forecast.schedule(),
                trace,
            ),
            end=end,
        )

    def _steps_to_record(self, output: Output) -> int:
        return _RECORDED * len(self.layout.time) * (output.smoothing or output.sampling)

    def _forward(
        self,
        run: Filter,
        record: Callable[[int, int, Tape], None],
        trace: Trace,
        with_members: bool,
        output: Output,
    ) -> None:
        """Run the filter, `record` each segment, and fill in the trace."""
        points = len(self.layout.time)
        cuts = segments(self.layout.steps, self.segment)
        returning = output.smoothing or output.sampling
        trace.kept_from = kept_from = self._kept_from(run, with_members) if returning else points
        trace.tape = kept = run.blank_tape(points - kept_from, with_members, smoothing=True)
        passing = run.blank_tape(cuts[0][1] + 1 if kept_from else 0, with_members)

        def report() -> None:
            output.report(self.layout.share(_steps_until(self.layout.time, run.ensemble.time[0])))

        run.begin(passing if kept_from else kept)
        trace.checkpoints.append(run.save())
        for start, stop in cuts:
            tape = kept.from_point(start - kept_from) if start >= kept_from else passing
            with meanwhile(report):
                # It pauses at the end of the record, if a forecast follows.
                cut = output.end if output.end and start < output.end < stop else stop
                if cut > start:  # the first analysis has been made already
                    run.advance(start, cut, tape)
                trace.end = run.save() if cut == output.end else trace.end
                if cut < stop:
                    run.advance(cut, stop, tape.from_point(cut - start))
            trace.checkpoints.append(run.save())
            record(start, stop, tape)

    def smooth(self, filtered: Filtered, output: Output) -> xr.Dataset:
        recorder, predictions = self._recorder("smoother", output), self._predictions(output)
        recorder.diverged_at = float(filtered.estimates["filter_diverged_at"])
        with_members = self._smooths_members(predictions, output)
        finished = math.isnan(recorder.diverged_at)
        try:
            for smoothed in self._backward(filtered, with_members) if finished else ():
                self._record_smoothed(recorder, predictions, smoothed, slice(None))
                output.report(1 - self.layout.share(smoothed.start))
        except DivergenceError as error:
            recorder.fail(error)
        return recorder.dataset(self.describe(), **predictions.arrays("smoother"))

    def _smooths_members(self, predictions: Predictions, output: Output) -> bool:
        return output.keep_members or (predictions.wanted and self.plan.localized)

    def _record_smoothed(
        self, recorder: Recorder, predictions: Predictions, smoothed: Smoothed, points: slice
    ) -> None:
        start, deferred, one = smoothed
        limits = self.problem.model.limits[:, self.plan.estimated]
        keeping = recorder.output.keep_members
        members = one.members[points].clip(*limits[..., None]) if keeping else None
        mean = one.mean[points].clip(*limits) if self.problem.model.bounds else one.mean[points]
        self._record(recorder, start, mean, one.variance[points] + deferred[points], members)
        if predictions.wanted:
            predictions.add(start, one.representatives()[points])

    def sample(self, filtered: Filtered | None = None) -> Floats:
        """Return the smoothed path of the first member."""
        path = np.empty((len(self.problem.time), len(self.plan.estimated)))
        filtered = filtered or self.filter(Output(len(path), sampling=True))
        for start, _, one in self._backward(filtered, with_members=True):
            path[start : start + len(one.mean)] = one.members[: len(one.mean), :, 0]
        return path.clip(*self.problem.model.limits[:, self.plan.estimated])[:, self.shown]

    def smoothed_members(self, filtered: Filtered) -> Iterator[tuple[int, Floats]]:
        """Yield each segment's first time, and members with the smoother's mean and covariance."""
        limits = self.problem.model.limits[:, self.plan.estimated, None]
        for start, _, one in self._backward(filtered, with_members=self.plan.localized):
            members = one.representatives().clip(*limits)
            # The last time of a segment is the first of the next.
            yield start, members if start + len(members) > self.layout.steps else members[:-1]

    def lagged(self, filtered: Filtered, causes: Integers) -> Iterator[Crossing]:
        require_members(self.settings.members, len(causes))
        for start, _, one in self._backward(filtered, with_members=self.plan.localized):
            for first, last in blocks(0, len(one.mean) - 1):
                yield one.crossing(start, first, last, causes)

    def noise_floor(self, filtered: Filtered, causes: Integers) -> float:
        """Measure the mean relative entropy between this smoother and one with another seed."""
        if self.settings.method == "exact":
            return 0.0
        other = self.twin()
        other.segment = filtered.segment  # so that both come in the same blocks
        again = other.filter(Output(thin=self.layout.steps, smoothing=True))
        pairs = zip(self.lagged(filtered, causes), other.lagged(again, causes), strict=True)
        entropies = [
            relative_entropy(first.block.smoothed, second.block.smoothed).sum(axis=0)
            for first, second in pairs
        ]
        measured = np.ma.masked_invalid(np.concatenate(entropies)).filled(0.0).mean()
        return max(float(measured), LEAST_FLOOR)

    def twin(self) -> Self:
        """Return the same estimator with other random numbers, and another initial ensemble."""
        other = copy(self)
        other.plan = replace(self.plan, key=~self.plan.key)
        other.problem = _with_other_members(self.problem, int(other.plan.key))
        return other

    def _kept_from(self, run: Filter, with_members: bool) -> int:
        """Return the first point whose tape is kept, which is past the end if none is."""
        if (
            self.problem.model.step_function
        ):  # it may be costly, or give other numbers the next time
            return 0
        points = len(self.layout.time)
        estimates, regression = run.blank_tape(1, with_members, smoothing=True)
        dropped = max(points - points_that_fit([*estimates[1:], *regression.by_point()]), 0)
        first = math.ceil(dropped / self.segment) * self.segment
        return points if first >= max(self.layout.steps, 1) else first

    def _record(
        self, recorder: Recorder, start: int, mean: Floats, variance: Floats, members: Floats | None
    ) -> None:
        shown = self.shown
        if members is not None:
            members = self._all(members[:, shown]) if recorder.output.keep_members else None
        recorder.add(start, mean[:, shown], variance[:, shown], members)

    def _all(self, members: Floats) -> Floats:
        """Repeat a member to the number that was asked for, where fewer stood for them all."""
        if self.plan.members == self.settings.members:
            return members
        return np.broadcast_to(members[..., :1], (*members.shape[:2], self.settings.members))

    def _predictions(self, output: Output) -> Predictions:
        return Predictions(self.layout, output, self.problem, self.settings.members)

    def _recorder(self, stage: str, output: Output) -> Recorder:
        members = self.settings.members if output.keep_members else 0
        return Recorder(stage, self.layout, output, members)

    def _backward(self, filtered: Filtered, with_members: bool) -> Iterator[Smoothed]:
        smoother, tapes = self.replay(filtered, with_members)
        smoothed = None
        for start, tape in tapes:
            yield (smoothed := smoother.back(start, tape, smoothed))

    def replay(
        self, filtered: Filtered, with_members: bool
    ) -> tuple[Smoother, Iterator[tuple[int, Tape]]]:
        """Return a smoother, and the filter's tapes for it from the end of the record back."""
        checkpoints = read_checkpoints(filtered.checkpoints)
        details = filtered.details

        def kept(start: int) -> Tape | None:
            trace = details.trace if details else Trace()
            if trace.tape is None or start < trace.kept_from:
                return None
            complete = len(trace.tape.estimates.members) or not with_members
            return trace.tape.from_point(start - trace.kept_from) if complete else None

        plan = (
            with_stiff_integrator(self.plan, self.problem)
            if was_stiff(filtered.checkpoints)
            else self.plan
        )
        plan = replace(plan, may_switch=False)
        # A replay finds the same innovations again, so it needs no room of its own for them.
        replay = Filter(self.problem, plan, details and details.innovations)
        if details and details.schedule:
            replay.forecaster.retrace(details.schedule)
        tapes = tapes_back(replay, checkpoints, filtered.segment, with_members, kept)
        return Smoother(replay, with_members), tapes

    def _add_innovations(self, recorder: Recorder, innovations: Innovations) -> None:
        if self.problem.has_replicates:
            standardised = innovations.standardised(slice(None))
            recorder.add_innovations(-1, pooled(standardised, self.problem.reading_layout))
            return
        for rows in chunks(innovations.residual):
            recorder.add_innovations(rows.start - 1, innovations.standardised(rows))


def _with_other_members(problem: Problem, key: int) -> Problem:
    """Replace the model's initial ensemble, if it has one, by another sample like it.

    Without noise, that ensemble is the only source of sampling error, and no seed would change it.
    """
    joint = problem.model.initial_joint
    if joint is None or joint.members is None:
        return problem
    normals = np.random.default_rng(key).standard_normal(
        (joint.root.shape[1], joint.members.shape[1])
    )
    sample = joint._replace(given={"ensemble": joint.mean[:, None] + joint.root @ normals})
    return problem.with_model(replace(problem.model, initial_joint=sample))


def _steps_until(time: Floats, now: float) -> float:
    """Count the intervals crossed so far, with the share of the one under way."""
    after = int(time.searchsorted(now))
    around = np.arange(max(after - 1, 0), min(after + 1, len(time)))
    return float(np.interp(now, time[around], around))
