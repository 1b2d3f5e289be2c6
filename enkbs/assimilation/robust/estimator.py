"""Predict, update, regress, behind the estimator protocol."""

import json
import math
from collections.abc import Iterator
from copy import copy
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from enkbs.assimilation.algebra.gaussians import relative_entropy
from enkbs.assimilation.algebra.passes import Crossing, require_members
from enkbs.assimilation.estimator import Filtered
from enkbs.assimilation.problem.problem import Problem
from enkbs.assimilation.results.checkpoints import from_point, segments, share_kept
from enkbs.assimilation.results.recording import Layout, Output, Recorder
from enkbs.assimilation.robust import advice
from enkbs.assimilation.robust.ensemble import Checkpoint, Ensemble, blank_course
from enkbs.assimilation.robust.innovations import log_likelihood, standardised
from enkbs.assimilation.robust.lagged import crossings
from enkbs.assimilation.robust.plan import make_plan
from enkbs.assimilation.robust.predictions import Predictions
from enkbs.assimilation.robust.smoothing import BackwardPass, Trail
from enkbs.assimilation.robust.structures import Report
from enkbs.base.arrays import Floats, Integers, chunks, count_finite
from enkbs.base.settings import Settings
from enkbs.errors import DivergenceError
from enkbs.noise.streams import Stream

_TAPE_VALUES = 1 << 19  # few enough to stay in the processor's cache
_STRIDES = 8  # recorded for each point; a run that takes more chooses them again when replayed
_STEP_ERROR = 0.01  # standard deviations: about what the steps leave in a mean
_CHECKPOINT_DIMENSIONS = {
    "members": ("row", "member"),
    "pace": ("pace",),
    "memory": ("model_variable",),
    "withheld": ("model_variable",),
    "surprise": ("sensor", "memory"),
}


class _Details(NamedTuple):
    report: Report
    trail: Trail


