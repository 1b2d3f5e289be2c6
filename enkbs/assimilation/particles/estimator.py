"""The particle method behind the estimator protocol. It adds particles until its answer settles."""

import json
import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from enkbs.assimilation.estimator import Filtered
from enkbs.assimilation.particles.cloud import Cloud, Options, with_cloud
from enkbs.assimilation.particles.genealogy import Genealogy, distances
from enkbs.assimilation.problem.checks import check_record, require_hidden
from enkbs.assimilation.problem.problem import Problem
from enkbs.assimilation.results import residuals
from enkbs.assimilation.results.predictions import Predictions
from enkbs.assimilation.results.recording import Layout, Output, Recorder, pooled
from enkbs.base.arrays import Floats, Integers, count_finite
from enkbs.base.options import option
from enkbs.base.settings import Settings
from enkbs.errors import InputError, warn
from enkbs.models.evaluation import value_of
from enkbs.noise.streams import Stream, key_from

FEWEST = 1000  # particles; each round has four times as many as the last
MOST = 1_000_000
MOST_VARIABLES = 12
_MOST_WORK = 10**8  # particles times steps, in one run
_SETTLED = 0.25  # standard deviations, RMS, between two rounds; the later is twice as exact
_WORST = 1.5  # the same at any one time
_ENOUGH = 10  # effective particles, at every time


class Found(NamedTuple):
    """One run, or the average of two. Moments are (mean or variance, time, row)."""

    filtered: Floats
    smoothed: Floats
    places: Floats  # (reading, column)
    log_likelihood: float
    fewest: float
    work: int
    fully_smoothed: int  # how many of the last times the smoother has from all the values


def trace(cloud: Cloud, problem: Problem, smoothing: bool, predicting: bool) -> Found:
    """Run the particles, and keep the moments of the estimated variables and, if `predicting`, of
    what each column measures."""
    rows = problem.model.rows(problem.estimated())
    measurements = cloud.problem.measurements | cloud.problem.totals
    predicted = [one.value for one in measurements.values() if predicting]
    periods = {c: cloud.periods[i] for c, i in enumerate(rows.tolist()) if i in cloud.periods}
    genealogy = Genealogy(len(problem.time), len(rows) + len(predicted), periods)
    for row, (state, weights, parents) in zip(cloud.rows, cloud, strict=True):
        values = state[rows]
        if predicted:
            given = cloud.given(row)
            more = [np.broadcast_to(value_of(one, given), weights.shape) for one in predicted]
            values = np.vstack([values, np.where(weights > 0, more, 0.0)])
        genealogy.add(values, weights, parents, smoothing)
    work = len(cloud.problem.time) * len(weights)
    moments = genealogy.filtered, genealogy.smoothed
    return Found(
        *moments,
        cloud.places_at_rows(),
        cloud.log_likelihood,
        cloud.fewest,
        work,
        len(genealogy.kept),
    )


def require_few_variables(problem: Problem, settings: Settings) -> None:
    if len(problem.model.variables) > MOST_VARIABLES:
        raise InputError(
            f"Particles serve models of up to {MOST_VARIABLES} variables, and this one has "
            f"{len(problem.model.variables)}. Use the default method."
        )
    usual = Settings(method="particles", members=settings.members, substeps=settings.substeps)
    for name, value in settings:
        if value != getattr(usual, name):
            raise InputError(f"Particles take no {name}; leave it out.")


