"""The exact likelihood of a linear model on a grid, from a Kalman filter on the sites alone."""

import math
from collections.abc import Mapping, Sequence
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np

from enkbs.assimilation.analysis.innovations import Innovations, blank_innovations
from enkbs.assimilation.kalman.likelihood import NUDGE, distinct_intervals, gaussian_run
from enkbs.assimilation.kalman.site_system import (
    affine,
    applied,
    is_local_and_linear,
    move_over,
    places_for,
    read_site_system,
)
from enkbs.assimilation.likelihood import Likelihood, Run, Wanted
from enkbs.assimilation.problem.problem import Problem
from enkbs.assimilation.problem.sites import at_a_site
from enkbs.base.arrays import Floats
from enkbs.base.settings import Settings
from enkbs.models.evaluation import value_of

# An evaluation may take so many multiplications, which is about a second, and hold so many numbers.
_MOST_WORK, _MOST_ENTRIES = 2e10, 5e7
_STEADY = 1e-13  # of a correlation: a smaller change in a covariance is rounding


class _Record:
    """It holds what does not depend on the parameters.

    The values of each time are taken in the order of their sites. A fixed network then repeats the
    same update, which need not be worked out again once the covariance is steady.
    """

    def __init__(self, problem: Problem) -> None:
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
        self.places = places_for(problem, sites)
        self.intervals, self.kinds = distinct_intervals(problem.time)

    @cached_property
    def given(self) -> dict[str, Floats]:
        """These are the time, the inputs and the coordinates of each value."""
        site, readings = at_a_site(self.problem), self.cells[0]
        found = dict(zip(site.model.inputs, site.reading_inputs()[readings].T, strict=True))
        return found | {"t": site.time[site.reading_layout.rows[readings]]}

    @property
    def is_affordable(self) -> bool:
        variables = len(self.problem.model.variables)
        size, counts = self.places.to_sites.shape[1] * variables, np.diff(self.starts).astype(float)
        held = size**2 * (len(self.intervals) + 6) + 4 * len(self.places.points) ** 2
        work = (size**2 * (counts + 30 * variables) + counts**2 * (size + counts)).sum()
        return bool(held + counts.max() ** 2 <= _MOST_ENTRIES and work + 100 * held <= _MOST_WORK)


def site_likelihood(problems: Sequence[Problem], wanted: Wanted) -> Likelihood | None:
    """Return None if the model does not allow it, if it is too costly, or if members are wanted."""
    if (
        wanted.members
        or wanted.radius
        or wanted.substeps
        or not all(map(is_local_and_linear, problems))
    ):
        return None
    found = SiteLikelihood(problems)
    return found if all(record.is_affordable for record in found.records) else None


class SiteLikelihood:
    nudge = NUDGE
    settings = Settings(method="exact")

    def __init__(self, problems: Sequence[Problem]) -> None:
        self.problems = problems
        self.records = [_Record(problem) for problem in problems]

    def on(self, problems: Sequence[Problem]) -> Likelihood:
        return SiteLikelihood(problems)

    def suited_to(self, values: Mapping[str, float]) -> Likelihood:
        return self

    def refined(self) -> Likelihood:
        return self

    def run(
        self,
        values: Mapping[str, float],
        extra: Floats,
        like: Run | None = None,
        follow: bool = False,
    ) -> Run:
        model = self.problems[0].model.with_parameters(**values)
        found, sizes = [], np.zeros(len(model.variables))
        for record in self.records:
            problem = record.problem.with_model(model)
            with np.errstate(all="ignore"):
                innovations, spread = _filtered(problem, record, extra)
            if not math.isfinite(innovations.log_likelihood(problem)):
                raise innovations.impossible(problem)
            found.append(innovations)
            sizes = np.maximum(sizes, spread * (not follow))
        return gaussian_run(found, sizes)


class _Update(NamedTuple):
    """With S = L Lᵀ the covariance of one time's innovations, it has what follows from L."""

    depends_on: tuple[np.ndarray, ...]
    prior: Floats
    operator: Floats
    root: Floats  # L
    gains: Floats  # L⁻¹ H P
    posterior: Floats


def _observed(problem: Problem, record: _Record) -> tuple[Floats, Floats, Floats]:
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


def _filtered(problem: Problem, record: _Record, extra: Floats) -> tuple[Innovations, Floats]:
    """Return the innovations, and by variable the spread of the estimates."""
    from scipy.linalg import lapack

    system, variables = read_site_system(problem, record.places, extra), len(extra)
    offsets, slopes, errors = _observed(problem, record)
    whitened, deviations = np.full((2, len(offsets)), np.nan)
    move = cache(lambda kind: move_over(system, float(record.intervals[kind])))
    mean, covariance, update = system.mean, system.covariance, None
    means, variances = np.zeros((2, len(problem.time), len(mean)))
    is_finite = np.isfinite(np.abs(system.rates).sum() * np.ptp(problem.time))
    for k in range(len(problem.time) * bool(is_finite)):
        if k:
            transition, of_start, of_change, noise = move(record.kinds[k - 1])
            start, end = system.before[..., k - 1].ravel(), system.after[..., k - 1].ravel()
            mean = (
                applied(transition, mean)
                + applied(of_start, start)
                + applied(of_change, end - start)
            )
            covariance = applied(transition, applied(transition, covariance).T) + noise
        own = slice(*record.starts[k : k + 2])
        if own.stop > own.start:
            update = _update(
                update, record, covariance, (record.sites[own], slopes[own], errors[own])
            )
            if update is None:
                break
            residuals = record.values[own] - offsets[own] - update.operator @ mean
            whitened[own] = lapack.dtrtrs(update.root, residuals, lower=True)[0]
            deviations[own] = update.root.diagonal()
            mean, covariance = mean + whitened[own] @ update.gains, update.posterior
        means[k], variances[k] = mean, covariance.diagonal()
    found = blank_innovations(problem)
    found.residual[record.cells], found.variance[record.cells] = (
        whitened * deviations,
        deviations**2,
    )
    found.log_density[record.cells] = -0.5 * whitened**2 - np.log(
        deviations * math.sqrt(2 * math.pi)
    )
    squares = means.var(axis=0) + variances.mean(axis=0)
    return found, np.sqrt(squares.reshape(-1, variables).mean(axis=0))


def _update(
    last: _Update | None, record: _Record, prior: Floats, values: tuple[np.ndarray, ...]
) -> _Update | None:
    """Return None if the innovations have no density. The `values` are sites, slopes and errors."""
    from scipy.linalg import lapack

    sites, slopes, errors = values
    if last and all(map(np.array_equal, last.depends_on, values)):
        scales = np.sqrt(prior.diagonal())
        if (np.abs(prior - last.prior) <= _STEADY * scales * scales[:, None]).all():
            return last
        operator = last.operator
    else:
        weights = record.places.to_sites[sites].toarray()
        operator = (weights[:, :, None] * slopes[:, None]).reshape(len(sites), -1)
    crossed = operator @ prior
    root, failed = lapack.dpotrf(crossed @ operator.T + np.diag(errors), lower=True)
    if failed:
        return None
    gains = lapack.dtrtrs(root, crossed, lower=True)[0]
    return _Update(values, prior, operator, root, gains, prior - gains.T @ gains)
