"""The Kalman filter on the places that a record on a grid reads."""

import math
from collections.abc import Iterator
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np

from enkbs.assimilation.analysis.innovations import blank_innovations
from enkbs.assimilation.kalman.covariances import noise_covariance, start_covariance
from enkbs.assimilation.kalman.likelihood import distinct_intervals
from enkbs.assimilation.kalman.site_system import (
    Move,
    affine,
    dynamics_at,
    left,
    move_over,
    noise_over,
    places_for,
    right,
)
from enkbs.assimilation.problem.problem import Problem
from enkbs.assimilation.problem.sites import at_a_site
from enkbs.base.arrays import Floats
from enkbs.models.evaluation import value_of
from enkbs.models.grids.axis import Weights

# A pass may take so many multiplications, which is about a second, and hold so many numbers.
MOST_WORK, MOST_ENTRIES = 2e10, 5e7
_STEADY = 1e-13  # of a correlation: a smaller change in a covariance is rounding


class SiteRecord:
    """It holds what does not depend on the parameters.

    The values of each time are taken in the order of their sites. A fixed network then repeats the
    same update, which need not be worked out again once the covariance is steady.
    """

    def __init__(self, problem: Problem, others: Problem | None = None) -> None:
        """The places also serve the sites of any `others`, whose values are to be predicted."""
        assert problem.located
        self.problem = problem
        values = problem.readings(problem.roles.effects)
        readings, columns = np.nonzero(np.isfinite(values))
        sites, numbers = np.unique(problem.located.site_of[readings], return_inverse=True)
        # Sites are numbered as they appear, but their order must not depend on that of the rows.
        ranks = np.lexsort(problem.located.positions[sites].T).argsort()
        times = problem.reading_layout.rows[readings]
        order = np.lexsort([columns, ranks[numbers], times])
        self.cells, self.sites = (readings[order], columns[order]), numbers[order]
        self.values = values[self.cells]
        self.starts = times[order].searchsorted(np.arange(len(problem.time) + 1))
        self.weights = weights = problem.located.weights.take(sites)
        self.others = others and SiteRecord(others)
        if self.others:
            more = self.others.weights
            weights = Weights(
                np.vstack([weights.points, more.points]), np.vstack([weights.weights, more.weights])
            )
        self.places = places_for(problem.model, weights)
        self.intervals, self.kinds = distinct_intervals(problem.time)

    @cached_property
    def given(self) -> dict[str, Floats]:
        """These are the time, the inputs and the coordinates of each value."""
        site, readings = at_a_site(self.problem), self.cells[0]
        found = dict(zip(site.model.inputs, site.reading_inputs()[readings].T, strict=True))
        return found | {"t": site.time[site.reading_layout.rows[readings]]}

    @property
    def size(self) -> int:
        """This is how many numbers the state has."""
        return int(self.places.to_sites.shape[1]) * len(self.problem.model.variables)

    @property
    def is_affordable(self) -> bool:
        size, counts = self.size, np.diff(self.starts).astype(float)
        held = size**2 * (len(self.intervals) + 6) + 4 * len(self.places.points) ** 2
        moves = 30 * len(self.problem.model.variables)
        work = (size**2 * (counts + moves) + counts**2 * (size + counts)).sum()
        return bool(held + counts.max() ** 2 <= MOST_ENTRIES and work + 100 * held <= MOST_WORK)


class Update(NamedTuple):
    """With S = L Lᵀ the covariance of one time's innovations, it has what follows from L."""

    depends_on: tuple[np.ndarray, ...]  # the sites, the slopes and the errors
    prior: Floats
    operator: Floats  # H
    root: Floats  # L
    gains: Floats  # L⁻¹ H P
    posterior: Floats


class Analysed(NamedTuple):
    mean: Floats
    covariance: Floats
    update: Update | None  # None at a time without values
    whitened: Floats  # L⁻¹ times the innovations