class Particles:
    def __init__(self, problem: Problem, settings: Settings, stream: Stream) -> None:
        require_few_variables(problem, settings)
        if problem.past:
            raise InputError("Particles cannot resume a run. Give the whole record.")
        self.problem = problem
        self.settings = settings
        self.stream = stream
        self.key = int(key_from(stream))
        points = np.arange(len(problem.time))
        self.layout = Layout(problem, problem.estimated(), problem.time, points)
        self.doubt = ""

    def describe(self) -> dict[str, Any]:
        settings = self.settings.model_dump() | {"generator": self.stream.name}
        doubt = {"doubt": self.doubt} if self.doubt else {}
        return {"seed": self.stream.seed, "settings": json.dumps(settings), **doubt}

    def values_used(self) -> Integers:
        return count_finite(self.problem.readings(self.problem.roles.observed))

    def check_before(self, smoothing: bool) -> None:
        require_hidden(self.problem)
        check_record(self.problem)

    def check_after(self, filtered: Filtered) -> None:
        if self.doubt:
            warn(self.doubt)
        places = filtered.details.places.T
        residuals.check_innovations(self.problem, self.settings, places, places)

    def filter(self, output: Output) -> Filtered:
        if output.keep_members:
            raise InputError("Particles have weights, so they cannot be kept as members.")
        predicting = Predictions(self.layout, output, self.problem).wanted
        use = partial(
            trace, problem=self.problem, smoothing=output.smoothing, predicting=predicting
        )
        count = max(FEWEST, self.settings.members // 4)
        earlier = with_cloud(use, self.problem, self._options(count, 0))
        while True:
            count = min(4 * count, MOST)
            output.report(1 - (FEWEST / count) ** 0.25)
            # The second run has finer bridges, so their error shows as a difference too.
            one, other = (with_cloud(use, self.problem, self._options(count, n)) for n in (0, 1))
            found = averaged(one, other)
            self.doubt = self._doubt(count, earlier, found, other.smoothed, one.smoothed)
            if not self.doubt or count == MOST or 4 * other.work > _MOST_WORK:
                break
            earlier = found
        self.settings = self.settings.model_copy(update={"members": count})
        recorder = Recorder("filter", self.layout, output)
        recorder.add_innovations(-1, pooled(found.places, self.problem.reading_layout))
        scatter = abs(one.log_likelihood - other.log_likelihood) / 2
        more = {"log_likelihood": found.log_likelihood, "log_likelihood_error": scatter}
        return Filtered(self._dataset(recorder, found.filtered, more), {}, details=found)

    def smooth(self, filtered: Filtered, output: Output) -> xr.Dataset:
        recorder = Recorder("smoother", self.layout, output)
        return self._dataset(recorder, filtered.details.smoothed, {})

    def sample(self, filtered: Filtered | None = None) -> Floats:
        raise InputError("Particles serve `smooth` and `fit` only.")

    def _options(self, count: int, number: int) -> Options:
        key = (self.key + 2 * count + number) % 2**64
        return Options(count, key, self.settings.substeps, 1 + number, placing=number == 0)

    def _doubt(self, count: int, earlier: Found, found: Found, one: Floats, other: Floats) -> str:
        size = len(self.layout.variables)
        apart = np.maximum(distances(found.smoothed, earlier.smoothed), distances(one, other))[
            :, :size
        ]
        if found.fewest < _ENOUGH:
            reason = f"at some time, only {found.fewest:.0f} of them counted"
        elif np.sqrt((apart**2).mean(axis=0)).max() > _SETTLED or apart.max() > _WORST:
            k, i = np.unravel_index(apart.argmax(), apart.shape)
            reason = (
                f"{self.layout.variables[i]} still moves from run to run, by up to "
                f"{apart.max():.2g} standard deviations at t = {self.problem.time[k]:g}"
            )
        else:
            return ""
        return (
            f"The particles cannot be trusted: with {count:,}, {reason}. That happens with sharp "
            f"or exact values, little noise or many variables. More {option('members')} may help."
        )

    def _dataset(self, recorder: Recorder, moments: Floats, more: dict[str, Any]) -> xr.Dataset:
        size, stage = len(self.layout.variables), recorder.stage
        recorder.add(0, *moments[..., :size])
        if moments.shape[2] > size:
            mean, variance = moments[:, :: recorder.output.thin, size:]
            along = "time", "observed"
            more |= {
                f"{stage}_fitted": (along, mean),
                f"{stage}_fitted_std": (along, variance**0.5),
            }
        return recorder.dataset(self.describe(), **more)


def averaged(one: Found, other: Found) -> Found:
    def mixed(first: Floats, second: Floats) -> Floats:
        both = (first + second) / 2
        both[1] += (first[0] - second[0]) ** 2 / 4
        return both

    return one._replace(
        filtered=mixed(one.filtered, other.filtered),
        smoothed=mixed(one.smoothed, other.smoothed),
        log_likelihood=float(np.logaddexp(one.log_likelihood, other.log_likelihood)) - math.log(2),
        fewest=min(one.fewest, other.fewest),
        fully_smoothed=min(one.fully_smoothed, other.fully_smoothed),
    )
