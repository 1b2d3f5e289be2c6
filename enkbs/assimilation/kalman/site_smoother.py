"""The exact filter and smoother of a linear model on a grid whose drift has no neighbours.

The record depends on the places alone. So any other point needs only its own moments and its
covariance C with the places, and the points can be taken a few at a time. With the adjoint
variables λ and Λ of the places (Bryson and Frazier, 1963), the smoother adds Cλ to the filter's
mean and takes CΛCᵀ from its covariance.
"""

import json
from functools import cache, cached_property
from typing import Any

import numpy as np
import xarray as xr

from enkbs.assimilation.estimator import Filtered
from enkbs.assimilation.kalman.site_filter import (
    MOST_ENTRIES,
    MOST_WORK,
    Analysed,
    SiteFilter,
    SiteRecord,
    observed,
)
from enkbs.assimilation.kalman.site_system import (
    Move,
    dynamics_at,
    is_local_and_linear,
    left,
    move_over,
    noise_over,
    right,
)
from enkbs.assimilation.problem.checks import check_record
from enkbs.assimilation.problem.past import Past
from enkbs.assimilation.problem.problem import Problem
from enkbs.assimilation.results.readings import stored_readings
from enkbs.assimilation.results.recording import Layout, Output, Recorder, pooled
from enkbs.assimilation.robust.advice import check_run
from enkbs.base.arrays import Floats, Integers, count_finite
from enkbs.base.settings import Settings
from enkbs.errors import DivergenceError
from enkbs.noise.streams import Stream

_PASSES = 10  # the whole grid may take as long as so many of the costliest passes over the sites
_ENTRIES = 2**18  # of the covariance of the points that are taken together


def site_record(problem: Problem, others: Problem | None = None) -> SiteRecord | None:
    """Return None unless the model allows this smoother, and it is affordable."""
    if problem.past or not all(map(is_local_and_linear, {problem, others or problem})):
        return None
    record, times = SiteRecord(problem, others), len(problem.time)
    size, values = record.size, len(record.values)
    work = (
        problem.model.size * size * (times * (size + 50) + 2 * values + 200 * len(record.intervals))
    )
    held = 3 * times * size**2 + 4 * values * size + times * problem.model.size
    fits = record.is_affordable and work <= _PASSES * MOST_WORK and held <= MOST_ENTRIES
    return record if fits else None


