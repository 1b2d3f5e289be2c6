"""A quick second opinion on the default scheme, from the start of the record."""

from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np

from enkbs import defaults
from enkbs.assimilation.particles.bridge import exact_columns, finer_times
from enkbs.assimilation.particles.cloud import Options, with_cloud
from enkbs.assimilation.particles.estimator import Found, averaged, trace
from enkbs.assimilation.particles.genealogy import apart, distances
from enkbs.assimilation.problem.linearity import has_nonlinear_value, is_linear
from enkbs.assimilation.problem.problem import Problem
from enkbs.assimilation.robust.moments import trial_moments
from enkbs.base.arrays import Floats
from enkbs.base.options import option
from enkbs.base.settings import Settings
from enkbs.errors import EnkbsError

FEW_VARIABLES = 6
QUICK, _CAREFUL = 500, (4000, 16_000, 64_000)  # particles
_TIMES = 120  # with a value
_STEPS = 3  # of a bridge, for each of those
_COLLAPSED = 3  # effective particles at some time
_MOVED_BY_SEED = 0.5  # standard deviations, RMS over time


class _Standard(NamedTuple):
    """It says how closely a run is held to the particles, in standard deviations, RMS over time."""

    suspect: float  # from this distance on, more particles are tried
    material: float  # from this one on, the user is warned
    with_smoother: bool


# The strict standard is to catch an error of 0.25, despite the particles' own sampling error.
_STRICT, _LENIENT = _Standard(0.17, 0.2, True), _Standard(0.4, 0.5, False)


def _standard_for(problem: Problem) -> _Standard:
    """A linear value with a Gaussian error gives the best linear update, however nonlinear the
    drift. Its spread then matches its error even where the true posterior is some way off. So with
    several variables, where particles are also costly, only a larger distance is worth a warning.
    """
    has_best_linear_update = problem.is_gaussian and not has_nonlinear_value(problem, probes=5)
    return _LENIENT if has_best_linear_update and len(problem.model.variables) > 1 else _STRICT


def is_checkable(problem: Problem) -> bool:
    """A step function may be costly, and with nothing random the answer is exact."""
    model = problem.model
    certain = model.is_silent and not model.initial_std.any()
    few = len(model.variables) <= FEW_VARIABLES and not model.grid
    return few and not (
        model.step_function or problem.past or certain or is_linear(problem, probes=5)
    )


def openings(problems: Sequence[Problem], times: int) -> list[Problem]:
    """Return the first rows of the records, with observations at up to this many times in all."""
    found = []
    for problem in problems:
        early = problem.columns(
            [*problem.roles.observed, *problem.model.inputs], slice(1000 * times)
        )
        rows = np.flatnonzero(np.isfinite(early).any(axis=1))[:times]
        if times < 2 or not rows.size or not rows[-1]:
            continue
        totals = [name for name, one in problem.measurements.items() if one.total]
        restarts = np.flatnonzero(problem.restarts(totals)[: rows[-1]].any(axis=1))
        # With its empty rows, the opening draws the same numbers as the run that is in question.
        empty = range(rows[-1] if rows[-1] < 2 * times else 1)
        opening = problem.at_rows(np.union1d([*empty, *restarts], rows))
        with suppress(EnkbsError):
            if exact_columns(opening):
                steps = finer_times(opening, 1).searchsorted(opening.time)
                opening = opening.at_rows(np.arange(max((steps <= _STEPS * times).sum(), 2)))
        found.append(opening)
        times -= len(rows)
    return found


def second_opinion(problem: Problem, settings: Settings, seed: int, smoothing: bool) -> str:
    """Say why the default scheme's estimates are in doubt, or return "" if they are not."""
    usual = settings.method == defaults.METHOD and settings.scheme == defaults.SCHEME
    if not usual or settings.radius or not is_checkable(problem):
        return ""
    for opening in openings([problem], _TIMES):
        with suppress(EnkbsError):  # the run itself has already said what it could
            if opening.estimated():
                return _Comparison(opening, settings, seed, smoothing).doubt()
    return ""


class _Comparison:
    def __init__(self, problem: Problem, settings: Settings, seed: int, smoothing: bool) -> None:
        self.problem = problem
        self.settings = settings
        self.seed = seed
        self.standard = _standard_for(problem)
        self.stages = 1 + (smoothing and self.standard.with_smoother)

    def doubt(self) -> str:
        gaussian = self._gaussian(0)
        with suppress(EnkbsError):  # particles may not suit the model
            if (off := self._surely_off(gaussian)) is None:
                return ""
            if off.max() > self.standard.material:
                return self._message(off, "differs from a particle filter's")
        moved = apart(gaussian[0], self._gaussian(1)[0])
        return self._message(moved, "moves with the seed") if moved.max() > _MOVED_BY_SEED else ""

    def _surely_off(self, gaussian: Floats) -> Floats | None:
        """Return each variable's distance from two particle filters, or 0 if those differ as much.

        None means that it is close to them. A short record can afford more particles at once.
        Without noise, more particles would only put off their collapse.
        """
        affordable = QUICK * _TIMES // len(self.problem.time) if self.standard is _STRICT else 0
        first = min(max(affordable, QUICK), _CAREFUL[0] // 2)
        for count in (first, *_CAREFUL[: 1 if self.problem.model.is_silent else None]):
            one = self._particles(count, 0)
            if _distance(gaussian, _moments(one), one).max() < self.standard.suspect:
                return None
            other = self._particles(count, 1)
            both = averaged(one, other)
            scatter = _distance(_moments(one)[: len(gaussian)], _moments(other), both)
            # The mean of the two runs is off by half their distance, which is taken out.
            squares = _distance(gaussian, _moments(both), both) ** 2 - scatter**2 / 4
            off = np.sqrt(squares.clip(0))
            is_sure = (off > 2 * scatter) & (both.fewest > _COLLAPSED)
            if off.max() < self.standard.suspect and both.fewest > _COLLAPSED:
                return None
            is_settled = is_sure[off > self.standard.suspect].all()
            if is_settled or (off * is_sure).max() > self.standard.material:
                break
        return np.asarray(off * is_sure)

    def _message(self, sizes: Floats, how: str) -> str:
        name, end = self.problem.estimated()[sizes.argmax()], self.problem.time[-1]
        return (
            f"The Gaussian approximation is poor for this model: up to t = {end:g}, the estimate "
            f"of {name} {how} by {sizes.max():.1f} standard deviations. {use_particles()}"
        )

    def _gaussian(self, number: int) -> Floats:
        seed = (self.seed + number) % 2**32
        return trial_moments(self.problem, self.settings, seed, self.stages)

    def _particles(self, count: int, number: int) -> Found:
        use = partial(trace, problem=self.problem, smoothing=self.stages > 1, predicting=False)
        options = Options(count, self.seed + number)
        return with_cloud(use, self.problem, options)


def _moments(found: Found) -> Floats:
    return np.array([found.filtered, found.smoothed])


def _distance(moments: Floats, others: Floats, particles: Found) -> Floats:
    """Return each variable's RMS distance in the filter or the smoother, whichever is larger.

    Where the particles' smoother had too few ancestors, the filters stand in for the smoothers.
    """
    by_time = np.array([distances(*pair) for pair in zip(moments, others, strict=False)])
    early = slice(by_time.shape[1] - particles.fully_smoothed)
    by_time[-1, early] = by_time[0, early]
    return np.asarray(np.sqrt((by_time**2).mean(axis=1)).max(axis=0))


def use_particles() -> str:
    return f"Use {option('method', 'particles')}, which makes no Gaussian approximation."