class SiteFilter:
    """It has `extra` noise in each variable. Its `innovations` are filled in as it runs."""

    def __init__(self, problem: Problem, record: SiteRecord, extra: Floats | float = 0.0) -> None:
        self.problem, self.record = problem, record
        self.dynamics = dynamics_at(problem, record.places.points).at(record.places)
        self.noise, self.start = (
            noise_covariance(problem.model, extra),
            start_covariance(problem.model),
        )
        self.innovations = blank_innovations(problem)

    def run(self) -> Iterator[Analysed]:
        """Yield each time's analysis. Raise an error if the record has no density."""
        from scipy.linalg import lapack

        problem, record, rates = self.problem, self.record, self.dynamics.rates
        offsets, slopes, errors = observed(problem, record)
        whitened, deviations = np.full((2, len(offsets)), np.nan)
        noise, covariance = self.noise.among(record.places), self.start.among(record.places)
        mean, update = self.dynamics.mean.ravel(), None

        @cache
        def over(kind: int) -> tuple[Move, Floats]:
            interval = float(record.intervals[kind])
            return move_over(rates, interval), noise_over(rates, noise, rates, interval)

        is_finite = np.isfinite(np.abs(rates).sum() * np.ptp(problem.time))
        for k in range(len(problem.time) if is_finite else 0):
            if k:
                move, added = over(record.kinds[k - 1])
                mean = move.of_mean(mean, self.dynamics, k - 1)
                covariance = right(left(move.transition, covariance), move.transition) + added
            own = slice(*record.starts[k : k + 2])
            if has_values := own.stop > own.start:
                values = record.sites[own], slopes[own], errors[own]
                if (update := _update(update, record, covariance, values)) is None:
                    break
                residuals = record.values[own] - offsets[own] - update.operator @ mean
                whitened[own] = lapack.dtrtrs(update.root, residuals, lower=True)[0]
                deviations[own] = update.root.diagonal()
                mean, covariance = mean + whitened[own] @ update.gains, update.posterior
            yield Analysed(mean, covariance, update if has_values else None, whitened[own])
        found, cells = self.innovations, record.cells
        found.residual[cells], found.variance[cells] = whitened * deviations, deviations**2
        found.log_density[cells] = -0.5 * whitened**2 - np.log(deviations * math.sqrt(2 * math.pi))
        if not math.isfinite(found.log_likelihood(problem)):
            raise found.impossible(problem)


def observed(problem: Problem, record: SiteRecord) -> tuple[Floats, Floats, Floats]:
    """Return by value its prediction at rest, its slopes by variable, and its error's variance."""
    model, count = problem.model, len(record.values)
    offsets, errors, slopes = *np.zeros((2, count)), np.zeros((count, len(model.variables)))
    for j, name in enumerate(problem.roles.effects):
        one, own = problem.measurements[name], np.flatnonzero(record.cells[1] == j)
        given: dict[str, Any] = {key: x[own] for key, x in record.given.items()} | dict(
            model.parameters
        )
        offsets[own], slopes[own] = affine(one.value, given, model, own.shape)
        constant = problem.constant_error(name)
        errors[own] = value_of(one.full_error, given) if constant is None else constant
    return offsets, slopes, np.where(errors >= 0, errors**2, np.nan)


def _update(
    last: Update | None, record: SiteRecord, prior: Floats, values: tuple[np.ndarray, ...]
) -> Update | None:
    """Return None if the innovations have no density."""
    from scipy.linalg import lapack

    sites, slopes, errors = values
    if last and all(map(np.array_equal, last.depends_on, values)):
        scales = np.sqrt(prior.diagonal())
        if (np.abs(prior - last.prior) <= _STEADY * scales * scales[:, None]).all():
            return last
        operator = last.operator
    else:
        operator = record.places.operator(sites, slopes)
    crossed = operator @ prior
    root, failed = lapack.dpotrf(crossed @ operator.T + np.diag(errors), lower=True)
    if failed:
        return None
    gains = lapack.dtrtrs(root, crossed, lower=True)[0]
    return Update(values, prior, operator, root, gains, prior - gains.T @ gains)
