"""A quick second opinion on a fit: whether another seed, or a particle filter, would move it."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from enkbs.assimilation.choice import choose_likelihood
from enkbs.assimilation.particles.check import QUICK, is_checkable, openings, use_particles
from enkbs.assimilation.particles.cloud import Options
from enkbs.assimilation.particles.likelihood import log_likelihood
from enkbs.assimilation.problem.problem import Problem
from enkbs.base.arrays import Floats
from enkbs.errors import EnkbsError
from enkbs.fitting.scoring import FisherScoring, Point
from enkbs.fitting.search import Effort, Fit
from enkbs.fitting.uncertainty import invert
from enkbs.noise.streams import NumpyStream

_TIMES = 200  # the check reads so many times with observations
_MANY_PARTICLES = 4000
_USUAL_GAP = 3.0, 0.02  # between the log-likelihoods: a constant, and so much an observation
_REACH = 2.0  # standard errors each way, over which a slope is taken
_MATERIAL = 1.0  # standard errors


def second_opinion(problems: Sequence[Problem], fit: Fit, effort: Effort) -> str:
    """Return why the fit is in doubt, or "" if it is not."""
    values = fit.space.named(fit.optimum.point.values)
    problems = [one.with_model(one.model.with_parameters(**values)) for one in problems]
    if not is_checkable(problems[0]):
        return ""
    if not fit.optimum.converged and len(fit.history) < effort.iterations:
        return (
            "A likelihood so rough is a sign that the Gaussian approximation is poor. "
            f"{use_particles()}"
        )
    with suppress(EnkbsError), np.errstate(all="ignore"):
        if opened := openings(problems, _TIMES):
            return _Comparison(opened, fit, effort).doubt()
    return ""


class _Comparison:
    """Shifts are along each parameter's own profile, in standard errors of these records."""

    def __init__(self, problems: Sequence[Problem], fit: Fit, effort: Effort) -> None:
        self.problems = problems
        self.effort = effort
        self.space = fit.space.holding(
            fit.optimum.on_bound | ~np.isfinite(fit.uncertainty.std_error) | fit.space.by_run
        )
        self.optimiser = self._optimiser(0)
        self.top = self.optimiser.start(
            self.space, fit.optimum.point.values, fit.optimum.point.extra
        )

    def doubt(self) -> str:
        if not self.space.directions.size:
            return ""
        own = self.optimiser.differentiate(self.space, self.top)
        covariance = invert(own.information)[0]
        axes = covariance / np.sqrt(covariance.diagonal())
        other = self._optimiser(1)
        again = other.differentiate(self.space, other.start(self.space, *self.top[:2]))
        moved = np.abs((again.gradient - own.gradient) @ axes)
        if moved.max() > _MATERIAL:
            return self._message(moved, "another seed")
        values = np.count_nonzero(self.top.run.variances > 0)
        if abs(self._gap(self.top, QUICK, 0)) < _USUAL_GAP[0] + _USUAL_GAP[1] * values:
            return ""
        gaps = [self._gap(self.top, _MANY_PARTICLES, number) for number in range(4)]
        off = np.array([self._slope(axis, float(np.std(gaps, ddof=1))) for axis in axes.T])
        return self._message(off, "a particle filter") if off.max() > _MATERIAL else ""

    def _slope(self, axis: Floats, scatter: float) -> float:
        """Return how far the slope of the gap moves the optimum, less what sampling could give."""
        shift = _REACH * self.space.directions @ axis
        ends = []
        for side in (shift, -shift):
            down, up = self.space.reach(self.top.values)
            share = min(np.nanmin(np.where(side > 0, up, -down) / np.abs(side)), 1.0)
            point = self.optimiser.attempt(
                self.space, self.top.values + share * side, self.top, False
            )
            ends.append((share, self._gap(point, _MANY_PARTICLES, 0) if point else np.nan))
        (forth, above), (back, below) = ends
        return float(
            np.nan_to_num((abs(above - below) - 4 * scatter) / (_REACH * (forth + back)), posinf=0)
        )

    def _gap(self, point: Point, count: int, number: int) -> float:
        """Return the particle filter's log-likelihood less the Gaussian one."""
        values = self.space.named(point.values)
        options = Options(count, self.effort.stream.seed + number)
        return log_likelihood(self.problems, values, options) - point.run.log_likelihood

    def _optimiser(self, number: int) -> FisherScoring:
        effort = self.effort
        stream = NumpyStream((effort.stream.seed + number) % 2**32)
        likelihood = choose_likelihood(self.problems, effort.wanted, stream)
        return FisherScoring(likelihood, 0, 1, lambda point: None)

    def _message(self, shifts: Floats, rival: str) -> str:
        name = self.space.names[self.space.leaders[shifts.argmax()]]
        return (
            f"The Gaussian approximation is poor for this model, so the fit cannot be trusted: "
            f"{rival} would move {name} by more than its standard error. {use_particles()}"
        )