class Robust:
    """It takes one value from the stream, as the key to all its random numbers."""

    def __init__(
        self, problem: Problem, settings: Settings, stream: Stream, *, segment: int | None = None
    ) -> None:
        self.problem = problem
        self.settings = settings
        self.stream = stream
        variables = problem.estimated()
        self.layout = Layout(problem, variables, problem.time, np.arange(len(problem.time)))
        key = stream.normal(1).view(np.uint64)[0]
        self.plan = make_plan(problem, settings, problem.model.rows(variables), key)
        self.given_segment = segment is not None
        per_step = max(3 * len(variables) * settings.members, 1)
        # At least √steps, or the checkpoints would outweigh the tape.
        self.segment = segment or max(_TAPE_VALUES // per_step, math.isqrt(self.layout.steps))

    def describe(self) -> dict[str, Any]:
        settings = self.settings.model_dump() | {"generator": self.stream.name}
        return {"seed": self.stream.seed, "settings": json.dumps(settings)}

    def values_used(self) -> Integers:
        return count_finite(self.problem.columns(self.problem.roles.observed))

    def check_before(self, smoothing: bool) -> None:
        advice.check_problem(self.problem, self.settings, self.plan)

    def check_after(self, filtered: Filtered) -> None:
        if filtered.details:
            advice.check_report(self.problem, self.settings, filtered.details.report)

    def filter(self, output: Output) -> Filtered:
        points = len(self.layout.time)
        ensemble = Ensemble(self.problem, self.plan, blank_course(points, int(_STRIDES * points)))
        recorder = self._recorder("filter", output)
        predictions = Predictions(self.layout, output)
        with_members = output.keep_members or predictions.wanted
        cuts = segments(self.layout.steps, self.segment)
        kept_from = self._kept_from(ensemble, with_members) if output.smoothing else points
        kept = ensemble.blank_tape(points - kept_from, with_members, smoothing=True)
        passing = ensemble.blank_tape(cuts[0][1] + 1 if kept_from else 0, with_members)
        checkpoints = []
        cursors = [0]
        try:
            ensemble.begin()
            checkpoints.append(ensemble.save())
            for start, stop in cuts:
                tape = from_point(kept, start - kept_from) if start >= kept_from else passing
                ensemble.advance(start, stop, tape)
                checkpoints.append(ensemble.save())
                cursors.append(ensemble.cursor)
                part = slice(stop - start + 1)
                members = tape.members[part] if output.keep_members else None
                recorder.add(
                    start, tape.mean[part], tape.variance[part] + tape.withheld[part], members
                )
                predictions.add(start, tape.members[part, :, : ensemble.count])
                output.report(stop / self.layout.steps)
        except DivergenceError as error:
            recorder.fail(error)
            checkpoints.append(ensemble.save())

        report = ensemble.report
        self._add_innovations(recorder, report)
        finished = math.isnan(recorder.diverged_at)
        likelihood = log_likelihood(self.problem, self.plan, report) if finished else math.nan
        more = predictions.arrays("filter") | {"log_likelihood": likelihood}
        estimates = recorder.dataset(self.describe(), **more)
        saved = {
            name: xr.Variable(
                ("checkpoint", *dimensions), np.stack([getattr(one, name) for one in checkpoints])
            )
            for name, dimensions in _CHECKPOINT_DIMENSIONS.items()
        }
        trail = Trail(ensemble.course, cursors, kept, kept_from)
        return Filtered(estimates, saved, self.segment, _Details(report, trail))

    def smooth(self, filtered: Filtered, output: Output) -> xr.Dataset:
        recorder = self._recorder("smoother", output)
        recorder.diverged_at = float(filtered.estimates["filter_diverged_at"])
        predictions = Predictions(self.layout, output)
        limits = self.problem.model.limits[:, self.plan.options.carried]
        count = self.settings.members
        try:
            finished = math.isnan(recorder.diverged_at)
            with_members = output.keep_members or (predictions.wanted and self._localized)
            for segment in self._backward(filtered, with_members) if finished else ():
                members = segment.members if output.keep_members else None
                if members is not None:
                    members = members.clip(*limits[..., None])
                variance = segment.variance + segment.tape.withheld[: len(segment.mean)]
                mean = segment.mean.clip(*limits) if self.problem.model.bounds else segment.mean
                recorder.add(segment.start, mean, variance, members)
                if predictions.wanted:
                    predictions.add(segment.start, segment.representatives(count))
                output.report(1 - segment.start / self.layout.steps)
        except DivergenceError as error:
            recorder.fail(error)
        return recorder.dataset(self.describe(), **predictions.arrays("smoother"))

    def sample(self) -> Floats:
        """The first member's smoother."""
        path = np.empty((len(self.problem.time), len(self.layout.variables)))
        filtered = self.filter(Output(len(path), keep_members=True, smoothing=True))
        for segment in self._backward(filtered, with_members=True):
            assert segment.members is not None
            path[segment.start : segment.start + len(segment.mean)] = segment.members[..., 0]
        return path.clip(*self.problem.model.limits[:, self.plan.options.carried])

    def lagged(self, filtered: Filtered, causes: Integers) -> Iterator[Crossing]:
        require_members(self.settings.members, len(causes))
        return crossings(self._backward(filtered, self._localized), causes)

    def noise_floor(self, filtered: Filtered, causes: Integers) -> float:
        """Measured: the mean relative entropy between this smoother and one on other numbers."""
        if self.settings.method == "exact":
            return 0.0
        other = copy(self)
        options = self.plan.options
        other.plan = self.plan._replace(options=options._replace(key=~options.key))
        other.segment = filtered.segment  # so that both come in the same blocks
        again = other.filter(Output(thin=self.layout.steps))
        pairs = zip(self.lagged(filtered, causes), other.lagged(again, causes), strict=True)
        entropies = [
            relative_entropy(first.block.smoothed, second.block.smoothed).sum(axis=0)
            for first, second in pairs
        ]
        measured = np.ma.masked_invalid(np.concatenate(entropies)).filled(0.0).mean()
        return max(float(measured), _STEP_ERROR**2 / 2)

    @property
    def _localized(self) -> bool:
        """If so, the smoother has no covariance but that of its members."""
        return self.plan.options.localized

    def _kept_from(self, ensemble: Ensemble, with_members: bool) -> int:
        """The start of the last segments, whose tape is kept; past the end if there are none."""
        points = len(self.layout.time)
        share = share_kept(ensemble.blank_tape(1, with_members, smoothing=True), points)
        first = math.ceil((1 - share) * points / self.segment) * self.segment
        return points if self.given_segment or first >= self.layout.steps else first

    def _recorder(self, stage: str, output: Output) -> Recorder:
        members = self.settings.members if output.keep_members else 0
        return Recorder(stage, self.layout, output, members)

    def _backward(self, filtered: Filtered, with_members: bool) -> BackwardPass:
        arrays = (filtered.checkpoints[name].values for name in _CHECKPOINT_DIMENSIONS)
        checkpoints = [Checkpoint(*parts) for parts in zip(*arrays, strict=True)]
        course = blank_course(len(self.layout.time), 0)
        ensemble = Ensemble(self.problem, self.plan, course, reporting=False)
        trail = filtered.details and filtered.details.trail
        radius = self.settings.radius
        return BackwardPass(ensemble, checkpoints, filtered.segment, radius, with_members, trail)

    def _add_innovations(self, recorder: Recorder, report: Report) -> None:
        """By observed column, of which those that are conditioned on have none."""
        roles = self.problem.roles
        effects = np.isin(roles.observed, roles.effects)
        sensors = np.maximum(effects.cumsum() - 1, 0)
        for rows in chunks(report.residual):
            innovations = standardised(report, rows)
            if not effects.all():
                innovations = np.where(effects, innovations.take(sensors, 1), np.nan)
            recorder.add_innovations(rows.start - 1, innovations)