class SiteSmoother:
    """It has no members. A later run resumes by taking the whole record again."""

    def __init__(self, record: SiteRecord, stream: Stream) -> None:
        self.problem = problem = record.problem
        self.record, self.stream = record, stream
        self.settings = Settings(method="exact")
        self.layout = Layout(
            problem, problem.estimated(), problem.time, np.arange(len(problem.time))
        )
        self.run = SiteFilter(problem, record)

    def describe(self) -> dict[str, Any]:
        settings = self.settings.model_dump() | {"generator": self.stream.name}
        return {"seed": self.stream.seed, "settings": json.dumps(settings)}

    def values_used(self) -> Integers:
        return count_finite(self.problem.readings(self.problem.roles.observed))

    def check_before(self, smoothing: bool) -> None:
        check_record(self.problem)

    def check_after(self, filtered: Filtered) -> None:
        check_run(self.problem, self.settings, self.run.innovations, np.zeros(1))

    def filter(self, output: Output) -> Filtered:
        problem, model = self.problem, self.problem.model
        with np.errstate(all="ignore"):
            analyses = list(self.run.run())
            operators = [_whitened_operator(one, self.record.size) for one in analyses]
            adjoints = self._adjoints(analyses, operators)
            moments: Floats = np.empty((4, len(problem.time), len(model.variables), model.points))
            count = max(_ENTRIES // (self.record.size * len(model.variables)), 1)
            for points in np.split(np.arange(model.points), range(count, model.points, count)):
                moments[..., points] = self._at(points, analyses, operators, adjoints)
                output.report((points[-1] + 1) / model.points)
        moments = moments.reshape(4, len(problem.time), -1)
        if not np.isfinite(moments).all():
            _, k, row = np.argwhere(~np.isfinite(moments))[0]
            remedy = "Check that the equations are stable, and defined at every point."
            raise DivergenceError("filter", float(problem.time[k]), model.row_name(row), remedy)
        recorder = Recorder("filter", self.layout, output)
        recorder.add(0, moments[0], moments[1].clip(0))
        standardised = self.run.innovations.standardised(slice(None))
        recorder.add_innovations(-1, pooled(standardised, problem.reading_layout))
        more: dict[str, Any] = {"log_likelihood": self.run.innovations.log_likelihood(problem)}
        more |= stored_readings(problem, {"site_innovation": standardised}, output.thin)
        end = Past(float(problem.time[0]), 0, 0.0, 0, False, {})
        return Filtered(recorder.dataset(self.describe(), **more), {}, details=moments[2:], end=end)

    def smooth(self, filtered: Filtered, output: Output) -> xr.Dataset:
        recorder = Recorder("smoother", self.layout, output)
        recorder.add(0, filtered.details[0], filtered.details[1].clip(0))
        return recorder.dataset(self.describe())

    def predict(self) -> tuple[tuple[Integers, Integers], Floats, Floats]:
        """Return the cells of the record's `others`, with their means and standard deviations."""
        record, others = self.record, self.record.others
        assert others
        analyses = list(self.run.run())
        adjoints = self._adjoints(
            analyses, [_whitened_operator(one, record.size) for one in analyses]
        )
        means, slopes, variances = observed(others.problem, others)
        for k, (analysis, (vector, matrix)) in enumerate(zip(analyses, adjoints, strict=True)):
            own = slice(*others.starts[k : k + 2])
            sites = len(record.weights.points) + others.sites[own]
            operator = record.places.operator(sites, slopes[own])
            crossed = operator @ analysis.covariance
            means[own] += operator @ analysis.mean + crossed @ vector
            variances[own] += np.sum(crossed * (operator - crossed @ matrix), axis=1).clip(0)
        return others.cells, means, np.sqrt(variances)

    @cached_property
    def _transitions(self) -> list[Floats]:
        """These are the transitions of the places, by kind of interval."""
        rates = self.run.dynamics.rates
        return [move_over(rates, float(one)).transition for one in self.record.intervals]

    def _adjoints(
        self, analyses: list[Analysed], operators: list[Floats]
    ) -> list[tuple[Floats, Floats]]:
        """Return by time λ and Λ, which hold what the later values say."""
        size, record = self.record.size, self.record
        found = [(np.zeros(size), np.zeros((size, size)))]
        for k in range(len(analyses) - 1, 0, -1):
            (vector, matrix), operator = found[-1], operators[k]
            if update := analyses[k].update:
                kept = np.eye(size) - operator.T @ update.gains
                vector = operator.T @ analyses[k].whitened + kept @ vector
                matrix = operator.T @ operator + kept @ matrix @ kept.T
            back = self._transitions[record.kinds[k - 1]].swapaxes(1, 2)
            found.append((left(back, vector), right(left(back, matrix), back)))
        return found[::-1]

    def _at(
        self,
        points: Integers,
        analyses: list[Analysed],
        operators: list[Floats],
        adjoints: list[tuple[Floats, Floats]],
    ) -> Floats:
        """Return the filter's moments and the smoother's, as (4, time, variable, point)."""
        run, record = self.run, self.record
        dynamics, count = dynamics_at(self.problem, points), len(self.problem.model.variables)
        noise, crossed = (
            one.between(points, record.places).reshape(-1, record.size)
            for one in (run.noise, run.start)
        )

        @cache
        def over(kind: int) -> tuple[Move, Floats, Floats, Floats]:
            interval, rates = float(record.intervals[kind]), dynamics.rates
            return (
                move_over(rates, interval),
                self._transitions[kind],
                noise_over(rates, run.noise.within(points), rates, interval),
                noise_over(rates, noise, run.dynamics.rates, interval),
            )

        mean, own = dynamics.mean.ravel(), run.start.within(points)
        found = np.empty((4, len(analyses), len(mean)))
        for k, (analysis, operator, (vector, matrix)) in enumerate(
            zip(analyses, operators, adjoints, strict=True)
        ):
            if k:
                move, of_places, own_noise, crossed_noise = over(record.kinds[k - 1])
                mean = move.of_mean(mean, dynamics, k - 1)
                own = right(left(move.transition, own), move.transition) + own_noise
                crossed = right(left(move.transition, crossed), of_places) + crossed_noise
            if analysis.update:
                gains = crossed @ operator.T
                by_point = gains.reshape(len(points), count, -1)
                mean = mean + gains @ analysis.whitened
                own = own - by_point @ by_point.swapaxes(1, 2)
                crossed = crossed - gains @ analysis.update.gains
            variance = own.diagonal(0, 1, 2).ravel()
            removed = np.einsum("rs,rs->r", crossed @ matrix, crossed)
            found[:, k] = mean, variance, mean + crossed @ vector, variance - removed
        return found.reshape(4, len(analyses), len(points), count).swapaxes(2, 3)


def _whitened_operator(analysis: Analysed, size: int) -> Floats:
    """Return L⁻¹ H."""
    from scipy.linalg import solve_triangular

    if (update := analysis.update) is None:
        return np.zeros((0, size))
    return np.asarray(solve_triangular(update.root, update.operator, lower=True))
